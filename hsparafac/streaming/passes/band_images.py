"""One read for a few spectral bands' images of every step, binned so that they stay small."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple, Self

import numpy as np

from ...interrupts import poll
from ...kernels.algebra import Array
from ...kernels.compiled.binning import sum_runs
from ..layout import BLOCK_BYTES, Block, Box, Layout, boxes_of, merge_chunks
from ..preprocessing.fill_values import LARGEST_VALUE, refuse_fill_values
from ..records import Sums
from ..runtime.allocator import release_free_memory
from ..runtime.progress import Run
from ..sources import (
    Opaque,
    Source,
    any_from_dask,
    block_arguments,
    box_shape,
    fetch_block,
    grid_of,
)

# These limits depend on the shape alone, so that the memory budget cannot change a result.
_MAX_VALUES, _BANDS, _FEWER_BANDS, _MIN_IMAGE_LENGTH = 3 * 2**22, 8, 4, 16
_TASK_BLOCKS, _TASKS_AT_ONCE = 4, 128


class _Part(NamedTuple):
    corner: list[int]
    sums: Array
    gaps: Array | None


@dataclass(eq=False)
class BandSums(Sums):
    """The sums and the numbers of gaps of some blocks, each with the position of its first bin."""

    parts: list[_Part]

    def add_to(self, total: Self | None) -> Self:
        """Add up.

        Blocks within the same bins share a part, so that thin blocks take no more memory.
        """
        merged: dict[Any, _Part] = {}
        for part in [*(total.parts if total else ()), *self.parts]:
            key = *part.corner, *part.sums.shape, part.gaps is None
            if other := merged.get(key):
                gaps = None if part.gaps is None else part.gaps + other.gaps
                part = _Part(part.corner, part.sums + other.sums, gaps)
            merged[key] = part
        return type(self)(list(merged.values()))

    def move_into(self, sums: Array, gaps: Array) -> None:
        """Add the parts to the arrays of all bins, and free each one as it is added."""
        while self.parts:
            part = self.parts.pop()
            bins = tuple(
                slice(start, start + n)
                for start, n in zip(part.corner, part.sums.shape, strict=True)
            )
            sums[bins] += part.sums
            if part.gaps is not None:
                gaps[bins] += part.gaps


@dataclass(frozen=True)
class BandBinning:
    """The axes that have the time steps, the image and the spectrum. Any others are summed.

    Attributes
    ----------
    bins
        How many pixels are joined along each of the image's axes. A remainder is left out.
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
    ) -> BandBinning:
        bands = 1 if spectral is None else min(shape[spectral], _BANDS)
        lengths, bins = np.array([shape[axis] for axis in image]), np.ones(len(image), int)
        if shape[along] * bands * lengths.prod() > _MAX_VALUES:
            bands = min(bands, _FEWER_BANDS)
        while shape[along] * bands * (binned_lengths := lengths // bins).prod() > _MAX_VALUES:
            if not len(long_enough := np.flatnonzero(binned_lengths >= 2 * _MIN_IMAGE_LENGTH)):
                break
            # Bins stay square: a strip binned along its length alone loses its features there.
            bins[min(long_enough, key=lambda axis: (bins[axis], -binned_lengths[axis]))] += 1
        return cls(tuple(shape), along, image, spectral, bands, bins.tolist())

    def _groups(self, axis: int, span: slice) -> Array:
        """The bin of each level of an axis."""
        levels = np.arange(span.start, span.stop)
        if axis in self.image:
            return levels // self.bins[self.image.index(axis)]
        if axis == self.spectral:
            return levels * self.bands // self.shape[axis]
        return levels * (axis == self.along)

    def _binned(self, box: Box, values: Array) -> Array:
        """Bin a block. The spectrum is binned first, since that shrinks the block most."""
        for axis in sorted(range(len(box)), key=lambda axis: axis in self.image):
            groups = self._groups(axis, box[axis])
            if len(starts := np.flatnonzero(np.diff(groups, prepend=-1))) < len(groups):
                values = sum_runs(values, starts, axis)
        return values.astype(np.float32, copy=False)

    def sums(self, box: Box, block: Array) -> BandSums:
        """Bin the block at this position in the cube."""
        with np.errstate(all="ignore"):
            sums, absent = self._binned(box, block), None
            if self.missing is not None:
                absent = block == self.missing
            if block.dtype.kind == "f" and not (np.abs(sums) < LARGEST_VALUE).all():
                absent = ~np.isfinite(block) | (False if absent is None else absent)
                refuse_fill_values(block[~absent])
        corner = [int(self._groups(axis, span)[0]) for axis, span in enumerate(box)]
        if absent is None or not absent.any():
            return BandSums([_Part(corner, sums, None)])
        sums, gaps = self._binned(box, np.where(absent, 0, block)), self._binned(box, absent)
        return BandSums([_Part(corner, sums, gaps)])

    def block_sums(self, layout: Layout, block: Block) -> BandSums:
        """Bin a block of a pass over rows."""
        assert block.box is not None
        return self.sums(block.box, layout.restore(block.raw, box_shape(block.box)))

    def _task(self, boxes: Sequence[Box], *blocks: Any) -> Opaque:
        total, highest = None, -math.inf
        for box, block in zip(boxes, map(fetch_block, blocks), strict=True):
            poll()
            total = self.sums(box, block).add_to(total)
            highest = max(highest, block.max()) if block.dtype.kind in "iu" else highest
        release_free_memory()  # the parts fragment the heap, so freed blocks are seldom reused
        return Opaque((total, highest))

    def read(self, source: Source) -> tuple[Array, float]:
        """Read the cube. Returns the `images`, and the highest value if the values are integers."""
        shape, run, highest = self.shape, Run("Finding the drift"), -math.inf
        sums, gaps = self._zeros()
        grid, itemsize = grid_of(source), source.dtype.itemsize
        axes = self.image if grid is None else range(len(shape))
        chunks = merge_chunks(shape, grid, axes, itemsize, BLOCK_BYTES)
        boxes, blocks = boxes_of(chunks), block_arguments(source, chunks)
        blocks_per_task = 2 if any_from_dask(source) else _TASK_BLOCKS
        tasks = [
            run.task(
                "bands",
                partial(self._task, boxes[start : start + blocks_per_task]),
                *blocks[start : start + blocks_per_task],
            )
            for start in range(0, len(boxes), blocks_per_task)
        ]
        for start in range(0, len(tasks), _TASKS_AT_ONCE):
            for result in run.compute(tasks[start : start + _TASKS_AT_ONCE]):
                result.value[0].move_into(sums, gaps)
                highest = max(highest, result.value[1])
            release_free_memory()
        return self._means(sums, gaps), highest

    def images(self, total: BandSums) -> Array:
        """The means as (step, band, *image), from the sums of all blocks, which this consumes."""
        sums, gaps = self._zeros()
        total.move_into(sums, gaps)
        release_free_memory()
        return self._means(sums, gaps)

    def _counts(self) -> list[Array]:
        """For each axis, how many of its levels each bin has."""
        return [np.bincount(self._groups(axis, slice(0, n))) for axis, n in enumerate(self.shape)]

    def _zeros(self) -> Array:
        """Each bin's sum and number of gaps. Pages that no gap falls on take no memory."""
        return np.zeros((2, *map(len, self._counts())), np.float32)

    def _means(self, sums: Array, gaps: Array) -> Array:
        counts = self._counts()
        order = [self.along, *([] if self.spectral is None else [self.spectral]), *self.image]
        order += [axis for axis in range(sums.ndim) if axis not in order]
        lengths = [
            self.shape[axis] // size for axis, size in zip(self.image, self.bins, strict=True)
        ]
        complete_bins = [slice(None)] * sums.ndim
        for axis, length in zip(self.image, lengths, strict=True):
            complete_bins[axis], counts[axis] = slice(length), counts[axis][:length]
        sums, gaps = (
            step_sums[tuple(complete_bins)].transpose(order) for step_sums in (sums, gaps)
        )
        size = reduce(np.multiply.outer, (counts[axis].astype(np.float32) for axis in order[1:]))
        means = np.empty((len(sums), self.bands, *lengths), np.float32)
        for array, absent, out in zip(sums, gaps, means, strict=True):
            present = np.where(size > absent, size - absent, np.nan) if absent.any() else size
            np.divide(array, present, out=out.reshape(array.shape))
        return means
