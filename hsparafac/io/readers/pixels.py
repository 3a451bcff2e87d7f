"""Readers of fewer values: the pixels inside a mask, or sums of neighbours or of frames."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...kernels.algebra import Array
from ...streaming.layout import Box, boxes_of, merge_chunks
from ...streaming.sources import Reader, block_bytes, box_shape
from .registered import Marks
from .views import View, flat_indices


class Masked(View):
    """The pixels of the base that are `inside` a mask over its `axes`, along the first of those.

    They are listed chunk by chunk, and a chunk without any is never read. `indices` has each one's
    flat index in the mask.
    """

    def __init__(self, base: Reader, axes: Sequence[int], inside: Array) -> None:
        super().__init__(base, list(axes), hashlib.sha256(np.packbits(inside).data).hexdigest())
        self._axes, self._position = list(axes), min(axes)
        size = block_bytes(base, axes)
        chunks = base.grid or merge_chunks(base.shape, None, axes, base.dtype.itemsize, size)
        tiles = boxes_of(tuple(chunks[axis] for axis in axes))
        self._tiles = [_bounding_box(inside, tile) for tile in tiles if inside[tile].any()]
        self._inside = [inside[tile] for tile in self._tiles]
        counts = [int(np.count_nonzero(part)) for part in self._inside]
        self._edges, self._image_shape = np.cumsum([0, *counts]), inside.shape
        self._others = [axis for axis in range(base.ndim) if axis not in axes]
        self.shape = self._with_pixels([base.shape[axis] for axis in self._others], sum(counts))
        other_chunks = [chunks[axis] for axis in self._others]
        self.grid = self._with_pixels(other_chunks, tuple(counts))

    def _with_pixels(self, others: list[Any], pixels: Any) -> tuple[Any, ...]:
        return *others[: self._position], pixels, *others[self._position :]

    @property
    def indices(self) -> Array:
        pairs = zip(self._tiles, self._inside, strict=True)
        return np.concatenate(
            [flat_indices(self._image_shape, tile)[inside.ravel()] for tile, inside in pairs]
        )

    def read(self, box: Box) -> Array:
        span, other_spans = box[self._position], box[: self._position] + box[self._position + 1 :]
        first, last = np.searchsorted(self._edges, [span.start, span.stop - 1], "right") - 1
        order, parts = self._with_pixels(self._others, None), []
        order = (*order[: self._position], *self._axes, *order[self._position + 1 :])
        for index in range(first, last + 1):
            spans = dict(
                zip([*self._others, *self._axes], other_spans + self._tiles[index], strict=True)
            )
            values = self.base.read(tuple(spans[axis] for axis in range(self.base.ndim)))
            values = values.transpose(order).reshape(
                self._with_pixels([*box_shape(other_spans)], -1)
            )
            start, wanted = self._edges[index], np.flatnonzero(self._inside[index])
            wanted = wanted[max(span.start - start, 0) : span.stop - start]
            is_whole = len(wanted) == values.shape[self._position]
            parts.append(values if is_whole else values.take(wanted, self._position))
        return parts[0] if len(parts) == 1 else np.concatenate(parts, self._position)


def _bounding_box(inside: Array, box: Box) -> Box:
    part, spans = inside[box], []
    for axis, span in enumerate(box):
        used = np.flatnonzero(part.any(axis=tuple(set(range(part.ndim)) - {axis})))
        spans.append(slice(span.start + int(used[0]), span.start + int(used[-1]) + 1))
    return tuple(spans)


def bounding_box(inside: Array) -> Box:
    """The smallest box that holds all true values."""
    return _bounding_box(inside, tuple(slice(0, length) for length in inside.shape))


class Binned(View):
    """The sums of `factor` neighbours along each of some `axes`. A remainder is left out.

    A sum is NaN if one of its values is saturated or missing according to the `marks`.
    """

    def __init__(self, base: Reader, axes: Sequence[int], factor: int, marks: Marks) -> None:
        super().__init__(base, list(axes), factor, marks)
        self._steps = [factor if axis in axes else 1 for axis in range(base.ndim)]
        self._marks, self.fastest_axis = marks, base.fastest_axis
        self.shape = tuple(n // step for n, step in zip(base.shape, self._steps, strict=True))
        self.dtype = np.result_type(base.dtype, np.float32)
        if base.grid is not None:
            edges = (
                np.unique(np.cumsum([0, *sizes]) // step)
                for sizes, step in zip(base.grid, self._steps, strict=True)
            )
            self.grid = tuple(tuple(np.diff(axis_edges).tolist()) for axis_edges in edges)

    def read(self, box: Box) -> Array:
        pairs = zip(box, self._steps, strict=True)
        raw = self.base.read(
            tuple(slice(span.start * step, span.stop * step) for span, step in pairs)
        )
        sums, (saturation, missing) = np.zeros(box_shape(box), self.dtype), self._marks
        for corner in np.ndindex(*self._steps):
            values = raw[tuple(map(slice, corner, raw.shape, self._steps))]
            sums += values
            if saturation is not None:
                sums[values >= saturation] = np.nan
            if missing is not None:
                sums[values == missing] = np.nan
        return sums


class Summed(View):
    """The sum along one axis, which is read a few levels at a time.

    A saturated value makes its sum NaN. The mean of the others stands in for a missing one.
    """

    def __init__(self, base: Reader, axis: int, marks: Marks) -> None:
        super().__init__(base, axis, marks)
        self._axis, self._marks = axis, marks
        self.shape, self.dtype = _without(base.shape, axis), np.result_type(base.dtype, np.float32)
        self.grid = base.grid and _without(base.grid, axis)

    def read(self, box: Box) -> Array:
        axis, length, (saturation, missing) = self._axis, self.base.shape[self._axis], self._marks
        sums, gaps = np.zeros(box_shape(box), self.dtype), np.zeros((), int)
        sizes = self.base.grid[axis] if self.base.grid else (1,) * length
        for (span,) in boxes_of((sizes,)):
            for values in np.moveaxis(self.base.read((*box[:axis], span, *box[axis:])), axis, 0):
                if values.dtype.kind == "f" or missing is not None:
                    is_gap = np.isnan(values) | (values == missing)
                    values, gaps = np.where(is_gap, 0, values), gaps + is_gap
                sums += values
                if saturation is not None:
                    sums[values >= saturation] = np.nan
        if gaps.any():
            sums *= length / np.where(gaps < length, length - gaps, np.nan)
        return sums


def _without(items: tuple[Any, ...], index: int) -> tuple[Any, ...]:
    return items[:index] + items[index + 1 :]
