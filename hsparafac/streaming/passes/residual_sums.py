"""One read that sums a model's residuals in the ways that the diagnostics need."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from ...kernels.algebra import Array, Factors
from ...kernels.algebra.products import khatri_rao
from ...kernels.algebra.robust import huber
from ..blocks import Block, Sums, add_sums
from ..layout import scatter
from ..treatment import Treater, Treatment


@dataclass(frozen=True, eq=False)
class ResidualPass:
    """The task. Its state is the rows' loadings in the data's units, followed by their duals.

    `factors` are the other modes', in scaled units. It keeps each row's sum of squares and count,
    and sums those of each column. With `duals`, the other modes' transposed pseudo-inverses, it
    projects the residuals on all modes. With `groups`, it sums for each of that many sets of
    rows what refitting without them needs; residuals beyond `cutoff` then count less.
    """

    treatment: Treatment
    factors: Factors
    duals: Factors | None = None
    groups: int = 0
    cutoff: float | None = None

    def __call__(self, blocks: Iterable[Block], state: Array) -> tuple[Sums, Array]:
        treater, sums, kept, at = Treater(self.treatment), dict[str, Any](), [], 0
        columns, rank = khatri_rao(self.factors), self.factors[0].shape[1]
        for piece in treater.pieces(blocks):
            own = state[at : (at := at + len(piece.rows))]
            loadings = own[:, :rank] * piece.scale[:, None]
            errors = piece.values - loadings @ columns.T
            weights = piece.weights(treater.scratch[: len(own)])
            pulls = errors if weights is None else errors * weights
            squares, seen = (
                pulls * errors,
                np.ones(errors.shape, bool) if weights is None else weights > 0,
            )
            kept.append(np.column_stack([squares.sum(axis=1), seen.sum(axis=1)]))
            add_sums(sums, {"squares": squares.sum(axis=0), "seen": seen.sum(axis=0)})
            if self.duals is not None:
                small = (errors * seen).reshape(len(own), *self.treatment.lengths)
                small = reduce(
                    lambda part, dual: np.tensordot(part, dual, (1, 0)), self.duals, small
                )
                add_sums(sums, {"core": np.tensordot(own[:, rank:].T, small, 1)})
            if self.groups:
                weights = seen * 1.0 if weights is None else weights
                if self.cutoff is not None:
                    factor = huber(np.sqrt(squares), self.cutoff)[1]
                    pulls, weights = pulls * factor, weights * (factor == 1)
                self._add_groups(sums, piece.rows, loadings, pulls, weights)
        return sums, np.concatenate(kept)

    def _add_groups(
        self, sums: Sums, rows: Array, loadings: Array, pulls: Array, weights: Array
    ) -> None:
        if "pulls" not in sums:
            sums["pulls"] = np.zeros((self.groups, loadings.shape[1], pulls.shape[1]))
        group, size = (scatter(rows) * self.groups).astype(int), (loadings**2).sum(axis=1)
        for number in np.unique(group):
            sums["pulls"][number] += loadings[group == number].T @ pulls[group == number]
        add_sums(
            sums, {"gram": loadings.T @ loadings, "weights": size @ weights, "size": size.sum()}
        )
