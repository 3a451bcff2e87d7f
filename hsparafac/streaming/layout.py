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

    `axes` has the array axes of each of these modes, and `order` its index in the user's order.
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
        remaining = [mode for mode in range(len(modes)) if mode not in (rows, wide)]
        if rows is None:
            rows = max(remaining, key=lambda mode: lengths[mode])
            remaining.remove(rows)
        if wide is None:
            wide = max(reversed(remaining), key=lambda mode: lengths[mode])
            remaining.remove(wide)
        order = (rows, *remaining, wide)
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

    def format_sizes(self, sizes: Sequence[int]) -> str:
        """Format a size for each mode, in the user's order, as in "8 × 8 × 8"."""
        return " × ".join(str(size) for _, size in sorted(zip(self.order, sizes, strict=True)))

    def arrange(self, block: Array) -> Array:
        """A block as (row, middle, wide); a view wherever its strides allow."""
        return block.transpose(sum(self.axes, ())).reshape(-1, *self.row_shape)

    def rearranged(self, raw: Array, other: Layout) -> Array:
        """Rows of an `other` layout of the same cube and rows, as this one has them."""
        axes = [other.axes.index(mode) for mode in self.axes]
        shaped = raw.reshape(len(raw), *other.lengths[1:]).transpose(axes)
        return shaped.reshape(len(raw), *self.row_shape)

    def rows_of(self, array: Array, rows: Array) -> Array:
        """Some rows of an array that broadcasts to the cube, as (row, middle, wide)."""
        axes = self.axes[0]
        coordinates = np.unravel_index(rows, [self.shape[axis] for axis in axes])
        if all(array.shape[axis] == 1 for axis in axes):
            coordinates = tuple(along[:1] for along in coordinates)
        broadcast = np.broadcast_to(array, self.shape).transpose(sum(self.axes, ()))
        selected = broadcast[coordinates].reshape(-1, *self.row_shape)
        return np.broadcast_to(selected, (len(rows), *self.row_shape))

    def restore(self, rows: Array, shape: Sequence[int]) -> Array:
        """The inverse of `arrange` for a block of `shape`."""
        axes = sum(self.axes, ())
        return rows.reshape([shape[axis] for axis in axes]).transpose(np.argsort(axes))

    def row_numbers(self, box: Box) -> Array:
        """The indices of a block's rows in the whole mode."""
        numbers = np.zeros(1, np.int64)
        for axis in self.axes[0]:
            along = np.arange(box[axis].start, box[axis].stop)
            numbers = (numbers[:, None] * self.shape[axis] + along).ravel()
        return numbers

    def row_span(self, boxes: Sequence[Box]) -> tuple[range, bool]:
        """The range of rows that some blocks span, and whether they hold just those, in order."""
        axes = list(self.axes[0])
        starts = np.array([[box[axis].start for axis in axes] for box in boxes])
        stops = np.array([[box[axis].stop for axis in axes] for box in boxes])
        shape = [self.shape[axis] for axis in axes]
        first, last = (
            np.ravel_multi_index(tuple(corners.T), shape) for corners in (starts, stops - 1)
        )
        is_contiguous = (last + 1 - first == (stops - starts).prod(axis=1)).all()
        return range(first.min(), last.max() + 1), bool(
            is_contiguous and (first[1:] == last[:-1] + 1).all()
        )


def merge_chunks(
    shape: Sequence[int], chunks: Chunks | None, axes: Sequence[int], itemsize: int, target: int
) -> Chunks:
    """Join neighbouring chunks along `axes` up to `target` bytes, and make the other axes whole.

    No chunk is split, so each is decoded once. With ``chunks=None`` the array may be cut anywhere.
    """
    merged: list[tuple[int, ...]] = [(length,) for length in shape]
    for axis in axes:
        merged[axis] = (1,) if chunks is None else chunks[axis]
    for axis in sorted(axes, reverse=True):
        others = math.prod(max(sizes) for other, sizes in enumerate(merged) if other != axis)
        max_length = max(target // (others * itemsize), 1)
        if chunks is None:
            count = math.ceil(shape[axis] / max_length)
            merged[axis] = regular_chunks(shape[axis], math.ceil(shape[axis] / count))
            continue
        sizes = [0]
        for size in chunks[axis]:
            if sizes[-1] and sizes[-1] + size > max_length:
                sizes.append(0)
            sizes[-1] += size
        merged[axis] = tuple(size for size in sizes if size)
    return tuple(merged)


def quasi_random(rows: Array) -> Array:
    """A number in [0, 1) for each row, from the low-discrepancy sequence of the golden ratio."""
    multiples = (rows + 1) * 0.6180339887498949
    return multiples - np.floor(multiples)  # ten times as fast as a remainder


def in_first_half(rows: Array) -> Array:
    """Which rows are in the first of two interleaved halves."""
    return quasi_random(rows) < 0.5


def regular_chunks(length: int, size: int) -> tuple[int, ...]:
    """Chunks of `size` and the remainder."""
    return (size,) * (length // size) + ((length % size,) if length % size else ())


def boxes_of(chunks: Chunks) -> list[Box]:
    """The slices of every chunk, in C order."""
    edges = [itertools.pairwise(itertools.accumulate(sizes, initial=0)) for sizes in chunks]
    return list(itertools.product(*([slice(*pair) for pair in axis] for axis in edges)))


def largest_bytes(chunks: Chunks, itemsize: int) -> int:
    """The size of the largest chunk."""
    return math.prod(max(sizes) for sizes in chunks) * itemsize


@dataclass(eq=False)
class Block:
    """Some rows of the cube as (row, middle, wide), with their part of each companion array.

    `box` is the block's position in the cube, or None for a part of a block.
    """

    rows: Array
    raw: Array
    companions: dict[str, Array]
    box: Box | None = None

    def part(self, rows: Array | slice) -> Block:
        companions = {name: array[rows] for name, array in self.companions.items()}
        return Block(self.rows[rows], self.raw[rows], companions)
