"""Checking the options of a fit against each other and against the data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import checks
from ..constraints import Constraints, to_rules
from ..engine.job import Cube
from ..engine.likelihoods import GAUSSIAN, likelihood_of
from ..errors import HsparafacError
from ..kernels.algebra import Factors
from ..kernels.constraints.per_mode import Rule, any_active
from ..kernels.solvers.methods import IRLS, METHODS
from ..kernels.solvers.multi_start import INITS, Recipe
from ..kernels.solvers.stopping import Stop
from ..model import Model, held_factors
from ..paths import PathLike
from ..pretreatment import Pretreatment
from ..streaming.lazy_rows import LazyRows, side_by_side
from .likelihood import likelihood_named, refuse, rules_under
from .space import Modes, Space

MAX_SWEEPS = 300
_IRLS_TOL = 1e-7


@dataclass(frozen=True, eq=False, kw_only=True)
class Options:
    """The keywords of `parafac`, unchecked."""

    modes: Modes = None
    method: str = "auto"
    constraints: Constraints = None
    pretreatment: Pretreatment | None = None
    core: Any = "auto"
    sweeps: str | int = "auto"
    sigma: Any = None
    robust: float | None = None
    init: Any = None
    starts: int | None = None
    tol: float | None = None
    max_iter: int | None = None
    seed: int | None = 0
    checkpoint: PathLike | None = None
    likelihood: str = GAUSSIAN.name


def make_recipe(space: Space, rank: int, options: Options) -> Recipe:
    """The checked options, in the user's mode order and the data's units. It has no core yet."""
    rank, method, starts = checks.count("rank", rank), options.method, options.starts
    solver = METHODS[checks.choice("method", method, list(METHODS))]
    rules = to_rules(options.constraints, space, rank)
    given = [name for name in ("init", "tol", "max_iter") if getattr(options, name) is not None]
    if not solver.iterates and (unused := given + ["starts"] * (starts not in (None, 1))):
        raise HsparafacError(
            f"{solver.title} is a direct method and takes no {unused[0]}. To iterate from it, "
            f'use method="dgn", init="{method}".'
        )
    stop, usual = Stop(1e-9, 2000), solver.starts
    if method == IRLS:
        _check_irls(options, rules)
        stop = Stop(_IRLS_TOL, stop.max_iter)
    likelihood = likelihood_named(options.likelihood)
    refuse(
        likelihood,
        method=method not in ("auto", IRLS),
        init=isinstance(options.init, str) and options.init != "random",
        core=options.core is not None and not is_auto(options.core),
    )
    rules = rules_under(likelihood, rules)
    stop = Stop(likelihood.tolerance or stop.tol, stop.max_iter)
    usual = usual if method == IRLS else likelihood.starts or usual
    if starts is None:
        starts = usual if options.init is None else 1
    recipe = Recipe(
        rank=rank,
        method=method,
        rules=rules,
        stop=make_stop(options.tol, options.max_iter, stop),
        init=_initial(options.init, space, rank),
        starts=checks.count("starts", starts),
        seed=make_seed(options.seed),
        persistent=options.starts is None and starts > 1 and method == "auto",
    )
    if not solver.least_squares and any_active(rules):
        raise HsparafacError(
            f'{solver.title} cannot honour constraints. Use method="auto", with '
            f'init="{method}" to start from it.'
        )
    if recipe.temporary and solver.constraints != "all":
        raise HsparafacError(
            f'Only method="als" can lift a constraint after some iterations, not {method!r}.'
        )
    recipe.check_shape(space.lengths, "data")
    return recipe


def _check_irls(options: Options, rules: Sequence[Rule]) -> None:
    scaling = getattr(options.pretreatment, "scaling", None)
    unusable = {
        "constraints other than non-negativity": not all(rule.only_sign for rule in rules),
        "scaling, since it has weights": scaling and options.sigma is None,
        "robust without sigma": options.robust is not None and options.sigma is None,
        "core": options.core is not None and not is_auto(options.core),
        "sweeps": not is_auto(options.sweeps),
        "init": options.init is not None,
        "checkpoint": options.checkpoint is not None,
    }
    if name := next((name for name, given in unusable.items() if given), None):
        raise HsparafacError(
            f'method="{IRLS}" cannot honour {name}. Leave that out, or use method="auto".'
        )


def make_seed(seed: int | None) -> int:
    """The seed; None draws one, so that it can be recorded."""
    drawn = np.random.default_rng().integers(2**31) if seed is None else seed
    return checks.count("seed", drawn, 0)


def make_stop(tol: float | None, max_iter: int | None, default: Stop) -> Stop:
    """The stopping rule, with the default's values for those not given."""
    tol = default.tol if tol is None else checks.number("tol", tol, 0)
    return Stop(tol, default.max_iter if max_iter is None else checks.count("max_iter", max_iter))


