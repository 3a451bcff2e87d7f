"""How a cube is cut into blocks: slabs of one mode, the rows, with the other modes whole."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ..kernels.algebra import Array

Axes: TypeAlias = Sequence[Sequence[int]]
Box: TypeAlias = tuple[slice, ...]
Chunks: TypeAlias = tuple[tuple[int, ...], ...]

BLOCK_BYTES = 8 * 2**20


@dataclass(frozen=True)
class Layout:
    """The array's modes in the order that the engine works in: rows, middle modes, wide mode.

    `axes` has the array axes of each such mode, and `order` its number in the user's order.
    """

    shape: tuple[int, ...]
    axes: tuple[tuple[int, ...], ...]
    order: tuple[int, ...]

    @classmethod
    def choose(
        cls, shape: Sequence[int], modes: Axes, rows: int | None = None, wide: int | None = None
    ) -> Layout:
        """Unless given, the rows are the longest mode and the wide mode is the next longest."""
        lengths = [math.prod(shape[axis] for axis in mode) for mode in modes]
        left = [mode for mode in range(len(modes)) if mode not in (rows, wide)]
        if rows is None:
            rows = max(left, key=lambda mode: lengths[mode])
            left.remove(rows)
        if wide is None:
            wide = max(reversed(left), key=lambda mode: lengths[mode])
            left.remove(wide)
        order = (rows, *left, wide)
        return cls(tuple(shape), tuple(tuple(modes[mode]) for mode in order), order)

    @property
    def lengths(self) -> tuple[int, ...]:
        return tuple(math.prod(self.shape[axis] for axis in mode) for mode in self.axes)

    @property
    def row_shape(self) -> tuple[int, int]:
        """One row as a matrix: the middle modes merged, by the wide mode."""
        return math.prod(self.lengths[1:-1]), self.lengths[-1]

    @property
    def row_size(self) -> int:
        return math.prod(self.row_shape)

    def in_words(self, sizes: Sequence[int]) -> str:
        """A number for each mode, as a message shows them: in the user's order."""
        return " × ".join(str(size) for _, size in sorted(zip(self.order, sizes, strict=True)))

    def arrange(self, block: Array) -> Array:
        """A block as (row, middle, wide); a view wherever its strides allow."""
        return block.transpose(sum(self.axes, ())).reshape(-1, *self.row_shape)

    def rows_of(self, array: Array, rows: Array) -> Array:
        """Some rows of an array that broadcasts to the cube, as (row, middle, wide)."""
        axes = self.axes[0]
        places = np.unravel_index(rows, [self.shape[axis] for axis in axes])
        if all(array.shape[axis] == 1 for axis in axes):
            places = tuple(along[:1] for along in places)
        whole = np.broadcast_to(array, self.shape).transpose(sum(self.axes, ()))
        some = whole[places].reshape(-1, *self.row_shape)
        return np.broadcast_to(some, (len(rows), *self.row_shape))

    def restore(self, rows: Array, shape: Sequence[int]) -> Array:
        """The inverse of `arrange` for a block of `shape`."""
        axes = sum(self.axes, ())
        return rows.reshape([shape[axis] for axis in axes]).transpose(np.argsort(axes))

    def row_numbers(self, box: Box) -> Array:
        """Where the rows of a block stand in the whole mode."""
        numbers = np.zeros(1, np.int64)
        for axis in self.axes[0]:
            along = np.arange(box[axis].start, box[axis].stop)
            numbers = (numbers[:, None] * self.shape[axis] + along).ravel()
        return numbers

    def row_span(self, boxes: Sequence[Box]) -> tuple[range, bool]:
        """From the lowest row of some blocks to the highest, and whether they hold just those rows,
        in order."""
        axes = list(self.axes[0])
        starts = np.array([[box[axis].start for axis in axes] for box in boxes])
        stops = np.array([[box[axis].stop for axis in axes] for box in boxes])
        shape = [self.shape[axis] for axis in axes]
        first, last = (np.ravel_multi_index(tuple(own.T), shape) for own in (starts, stops - 1))
        whole = (last + 1 - first == (stops - starts).prod(axis=1)).all()
        return range(first.min(), last.max() + 1), bool(
            whole and (first[1:] == last[:-1] + 1).all()
        )


def merge_chunks(
    shape: Sequence[int], chunks: Chunks | None, axes: Sequence[int], itemsize: int, target: int
) -> Chunks:
    """Join neighbouring chunks along `axes` up to `target` bytes, and make other axes whole.

    No chunk is split, so each is decoded once. `chunks=None` stands for any cut being free.
    """
    merged: list[tuple[int, ...]] = [(length,) for length in shape]
    for axis in axes:
        merged[axis] = (1,) if chunks is None else chunks[axis]
    for axis in sorted(axes, reverse=True):
        others = math.prod(max(sizes) for other, sizes in enumerate(merged) if other != axis)
        room = max(target // (others * itemsize), 1)
        if chunks is None:
            count = math.ceil(shape[axis] / room)
            merged[axis] = regular(shape[axis], math.ceil(shape[axis] / count))
            continue
        sizes = [0]
        for size in chunks[axis]:
            if sizes[-1] and sizes[-1] + size > room:
                sizes.append(0)
            sizes[-1] += size
        merged[axis] = tuple(size for size in sizes if size)
    return tuple(merged)


def scatter(rows: Array) -> Array:
    """A number in [0, 1) for each row, evenly spread over any run of rows or columns."""
    return ((rows + 1) * 0.6180339887498949) % 1.0


def first_half(rows: Array) -> Array:
    """Which rows are in the first of two interleaved halves."""
    return scatter(rows) < 0.5


def regular(length: int, size: int) -> tuple[int, ...]:
    """Chunks of `size` and the remainder."""
    return (size,) * (length // size) + ((length % size,) if length % size else ())


def boxes_of(chunks: Chunks) -> list[Box]:
    """The slices of every chunk, in C order."""
    edges = [itertools.pairwise(itertools.accumulate(sizes, initial=0)) for sizes in chunks]
    return list(itertools.product(*([slice(*pair) for pair in axis] for axis in edges)))


def largest_bytes(chunks: Chunks, itemsize: int) -> int:
    """The size of the largest chunk."""
    return math.prod(max(sizes) for sizes in chunks) * itemsize
