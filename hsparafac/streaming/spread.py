"""Arrays with a line for each row, which stay with the workers until they are asked for."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np

from ..kernels.algebra import Array
from .blocks import Blocks, Kept
from .layout import BLOCK_BYTES, Box, Chunks, Layout, boxes_of, merge_chunks
from .records import picked
from .resources import active_client, client_budget, worker_threads
from .sources import Opaque, box_shape

CLIENT_SHARE = 1 / 4
_ALWAYS_FETCHED = 2**20


class Spread:
    """What the tasks of a pass kept."""

    def __init__(self, blocks: Blocks, kept: Kept) -> None:
        self.layout, self._kept, self._client = blocks.layout, kept, active_client()
        self.boxes = [blocks.boxes[group.start : group.stop] for group in blocks.groups]
        self.spans = [self.layout.row_span(boxes) for boxes in self.boxes]

    def parts(self) -> list[Any]:
        """Each task's. Those of a cluster that is no longer in use are worked out again."""
        if self._kept.again and active_client() is not self._client:
            self._kept, self._client = self._kept.again(), active_client()
        return self._kept.parts


@dataclass(frozen=True, eq=False)
class LazyRows:
    """What `pick` makes of the kept rows: for each an array of `line`'s shape and type."""

    spread: Spread
    pick: Callable[[Any], Array]
    line: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.spread.layout.lengths[0], *self.line.shape

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def nbytes(self) -> int:
        return self.size * self.line.itemsize

    def _chunks(self) -> tuple[Chunks, list[Any]]:
        """Runs of rows that are boxes of the image, and a task for each."""
        layout, parts = self.spread.layout, self.spread.parts()
        shape = [layout.shape[axis] for axis in layout.axes[0]]
        target = min(BLOCK_BYTES, client_budget() // 32)
        chunks = merge_chunks(shape, None, range(len(shape)), self.line.nbytes, target)
        task, tasks, end = partial(dask.delayed, pure=False, traverse=False), [], 0
        for own in map(box_shape, boxes_of(chunks)):
            rows = range(end, end := end + math.prod(own))
            pieces = [
                task(partial(_cut, layout, boxes, rows, self.pick), name="cut")(part)
                for boxes, (span, _), part in zip(
                    self.spread.boxes, self.spread.spans, parts, strict=True
                )
                if span.start < rows.stop and rows.start < span.stop
            ]
            tasks.append(task(partial(_assembled, own, self.line), name="rows")(*pieces))
        return chunks, tasks

    def image(self) -> da.Array:
        """As a dask array, with the rows' own dimensions."""
        chunks, tasks = self._chunks()
        grid = np.empty([*map(len, chunks), *[1] * self.line.ndim], object)
        for index, box, task in zip(np.ndindex(grid.shape), boxes_of(chunks), tasks, strict=True):
            grid[index] = da.from_delayed(task, box_shape(box) + self.line.shape, self.line.dtype)
        return da.block(grid.tolist())

    def runs(self) -> Iterator[Array]:
        """The rows in order, a few megabytes at a time."""
        tasks, step = self._chunks()[1], min(2 * worker_threads(), 4)
        for at in range(0, len(tasks), step):
            for run in dask.compute(*tasks[at : at + step], traverse=False):
                yield run.reshape(-1, *self.line.shape)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        whole, end = np.empty(self.shape, dtype or self.line.dtype), 0
        for run in self.runs():
            whole[end : (end := end + len(run))] = run
        return whole

    def __reduce__(self) -> tuple[Any, ...]:
        return np.asarray, (np.asarray(self),)


class Room:
    """The part of the client's budget for one result's rows."""

    def __init__(self) -> None:
        self.left = CLIENT_SHARE * client_budget()

    def fetched(self, rows: Array | LazyRows) -> Array | LazyRows:
        """The rows in memory if they still fit, and otherwise as they are."""
        if not isinstance(rows, LazyRows) or rows.nbytes > max(self.left, _ALWAYS_FETCHED):
            return rows
        self.left -= rows.nbytes
        return np.asarray(rows)


def _cut(
    layout: Layout, boxes: Sequence[Box], rows: range, pick: Callable[[Any], Array], part: Opaque
) -> Opaque:
    """One task's share of `rows`, and its place among them."""
    span, in_order = layout.row_span(boxes)
    if in_order:
        low, high = max(span.start, rows.start), min(span.stop, rows.stop)
        own = picked(part.value, slice(low - span.start, high - span.start))
        return Opaque((slice(low - rows.start, high - rows.start), pick(own)))
    numbers = np.concatenate([layout.row_numbers(box) for box in boxes])
    within = np.flatnonzero((numbers >= rows.start) & (numbers < rows.stop))
    return Opaque((numbers[within] - rows.start, pick(picked(part.value, within))))


def _assembled(shape: tuple[int, ...], line: Array, *pieces: Opaque) -> Array:
    out = np.empty((math.prod(shape), *line.shape), line.dtype)
    for place, values in (piece.value for piece in pieces):
        out[place] = values
    return out.reshape(*shape, *line.shape)
