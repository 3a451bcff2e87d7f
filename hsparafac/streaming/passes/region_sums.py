"""One read that sums the pixels of each region, with their gaps and outliers filled in."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...kernels.algebra import Array
from ...kernels.weighted.loss import Loss
from ...kernels.weighted.pixels import PixelData, PixelSolver
from ..layout import Block
from ..preprocessing.pieces import Preprocessor
from ..preprocessing.settings import Preprocessing
from ..records import Sums
from .weighted import as_pixels


@dataclass(eq=False)
class RegionSums(Sums):
    """The `totals` as (region, column), and each region's number of `pixels` with data."""

    totals: Array
    pixels: Array


@dataclass(frozen=True, eq=False)
class RegionPass:
    """The task. `members` is a sparse matrix of (pixel, region), compressed by rows.

    A value that is missing, saturated or an outlier is replaced by its pixel's own fit to the
    `profiles`. Leaving it out would lose the brightest values.
    """

    preprocessing: Preprocessing
    loss: Loss
    profiles: Array
    with_bounds: bool
    members: Any

    def __call__(self, blocks: Iterable[Block], _: None) -> tuple[RegionSums, None]:
        count, preprocessor = self.members.shape[1], Preprocessor(self.preprocessing)
        sums = RegionSums(np.zeros((count, len(self.profiles))), np.zeros(count))
        for piece in preprocessor.pieces(blocks):
            pixels = as_pixels(piece, preprocessor.scratch, self.with_bounds)
            members = self.members[piece.rows].T.tocsr()
            members = members[present := np.flatnonzero(np.diff(members.indptr))].astype(float)
            sums.totals[present] += members @ self._filled(pixels)
            sums.pixels[present] += members @ pixels.weights_or_ones().any(axis=1)
        return sums, None

    def _filled(self, pixels: PixelData) -> Array:
        values, cutoff = pixels.values.astype(float), self.loss.cutoff
        is_gap = (pixels.weights_or_ones() == 0) & self.profiles.any(axis=1)
        if not len(rows := np.flatnonzero(is_gap.any(axis=1) | (cutoff is not None))):
            return values
        typical = values.mean(axis=0)
        solver = PixelSolver(self.loss, self.profiles, pixels.values.dtype, typical=typical)
        model = solver.fit(pixels.take(rows), solver.new_sums()).loadings @ self.profiles.T
        is_replaced = is_gap[rows]
        if cutoff is not None:
            is_replaced |= self.loss.deviance(values[rows], model) > cutoff**2
        values[rows] = np.where(is_replaced, model, values[rows])
        return values
