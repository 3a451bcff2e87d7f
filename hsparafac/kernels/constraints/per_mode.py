"""How one mode's loadings are solved from their normal equations, under its constraints."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..algebra import Array
from . import isotonic
from .nnls import nnls

SHAPES = {"unimodal": isotonic.unimodal, "decreasing": isotonic.decreasing}


@dataclass(frozen=True, eq=False)
class Rule:
    """All constraints on one mode.

    `pinned` holds fixed loadings and NaN for free ones. `shape` applies to the loadings divided
    by `scale`, so that it holds in the data's units. `iterations` limits non-negativity to the
    first iterations.
    """

    nonnegative: bool = False
    shape: str | None = None
    pinned: Array | None = None
    scale: Array | None = None
    iterations: int | None = None

    @property
    def active(self) -> bool:
        return self.nonnegative or not self.only_sign

    @property
    def only_sign(self) -> bool:
        """Whether it asks for non-negativity at most."""
        return self.shape is None and self.pinned is None

    def scaled(self, scale: Array) -> Rule:
        """The same rule for data whose levels are multiplied by `scale`."""
        pinned = None if self.pinned is None else self.pinned * scale[:, None]
        return replace(self, pinned=pinned, scale=scale)

    def at_rows(self, rows: Array | slice) -> Rule:
        """The rule for some of the levels. A shape does not hold for a part, so it is dropped."""
        pinned = None if self.pinned is None else self.pinned[rows]
        return Rule(self.nonnegative, None, pinned, None, self.iterations)

    def released(self) -> Rule:
        """The rule once its temporary constraint has ended."""
        if self.iterations is None:
            return self
        return replace(self, nonnegative=self.shape is not None, iterations=None)

    def solve(self, gram: Array, rhs: Array, current: Array, pull: float = 1e-12) -> Array:
        """Minimise the quadratic given by `gram` (shared, or one for each row) and `rhs`.

        A pull of relative size `pull` towards `current` keeps singular systems solvable and
        leaves undetermined loadings where they are. It vanishes at convergence. A level
        without any data gets zeros.
        """
        if self.shape is not None:
            return self._solve_columns(gram, rhs, current)
        diagonal = np.diagonal(gram, axis1=-2, axis2=-1)
        largest = diagonal.max(axis=-1, keepdims=True)
        ridge = np.where(diagonal > 0, pull * diagonal, np.where(largest > 0, largest, 1.0))
        gram = gram + ridge[..., None] * np.eye(rhs.shape[1])
        rhs = rhs + ridge * (current if gram.ndim == 2 else current * (largest > 0))
        if self.pinned is None:
            return self._solve_rows(gram, rhs, current)
        held = ~np.isnan(self.pinned)
        values = np.where(held, self.pinned, 0.0)
        rhs = np.where(held, 0.0, rhs - (gram @ values[:, :, None])[:, :, 0])
        pattern = held[0] if (held == held[0]).all() else held
        gram = np.where(pattern[..., :, None] | pattern[..., None, :], np.eye(rhs.shape[1]), gram)
        return np.where(held, values, self._solve_rows(gram, rhs, current))

    def _solve_rows(self, gram: Array, rhs: Array, current: Array) -> Array:
        if self.nonnegative:
            return nnls(gram, rhs, current)
        if gram.ndim == 2:
            return np.linalg.solve(gram, rhs.T).T
        return np.linalg.solve(gram, rhs[:, :, None])[:, :, 0]

    def _solve_columns(self, gram: Array, rhs: Array, current: Array) -> Array:
        """One exact update of each column, the others held."""
        factor = current.copy()
        free = np.arange(rhs.shape[1])
        if self.pinned is not None:
            factor = np.where(np.isnan(self.pinned), factor, self.pinned)
            free = np.flatnonzero(np.isnan(self.pinned).all(axis=0))
        scale = np.ones(len(rhs)) if self.scale is None else self.scale
        for column in free:
            curvature = gram[..., column, column]
            slope = rhs[:, column] - (factor * gram[..., column, :]).sum(axis=1)
            target = (factor[:, column] + slope / np.where(curvature > 0, curvature, 1.0)) / scale
            weights = curvature * scale**2  # a level without data follows the shape
            weights = np.maximum(weights, 1e-12 * weights.max()) if weights.any() else scale**2
            factor[:, column] = SHAPES[str(self.shape)](target, weights) * scale
        return factor


FREE = Rule()


def any_active(rules: Sequence[Rule]) -> bool:
    """Whether any mode is constrained."""
    return any(rule.active for rule in rules)


def scaled_rules(rules: Sequence[Rule], scales: Sequence[Array] | None) -> list[Rule]:
    """Each mode's rule for data whose levels are multiplied by `scales`."""
    return list(rules if scales is None else map(Rule.scaled, rules, scales))
