"""Rows of counts as a list of those that are not zero."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..algebra import Array
from ..compiled.library import call, takes


class Events(NamedTuple):
    """Row after row, each value's column and count. NaN stands for a value that is missing.

    rows: their numbers in the cube.
    ends: where each row's values end.
    weights: for how many rows of the cube each stands, if this is a sample.
    """

    rows: Array
    ends: Array
    columns: Array
    counts: Array
    weights: Array | None = None

    @classmethod
    def of(cls, rows: Array, values: Array, room: Array | None = None) -> Events:
        """From a matrix. `room` is two buffers of its type that are larger than it."""
        if not takes(values, dtype=values.dtype):
            at, columns = np.nonzero(values)
            ends = np.searchsorted(at, np.arange(len(values)), "right")
            return cls(rows, ends, columns.astype(np.int32), values[at, columns])
        room = np.empty((2, values.size + 1), values.dtype) if room is None else room
        ends, columns = np.empty(len(values), np.int64), room[0].view(np.int32)
        call(f"nonzero_{values.dtype}", values, *values.shape, ends, columns, room[1])
        return cls(rows, ends, columns[: ends[-1]].copy(), room[1, : ends[-1]].copy())

    @classmethod
    def joined(cls, parts: Sequence[Events]) -> Events:
        before = np.cumsum([0, *(len(part.counts) for part in parts[:-1])])
        moved = (part._replace(ends=part.ends + n) for part, n in zip(parts, before, strict=True))
        fields: Any = (
            None if f[0] is None else np.concatenate(f) for f in zip(*moved, strict=True)
        )
        return cls(*fields)

    @property
    def lengths(self) -> Array:
        return np.diff(self.ends, prepend=0)

    @property
    def owners(self) -> Array:
        """Each value's row among these."""
        return np.repeat(np.arange(len(self.ends)), self.lengths)

    def by_row(self, values: Array) -> Array:
        """Something of each value, summed."""
        found, lengths = np.zeros((len(self.ends), *values.shape[1:])), self.lengths
        if len(values):
            found[lengths > 0] = np.add.reduceat(
                values, (self.ends - lengths)[lengths > 0], 0, float
            )
        return found

    def taken(self, which: Array) -> Events:
        """Some of the rows, given by their places here."""
        lengths = self.lengths[which]
        ends = np.cumsum(lengths)
        places = np.repeat(self.ends[which] - ends, lengths) + np.arange(lengths.sum())
        weights = None if self.weights is None else self.weights[which]
        return Events(self.rows[which], ends, self.columns[places], self.counts[places], weights)

    def matrix(self, values: Array, width: int) -> Any:
        """Something of each value, as a sparse matrix of the rows."""
        from scipy.sparse import csr_array

        return csr_array((values, self.columns, np.r_[0, self.ends]), (len(self.ends), width))