def search_settings(recipe: Recipe) -> dict[str, Any]:
    """How the solution was sought, for `Model.settings`."""
    return {"starts": recipe.starts, **vars(recipe.stop), "seed": recipe.seed}


def is_auto(option: Any) -> bool:
    return isinstance(option, str) and option == "auto"


def sweep_count(sweeps: str | int, least: int) -> int | None:
    """None stands for "auto"."""
    return None if is_auto(sweeps) else checks.count('sweeps ("auto" or a count)', sweeps, least)


def sweep_stop(cube: Cube, count: int | None, tol: float | None) -> Stop:
    """When sweeps end. Sums of float32 products are good to about 1e-8, which sets the default."""
    default = 1e-7 if cube.treatment.dtype == np.float32 else 1e-9
    default = likelihood_of(cube).tolerance or default
    return make_stop(tol, None, Stop(default, count or MAX_SWEEPS))


def core_sizes(core: Any, space: Space, rank: int | None, name: str = "core") -> list[int]:
    """The number of vectors for each mode. "auto" is twice the rank, and at least 8."""
    lengths = space.lengths
    default = None if rank is None else max(2 * rank, 8)
    if isinstance(core, str) and default is not None:
        checks.choice(name, core, ["auto"])
        wanted = [default] * len(lengths)
    elif isinstance(core, Mapping):
        given = {space.index(mode): size for mode, size in core.items()}
        default = default or max(given.values(), default=0)
        wanted = [given.get(mode, default) for mode in range(len(lengths))]
    elif isinstance(core, list | tuple | np.ndarray):
        if len(core) != len(lengths):
            raise HsparafacError(f"{name} has {len(core)} sizes, but the modes are {space.names}.")
        wanted = list(core)
    else:
        wanted = [core] * len(lengths)
    return [min(checks.count(name, size), n) for size, n in zip(wanted, lengths, strict=True)]


def _initial(init: Any, space: Space, rank: int) -> str | Factors | None:
    if init is None or isinstance(init, str):
        return init and checks.choice("init", init.replace("_", "-"), INITS)
    if isinstance(init, Model):
        factors = list(map(_without_nan, held_factors(init)))
    elif hasattr(init, "factors"):
        factors = Model.from_tensorly(init).factors
    else:
        factors = [
            np.asarray(f, float) for f in (init if isinstance(init, list | tuple) else [init])
        ]
    wanted = [(length, rank) for length in space.lengths]
    if [factor.shape for factor in factors] != wanted:
        raise HsparafacError(
            f"init has the shapes {[f.shape for f in factors]}, but this fit needs {wanted}. "
            f"Give such arrays, a Model, or one of {list(INITS)}."
        )
    largest = (np.max([np.abs(run).max() for (run,) in side_by_side(f)]) for f in factors)
    if not all(0 < own < np.inf for own in largest):
        raise HsparafacError("init must be finite, and not all zero in any mode.")
    return factors


def _without_nan(factor: Any) -> Any:
    """It is not fetched if it is lazy, nor copied without need."""
    if isinstance(factor, LazyRows):
        return factor.mapped(np.nan_to_num)
    return factor if np.isfinite(factor).all() else np.nan_to_num(factor)
