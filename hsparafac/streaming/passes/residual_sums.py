"""One read that sums a model's residuals in the ways that the diagnostics need."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...kernels.algebra import Array, Factors
from ...kernels.algebra.products import khatri_rao
from ...kernels.detector.noise import EVEN, Noise
from ..blocks import Block
from ..layout import scatter
from ..pieces import Treater
from ..records import Sums, joined, picked
from ..treatment import Treatment


class RowModel(NamedTuple):
    """The task's state: the rows' loadings in the data's units, and their duals if it needs any."""

    loadings: Array
    duals: Array | None = None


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

    With `duals`, those modes' transposed pseudo-inverses, it projects the residuals on all modes.
    With `groups`, it deals the rows into that many and sums under the loss of `noise`.
    """

    treatment: Treatment
    factors: Factors
    duals: Factors | None = None
    groups: int = 0
    noise: Noise = EVEN

    def __call__(self, blocks: Iterable[Block], state: RowModel) -> tuple[ResidualSums, Misfit]:
        treater, sums, kept, at = Treater(self.treatment), None, [], 0
        columns = khatri_rao(self.factors)
        by_group = np.zeros((self.groups, *columns.T.shape))
        for piece in treater.pieces(blocks):
            own = picked(state, slice(at, at := at + len(piece.rows)))
            loadings = own.loadings * piece.scale[:, None]
            errors = piece.values - loadings @ columns.T
            weights = piece.weights(treater.scratch[: len(errors)])
            pulls = errors if weights is None else errors * weights
            squares = pulls * errors
            seen = np.ones(errors.shape, bool) if weights is None else weights > 0
            kept.append(Misfit(squares.sum(axis=1), seen.sum(axis=1)))
            found = ResidualSums(squares.sum(axis=0), seen.sum(axis=0))
            if self.duals is not None and own.duals is not None:
                small = (errors * seen).reshape(len(errors), *self.treatment.lengths)
                for dual in self.duals:
                    small = np.tensordot(small, dual, (1, 0))
                found.core = np.tensordot(own.duals.T, small, 1)
            if self.groups:
                weights = seen * 1.0 if weights is None else weights
                pulls, weights = self.noise.influence(squares, pulls, weights)
                group = (scatter(piece.rows) * self.groups).astype(int)
                for number in np.unique(group):
                    by_group[number] += loadings[group == number].T @ pulls[group == number]
                size = (loadings**2).sum(axis=1)
                found.groups = GroupSums(loadings.T @ loadings, size @ weights, size.sum())
            sums = found.add_to(sums)
        assert sums is not None
        if sums.groups:
            sums.groups.pulls = by_group
        return sums, joined(kept)
