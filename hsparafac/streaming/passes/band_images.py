"""One read for a few spectral bands' images of every step, binned so that they stay small."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np

from ...interrupts import poll
from ...kernels.algebra import Array
from ...kernels.algebra.products import multiply_mode
from ...kernels.blas import single_thread
from ..fill_values import LARGEST_VALUE, refuse_fill_values
from ..layout import BLOCK_BYTES, Box, boxes_of, merge_chunks
from ..progress import Run
from ..sources import Opaque, Source, are_fed, fetch, grid_of, parts

# By the shape alone, so that the budget cannot change a result.
_MOST_VALUES, _BANDS, _FEWER_BANDS, _SHORTEST = 3 * 2**22, 8, 4, 16
_TASK_BLOCKS, _TASKS_AT_ONCE, _PIECE_VALUES = 4, 128, 2**19


@dataclass(frozen=True)
class Banding:
    """Which axes have the steps, the image and the spectrum. Any others are summed.

    bins: how many pixels are joined along each of the image's axes. A remainder is left out.
    """

    shape: tuple[int, ...]
    along: int
    image: Sequence[int]
    spectral: int | None
    bands: int
    bins: Sequence[int]
    missing: float | None = None

    @classmethod
    def choose(
        cls, shape: Sequence[int], along: int, image: Sequence[int], spectral: int | None
    ) -> Banding:
        bands = 1 if spectral is None else min(shape[spectral], _BANDS)
        lengths, bins = np.array([shape[axis] for axis in image]), np.ones(len(image), int)
        if shape[along] * bands * lengths.prod() > _MOST_VALUES:
            bands = min(bands, _FEWER_BANDS)
        while shape[along] * bands * (left := lengths // bins).prod() > _MOST_VALUES:
            if left.max() < 2 * _SHORTEST:
                break
            bins[left.argmax()] += 1
        return cls(tuple(shape), along, image, spectral, bands, bins.tolist())

    def _groups(self, axis: int, span: slice) -> Array:
        """Where each level of an axis goes."""
        levels = np.arange(span.start, span.stop)
        if axis in self.image:
            return levels // self.bins[self.image.index(axis)]
        if axis == self.spectral:
            return levels * self.bands // self.shape[axis]
        return levels * (axis == self.along)

    def _summer(self, box: Box, dtype: np.dtype[Any]) -> Callable[[Array], Array]:
        """What sums any steps of a block to their bins."""
        sums: list[Callable[[Array], Array]] = []
        for axis in sorted(range(len(box)), key=lambda axis: axis in self.image):
            groups = self._groups(axis, box[axis])
            firsts = np.flatnonzero(np.diff(groups, prepend=-1))
            if len(firsts) < len(groups) and axis in self.image:
                sums.append(partial(np.add.reduceat, indices=firsts, axis=axis))
            elif len(firsts) < len(groups):
                members = (groups[:, None] == groups[firsts]).astype(dtype)
                sums.append(partial(multiply_mode, matrix=members, mode=axis))
        return partial(reduce, lambda values, summed: summed(values), sums)

    def _block(self, box: Box, block: Array) -> tuple[Box, Array, Array | None]:
        """Its place among the bins, its sums, and its numbers of gaps if it has any."""
        sums, gaps, along = [], list[Array | None](), self.along
        summed = self._summer(box, dtype := np.result_type(block.dtype, np.float32))
        count = min(1 + block.size // _PIECE_VALUES, block.shape[along])
        for raw in np.array_split(block, count, along):
            values, absent = (
                raw.astype(dtype),
                None if self.missing is None else raw == self.missing,
            )
            sums.append(summed(values))
            if raw.dtype.kind == "f" and not np.isfinite(sums[-1]).all():
                absent = ~np.isfinite(values) | (False if absent is None else absent)
            if raw.dtype.kind == "f" and not (np.abs(sums[-1]) < LARGEST_VALUE).all():
                refuse_fill_values(values if absent is None else values[~absent])
            if absent is not None:
                sums[-1] = summed(np.where(absent, 0, values))
            gaps.append(None if absent is None else summed(absent.astype(dtype)))
        ends = (self._groups(axis, span)[[0, -1]] for axis, span in enumerate(box))
        place = tuple(slice(first, last + 1) for first, last in ends)
        if all(own is None for own in gaps):
            return place, np.concatenate(sums, along), None
        counted = [
            np.zeros_like(s) if own is None else own for s, own in zip(sums, gaps, strict=True)
        ]
        return place, np.concatenate(sums, along), np.concatenate(counted, along)

    def _task(self, boxes: Sequence[Box], *blocks: Any) -> Opaque:
        found, highest = [], -math.inf
        with single_thread(), np.errstate(all="ignore"):
            for box, block in zip(boxes, map(fetch, blocks), strict=True):
                poll()
                found.append(self._block(box, block))
                highest = max(highest, block.max()) if block.dtype.kind in "iu" else highest
        return Opaque((found, highest))

    def read(self, source: Source) -> tuple[Array, float]:
        """The means as (step, band, *image), and the highest value if the values are integers."""
        shape, run, highest = self.shape, Run("Finding the drift"), -math.inf
        grid, itemsize = grid_of(source), source.dtype.itemsize
        axes = self.image if grid is None else range(len(shape))
        chunks = merge_chunks(shape, grid, axes, itemsize, BLOCK_BYTES)
        boxes, blocks = boxes_of(chunks), parts(source, chunks)
        each = 2 if are_fed(source) else _TASK_BLOCKS
        tasks = [
            run.task("bands", partial(self._task, boxes[at : at + each]), *blocks[at : at + each])
            for at in range(0, len(boxes), each)
        ]
        counts = [np.bincount(self._groups(axis, slice(0, n))) for axis, n in enumerate(shape)]
        sums, gaps = np.zeros((2, *map(len, counts)), np.float32)  # pages without gaps stay free
        for at in range(0, len(tasks), _TASKS_AT_ONCE):
            for result in run.compute(tasks[at : at + _TASKS_AT_ONCE]):
                highest = max(highest, result.value[1])
                for place, own, absent in result.value[0]:
                    sums[place] += own
                    if absent is not None:
                        gaps[place] += absent
        return self._means(sums, gaps, counts), highest

    def _means(self, sums: Array, gaps: Array, counts: list[Array]) -> Array:
        order = [self.along, *([] if self.spectral is None else [self.spectral]), *self.image]
        order += [axis for axis in range(sums.ndim) if axis not in order]
        lengths = [
            self.shape[axis] // size for axis, size in zip(self.image, self.bins, strict=True)
        ]
        whole = [slice(None)] * sums.ndim
        for axis, length in zip(self.image, lengths, strict=True):
            whole[axis], counts[axis] = slice(length), counts[axis][:length]
        sums, gaps = (own[tuple(whole)].transpose(order) for own in (sums, gaps))
        size = reduce(np.multiply.outer, (counts[axis] for axis in order[1:]))
        means = np.empty((len(sums), self.bands, *lengths), np.float32)
        for own, absent, out in zip(sums, gaps, means, strict=True):
            out[...] = (own / np.where(size > absent, size - absent, np.nan)).reshape(out.shape)
        return means
