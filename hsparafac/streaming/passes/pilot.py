"""A pilot: a few runs of rows spread over the cube, with neighbouring rows summed against noise.

Which rows it takes depends on the shape and the seed alone.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...kernels.algebra import Array
from ...kernels.blas import single_thread
from ...kernels.solvers.starts import generator
from ..blocks import Block, Blocks
from ..pieces import Treater
from ..records import Listed, Sums, joined
from ..sampling import pixel_count, runs_of_rows
from ..tally import Tally, level_scales
from ..treatment import Treatment, column_scale

_SAMPLE_VALUES, _SAMPLE_ROWS = 2**21, (36, 2**13)
# A run has about a quarter of a block's values. A larger cube has more runs.
_RUN_VALUES, _RUNS, _RUNS_APART = 2**20, (12, 36), 64


class _Bins(NamedTuple):
    number: Array
    values: Array


@dataclass(eq=False)
class _Sample(Sums):
    bins: Listed | None = None
    tally: Tally | None = None
    gave_up: int = 0


def read_pilot(
    blocks: Blocks, treatment: Treatment, seed: int, use: Callable[[Array, Array], Any]
) -> Any:
    """Call `use` in a task on the scaled sample and its columns' scales. None if it has gaps."""
    total, size = blocks.layout.lengths[0], treatment.row_size
    runs = min(int(np.clip(total * size // (_RUNS_APART * _RUN_VALUES), *_RUNS)), total)
    each, part = -(-pixel_count(size, _SAMPLE_VALUES, _SAMPLE_ROWS) // runs), total // runs
    length = min(max(_RUN_VALUES // size, each), part)
    rows = runs_of_rows(total, runs, length, generator(seed, 5))
    task = partial(_sum_neighbours, treatment, rows, max(length // each, 1))
    return blocks.read_some("Pilot", rows, task, partial(_finish, treatment, use))


def _sum_neighbours(
    treatment: Treatment, rows: Array, width: int, blocks: Iterable[Block], _: None
) -> tuple[_Sample, None]:
    tally, found = Tally(), []
    for piece in Treater(treatment, tally).pieces(blocks):
        if piece.missing is not None:
            return _Sample(gave_up=1), None
        found.append(_merged(_Bins(np.searchsorted(rows, piece.rows) // width, piece.values)))
    return _Sample(Listed(joined(found)), tally), None


def _merged(bins: _Bins) -> _Bins:
    """The rows of each number, summed."""
    order = np.argsort(bins.number, kind="stable")
    numbers, firsts, counts = np.unique(bins.number[order], return_index=True, return_counts=True)
    sums = bins.values[order[firsts]]
    for further in range(1, counts.max()):
        more = np.flatnonzero(counts > further)
        sums[more] += bins.values[order[firsts[more] + further]]
    return _Bins(numbers, sums)


def _finish(treatment: Treatment, use: Callable[[Array, Array], Any], sums: _Sample) -> Any:
    if sums.gave_up or sums.bins is None or sums.tally is None:
        return None
    values, scale = _merged(sums.bins.record).values, np.ones(treatment.row_size)
    if treatment.scales_pending:
        scale = column_scale(level_scales(sums.tally, treatment.lengths))
        values *= scale.astype(values.dtype)
    with single_thread():
        return use(values.reshape(-1, *treatment.lengths), scale)
