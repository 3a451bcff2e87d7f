"""Arrays with a line for each row, which stay with the workers until they are asked for."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from typing import Any

import dask
import dask.array as da
import numpy as np

from ..kernels.algebra import Array
from .layout import BLOCK_BYTES, Box, Chunks, Layout, boxes_of, merge_chunks
from .progress import fetched
from .records import picked
from .resources import client_budget
from .sources import Opaque, box_shape
from .tasks import Kept, fetch

# The part of the client's budget for a result's rows.
CLIENT_SHARE = 1 / 4
_ALWAYS_FETCHED, _RUNS_AT_ONCE = 2**20, 4


@dataclass(frozen=True, eq=False)
class LazyRows:
    """What `pick` makes of the kept rows: for each an array of `line`'s shape and type."""

    kept: Kept
    pick: Callable[[Any], Array]
    line: Array

    @classmethod
    def field(cls, kept: Kept, name: str, line: Any) -> LazyRows:
        """One field as it is kept. `line` is like one row's."""
        return LazyRows(kept, attrgetter(name), np.asarray(line))

    def __len__(self) -> int:
        return self.kept.tasks.layout.lengths[0]

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self), *self.line.shape

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def nbytes(self) -> int:
        return self.size * self.line.itemsize

    def _chunks(self, row_bytes: int) -> tuple[Chunks, list[Any]]:
        """Runs of rows that are boxes of the image, and a task for each."""
        tasks, parts = self.kept.tasks, self.kept.parts
        shape = [tasks.layout.shape[axis] for axis in tasks.layout.axes[0]]
        target = min(BLOCK_BYTES, max(client_budget() // 64, 2**16))
        chunks = merge_chunks(shape, None, range(len(shape)), row_bytes, target)
        task, runs, end = partial(dask.delayed, pure=False, traverse=False), [], 0
        for own in map(box_shape, boxes_of(chunks)):
            rows = range(end, end := end + math.prod(own))
            pieces = [
                task(partial(_cut, tasks.layout, boxes, rows, self.pick), name="cut")(part)
                for boxes, (span, _), part in zip(tasks.boxes, tasks.spans, parts, strict=True)
                if span.start < rows.stop and rows.start < span.stop
            ]
            runs.append(task(partial(_assembled, own, self.line), name="rows")(*pieces))
        return chunks, runs

    def image(self) -> da.Array:
        """As a dask array, with the rows' own dimensions."""
        chunks, runs = self._chunks(self.line.nbytes)
        grid = np.empty([*map(len, chunks), *[1] * self.line.ndim], object)
        for index, box, run in zip(np.ndindex(grid.shape), boxes_of(chunks), runs, strict=True):
            grid[index] = da.from_delayed(run, box_shape(box) + self.line.shape, self.line.dtype)
        return da.block(grid.tolist())

    def runs(self, row_bytes: int | None = None) -> Iterator[Array]:
        """The rows in order, a few megabytes at a time. The same `row_bytes` give the same runs."""
        runs = self._chunks(row_bytes or self.line.nbytes)[1]
        for at in range(0, len(runs), _RUNS_AT_ONCE):
            for run in fetched(runs[at : at + _RUNS_AT_ONCE]):
                yield run.reshape(-1, *self.line.shape)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(_in_memory([self])[0], dtype)

    def __reduce__(self) -> tuple[Any, ...]:
        return np.asarray, (np.asarray(self),)


def side_by_side(*arrays: Array | LazyRows) -> Iterator[list[Array]]:
    """The same run of rows of each array in turn."""
    row_bytes, end = sum(array.nbytes for array in arrays) // len(arrays[0]), 0
    lazy = {at: own.runs(row_bytes) for at, own in enumerate(arrays) if isinstance(own, LazyRows)}
    if not lazy:
        yield list(map(np.asarray, arrays))
    for runs in zip(*lazy.values(), strict=True):
        rows, found = slice(end, end := end + len(runs[0])), dict(zip(lazy, runs, strict=True))
        yield [found[n] if isinstance(a, LazyRows) else a[rows] for n, a in enumerate(arrays)]


class Room:
    """What is left of the client's budget for a result's rows."""

    def __init__(self) -> None:
        self.left = CLIENT_SHARE * client_budget()

    def fetched(self, rows: Any) -> Any:
        """Lazy rows in memory, if they still fit. Anything else stays as it is."""
        self.fetch_within(own := [rows])
        return own[0]

    def fetch_within(self, *lists: list[Any]) -> None:
        """`fetched` for the lists' items, in place. They come together, and the first go first."""
        places = []
        for own in lists:
            for at, rows in enumerate(own):
                if isinstance(rows, LazyRows) and rows.nbytes <= max(self.left, _ALWAYS_FETCHED):
                    self.left -= rows.nbytes
                    places.append((own, at))
        found = _in_memory([own[at] for own, at in places]) if places else []
        for (own, at), array in zip(places, found, strict=True):
            own[at] = array


def _in_memory(arrays: Sequence[LazyRows]) -> list[Array]:
    found = [np.empty(own.shape, own.line.dtype) for own in arrays]
    for number, place, values in fetch([(own.kept, own.pick, own.nbytes) for own in arrays]):
        found[number][place] = values
    return found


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
