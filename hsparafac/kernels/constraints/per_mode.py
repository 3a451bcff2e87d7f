"""How one mode's loadings are solved from their normal equations, under its constraints."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..algebra import Array
from . import isotonic
from .nnls import nnls
from .parametric import ParametricFactor

SHAPES = {"unimodal": isotonic.unimodal, "decreasing": isotonic.decreasing}


@dataclass(frozen=True, eq=False)
class ModeConstraint:
    """All constraints on one mode.

    Attributes
    ----------
    nonnegative
        Whether the loadings must not be negative.
    shape
        A key of `SHAPES`, or None. It applies to the loadings divided by `scale`, so that it holds
        in the data's units.
    fixed
        Fixed loadings, with NaN for the free ones.
    iterations
        If given, non-negativity holds only for this many iterations.
    family
        The curves of a parametric `shape`, which is then its name.
    """

    nonnegative: bool = False
    shape: str | None = None
    fixed: Array | None = None
    scale: Array | None = None
    iterations: int | None = None
    family: ParametricFactor | None = None

    @property
    def active(self) -> bool:
        return self.nonnegative or not self.is_sign_only

    @property
    def is_sign_only(self) -> bool:
        """Whether there is no constraint other than non-negativity."""
        return self.shape is None and self.fixed is None

    def scaled(self, scale: Array) -> ModeConstraint:
        """The same constraint for data whose levels are multiplied by `scale`."""
        fixed = None if self.fixed is None else self.fixed * scale[:, None]
        return replace(self, fixed=fixed, scale=scale)

    def at_rows(self, rows: Array | slice) -> ModeConstraint:
        """The constraint on some of the levels.

        A shape does not hold for a part, so it is dropped.
        """
        fixed = None if self.fixed is None else self.fixed[rows]
        return ModeConstraint(self.nonnegative, None, fixed, None, self.iterations)

    def released(self) -> ModeConstraint:
        """The constraint that remains once temporary non-negativity has ended."""
        if self.iterations is None:
            return self
        return replace(self, nonnegative=self.shape is not None, iterations=None)

    def solve(self, gram: Array, rhs: Array, current: Array, damping: float = 1e-12) -> Array:
        """Minimise the quadratic given by `gram` (shared, or one for each row) and `rhs`.

        A ridge of relative size `damping` towards `current` keeps singular systems solvable and
        leaves undetermined loadings where they are. It vanishes at convergence. A level without any
        data gets zeros.
        """
        if self.shape is not None:
            return self._solve_columns(gram, rhs, current)
        diagonal = np.diagonal(gram, axis1=-2, axis2=-1)
        largest = diagonal.max(axis=-1, keepdims=True)
        ridge = np.where(diagonal > 0, damping * diagonal, np.where(largest > 0, largest, 1.0))
        gram = gram + ridge[..., None] * np.eye(rhs.shape[1])
        rhs = rhs + ridge * (current if gram.ndim == 2 else current * (largest > 0))
        if self.fixed is None:
            return self._solve_rows(gram, rhs, current)
        is_fixed = ~np.isnan(self.fixed)
        values = np.where(is_fixed, self.fixed, 0.0)
        rhs = np.where(is_fixed, 0.0, rhs - (gram @ values[:, :, None])[:, :, 0])
        pattern = is_fixed[0] if (is_fixed == is_fixed[0]).all() else is_fixed
        gram = np.where(pattern[..., :, None] | pattern[..., None, :], np.eye(rhs.shape[1]), gram)
        return np.where(is_fixed, values, self._solve_rows(gram, rhs, current))

    def _solve_rows(self, gram: Array, rhs: Array, current: Array) -> Array:
        if self.nonnegative:
            return nnls(gram, rhs, current)
        if gram.ndim == 2:
            return np.linalg.solve(gram, rhs.T).T
        return np.linalg.solve(gram, rhs[:, :, None])[:, :, 0]

    def _solve_columns(self, gram: Array, rhs: Array, current: Array) -> Array:
        """Update each column once and exactly, with the other columns kept as they are."""
        factor = current.copy()
        free = np.arange(rhs.shape[1])
        if self.fixed is not None:
            factor = np.where(np.isnan(self.fixed), factor, self.fixed)
            free = np.flatnonzero(np.isnan(self.fixed).all(axis=0))
        scale = np.ones(len(rhs)) if self.scale is None else self.scale
        for column in free:
            curvature = gram[..., column, column]
            slope = rhs[:, column] - (factor * gram[..., column, :]).sum(axis=1)
            target = (factor[:, column] + slope / np.where(curvature > 0, curvature, 1.0)) / scale
            weights = curvature * scale**2  # a level without data follows the shape
            weights = np.maximum(weights, 1e-12 * weights.max()) if weights.any() else scale**2
            factor[:, column] = self.nearest(target, weights) * scale
        return factor

    def nearest(self, target: Array, weights: Array) -> Array:
        """The loading of the `shape` that is nearest to a target, by weighted least squares."""
        project = SHAPES[str(self.shape)] if self.family is None else self.family.project
        return project(target, weights)


UNCONSTRAINED = ModeConstraint()


def any_active(constraints: Sequence[ModeConstraint]) -> bool:
    """Whether any mode is constrained."""
    return any(constraint.active for constraint in constraints)


def nonnegative_amounts(gram: Array, rhs: Array) -> Array:
    """Solve non-negative least squares for each row of `rhs`. Undetermined amounts are zero."""
    return ModeConstraint(True).solve(gram, rhs, np.zeros(rhs.shape), 1e-9)


def with_known_spectra(
    constraints: Sequence[ModeConstraint], spectra: Array | None, rank: int
) -> list[ModeConstraint]:
    """Fix the first of `rank` columns of the last mode to the `spectra`, if there are any."""
    if spectra is None:
        return list(constraints)
    fixed = np.pad(spectra, [(0, 0), (0, rank - spectra.shape[1])], constant_values=np.nan)
    return [*constraints[:-1], replace(constraints[-1], fixed=fixed)]


def scaled_constraints(
    constraints: Sequence[ModeConstraint], scales: Sequence[Array] | None
) -> list[ModeConstraint]:
    """Each mode's constraint for data whose levels are multiplied by `scales`."""
    return list(constraints if scales is None else map(ModeConstraint.scaled, constraints, scales))
