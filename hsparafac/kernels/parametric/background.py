"""Telling a recorded instrument response from the constant beneath it."""

from __future__ import annotations

import numpy as np

from ..algebra import Array
from .window import Window

# Light above the background counts from this many standard deviations on, in runs of these lengths.
_LIGHT_SIGMAS, _RUNS = 4.0, (1, 4, 16)


def without_background(recorded: Array, is_counts: bool) -> tuple[Array, Array]:
    """Subtract the constant beneath a response. Also marks the bins that may hold its light."""
    window, bins = Window.of(recorded - min(recorded.min(), 0)), np.arange(len(recorded))
    is_open = (bins >= window.first) & (bins < window.stop)
    # The zeros around a short response are its background, and no closed bins.
    is_open |= np.count_nonzero(is_open) <= len(bins) / 2
    level, steps = _lowest_level(recorded[is_open]), np.abs(np.diff(recorded[is_open]))
    noise = max(level, 0.25) ** 0.5 if is_counts else 1.05 * float(np.median(steps))
    is_lit = np.zeros(len(bins), bool)
    for run in (run for run in _RUNS if 2 * run < len(bins)):
        excess = np.convolve(np.where(is_lit, 0, recorded - level), np.ones(run), "same")
        is_significant = excess > _LIGHT_SIGMAS * noise * run**0.5 + is_counts
        is_lit |= np.convolve(is_significant, np.ones(max(run, 3)), "same") > 0
    # A tail goes on beneath the noise. Cutting it off would lengthen the short lifetimes.
    peak = int(np.argmax(recorded))
    visible = int(np.argmin(np.r_[is_lit[peak:], False]))
    is_lit[peak : peak + 2 * visible] = is_lit[peak]
    is_lit &= is_open | (recorded > level)
    return np.where(is_lit, recorded - level, 0.0), is_lit


def _lowest_level(values: Array) -> float:
    """The mean of the eighth of the values that is lowest, and of those that noise allows."""
    means = np.array([part.mean() for part in np.array_split(values, min(8, len(values)))])
    lowest = np.array_split(values, len(means))[int(np.argmin(means))]
    return float(means[means <= means.min() + 4 * lowest.std() / len(lowest) ** 0.5].mean())
