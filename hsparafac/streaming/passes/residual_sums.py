"""One read that sums a model's residuals in the ways that the diagnostics need."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...kernels.algebra import Array, Factors
from ...kernels.algebra.products import column_norms, khatri_rao, multiply_mode, unit_columns
from ...kernels.compiled.loops import (
    count_gaps,
    residuals,
    skinny_product,
    square_sums,
    transposed_product,
)
from ...kernels.detector.noise import EVEN, Noise
from ..blocks import Block
from ..layout import scatter
from ..pieces import Treater
from ..records import Sums, joined, picked
from ..treatment import Treatment


class RowModel(NamedTuple):
    """The task's state: the rows' loadings as a model holds them, and their scales in its fit."""

    loadings: Any
    scale: Any = None


class Misfit(NamedTuple):
    """Each row's weighted sum of squared residuals, and its number of observed values."""

    squares: Array
    seen: Array


@dataclass(eq=False)
class GroupSums(Sums):
    """What refitting without a group of rows needs. C are the loadings, and `size` sums C².

    pulls: for each group, C.T times the loss's slope.
    weights: each column's curvature of the loss, weighted by the rows' size.
    """

    gram: Array
    weights: Array
    size: float
    pulls: Array | None = None


@dataclass(eq=False)
class ResidualSums(Sums):
    """`squares` and `seen` are each column's. `core` has the residuals projected on the duals."""

    squares: Array
    seen: Array
    core: Array | None = None
    groups: GroupSums | None = None


@dataclass(frozen=True, eq=False)
class ResidualPass:
    """The task. `factors` are the other modes', in scaled units.

    With `duals` it projects the residuals on all modes: the first takes the rows' scaled loadings
    to their vectors, and the others are the other modes' vectors.
    The `noise` weighs the residuals. With `groups`, the rows are dealt into that many for its sums.
    """

    treatment: Treatment
    factors: Factors
    duals: Factors | None = None
    groups: int = 0
    noise: Noise = EVEN

    def __call__(self, blocks: Iterable[Block], state: RowModel) -> tuple[ResidualSums, Misfit]:
        treater, sums, kept, at = Treater(self.treatment), None, [], 0
        dtype, size = self.treatment.dtype, self.treatment.row_size
        # Unit columns, since float32 cannot hold one mode huge and another tiny.
        norms = column_norms(columns := khatri_rao(self.factors))
        lines = np.ascontiguousarray(unit_columns(columns).T, dtype)
        buffers = np.empty((3, self.treatment.piece_rows, size), dtype)
        by_group = np.zeros((self.groups, *lines.shape))
        for piece in treater.pieces(blocks):
            own = picked(state, slice(at, at := at + (rows := len(piece.rows))))
            known = np.nan_to_num(own.loadings)
            loadings, room = known * piece.scale[:, None], buffers[:, :rows]
            errors = residuals(piece.values, None, loadings * norms, lines, room, cutoff=None).pulls
            weights = piece.weights(treater.scratch[:rows])
            seen = None if weights is None else weights > 0
            if (loss := self.noise.loss()).slope:  # a camera's, whose variance follows the model
                precision = 1 / loss.variance(piece.values - errors)
                weights = precision if weights is None else weights * precision
            rooted = errors if weights is None else errors * np.sqrt(weights)
            squares = square_sums(rooted, np.ones(rows, dtype), np.ones(size), room[1])
            counts = (
                (np.full(rows, size), np.full(size, rows))
                if seen is None
                else count_gaps(seen, room[1])
            )
            kept.append(Misfit(squares[0].astype(np.float64), counts[0].astype(np.int64)))
            found = ResidualSums(squares[1], counts[1])
            if self.duals is not None:
                small = self._in_duals(self.duals[1:], errors if seen is None else errors * seen)
                fitted = known if own.scale is None else known * own.scale[:, None]
                found.core = np.tensordot((fitted @ self.duals[0]).T, small, 1)
            if self.groups:
                weights = np.ones_like(errors) if weights is None else weights
                pulls, weights = self.noise.influence(rooted**2, errors * weights, weights)
                group = (scatter(piece.rows) * self.groups).astype(int)
                for number in np.unique(group):
                    few = loadings[chosen := group == number].astype(dtype)
                    by_group[number] += transposed_product(few, pulls[chosen])
                sizes = (loadings**2).sum(axis=1)
                mean = np.dot((sizes / (sizes.sum() or 1)).astype(dtype), weights).astype(float)
                found.groups = GroupSums(loadings.T @ loadings, mean * sizes.sum(), sizes.sum())
            sums = found.add_to(sums)
        assert sums is not None
        if sums.groups:
            sums.groups.pulls = by_group
        return sums, joined(kept)

    def _in_duals(self, duals: Factors, errors: Array) -> Array:
        """Each row's errors projected on the duals, the wide mode's first."""
        *middle, wide = duals
        lines = np.ascontiguousarray(unit_columns(wide).T, errors.dtype)
        small = skinny_product(errors.reshape(-1, len(wide)), lines) * column_norms(wide)
        small = small.reshape(len(errors), *self.treatment.lengths[:-1], -1)
        for mode, dual in enumerate(middle, start=1):
            small = multiply_mode(small, dual, mode)
        return small
