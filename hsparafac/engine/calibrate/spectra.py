"""A sample's spectra in pairs with about the same signal and independent noise.

A pair is of neighbouring steps, or of neighbouring pixels if there is only one step.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...kernels.algebra import Array
from ...streaming.sampling import PixelSample

# The values in one portion of pairs, and the most spectra that are averaged over the steps.
_PORTION_VALUES, _MOST_MEANS = 2**20, 2**14
# Where in the series the first pairs lie. Early steps have more light, unless it has yet to rise.
_FIRST_PAIRS = np.array([0.0, 0.15, 0.4])


@dataclass(frozen=True, eq=False)
class PairedSpectra:
    """`raw` and `dark` are (pixel, step, channel). With one step, a "pixel" has two neighbours."""

    raw: Array
    dark: Array | None

    @classmethod
    def of(cls, sample: PixelSample, dark: Array | None) -> PairedSpectra:
        """Of the evenly spread pixels."""
        raw = sample.raw.view(np.uint8) if sample.raw.dtype == bool else sample.raw
        even = neighbours(sample).ravel() if raw.shape[1] == 1 else np.flatnonzero(sample.is_even)
        shape = -1, max(raw.shape[1], 2), raw.shape[2]
        return cls(raw[even].reshape(shape), None if dark is None else dark[even].reshape(shape))

    def without(self, marked: Array) -> PairedSpectra:
        """With NaN where `marked`, which broadcasts to the values."""
        if not marked.any():
            return self
        return PairedSpectra(np.where(marked, np.float32(np.nan), self.raw), self.dark)

    def means(self) -> Array:
        """(pixel, 2, channel) less the dark: over the even and the odd steps that are not NaN."""
        some = slice(None, None, 1 + (len(self.raw) - 1) // _MOST_MEANS if len(self.raw) else 1)
        values = self.raw[some]
        values = values if self.dark is None else values - self.dark[some].astype(np.float32)
        halves, dtype = [values[:, 0::2], values[:, 1::2]], np.result_type(values, np.float32)
        means = np.stack([half.mean(axis=1, dtype=dtype) for half in halves], 1)
        if np.isnan(means).any():
            with np.errstate(invalid="ignore"):
                each = [np.nansum(half, axis=1) / (half == half).sum(axis=1) for half in halves]
            means[...] = np.stack(each, 1)
        return means

    def portions(self) -> Iterator[tuple[Array, Array | None]]:
        """Raw and dark values as (pair, 2, channel). No value is in two portions."""
        pixels, steps, channels = self.raw.shape
        pairs, count = np.arange(steps // 2), len(_FIRST_PAIRS)
        first = np.maximum(_FIRST_PAIRS * len(pairs), range(count)).astype(int)[: len(pairs)]
        ordered = np.r_[first, np.setdiff1d(pairs, first)]
        for chosen in np.split(ordered, range(count, len(pairs), count)):
            chosen_steps = np.add.outer(2 * chosen, [0, 1]).ravel()
            turns = max(round(pixels * len(chosen_steps) * channels / _PORTION_VALUES), 1)
            for turn in range(turns):
                place, shape = (slice(turn, None, turns), chosen_steps), (-1, 2, channels)
                dark = None if self.dark is None else self.dark[place].reshape(shape)
                yield self.raw[place].reshape(shape), dark


def neighbours(sample: PixelSample) -> Array:
    """The places of the evenly spread pixels that lie side by side, as (pair, 2)."""
    even = np.flatnonzero(sample.is_even)
    rows = sample.rows[even]
    return np.add.outer(even[:-1][(rows[:-1] % 2 == 0) & (np.diff(rows) == 1)], [0, 1])
