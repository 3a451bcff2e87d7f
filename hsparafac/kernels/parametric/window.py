"""What a summed decay shows of the recording: its open bins, and where the pulse is."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..algebra import Array

# A bin is partly closed if it lacks this share of its neighbours' counts, and this many standard
# deviations.
_SHORTFALL, _SHORTFALL_SIGMAS = 0.15, 4.0
# The rise begins at this share of the peak's height. It was recorded if the first bin is below the
# second share.
_FOOT, _RECORDED_RISE = 0.02, 0.7
# Bins are merged up to this share of their distance from the pulse. A decay hardly bends within
# such an interval, so merging loses no information.
_MERGED_SHARE = 0.1


class Window(NamedTuple):
    """The open bins from `first` up to `stop`, and the pulse among them.

    Attributes
    ----------
    foot, peak
        The bins at which the rise begins and ends.
    has_rise
        False if the recording begins at the peak or after it.
    """

    first: int
    stop: int
    foot: int
    peak: int
    has_rise: bool

    @classmethod
    def of(cls, decay: Array) -> Window:
        """Leave out the empty bins at both ends, and those next to them that were partly open."""
        lit = np.flatnonzero(decay > 0)
        first, stop = int(lit[0]), int(lit[-1]) + 1
        peak = first + int(np.argmax(decay[first:stop]))
        has_rise = bool(decay[first : peak + 1].min() < _RECORDED_RISE * decay[peak])
        peak = peak if has_rise else first
        foot = first + int(rise_position(decay[first : peak + 1], _FOOT))
        first += _partly_closed(decay[first:foot], first > 0)
        stop -= _partly_closed(decay[peak + 1 : stop][::-1], stop < len(decay))
        return cls(first, stop, foot, peak, has_rise)

    def merged_edges(self, foot: int, peak: int) -> Array:
        """The edges of intervals that are narrow from `foot` to `peak`, and wide far from there."""
        edges, narrowest = [self.first], 1 + (peak - foot) // 24
        while (edge := edges[-1]) < self.stop:
            # A pulse that is still to come needs no resolution, except for a shift of the response.
            distance = max(edge - peak, 3 * (foot - edge - 2), 0)
            edges.append(min(edge + max(narrowest, round(_MERGED_SHARE * distance)), self.stop))
        return np.array(edges)


def rise_position(rise: Array, share: float) -> float:
    """Where a curve that ends at its peak last crosses this share of its height, in bins."""
    level = rise.min() + share * (rise[-1] - rise.min())
    if not len(below := np.flatnonzero(rise[:-1] <= level)):
        return 0.0
    last = int(below[-1])
    return last + float((level - rise[last]) / (rise[last + 1] - rise[last] or 1.0))


def _partly_closed(counts: Array, follows_closed: bool) -> int:
    """How many of these bins, which begin at the window's end, lack counts."""
    width, closed = int(np.clip(len(counts) // 3, 2, 8)), int(follows_closed and len(counts) > 2)
    for index in range(min(len(counts) // 8 + 1, len(counts) - 2 * width)):
        near, far = counts[index + 1 :][: 2 * width].reshape(2, width).mean(axis=1)
        slope = min(near / far, 1.0) if far > 0 else 1.0
        expected = near * slope ** (0.5 + 0.5 / width)
        shortfall = max(_SHORTFALL * expected, _SHORTFALL_SIGMAS * max(expected, 0.0) ** 0.5)
        if counts[: index + 1].max() < expected - shortfall:
            closed = index + 2
    return closed
