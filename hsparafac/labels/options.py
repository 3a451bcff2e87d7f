"""Checking the options of a PARAFAC fit against each other and against the data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .. import checks
from ..constraints import Constraints, to_rules
from ..errors import HsparafacError
from ..kernels.algebra import Array, Factors
from ..kernels.constraints.per_mode import any_active
from ..kernels.solvers.methods import METHODS
from ..kernels.solvers.multi_start import INITS, Recipe
from ..kernels.solvers.stopping import Stop
from ..model import Model
from ..streaming.layout import Layout
from ..streaming.resources import check_memory
from .space import Space

TOL = 1e-9
MAX_ITER = 2000


def make_recipe(
    space: Space,
    rank: int,
    method: str = "auto",
    constraints: Constraints = None,
    init: Any = None,
    starts: int | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    seed: int | None = 0,
) -> Recipe:
    """The checked options, in the user's mode order and the data's units."""
    rank = checks.count("rank", rank)
    solver = METHODS[checks.choice("method", method, list(METHODS))]
    rules = to_rules(constraints, space, rank)
    if not solver.iterates:
        given = {
            "init": init,
            "tol": tol,
            "max_iter": max_iter,
            "starts": None if starts == 1 else starts,
        }
        if unused := [name for name, value in given.items() if value is not None]:
            raise HsparafacError(
                f"{solver.title} is a direct method and takes no {unused[0]}. To iterate from it, "
                f'use method="dgn", init="{method}".'
            )
    if starts is None:
        starts = solver.starts if init is None else 1
    stop = Stop(
        TOL if tol is None else checks.number("tol", tol, 0),
        MAX_ITER if max_iter is None else checks.count("max_iter", max_iter),
    )
    recipe = Recipe(
        rank=rank,
        method=method,
        rules=rules,
        init=_initial(init, space, rank),
        starts=checks.count("starts", starts),
        stop=stop,
        seed=make_seed(seed),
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


def make_seed(seed: int | None) -> int:
    """The seed; None draws one, so that it can be recorded."""
    return (
        int(np.random.default_rng().integers(2**31))
        if seed is None
        else checks.count("seed", seed, 0)
    )


def check_solver_memory(recipe: Recipe, lengths: Sequence[int]) -> None:
    """Refuse a method whose equations would not fit. The longest mode is first."""
    if recipe.solver.memory is not None:
        check_memory(*recipe.solver.memory(lengths, recipe.rank))


def core_sizes(core: Any, space: Space, rank: int | None, name: str = "core") -> list[int]:
    """The number of vectors for each mode. "auto" is twice the rank, and at least 8."""
    lengths = space.lengths
    default = None if rank is None else max(2 * rank, 8)
    if isinstance(core, str) and default is not None:
        checks.choice(name, core, ["auto"])
        wanted = [default] * len(lengths)
    elif isinstance(core, Mapping):
        given = {space.index(mode): size for mode, size in core.items()}
        wanted = [
            given.get(mode, default or max(given.values(), default=0))
            for mode in range(len(lengths))
        ]
    elif isinstance(core, list | tuple | np.ndarray):
        if len(core) != len(lengths):
            raise HsparafacError(f"{name} has {len(core)} sizes, but the modes are {space.names}.")
        wanted = list(core)
    else:
        wanted = [core] * len(lengths)
    return [
        min(checks.count(name, size), length) for size, length in zip(wanted, lengths, strict=True)
    ]


def for_engine(
    recipe: Recipe, layout: Layout, scales: Sequence[Array] | None, rows: Array | None = None
) -> Recipe:
    """The recipe in the engine's mode order and scaled units, for some `rows` or all."""
    rules = layout.to_engine(recipe.rules)
    init = layout.to_engine(recipe.init) if isinstance(recipe.init, list) else recipe.init
    recipe = replace(recipe, rules=rules, init=init)
    if rows is not None and len(rows) < layout.lengths[0]:
        recipe = recipe.at_rows(rows)
    return recipe.scaled(scales)


def _initial(init: Any, space: Space, rank: int) -> str | Factors | None:
    if init is None or isinstance(init, str):
        return init and checks.choice("init", init.replace("_", "-"), INITS)
    if isinstance(init, Model):
        given = [np.nan_to_num(factor) for factor in init.factors]
    elif hasattr(init, "factors"):
        given = Model.from_tensorly(init).factors
    else:
        given = list(init) if isinstance(init, list | tuple) else [init]
    factors, wanted = [np.array(f, float) for f in given], [(n, rank) for n in space.lengths]
    if [factor.shape for factor in factors] != wanted:
        raise HsparafacError(
            f"init has the shapes {[f.shape for f in factors]}, but this fit needs {wanted}. "
            f"Give such arrays, a Model, or one of {list(INITS)}."
        )
    if not all(np.isfinite(factor).all() and factor.any() for factor in factors):
        raise HsparafacError("init must be finite, and not all zero in any mode.")
    return factors
