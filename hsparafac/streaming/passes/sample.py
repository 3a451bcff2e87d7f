"""One read for a sample of the pixels, and for any other statistics of the raw blocks."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from ...kernels.algebra import Array
from ..blocks import Blocks
from ..layout import Block, Layout
from ..preprocessing.fill_values import refuse_fill_values
from ..records import Sums
from ..runtime.allocator import release_free_memory
from ..sampling import Collector, PixelSample, SampleCandidates, Sampler

# A sample's number of values, and the limits on its number of pixels.
SampleSize = tuple[int, tuple[int, int]]
SAMPLE_SIZE: SampleSize = 2**24, (256, 2**17)
# The share of the pixels that is evenly spread.
_EVEN_SHARE = 0.75
# What is kept of each block fragments the heap, so freed blocks are seldom reused.
_BLOCKS_BETWEEN_TRIMS = 8


@dataclass(eq=False)
class Extremes(Sums):
    """The lowest and highest value of each (step, channel), ignoring NaN.

    `count_at_maximum` is the number of values that equal the highest of all.
    """

    lowest: Array
    highest: Array
    count_at_maximum: int

    @classmethod
    def of(cls, block: Block, missing: float | None = None) -> Extremes:
        raw = block.raw.view(np.uint8) if block.raw.dtype == bool else block.raw
        if missing is not None:
            raw = np.where(raw == missing, np.float32(np.nan), raw)
        lowest, highest = np.fmin.reduce(raw), np.fmax.reduce(raw)
        refuse_fill_values(np.stack([lowest, highest]))
        maximum = np.fmax.reduce(highest, axis=None)
        return cls(lowest, highest, int(np.count_nonzero(raw[:, highest == maximum] == maximum)))

    @property
    def maximum(self) -> float:
        return float(np.fmax.reduce(self.highest, axis=None))

    def add_to(self, total: Self | None) -> Self:
        if total is None:
            return self
        maximum = np.fmax(self.maximum, total.maximum)
        count_at_maximum = sum(
            part.count_at_maximum for part in (self, total) if part.maximum == maximum
        )
        lowest, highest = np.fmin(self.lowest, total.lowest), np.fmax(self.highest, total.highest)
        return type(self)(lowest, highest, count_at_maximum)


@dataclass(eq=False)
class _SampleSums(Sums):
    sample: SampleCandidates | None
    statistics: list[Sums | None]

    def add_to(self, total: Self | None) -> Self:
        if total is None:
            return self
        pairs = zip([self.sample, *self.statistics], [total.sample, *total.statistics], strict=True)
        sample, *statistics = (part.add_to(earlier) if part else earlier for part, earlier in pairs)
        assert sample is None or isinstance(sample, SampleCandidates)
        return type(self)(sample, statistics)


def sampler_of(layout: Layout, seed: int = 0, size: SampleSize | None = None) -> Sampler:
    """The sampler of the pixels on which the detector is calibrated and the ranks are scanned."""
    return Sampler.of(layout, *(size or SAMPLE_SIZE), _EVEN_SHARE, seed)


def sample_size(layout: Layout) -> int:
    """How many pixels the sample has."""
    return sampler_of(layout).count


def read_sample(
    blocks: Blocks,
    seed: int,
    statistics: Sequence[Callable[[Block], Sums]] = (),
    size: SampleSize | None = None,
) -> tuple[PixelSample, list[Any]]:
    """Return the sample, and the sum over all blocks of each function in `statistics`."""
    sampler = sampler_of(blocks.layout, seed, size)
    return blocks.read("Sampling", partial(_sample_blocks, sampler, statistics), _finish)[0]


def _finish(sums: _SampleSums) -> tuple[PixelSample, list[Any]]:
    assert sums.sample is not None
    return sums.sample.sample(), sums.statistics


def _sample_blocks(
    sampler: Sampler,
    statistics: Sequence[Callable[[Block], Sums]],
    blocks: Iterable[Block],
    _: None,
) -> tuple[_SampleSums, None]:
    collector, totals = Collector(sampler), list[Sums | None]([None] * len(statistics))
    for number, block in enumerate(blocks, 1):
        if number % _BLOCKS_BETWEEN_TRIMS == 0:
            release_free_memory()
        collector.add(block)
        totals = [
            statistic(block).add_to(total)
            for statistic, total in zip(statistics, totals, strict=True)
        ]
    return _SampleSums(collector.result(), totals), None
