"""Channels and steps that a detector got wrong, and the ceiling at which it clipped."""

from __future__ import annotations

import numpy as np

from ..algebra import Array
from .floor import Floor
from .transfer import SURE_SPIKE, Transfer

# Fewer channels are bands with their own filters or detectors, and need not resemble each other.
_FEWEST_CHANNELS = 16
# In standard errors: what is surely there, and what may be nothing.
_SURE, _NOTHING = 12.0, 4.0
# The shares of the values that differ from the usual one: in a stuck channel, and beside it.
_STRAYS, _LIVELY = 0.01, 0.05
# Fewer values at the top are no pile. A pile has so many times the density of the nearest below it.
_PILE, _STEEP, _NEAREST = 4, 3.0, 30


def stuck(means: Array) -> Array:
    """Marks the channels of (row, 2, channel) that read one value, but for a few spikes.

    A counter's channel may be zero for want of light, unless those on both sides are far livelier.
    """
    some = means[:: 1 + len(means) // 2**11].reshape(-1, means.shape[2])
    varied = np.count_nonzero(some != np.median(some, axis=0), axis=0)
    same = varied <= _STRAYS * len(some)
    if same.all():
        return ~same
    live = np.flatnonzero(~same)
    after = np.searchsorted(live, np.arange(len(same)))
    beside = live[np.clip([after - 1, after], 0, len(live) - 1)]
    fewest = varied[beside].min(axis=0)
    return same & (fewest > np.maximum(_SURE * (varied + 1), _LIVELY * len(some)))


def blind_and_hot(floor: Floor, known: Array) -> tuple[Array, Array]:
    """Marks the channels that see nothing, and those that are high in the dark.

    A blind one lies between two that see, or below its neighbours in the dark. A narrow line in the
    sample is not hot: it is higher still where the sample is, or the darkest pixels have light.
    """
    blind, hot = np.zeros((2, len(known)), bool)
    if (~known).sum() < _FEWEST_CHANNELS:
        return blind, hot
    dark, errors, contrast = (own[~known] for own in floor[:3])
    (usual, spread), (light, _) = _around(dark), _around(contrast)
    noise = np.maximum(errors, np.median(errors))
    sides = np.minimum(*_neighbours(contrast, 1)).clip(np.minimum(*_neighbours(contrast, 2)))
    unseen = np.abs(contrast) < _NOTHING * noise
    blind[~known] = (sides > 2 * _SURE * noise) & unseen & (contrast < 0.1 * sides)
    excess, line = dark - usual, (contrast - light - _NOTHING * noise).clip(0)
    least = np.maximum(_SURE * np.minimum(noise, 3 * np.median(noise)), 3 * spread)
    apart = np.abs(excess) > np.maximum(least, _NOTHING * noise)
    unlit = usual - np.quantile(dark, 0.1) < np.maximum(0.5 * excess, 0.1 * light)
    hot[~known] = apart & unlit & (excess > 0) & (line < np.maximum(0.1 * excess, 0.5 * light))
    blind[~known] |= apart & (excess < 0) & unseen
    return blind & ~hot, hot


def _neighbours(values: Array, distance: int) -> tuple[Array, Array]:
    """Zero beyond the ends."""
    padded = np.pad(values, distance)
    return padded[: -2 * distance], padded[2 * distance :]


def _around(values: Array) -> tuple[Array, Array]:
    """The median of each value's six neighbours, and their median distance from it.

    Near the ends, where a steep curve would pass for an outlier, that distance is their range.
    """
    windows = np.lib.stride_tricks.sliding_window_view(values, 7)
    first = np.clip(np.arange(len(values)) - 3, 0, len(windows) - 1)
    others = first[:, None] + np.arange(7) != np.arange(len(values))[:, None]
    near = windows[first][others].reshape(-1, 6)
    usual = np.median(near, axis=1)
    spread, ends = np.median(np.abs(near - usual[:, None]), axis=1), [0, 1, -2, -1]
    spread[ends] = np.ptp(near[ends], axis=1)
    return usual, spread


def is_piled(sample: Array, top: float, at_top: int, size: int) -> bool:
    """Whether the highest of a cube's `size` values is far commoner than those just below it."""
    below = sample[sample < top].astype(float)
    if at_top < _PILE or len(below) < _NEAREST:
        return False
    edge = np.partition(below, -_NEAREST)[-_NEAREST]
    step = min(_least_step(below), top - edge)
    usual = np.count_nonzero(below >= edge) * step / (top - edge) * size / sample.size
    return bool(at_top > _STEEP * usual)


def lost_value(sample: Array, lowest: Array) -> float | None:
    """A value far below all others that fills some spectra, as where a camera lost a frame.

    `lowest` has each step's and channel's.
    """
    value = float(np.fmin.reduce(lowest, axis=None))
    others = sample[sample > value]
    if not len(others) or (lowest == value).mean(axis=1).max() < 0.9:
        return None
    low, usual = np.quantile(others, [0, 0.1])
    return value if low - value > max(usual - low, 4 * _least_step(others)) else None


def _least_step(values: Array) -> float:
    """Between two different ones, among some of them."""
    some = np.unique(values[:: 1 + len(values) // 2**14]).astype(float)
    return float(np.diff(some).min(initial=np.inf))


def tall_columns(highest: Array, transfer: Transfer) -> int:
    """How many maxima of (step, channel) pass their neighbours' by more than noise could.

    A narrow line at a bright step passes them too, but no more than its channel and its step do.
    """
    padded = np.pad(highest, 1, constant_values=np.nan)
    sides = [padded[1:-1, :-2], padded[1:-1, 2:], padded[:-2, 1:-1], padded[2:, 1:-1]]
    known = np.nan_to_num(highest).clip(0)
    usual = np.median(known, axis=0) if len(known) > 2 else known.min(axis=0)
    step = np.quantile(known[:, usual > 0] / usual[usual > 0], 0.5, axis=1) if usual.any() else [0]
    around = np.fmax(np.fmax.reduce(sides), np.outer(step, usual) * (len(known) > 1))
    return int(np.count_nonzero(highest > 1.5 * around + SURE_SPIKE * transfer.reach(around)))
