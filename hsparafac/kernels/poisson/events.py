"""Rows of counts in compressed sparse row form."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..algebra import Array
from ..compiled.library import call, can_run_compiled


class SparseCounts(NamedTuple):
    """The column and the count of each value that is not zero, row after row.

    Attributes
    ----------
    rows
        The rows' indices in the cube.
    ends
        The position at which each row's values end.
    counts
        The values. NaN stands for a missing one.
    weights
        In a sample, the number of the cube's rows that each row represents.
    """

    rows: Array
    ends: Array
    columns: Array
    counts: Array
    weights: Array | None = None

    @classmethod
    def of(cls, rows: Array, values: Array, buffers: Array | None = None) -> SparseCounts:
        """Convert a dense matrix. `buffers` are two arrays of its type that are larger than it."""
        if not can_run_compiled(values, dtype=values.dtype):
            row_indices, columns = np.nonzero(values)
            ends = np.searchsorted(row_indices, np.arange(len(values)), "right")
            return cls(rows, ends, columns.astype(np.int32), values[row_indices, columns])
        buffers = np.empty((2, values.size + 1), values.dtype) if buffers is None else buffers
        ends, columns = np.empty(len(values), np.int64), buffers[0].view(np.int32)
        call(f"nonzero_{values.dtype}", values, *values.shape, ends, columns, buffers[1])
        return cls(rows, ends, columns[: ends[-1]].copy(), buffers[1, : ends[-1]].copy())

    @classmethod
    def joined(cls, parts: Sequence[SparseCounts]) -> SparseCounts:
        offsets = np.cumsum([0, *(len(part.counts) for part in parts[:-1])])
        shifted = (
            part._replace(ends=part.ends + n) for part, n in zip(parts, offsets, strict=True)
        )
        fields: Any = (
            None if f[0] is None else np.concatenate(f) for f in zip(*shifted, strict=True)
        )
        return cls(*fields)

    @property
    def lengths(self) -> Array:
        return np.diff(self.ends, prepend=0)

    @property
    def row_indices(self) -> Array:
        """For each value, the index of its row among these rows."""
        return np.repeat(np.arange(len(self.ends)), self.lengths)

    def sum_by_row(self, values: Array) -> Array:
        """Sum a quantity that has one entry for each value over each row."""
        sums, lengths = np.zeros((len(self.ends), *values.shape[1:])), self.lengths
        if len(values):
            sums[lengths > 0] = np.add.reduceat(
                values, (self.ends - lengths)[lengths > 0], 0, float
            )
        return sums

    def take(self, indices: Array) -> SparseCounts:
        """Select rows by their indices among these rows."""
        lengths = self.lengths[indices]
        ends = np.cumsum(lengths)
        positions = np.repeat(self.ends[indices] - ends, lengths) + np.arange(lengths.sum())
        weights = None if self.weights is None else self.weights[indices]
        return SparseCounts(
            self.rows[indices], ends, self.columns[positions], self.counts[positions], weights
        )

    def between(self, start: int, stop: int) -> SparseCounts:
        """A run of these rows, whose values are not copied."""
        values = slice(self.ends[start - 1] if start else 0, self.ends[stop - 1])
        rows, ends = self.rows[start:stop], self.ends[start:stop] - values.start
        weights = None if self.weights is None else self.weights[start:stop]
        return SparseCounts(rows, ends, self.columns[values], self.counts[values], weights)

    def matrix(self, values: Array, width: int) -> Any:
        """Arrange a quantity that has one entry for each value as a sparse matrix."""
        from scipy.sparse import csr_array

        return csr_array((values, self.columns, np.r_[0, self.ends]), (len(self.ends), width))
