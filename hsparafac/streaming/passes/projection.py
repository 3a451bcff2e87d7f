"""One read that projects each row on a few lines, and multiplies its scores back onto the data.

That is a step of subspace iteration. The scores stay with the workers, and the sums hold the data
projected on the scores' span, including what the lines missed.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ...kernels.algebra import Array
from ...kernels.compiled.fused import Lines, Products, Raw
from ..blocks import Block
from ..layout import first_half
from ..pieces import Treater
from ..records import Listed, Sums, joined
from ..tally import Counts, Tally
from ..treatment import Treatment
from .row_basis import Scores
from .worst_rows import WorstRows, worst_count


@dataclass(eq=False)
class ProjectionSums(Sums):
    """With S the scores and X the rows times their scales: `products` is S.T X, and `gram` S.T S.

    S has each score twice if halves are kept apart, with zeros in the other half's rows.

    squares: each column's sum of squares in X.
    gave_up: how many tasks met gaps with nothing to fill them.
    """

    products: Array | None = None
    gram: Array | None = None
    squares: Array | None = None
    tally: Tally | None = None
    worst: Listed | None = None
    gave_up: int = 0


def projection_bytes(treatment: Treatment, lines: int) -> int:
    """What a task holds of lines, sums and worst rows."""
    size = treatment.row_size
    return size * (32 * lines + 3 * worst_count(size) * treatment.dtype.itemsize)


@dataclass(frozen=True, eq=False)
class Projection:
    """The task. `basis` has orthonormal lines for treated rows whose columns are times `scale`.

    With `halves`, the sums are kept apart for two interleaved halves of the rows.
    """

    treatment: Treatment
    basis: Array
    scale: Array
    halves: bool = False

    def __call__(self, blocks: Iterable[Block], _: None) -> tuple[ProjectionSums, Scores | None]:
        worker = _Worker(self)
        for block in blocks:
            for part in map(block.part, self.treatment.runs(len(block.rows))):
                if not (worker.take_raw(part) or worker.take_treated(part)):
                    return ProjectionSums(gave_up=1), None
        return worker.finish()


class _Worker:
    def __init__(self, task: Projection) -> None:
        self.treatment, self.halves = (treatment := task.treatment), task.halves
        self.shape = shape = -1, *treatment.row_shape
        lines, weights = (task.basis * task.scale).reshape(shape), task.scale.reshape(shape[1:])
        self.lines = Lines(lines, weights**2, treatment.dtype)
        self.tally, self.sums, self.raw_tally = Tally(), ProjectionSums(), Tally()
        self.treater = Treater(treatment, self.tally, scale_rows=False)
        self.kept, self.worst, self.raw_rows = list[Scores](), WorstRows(treatment), 0

    def take_raw(self, block: Block) -> bool:
        """The quick way, for rows that need only their offset taken off. False for any others."""
        if (found := self.treater.raw_sums(block, self.lines)) is None:
            return False
        raw, rows, scale = found
        columns = self._add(raw, rows, block.rows, scale, None)
        counts = Counts(at_limit=int(rows.at_limit.sum()))
        Tally(None, columns.total, columns.absolute, counts=counts).add_to(self.raw_tally)
        self.raw_rows += len(scale)
        return True

    def take_treated(self, block: Block) -> bool:
        """False if there are gaps that the treatment does not fill."""
        for piece in self.treater.pieces([block]):
            if piece.missing is not None and self.treatment.fill is None:
                return False
            raw = Raw(piece.values.reshape(self.shape))
            self._add(raw, raw.by_row(self.lines), piece.rows, piece.scale, piece.missing)
        return True

    def _add(
        self, raw: Raw, rows: Products, numbers: Array, scale: Array, missing: Array | None
    ) -> Products:
        dtype = self.treatment.dtype
        with np.errstate(all="ignore"):  # the total's check reports an overflow
            scores = rows.products * (short := scale.astype(dtype))
            weights = short * short
            lines = Lines(scores * short, weights, dtype)
            if self.halves:
                half = first_half(numbers)
                apart = np.concatenate([scores * half, scores * ~half])
                columns = raw.by_halves(lines, half)
            else:
                apart, columns = scores, raw.by_column(lines)
            gram = np.dot(exact := apart.astype(np.float64), exact.T)
            ProjectionSums(columns.products, gram, columns.squares).add_to(self.sums)
            left = rows.squares * weights - np.einsum("kr,kr->r", scores, scores)
            self.worst.note(raw, left, numbers, short)
        self.kept.append(Scores.of(numbers, scores.T, scale, missing))
        return columns

    def finish(self) -> tuple[ProjectionSums, Scores]:
        own = self.raw_tally
        if own.total is not None and own.absolute is not None:
            found = Tally(np.full(self.treatment.row_size, self.raw_rows), counts=own.counts)
            if self.treatment.tallies_sums:
                found.total, found.absolute = own.total.ravel(), own.absolute.ravel()
            found.add_to(self.tally)
        self.sums.tally = self.tally
        self.sums.worst = self.worst.listed()
        return self.sums, joined(self.kept)
