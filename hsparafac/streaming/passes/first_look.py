"""One read for a sample of the pixels, and for whatever else is noted of the raw blocks."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from ...kernels.algebra import Array
from ..allocator import give_back
from ..blocks import Block, Blocks
from ..fill_values import refuse_fill_values
from ..layout import Layout
from ..records import Sums
from ..sampling import Collected, Collector, PixelSample, Sampler

# The sample's size, the limits on its pixels, and the share of those that is evenly spread.
_VALUES, _PIXELS, _EVEN_SHARE = 2**24, (256, 2**17), 0.75
# What is kept of each block splits the heap, so that a freed block's room seldom serves the next.
_BLOCKS_BETWEEN_TRIMS = 8


@dataclass(eq=False)
class Extremes(Sums):
    """The lowest and highest value of each (step, channel) without NaN, and how many values equal
    the highest of all."""

    lowest: Array
    highest: Array
    at_top: int

    @classmethod
    def of(cls, block: Block, missing: float | None = None) -> Extremes:
        raw = block.raw.view(np.uint8) if block.raw.dtype == bool else block.raw
        if missing is not None:
            raw = np.where(raw == missing, np.float32(np.nan), raw)
        lowest, highest = np.fmin.reduce(raw), np.fmax.reduce(raw)
        refuse_fill_values(np.stack([lowest, highest]))
        top = np.fmax.reduce(highest, axis=None)
        return cls(lowest, highest, int(np.count_nonzero(raw[:, highest == top] == top)))

    @property
    def top(self) -> float:
        return float(np.fmax.reduce(self.highest, axis=None))

    def add_to(self, total: Self | None) -> Self:
        if total is None:
            return self
        top = np.fmax(self.top, total.top)
        at_top = sum(part.at_top for part in (self, total) if part.top == top)
        lowest, highest = np.fmin(self.lowest, total.lowest), np.fmax(self.highest, total.highest)
        return type(self)(lowest, highest, at_top)


@dataclass(eq=False)
class _Noted(Sums):
    sample: Collected | None
    notes: list[Sums | None]

    def add_to(self, total: Self | None) -> Self:
        if total is None:
            return self
        pairs = zip([self.sample, *self.notes], [total.sample, *total.notes], strict=True)
        sample, *notes = (part.add_to(earlier) if part else earlier for part, earlier in pairs)
        assert sample is None or isinstance(sample, Collected)
        return type(self)(sample, notes)


def sampler_of(layout: Layout, seed: int = 0) -> Sampler:
    """Of the sample on which the detector is measured and the ranks are scanned."""
    return Sampler.of(layout, _VALUES, _PIXELS, _EVEN_SHARE, seed)


def sample_size(layout: Layout) -> int:
    """How many pixels the sample has."""
    return sampler_of(layout).count


def read_sample(
    blocks: Blocks, seed: int, notes: Sequence[Callable[[Block], Sums]] = ()
) -> tuple[PixelSample, list[Any]]:
    """The sample, and the sum over the blocks of what each of `notes` returns."""
    sampler = sampler_of(blocks.layout, seed)
    return blocks.read("Sampling", partial(_note, sampler, notes), _assembled)[0]


def _assembled(noted: _Noted) -> tuple[PixelSample, list[Any]]:
    assert noted.sample is not None
    return noted.sample.sample(), noted.notes


def _note(
    sampler: Sampler, notes: Sequence[Callable[[Block], Sums]], blocks: Iterable[Block], _: None
) -> tuple[_Noted, None]:
    collector, totals = Collector(sampler), list[Sums | None]([None] * len(notes))
    for number, block in enumerate(blocks, 1):
        if number % _BLOCKS_BETWEEN_TRIMS == 0:
            give_back()
        collector.note(block)
        totals = [note(block).add_to(total) for note, total in zip(notes, totals, strict=True)]
    return _Noted(collector.result(), totals), None
