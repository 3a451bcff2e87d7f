"""`pmf`: weighted, non-negative factorisation of a table or a single image."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

from .. import checks
from ..constraints import Constraints
from ..engine.doubts import components as trouble
from ..engine.loaded import fit_loaded, pilot
from ..errors import HsparafacError
from ..kernels.solvers.multi_start import Recipe
from ..kernels.solvers.stopping import Stop
from ..kernels.solvers.two_way import TwoWayRecipe
from ..labels.data import Job, read_data
from ..labels.options import make_recipe
from ..labels.results import Solved, build_model
from ..labels.space import Modes, Space
from ..labels.tables import from_table, matched_sigma
from ..model import Model
from ..pretreatment import Pretreatment
from ..streaming.checkpoint import Checkpoint
from ..streaming.passes.survey import sample_rows, survey
from .plan import is_small
from .refine import MAX_SWEEPS, sweep_to_solved

_IN_MEMORY_ROWS = 8192
# Sweeps know nothing of the steering, and many of them would slowly undo it.
_STEERED_SWEEPS = 3


def pmf(
    data: Any,
    rank: int,
    *,
    modes: Modes = None,
    sigma: Any = None,
    robust: float | None = None,
    constraints: Constraints = "nonnegative",
    rotate: float = 0.0,
    method: str = "auto",
    pretreatment: Pretreatment | None = None,
    starts: int = 20,
    tol: float | None = None,
    max_iter: int | None = None,
    seed: int | None = 0,
) -> Model:
    """Positive matrix factorisation (Paatero 1997) of data with two modes. NaN is missing.

    data: an array, an image, a DataFrame, or the path of a CSV, TSV or xlsx table.
    sigma: each value's standard deviation. A table of them is matched by its labels.
    robust: Huber's α, usually 4.
    constraints: as for `parafac`. `Fixed` with zeros among NaN holds single elements at zero.
    rotate: above 0, favour subtracting components in the first mode and adding them in the
        second, which makes the first mode's loadings sparser; below 0, the reverse. Try 1.
    method: "auto" is accelerated alternating least squares; "pmf2" is the paper's slower algorithm.

    Two-way models are seldom unique: compare `model.solutions` and both rotations. `stats` has
    `q`, `q_robust` and `q_expected`; Q far above the expected means a missing component or too
    small a sigma.
    """
    table = from_table(data)
    cube, space = read_data(table, modes)
    space = _two_modes(space)
    rotate, method = (
        checks.number("rotate", rotate),
        checks.choice("method", method, ("auto", "pmf2")),
    )
    recipe = replace(
        make_recipe(space, rank, "auto", constraints, None, starts, tol, max_iter or 5000, seed),
        method=method,
    )
    if recipe.rank > min(space.lengths):
        raise HsparafacError(
            f"rank={rank} is above the shorter mode's length, {min(space.lengths)}. Lower it."
        )
    if recipe.temporary or (
        method == "pmf2" and any(r.shape or r.pinned is not None for r in recipe.rules)
    ):
        raise HsparafacError(
            'pmf has no temporary constraints, and method="pmf2" only non-negativity. Use '
            'method="auto".'
        )
    job = Job.prepare(cube, space, pretreatment, matched_sigma(sigma, cube), robust, recipe.rules)
    signed, calibrated = -rotate if job.layout.order[0] else rotate, job.sigma == "array"
    recipe = TwoWayRecipe(**vars(recipe), rotate=signed, calibrated=calibrated)
    rows = job.layout.lengths[0]
    whole = is_small(job) and rows <= _IN_MEMORY_ROWS and not job.weighting.censored
    with job.blocks(whole) as blocks:
        if whole:
            solved: Solved = survey(
                blocks,
                job.treatment,
                rows,
                partial(fit_loaded, recipe, job.layout, job.weighting, None),
            )
        else:
            found = survey(
                blocks,
                job.treatment,
                sample_rows(job.layout.row_size),
                partial(pilot, recipe, job.layout, job.weighting),
            )
            stop = Stop(
                1e-6 if tol is None else recipe.stop.tol,
                _STEERED_SWEEPS if rotate else max_iter or MAX_SWEEPS,
            )
            solved = sweep_to_solved(
                job,
                blocks,
                [found["factors"]],
                found["scales"],
                found["scale"],
                recipe.rules,
                stop,
                Checkpoint(),
                None,
            )
            solved.outcome.start_losses = found["start_losses"]
            solved.stats["starts_agreeing"] = found["starts_agreeing"]
    solved.stats["reads"] = blocks.reads
    doubts = trouble.about_data(solved.summary, solved.empty, job.layout.to_engine(space.names))
    doubts += trouble.about_convergence(solved.outcome, bool(rotate)) + _about_components(
        solved, recipe, job
    )
    settings = {
        "model": "pmf",
        "rank": recipe.rank,
        "method": method,
        "rotate": rotate,
        "sigma": job.sigma,
        "robust": job.weighting.alpha,
    }
    settings |= {
        "starts": recipe.starts,
        "tol": recipe.stop.tol,
        "max_iter": recipe.stop.max_iter,
        "seed": recipe.seed,
    }
    return build_model(
        solved, job.space, job.layout, job.pretreatment, recipe.rules, settings, doubts
    )


def _two_modes(space: Space) -> Space:
    """The space with modes of length one merged away."""
    modes, lengths = dict(space.modes), dict(zip(space.names, space.lengths, strict=True))
    for name in [name for name in modes if lengths[name] == 1][: max(len(modes) - 2, 0)]:
        dims = modes.pop(name)
        modes[next(iter(modes))] += dims
    if len(modes) != 2:
        raise HsparafacError(
            f"pmf takes two modes, but this data has {len(space.modes)}: {space.names}. Use "
            "parafac, "
            "select one step of the series, or merge dimensions with `modes=`."
        )
    return replace(space, modes=modes)


def _about_components(solved: Solved, recipe: Recipe, job: Job) -> list[str]:
    if recipe.rank > 1 and not any(rule.active for rule in recipe.rules):
        return [
            "Without constraints any rotation of these components fits equally well. Only "
            "their span has meaning."
        ]
    if job.weighted:  # the test for surplus components assumes even noise
        sizes = [abs(factor).sum(axis=0) for factor in solved.outcome.best.factors]
        return ["The rank is too high: some components are zero."] * int(
            (sizes[0] * sizes[1] == 0).any()
        )
    return trouble.about_components(solved, job.layout.to_engine(recipe.rules))
