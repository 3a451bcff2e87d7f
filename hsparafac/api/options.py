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
from ..kernels.solvers.dgn import dgn_bytes
from ..kernels.solvers.multi_start import INITS, LEAST_SQUARES, METHODS, Recipe
from ..kernels.solvers.normal_equations import equation_bytes
from ..kernels.solvers.stopping import Stop
from ..model import Model
from ..space import Space
from ..streaming.layout import Layout
from ..streaming.resources import check_memory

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
    checks.choice("method", method, METHODS)
    rules = to_rules(constraints, space, rank)
    if method == "dtld":
        given = {
            "init": init,
            "tol": tol,
            "max_iter": max_iter,
            "starts": None if starts == 1 else starts,
        }
        if unused := [name for name, value in given.items() if value is not None]:
            raise HsparafacError(
                f"DTLD is a direct method and takes no {unused[0]}. To iterate from it, use "
                'method="dgn", init="dtld".'
            )
    if starts is None:
        starts = (
            1 if init is not None or method == "dtld" else 6 if method in ("auto", "dgn") else 3
        )
    stop = Stop(
        TOL if tol is None else checks.number("tol", tol, 0),
        MAX_ITER if max_iter is None else checks.count("max_iter", max_iter),
    )
    recipe = Recipe(
        rank,
        method,
        rules,
        _initial(init, space, rank),
        checks.count("starts", starts),
        stop,
        make_seed(seed),
    )
    if method not in LEAST_SQUARES and any_active(rules):
        raise HsparafacError(
            f'{method.upper()} cannot honour constraints. Use method="auto", with '
            f'init="{method}" to start from it.'
        )
    if recipe.temporary and method not in ("auto", "als"):
        raise HsparafacError(
            f'Only method="als" can lift a constraint after some iterations, not {method!r}.'
        )
    check_shape(recipe, space.lengths)
    return recipe


def make_seed(seed: int | None) -> int:
    """The seed; None draws one, so that it can be recorded."""
    return (
        int(np.random.default_rng().integers(2**31))
        if seed is None
        else checks.count("seed", seed, 0)
    )


def check_shape(recipe: Recipe, lengths: Sequence[int], what: str = "data") -> None:
    """Refuse a trilinear method for an array that it cannot take."""
    for name in (recipe.method, recipe.init):
        if not isinstance(name, str) or name not in ("swatld", "asd", "dtld"):
            continue
        if len(lengths) != 3:
            raise HsparafacError(
                f"{name.upper()} takes exactly three modes, not {len(lengths)}. Use "
                'method="dgn" or "als".'
            )
        limit = sorted(lengths)[name != "swatld"]
        if recipe.rank > limit or (recipe.rank > 1 and min(lengths) == 1):
            raise HsparafacError(
                f"{name.upper()} cannot fit rank {recipe.rank} to {what} with mode lengths "
                f'{list(lengths)}: the rank is above a mode\'s length. Use method="dgn" or "als".'
            )


def check_solver_memory(recipe: Recipe, lengths: Sequence[int]) -> None:
    """Refuse a Gauss-Newton method whose equations would not fit. The longest mode is first."""
    if recipe.method == "dgn":
        needed = dgn_bytes(len(lengths), recipe.rank)
        check_memory(needed, f"dGN at rank {recipe.rank}", 'Use method="als" or a lower rank.')
    if recipe.method == "pmf3":
        remedy = f'Fit a compression instead (core={2 * recipe.rank}), or use method="als".'
        check_memory(
            equation_bytes(lengths, recipe.rank), f"PMF3 on {list(lengths)} values", remedy
        )


def refuse_weights(method: str, what: str, compressed: bool) -> None:
    """Refuse weights or gaps for a method that has no way to honour them."""
    if method not in LEAST_SQUARES or (method == "dgn" and not compressed):
        name = "dGN" if method == "dgn" else method.upper()
        raise HsparafacError(f'{name} cannot fit with {what}. Use method="pmf3", "als" or "auto".')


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
    if rows is not None and len(rows) < layout.lengths[0]:
        rules[0] = rules[0].at_rows(rows)
        init = [init[0][rows], *init[1:]] if isinstance(init, list) else init
    if scales is not None:
        rules = [rule.scaled(scale) for rule, scale in zip(rules, scales, strict=True)]
        if isinstance(init, list):
            init = [factor * scale[:, None] for factor, scale in zip(init, scales, strict=True)]
    return replace(recipe, rules=rules, init=init)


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
