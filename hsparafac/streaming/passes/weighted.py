"""The weighted pass: one read that solves every pixel, with its gaps, clipping and outliers.

It also returns the sums that correct the other modes, and the pixels that the model fits worst.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...kernels.algebra import Array
from ...kernels.weighted.loss import Loss
from ...kernels.weighted.pixels import ColumnSums, PixelFit, Pixels, PixelSolver, RunningSums
from ..blocks import Block
from ..pieces import Piece, Treater
from ..records import Listed, Sums, foremost, joined, ranking
from ..sampling import PixelSample
from ..tally import Tally
from ..treatment import Treatment

# After so many pixels the columns' sums are moved to float64, before they lose their digits.
_SUMMED_PIXELS = 2**13


class FittedRows(NamedTuple):
    """What a task keeps: as `Rows`, with each pixel's sum of weighted squared residuals."""

    loadings: Array
    scale: Array
    empty: Array
    squares: Array


@dataclass(eq=False)
class WeightedSums(Sums):
    """Sums over the cube. `loss` is Huber's for a robust fit, and otherwise `q` with the clipped
    values' part. `total` is the data's own weighted sum of squares."""

    loss: float = 0.0
    q: float = 0.0
    total: float = 0.0
    outliers: int = 0
    squares: Array | None = None
    pulls: Array | None = None
    curvatures: Array | None = None
    tally: Tally = field(default_factory=Tally)
    worst: Listed | None = None

    @property
    def columns(self) -> ColumnSums:
        assert not (self.squares is None or self.pulls is None or self.curvatures is None)
        return ColumnSums(self.squares, self.pulls, self.curvatures)


@dataclass(frozen=True, eq=False, kw_only=True)
class WeightedPass:
    """The task. `profiles` and `typical` are as for a `PixelSolver`.

    with_bounds: saturated values count as lower bounds, and not only as gaps.
    worst_count: how many of the pixels with the largest residuals are returned.
    """

    treatment: Treatment
    loss: Loss
    profiles: Array
    typical: Array
    nonnegative: bool
    with_bounds: bool
    worst_count: int

    def __call__(self, blocks: Iterable[Block], _: None) -> tuple[WeightedSums, FittedRows]:
        solver = PixelSolver(
            self.loss,
            self.profiles,
            self.treatment.dtype,
            nonnegative=self.nonnegative,
            typical=self.typical,
            exact_deviance=False,
        )
        sums, kept, worst = WeightedSums(), [], list[PixelSample]()
        treater = Treater(self.treatment, sums.tally, sum_columns=False)
        running, summed = solver.new_sums(), 0
        for block in blocks:
            parts = []
            for piece in treater.pieces([block]):
                pixels = as_pixels(piece, treater.scratch, self.with_bounds)
                parts.append(_noted(pixels, solver.fit(pixels, running), sums))
                if (summed := summed + len(piece.rows)) >= _SUMMED_PIXELS:
                    _flush(solver, running, sums)
                    summed = 0
            kept.append(rows := joined(parts))
            worst = [self._worst(block, rows.squares, worst)]
        _flush(solver, running, sums)
        sums.worst = Listed(worst[0], self.worst_count)
        return sums, joined(kept)

    def _worst(self, block: Block, squares: Array, earlier: list[PixelSample]) -> PixelSample:
        is_full = earlier and len(earlier[0].rows) == self.worst_count
        places = np.flatnonzero(squares >= (earlier[0].priority.min() if is_full else 0))
        if earlier and not len(places):
            return earlier[0]
        places = places[ranking(squares[places], block.rows[places])[: self.worst_count]]
        return foremost(
            self.worst_count, [*earlier, PixelSample.of(block, places, squares[places])]
        )


def _noted(pixels: Pixels, fit: PixelFit, sums: WeightedSums) -> FittedRows:
    measures = fit.deviances.sum(), fit.squares.sum(), fit.totals.sum()
    WeightedSums(*measures, int(fit.outliers.sum())).add_to(sums)
    count = len(fit.loadings)
    empty = np.zeros(count, bool)
    if pixels.weights is not None and len(unlit := np.flatnonzero(fit.totals == 0)):
        empty[unlit] = ~pixels.weights[unlit].any(axis=1)
    return FittedRows(fit.loadings, np.ones(count, np.uint8), empty, fit.squares.copy())


def _flush(solver: PixelSolver, running: RunningSums, sums: WeightedSums) -> None:
    WeightedSums(**solver.columns([running])._asdict()).add_to(sums)
    running.packed[:] = 0


def as_pixels(piece: Piece, scratch: Array, with_bounds: bool) -> Pixels:
    """A treated piece as the solver takes it. Any weights from sigma are put in `scratch`."""
    if piece.sigma is None:
        pixels = Pixels(piece.values, None if piece.missing is None else ~piece.missing)
    else:
        pixels = Pixels(piece.values, piece.weights(scratch[: len(piece.rows)]))
    if piece.clipped is None or not with_bounds:
        return pixels
    clipped, bounds = piece.clipped()
    known = np.isfinite(bounds)  # a bad channel has none
    return pixels._replace(clipped=clipped[known], bounds=bounds[known])


def treated(sample: Block, treatment: Treatment, with_bounds: bool) -> Pixels:
    """A sample as the pass would see it."""
    treater, parts = Treater(treatment), []
    for piece in treater.pieces([sample]):
        pixels = as_pixels(piece, np.empty_like(piece.values), with_bounds)
        parts.append(pixels._replace(values=pixels.values.copy()))
    return Pixels.joined(parts)
