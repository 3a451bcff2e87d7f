"""`shifted`: components whose profiles move from one sample or pixel to the next."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .. import checks
from ..constraints import Constraints, to_rules
from ..engine.doubts import components as trouble
from ..errors import HsparafacError, warn
from ..kernels.algebra.matching import agreement
from ..kernels.blas import single_thread
from ..kernels.constraints.per_mode import Rule
from ..kernels.constraints.scale_sign_order import standardise
from ..kernels.shifted.fit import ShiftRecipe, fit_shifted
from ..kernels.shifted.shift_search import SEARCHES, choose_search
from ..kernels.solvers.outcome import Outcome
from ..kernels.solvers.stopping import Fit, Stop
from ..labels.data import Job, need_modes, read_data
from ..labels.options import make_seed
from ..labels.results import Solved, build_model
from ..labels.space import Modes, Space
from ..labels.tables import from_table
from ..model import Model
from ..pretreatment import Pretreatment
from ..streaming.layout import Layout
from ..streaming.passes.shifts import stream_shifted
from ..streaming.passes.survey import Loaded, survey
from ..streaming.resources import check_memory

# Starts are compared on at most this many levels; the rest are streamed.
_SAMPLE = 256
_READS = 30


def shifted(
    data: Any,
    rank: int,
    *,
    along: Any = None,
    across: Any = None,
    max_shift: int = 5,
    modes: Modes = None,
    constraints: Constraints = None,
    unit_weights: bool = False,
    search: str = "auto",
    pretreatment: Pretreatment | None = None,
    starts: int = 10,
    tol: float | None = None,
    max_iter: int | None = None,
    seed: int | None = 0,
) -> Model:
    """Shifted factor analysis (Hong & Harshman 2003) of data with two or more modes.

    Each level of `across` sees each component's profile moved by a shift of its own, which the
    result has as `shifts`. A shift means little where its weight is small, and adding a constant
    to all shifts of a component only moves its profile.

    along: the mode that shifts; by default "wavelength", or else the first.
    across: the mode whose levels have their own shifts; by default "pixel", or else the next.
    max_shift: the largest shift either way, in index steps.
    constraints: as for `parafac`; along and across can only be non-negative.
    unit_weights: fix every weight at 1, so that the levels differ by shifts alone.
    search: how whole shifts are sought: "exhaustive", "two-stage" or "one-at-a-time". "auto"
        takes the first of these that has at most 20,000 combinations.
    """
    cube, space = read_data(from_table(data), modes)
    need_modes(space, 2, "Shifted factor analysis")
    rank, reach = checks.count("rank", rank), checks.count("max_shift", max_shift)
    moving, levels = _roles(space, along, across)
    if reach >= space.lengths[moving] - 2:
        raise HsparafacError(
            f"max_shift={reach} is too large for the {space.lengths[moving]} steps of mode "
            f"{space.names[moving]!r}."
        )
    rules = _rules(constraints, space, rank, moving, levels, unit_weights)
    job = Job.prepare(cube, space, pretreatment, rows=levels)
    if job.treatment.poisson or job.treatment.makes_gaps:
        raise HsparafacError(
            "shifted takes offset and dark as pretreatment, but no scaling and nothing that "
            "leaves gaps."
        )
    job.layout = layout = Layout.choose(cube.shape, space.axes, levels, moving)
    job.treatment = replace(job.treatment, lengths=layout.lengths[1:])
    stop = Stop(
        1e-7 if tol is None else checks.number("tol", tol, 0),
        1000 if max_iter is None else checks.count("max_iter", max_iter),
    )
    search = _search(search, rank, reach)
    recipe = ShiftRecipe(
        rank,
        reach,
        layout.to_engine(rules),
        search,
        checks.count("starts", starts),
        stop,
        make_seed(seed),
    )
    whole = layout.lengths[0] <= 2 * _SAMPLE
    limit = layout.lengths[0] if whole else _SAMPLE
    check_memory(
        40 * limit * layout.row_size, "Comparing the starts", "Crop or bin the other modes."
    )
    with job.blocks(whole) as blocks:
        outcome, smoothing, total, summary = survey(
            blocks, job.treatment, limit, partial(_fit_rows, recipe, whole)
        )
        if not whole:
            recipe = replace(recipe, smoothing=smoothing * limit / layout.lengths[0])
            reads = Stop(1e-4 if tol is None else stop.tol, min(stop.max_iter, _READS))
            fit, total = stream_shifted(
                blocks, job.treatment, recipe, outcome.best.factors[1:], reads
            )
            outcome.solutions[0] = fit, outcome.solutions[0][1]
    settings = {
        "model": "shifted",
        "rank": rank,
        "method": "quasi-ALS",
        "along": space.names[moving],
        "across": space.names[levels],
    }
    settings |= {
        "max_shift": reach,
        "search": search,
        "starts": starts,
        "tol": stop.tol,
        "seed": recipe.seed,
    }
    empty = [np.zeros(length, bool) for length in layout.lengths]
    return _model(
        Solved(outcome, total, outcome.best.loss, None, empty, summary, {"reads": blocks.reads}),
        job,
        rules,
        settings,
    )


def _roles(space: Space, along: Any, across: Any) -> tuple[int, int]:
    taken = None if across is None else space.index(across)
    if along is None:
        free = [name for at, name in enumerate(space.names) if at != taken and name != "pixel"]
        along = "wavelength" if "wavelength" in free or not free else free[0]
    moving = space.index(along)
    if taken is None:
        taken = next(at for at in (space.carrier, 0, 1) if at != moving)
    if taken == moving or len(space.axes[moving]) > 1:
        raise HsparafacError(
            f"along={space.names[moving]!r} must be a single dimension, and another mode than "
            f"across={space.names[taken]!r}."
        )
    return moving, taken


def _rules(
    constraints: Constraints, space: Space, rank: int, moving: int, levels: int, unit_weights: bool
) -> list[Rule]:
    rules = to_rules(constraints, space, rank)
    if unit_weights:
        rules[levels] = Rule(pinned=np.ones((space.lengths[levels], rank)))
    weights, profiles = rules[levels], rules[moving]
    partly = weights.pinned is not None and np.isnan(weights.pinned).any()
    if (
        weights.shape
        or partly
        or profiles.shape
        or profiles.pinned is not None
        or any(rule.iterations for rule in rules)
    ):
        raise HsparafacError(
            "In a shifted model the profiles can only be non-negative, and the weights "
            "non-negative "
            "or all fixed. Name the other modes in `constraints` to give them more."
        )
    return rules


def _search(search: str, rank: int, reach: int) -> str:
    if checks.choice("search", search, ("auto", *SEARCHES)) != "auto":
        count = {"exhaustive": 2 * reach + 1, "two-stage": reach + 2}.get(search, 1) + 4
        check_memory(
            40.0 * rank**2 * float(count) ** min(rank, 40) * (search != SEARCHES[2]),
            f"The {search} search",
            'Use search="auto".',
        )
        return search
    if (search := choose_search(rank, reach)) == SEARCHES[2]:
        warn(
            f"{2 * reach + 1}^{rank} combinations of shifts are too many, so one component is "
            "searched "
            "at a time. That can miss the best where components overlap: use more starts, or a "
            "smaller max_shift."
        )
    return search


def _fit_rows(
    recipe: ShiftRecipe, whole: bool, loaded: Loaded
) -> tuple[Outcome, float, float, dict[str, Any]]:
    if loaded.summary["counts"]["missing"]:
        raise HsparafacError(
            "shifted cannot fit data with missing values. Fill them first, for instance with "
            "interpolate_na."
        )
    if not loaded.values.any():
        raise HsparafacError("The data is zero everywhere, so there is nothing to shift.")
    if not whole:
        rules = [recipe.rules[0].at_rows(loaded.rows), *recipe.rules[1:]]
        recipe = replace(recipe, rules=rules, stop=Stop(1e-6, 200))
    with single_thread():
        fits, smoothing = fit_shifted(loaded.values, recipe)
    agreeing = sum(
        agreement(fit.factors[:1], fits[0].factors[:1]) > 0.95 or fit.loss < 1.02 * fits[0].loss
        for fit in fits
    )
    outcome = Outcome([(fits[0], agreeing)], [fit.loss for fit in fits])
    return outcome, smoothing, float(np.vdot(loaded.values, loaded.values)), loaded.summary


def _model(solved: Solved, job: Job, rules: list[Rule], settings: dict[str, Any]) -> Model:
    """Split the profiles into the window and the ends beyond it, and report trouble."""
    fit: Fit = solved.outcome.best
    assert fit.shifts is not None
    reach, profiles, layout = settings["max_shift"], fit.factors[-1], job.layout
    fit.factors[-1], sizes = profiles[reach:-reach], fit.factors[0] ** 2
    solved.outcome.iterations = {"fit": len(fit.history)}
    doubts = trouble.about_convergence(solved.outcome)
    if solved.outcome.solutions[0][1] == 1 and settings["starts"] > 2:
        doubts.append(
            "Only one start reached this solution, so a better one may exist. Use more starts."
        )
    # Whole shifts that fill the range put 2 / (2 reach + 1) of the levels at its ends.
    stuck = (sizes * (np.abs(fit.shifts) >= reach)).sum(axis=0) > (
        0.2 + 2 / (2 * reach + 1)
    ) * sizes.sum(axis=0)
    if stuck.any():
        doubts.append(
            f"Many shifts of {stuck.sum()} components are at the limit of {reach}. Raise max_shift."
        )
    order = standardise(layout.to_user(fit.factors), rules, job.space.carrier)[1]
    model = build_model(solved, job.space, layout, job.pretreatment, rules, settings, doubts)
    window, inner = model.factors[layout.order[-1]], fit.factors[-1][:, order]
    ratio = (window * inner).sum(axis=0) / np.maximum((inner**2).sum(axis=0), 1e-300)
    margins = np.vstack([profiles[:reach], profiles[-reach:]])[:, order] * ratio
    model.stats["q_expected"] -= fit.shifts.size
    return replace(model, _shifts=fit.shifts[:, order], _margins=margins)
