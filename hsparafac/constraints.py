"""Constraints on a mode's loadings. They hold in the data's units, whatever the scaling."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from . import checks
from .aliases import Loadings, PerMode, Response
from .errors import HsparafacError
from .kernels.constraints.parametric import ParametricFactor
from .kernels.constraints.per_mode import UNCONSTRAINED, ModeConstraint
from .labelled.aligning import loadings_for
from .labelled.exponentials import exponential_family
from .schema import ModeSchema


@dataclass(frozen=True)
class NonNegative:
    """The constraint that no loading is below zero. The string "nonnegative" means the same.

    Parameters
    ----------
    iterations : int, optional
        Apply the constraint only during this many first iterations. That steers ALS away from
        degenerate solutions and then leaves it free. By default it holds throughout.

    References
    ----------
    Van Benthem and Keenan (2008), "Tucker1 model algorithms for fast solutions to large PARAFAC
    problems".

    Examples
    --------
    >>> import hsparafac
    >>> constraints = {"wavelength": hsparafac.NonNegative(iterations=10), "pixel": "nonnegative"}
    """

    iterations: int | None = None

    def __post_init__(self) -> None:
        if self.iterations is not None:
            object.__setattr__(self, "iterations", checks.count("iterations", self.iterations))


@dataclass(frozen=True)
class Unimodal:
    """The constraint that each loading is non-negative and has one peak, like a simple spectrum.

    The string "unimodal" means the same. It applies to a mode of one dimension.

    Examples
    --------
    >>> import hsparafac
    >>> constraints = {"wavelength": hsparafac.Unimodal(), "pixel": "nonnegative"}
    """


@dataclass(frozen=True)
class Decreasing:
    """The constraint that each loading is non-negative and never rises, like a bleaching curve.

    The string "decreasing" means the same. It applies to a mode of one dimension.

    Examples
    --------
    >>> import hsparafac
    >>> constraints = {"time": hsparafac.Decreasing(), "pixel": "nonnegative"}
    """


@dataclass(frozen=True, eq=False)
class Fixed:
    """The constraint that some loadings are known, such as a dye's spectrum.

    They are returned as they were given, and their components keep their positions.

    Parameters
    ----------
    values : array-like, xarray.DataArray, pandas table or mapping
        One loading; or a column for each of `components`; or a mapping from a component's index to
        its loading. NaN leaves an element free. A DataArray or a pandas table is aligned with the
        data by its coordinates. If it is on another grid it is interpolated, with a notice, and it
        must cover the data's axis.
    components : int or sequence of int, optional
        The indices of the components that the columns belong to. By default, the first ones.

    Examples
    --------
    >>> import hsparafac
    >>> simulation = hsparafac.simulate((8, 32, 32, 64), photons=400)
    >>> spectrum = simulation.truth.loadings["wavelength"].sel(component=0)
    >>> model = hsparafac.parafac(
    ...     simulation.cube,
    ...     4,
    ...     constraints={"wavelength": ["nonnegative", hsparafac.Fixed(spectrum)]},
    ...     pretreatment=hsparafac.Pretreatment(offset=100, scaling="poisson"),
    ... )
    >>> bool((model.loadings["wavelength"].sel(component=0) == spectrum).all())
    True
    """

    values: Loadings | Mapping[int, Loadings]
    components: int | Sequence[int] | None = None


@dataclass(frozen=True, eq=False)
class Exponential:
    """The constraint that each loading is one exponential decay.

    The string "exponential" means the same. On a mode named "lifetime", on one in ns or ps, or with
    `irf` or `period`, each decay is convolved with the instrument response, and includes the light
    of earlier pulses. That fit uses the Poisson likelihood, and `diagnostics.lifetimes` gives its
    result. On any other mode, such as "time", the loadings are bleaching curves.

    Parameters
    ----------
    irf : path, array, xarray.DataArray or list, optional
        The instrument response function: an SDT, PTU or text file, or its counts. It may have one
        decay for each detector, or be a list of files. Without times of its own it must have the
        data's bins. Its background is removed and its shift is fitted. By default a Gaussian with a
        tail is fitted to the rising edge.
    period : float, optional
        The time between two laser pulses in ns, which is 12.5 for 80 MHz. By default the file's.
        If that is unknown, it is the length of the time axis, unless the data shows otherwise.
    background : bool, default True
        Also fit a constant: the background beneath lifetimes, or each bleaching curve's plateau.

    Examples
    --------
    >>> import hsparafac
    >>> model = hsparafac.parafac(
    ...     hsparafac.simulate((8, 32, 32, 64), photons=400).cube,
    ...     4,
    ...     constraints={"time": hsparafac.Exponential(), "pixel": "nonnegative"},
    ...     pretreatment=hsparafac.Pretreatment(offset=100, scaling="poisson"),
    ... )
    >>> model.settings["constraints"]["time"]
    ['exponential']
    """

    irf: Response | None = None
    period: float | None = None
    background: bool = True

    def __post_init__(self) -> None:
        if self.period is not None:
            object.__setattr__(self, "period", checks.number("period", self.period, 0, True))


Constraint: TypeAlias = str | NonNegative | Unimodal | Decreasing | Exponential | Fixed | None
Constraints: TypeAlias = (
    Constraint | Sequence[Constraint] | PerMode[Constraint | Sequence[Constraint]]
)

_NAMES: dict[str, Constraint] = {
    "nonnegative": NonNegative(),
    "unimodal": Unimodal(),
    "decreasing": Decreasing(),
    "exponential": Exponential(),
}


def to_mode_constraints(
    constraints: Constraints, schema: ModeSchema, rank: int
) -> list[ModeConstraint]:
    """Convert the option to a `ModeConstraint` for each mode, in the user's order and units."""
    mode_constraints = [UNCONSTRAINED] * len(schema.modes)
    if not isinstance(constraints, Mapping):
        if isinstance(constraints, list | tuple):
            raise HsparafacError(
                "`constraints` must be one constraint for all modes, or a mapping from mode to "
                f'constraints such as {{{schema.names[0]!r}: "nonnegative"}}.'
            )
        constraints = dict.fromkeys(schema.names, constraints)
    for mode, given in constraints.items():
        index = schema.index(mode)
        for constraint in given if isinstance(given, list | tuple) else [given]:
            mode_constraints[index] = _add(mode_constraints[index], constraint, schema, index, rank)
        fixed = mode_constraints[index].fixed
        if (
            fixed is not None
            and mode_constraints[index].shape
            and np.ptp(np.isnan(fixed) * 1, axis=0).any()
        ):
            raise HsparafacError(
                f"Mode {mode!r} cannot be {mode_constraints[index].shape} with single elements "
                "fixed. Fix whole loadings, or drop one of the two constraints."
            )
    return mode_constraints


