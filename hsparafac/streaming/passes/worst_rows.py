"""The rows that a projection fits worst, among which a rare dye shows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...kernels.algebra import Array
from ...kernels.compiled.fused import Raw
from ..records import Listed, picked, ranking
from ..treatment import Treatment

_VALUES, _ROWS = 2**20, (16, 512)


class Worst(NamedTuple):
    """Rows, times their scales, with the sum of squares that the lines leave as their priority."""

    priority: Array
    rows: Array
    values: Array


def worst_count(row_size: int) -> int:
    """How many are kept."""
    return int(np.clip(_VALUES // row_size, *_ROWS))


class WorstRows:
    """One task's. A row that is worse than the best of them takes that one's place."""

    def __init__(self, treatment: Treatment) -> None:
        count = worst_count(treatment.row_size)
        values = np.empty((count, *treatment.row_shape), treatment.dtype)
        self._held = Worst(np.full(count, -np.inf), np.zeros(count, np.int64), values)

    def note(self, raw: Raw, left: Array, numbers: Array, scale: Array) -> None:
        priority, rows, values = self._held
        if not len(high := np.flatnonzero(left > priority.min())):
            return
        order = ranking(np.r_[priority, left[high]], np.r_[rows, numbers[high]])
        winners, losers = order[: (count := len(rows))], order[count:]
        new, places = high[winners[winners >= count] - count], losers[losers < count]
        priority[places], rows[places] = left[new], numbers[new]
        entering = raw.values[new].astype(values.dtype, copy=False)
        entering -= raw.offset
        entering *= scale[new, None, None]
        values[places] = entering

    def listed(self) -> Listed:
        """The worst first, so that their order does not depend on the tasks."""
        priority, rows, _ = self._held
        order = ranking(priority, rows)[: np.count_nonzero(priority > -np.inf)]
        return Listed(picked(self._held, order), len(rows))
