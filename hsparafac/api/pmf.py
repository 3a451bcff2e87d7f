"""`pmf`: weighted, non-negative factorisation of a table or a single image."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from .. import checks
from ..constraints import Constraints
from ..engine.choose import choose
from ..errors import HsparafacError
from ..kernels.solvers.stopping import Stop
from ..kernels.solvers.two_way import TwoWayRecipe
from ..labels.border import cube_in
from ..labels.data import Labelled, read_data
from ..labels.likelihood import is_poisson, refuse
from ..labels.options import MAX_SWEEPS, Options, make_recipe, make_stop, search_settings
from ..labels.results import to_model
from ..labels.space import Modes, Space
from ..labels.tables import from_table, matched_sigma
from ..model import Model
from ..pretreatment import Pretreatment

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
    likelihood: str = "gaussian",
) -> Model:
    """Positive matrix factorisation (Paatero 1997) of data with two modes. NaN is missing.

    data: an array, an image, a DataFrame, or the path of a CSV, TSV or xlsx table.
    sigma: each value's standard deviation. A table of them is matched by its labels.
    robust: Huber's α, usually 4.
    constraints: as for `parafac`. `Fixed` with zeros among NaN holds single elements at zero.
    rotate: above 0, favour subtracting components in the first mode and adding them in the
        second, which makes the first mode's loadings sparser; below 0, the reverse. Try 1.
    method: "auto" is accelerated alternating least squares; "pmf2" is the paper's slower algorithm.
    likelihood: "poisson" fits photon counts by maximum likelihood, as in `parafac`.

    Two-way models are seldom unique: compare `model.solutions` and both rotations. `stats` has
    `q`, `q_robust` and `q_expected`; Q far above the expected means a missing component or too
    small a sigma.
    """
    array, space = read_data(from_table(data), modes)
    space, rotate = _two_modes(space), checks.number("rotate", rotate)
    checks.choice("method", method, ("auto", "pmf2"))
    most = max_iter or 5000
    options = Options(constraints=constraints, starts=starts, tol=tol, max_iter=most, seed=seed)
    if counted := is_poisson(likelihood):
        refuse(rotate=rotate, method=method != "auto")
    recipe = make_recipe(space, rank, replace(options, likelihood=likelihood))
    if recipe.rank > min(space.lengths):
        raise HsparafacError(
            f"rank={rank} is above the shorter mode's length, {min(space.lengths)}. Lower it."
        )
    if recipe.temporary or (method == "pmf2" and not all(r.only_sign for r in recipe.rules)):
        raise HsparafacError(
            'pmf has no temporary constraints, and method="pmf2" only non-negativity. Use '
            'method="auto".'
        )
    given, sigma = Labelled(array, space), matched_sigma(sigma, array)
    border, cube = cube_in(
        given, pretreatment, sigma=sigma, robust=robust, rules=recipe.rules, counted=counted
    )
    recipe = TwoWayRecipe(
        **vars(replace(recipe, method=method)),
        rotate=border.inward([rotate, -rotate])[0],
        calibrated=border.sigma == "array",
    )
    sweeps = _STEERED_SWEEPS if rotate else max_iter or MAX_SWEEPS
    job = border.job(
        cube, recipe, None, make_stop(tol, None, Stop(1e-7 if counted else 1e-6, sweeps))
    )
    job = replace(job, may_sample=not rotate and tol is None and max_iter is None)
    settings = {"model": "pmf", "rank": recipe.rank, "method": method, "rotate": rotate}
    settings |= {"sigma": border.sigma, "robust": border.robust, **search_settings(recipe)}
    return to_model(border, job, choose(job)[0].solve(job), settings)


def _two_modes(space: Space) -> Space:
    """The space with modes of length one merged away."""
    modes, lengths = dict(space.modes), dict(zip(space.names, space.lengths, strict=True))
    for name in [name for name in modes if lengths[name] == 1][: max(len(modes) - 2, 0)]:
        dims = modes.pop(name)
        modes[next(iter(modes))] += dims
    if len(modes) != 2:
        raise HsparafacError(
            f"pmf takes two modes, but this data has {len(space.modes)}: {space.names}. Use "
            "parafac, select one step of the series, or merge dimensions with `modes=`."
        )
    return replace(space, modes=modes)