def describe_constraints(
    mode_constraints: Sequence[ModeConstraint], schema: ModeSchema
) -> dict[str, list[str]]:
    """The constraints in words, for a model's settings."""
    descriptions = {}
    for name, constraint in zip(schema.names, mode_constraints, strict=True):
        words = []
        if constraint.nonnegative:
            duration = (
                "" if constraint.iterations is None else f" for {constraint.iterations} iterations"
            )
            words.append(constraint.shape or f"nonnegative{duration}")
        if constraint.fixed is not None:
            words.append("fixed")
        if constraint.active:
            descriptions[str(name)] = words
    return descriptions


def _add(
    current: ModeConstraint, constraint: Any, schema: ModeSchema, mode: int, rank: int
) -> ModeConstraint:
    if isinstance(constraint, str):
        name = constraint.lower().replace("-", "").replace("_", "")
        name = checks.choice("A constraint", name if name in _NAMES else constraint, list(_NAMES))
        constraint = _NAMES[name]
    if constraint is None:
        return current
    if isinstance(constraint, NonNegative):
        iterations = None if current.shape else constraint.iterations  # a shape is never lifted
        return replace(current, nonnegative=True, iterations=iterations)
    if isinstance(constraint, Unimodal | Decreasing | Exponential | ParametricFactor):
        if len(schema.modes[schema.names[mode]]) > 1:
            raise HsparafacError(
                f"Mode {schema.names[mode]!r} merges several dimensions and has no order, so it "
                "cannot be unimodal, decreasing or exponential. Name the modes that the constraint "
                "is for."
            )
        if isinstance(constraint, Exponential):
            constraint = exponential_family(schema, mode, **vars(constraint))
        if isinstance(constraint, ParametricFactor):
            return replace(
                current, nonnegative=True, shape=constraint.name, iterations=None, family=constraint
            )
        if current.family is not None:  # a formula leaves nothing else to constrain
            return current
        falling = isinstance(constraint, Decreasing) or current.shape == "decreasing"
        shape = "decreasing" if falling else "unimodal"
        return replace(current, nonnegative=True, shape=shape, iterations=None)
    if isinstance(constraint, Fixed):
        return replace(current, fixed=_fixed_matrix(current, constraint, schema, mode, rank))
    raise HsparafacError(
        f"Unknown constraint {constraint!r}. Give one of {list(_NAMES)} or an object such as "
        "hsparafac.Fixed(spectrum)."
    )


def _fixed_matrix(
    constraint: ModeConstraint, fixed: Fixed, schema: ModeSchema, mode: int, rank: int
) -> np.ndarray[Any, Any]:
    name, length = schema.names[mode], schema.lengths[mode]
    columns = partial(loadings_for, schema=schema, mode=mode, subject="Fixed loadings")
    if isinstance(fixed.values, Mapping):
        values, components = (
            np.hstack([columns(loading) for loading in fixed.values.values()]),
            list(fixed.values),
        )
    else:
        values = columns(fixed.values)
        given = range(values.shape[1]) if fixed.components is None else fixed.components
        components = np.atleast_1d(given).tolist()
    if len(set(components)) != values.shape[1] or not set(components) <= set(range(rank)):
        raise HsparafacError(
            f"Fixed has {values.shape[1]} loadings for components {components}, but needs one for "
            f"each of some components from 0 to {rank - 1}."
        )
    if np.isinf(values).any():
        raise HsparafacError(f"The fixed loadings of mode {name!r} hold infinite values.")
    matrix = (
        np.full((length, rank), np.nan) if constraint.fixed is None else constraint.fixed.copy()
    )
    matrix[:, components] = values
    return matrix
