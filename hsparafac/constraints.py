"""Constraints on a mode's loadings. They hold in the data's units, whatever the scaling."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from . import checks
from .errors import HsparafacError
from .kernels.constraints.per_mode import FREE, Rule
from .labels.aligning import loadings_for
from .labels.space import Space


@dataclass(frozen=True)
class NonNegative:
    """No loading is below zero. With `iterations`, only during that many first iterations.

    A temporary constraint steers ALS away from degenerate solutions and then leaves it free, as
    in Van Benthem & Keenan 2008.
    """

    iterations: int | None = None

    def __post_init__(self) -> None:
        if self.iterations is not None:
            object.__setattr__(self, "iterations", checks.count("iterations", self.iterations))


@dataclass(frozen=True)
class Unimodal:
    """Each loading is non-negative and has one peak, like a simple emission spectrum."""


@dataclass(frozen=True)
class Decreasing:
    """Each loading is non-negative and never rises, like a bleaching curve."""


@dataclass(frozen=True, eq=False)
class Fixed:
    """Loadings that are known, such as a dye's spectrum. They are returned as given.

    `values` is one loading, or a column for each of `components` (by default the first ones),
    or a mapping from a component's number to its loading. NaN leaves an element free.
    A DataArray or a pandas table is aligned with the data by its coordinates, and interpolated
    with a notice if it is on another grid. It must cover the data's axis.
    """

    values: Any
    components: int | Sequence[int] | None = None


Constraint: TypeAlias = str | NonNegative | Unimodal | Decreasing | Fixed | None
Constraints: TypeAlias = Constraint | Sequence[Constraint] | Mapping[Any, Any]

_NAMES = {"nonnegative": NonNegative(), "unimodal": Unimodal(), "decreasing": Decreasing()}


def to_rules(constraints: Constraints, space: Space, rank: int) -> list[Rule]:
    """One rule for each mode, in the user's mode order and the data's units."""
    rules = [FREE] * len(space.modes)
    if not isinstance(constraints, Mapping):
        if isinstance(constraints, list | tuple):
            raise HsparafacError(
                "constraints must be one constraint for all modes, or a mapping from mode to "
                f'constraints such as {{{space.names[0]!r}: "nonnegative"}}.'
            )
        constraints = dict.fromkeys(space.names, constraints)
    for mode, given in constraints.items():
        at = space.index(mode)
        for constraint in given if isinstance(given, list | tuple) else [given]:
            rules[at] = _add(rules[at], constraint, space, at, rank)
        pinned = rules[at].pinned
        if pinned is not None and rules[at].shape and np.ptp(np.isnan(pinned) * 1, axis=0).any():
            raise HsparafacError(
                f"Mode {mode!r} cannot be {rules[at].shape} with single elements fixed. "
                "Fix whole loadings, or drop one of the two constraints."
            )
    return rules


def describe(rules: Sequence[Rule], space: Space) -> dict[str, list[str]]:
    """The constraints in words, for a model's settings."""
    words = {}
    for name, rule in zip(space.names, rules, strict=True):
        first = "" if rule.iterations is None else f" for {rule.iterations} iterations"
        found = [rule.shape or "nonnegative" + first] * rule.nonnegative
        if rule.active:
            words[str(name)] = found + ["fixed"] * (rule.pinned is not None)
    return words


def _add(rule: Rule, constraint: Any, space: Space, mode: int, rank: int) -> Rule:
    if isinstance(constraint, str):
        name = constraint.lower().replace("-", "").replace("_", "")
        name = checks.choice("constraint", name if name in _NAMES else constraint, list(_NAMES))
        constraint = _NAMES[name]
    if constraint is None:
        return rule
    if isinstance(constraint, NonNegative):
        iterations = None if rule.shape else constraint.iterations  # a shape is never lifted
        return replace(rule, nonnegative=True, iterations=iterations)
    if isinstance(constraint, Unimodal | Decreasing):
        if len(space.modes[space.names[mode]]) > 1:
            raise HsparafacError(
                f"Mode {space.names[mode]!r} merges several dimensions and has no order, so it "
                "cannot be unimodal or decreasing. Name the modes that the constraint is for."
            )
        falling = isinstance(constraint, Decreasing) or rule.shape == "decreasing"
        shape = "decreasing" if falling else "unimodal"
        return replace(rule, nonnegative=True, shape=shape, iterations=None)
    if isinstance(constraint, Fixed):
        return replace(rule, pinned=_pin(rule, constraint, space, mode, rank))
    raise HsparafacError(
        f"Unknown constraint {constraint!r}. Give one of {list(_NAMES)} or an object such as "
        "hsparafac.Fixed(spectrum)."
    )


def _pin(rule: Rule, fixed: Fixed, space: Space, mode: int, rank: int) -> np.ndarray[Any, Any]:
    name, length = space.names[mode], space.lengths[mode]
    columns = partial(loadings_for, space=space, mode=mode, what="Fixed loadings")
    if isinstance(fixed.values, Mapping):
        values, where = np.hstack([columns(v) for v in fixed.values.values()]), list(fixed.values)
    else:
        values = columns(fixed.values)
        given = range(values.shape[1]) if fixed.components is None else fixed.components
        where = np.atleast_1d(given).tolist()
    if len(set(where)) != values.shape[1] or not set(where) <= set(range(rank)):
        raise HsparafacError(
            f"Fixed has {values.shape[1]} loadings for components {where}, but needs one for each "
            f"of some components from 0 to {rank - 1}."
        )
    if np.isinf(values).any():
        raise HsparafacError(f"The fixed loadings of mode {name!r} hold infinite values.")
    pinned = np.full((length, rank), np.nan) if rule.pinned is None else rule.pinned.copy()
    pinned[:, where] = values
    return pinned
