"""Channels and steps that a detector got wrong, and the ceiling at which it clipped."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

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
# From this share of zeros on, the values have no offset.
ZEROS = 0.02


def stuck(spectra: Array, channels: Array) -> Array:
    """Marks those of some `channels` of raw spectra that read one value, but for a few spikes.

    A counter's channel may be zero for want of light, unless those on both sides are far livelier.
    One with rare values of the size that its neighbours have is dim, and not dead.
    """
    some = spectra[:: 1 + 2 * (len(spectra) // 2**12)].take(channels, axis=1)
    usual = np.sort(some, axis=0)[np.isfinite(some).sum(axis=0) // 2, range(len(channels))]
    strays = np.abs(some - usual.astype(np.float32))
    varied = np.count_nonzero(strays > 0, axis=0)
    same = varied <= _STRAYS * len(some)
    if same.all():
        return ~same
    beside = _beside(same)
    for at in np.flatnonzero(same):
        rare, near = np.abs(spectra[:, channels[at]] - float(usual[at])), strays[:, beside[:, at]]
        same[at] = not ((rare > 0).any() and np.median(rare[rare > 0]) <= np.median(near[near > 0]))
    if is_clipped_at_zero(some[:, ~same]):  # the dark at either end of its range is zero too
        is_inner = np.maximum.accumulate(~same) & np.maximum.accumulate(~same[::-1])[::-1]
        same &= is_inner | (usual != 0)
    fewest = varied[_beside(same)].min(axis=0)
    return same & (fewest > np.maximum(_SURE * (varied + 1), _LIVELY * len(some)))


def _beside(marked: Array) -> Array:
    """The nearest channels on both sides of each that are not marked, as (2, channel)."""
    others = np.flatnonzero(~marked)
    after = np.searchsorted(others, np.arange(len(marked)))
    return others[np.clip([after - 1, after], 0, len(others) - 1)]


def is_clipped_at_zero(values: Array) -> bool:
    """Whether the darkest values pile up at zero, as without an offset they do."""
    return bool(np.mean(values == 0) > ZEROS and not (values < 0).any())


def filled_spectra(spectra: Array, value: float | None) -> Array:
    """Marks the spectra in which nearly every channel has this value."""
    return np.mean(spectra == value, axis=-1) >= 0.9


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
    raised = apart & unlit & (excess > 0) & (line < np.maximum(0.1 * excess, 0.5 * light))
    # The spectrograph gives a line shoulders, which a fault of the sensor lacks.
    shoulders = ~raised & (excess > np.maximum(*_neighbours(excess * raised, 1)) / 3)
    shoulders &= np.maximum(*_neighbours(raised, 1))
    hot[~known] = raised & ~ndimage.binary_propagation(shoulders, mask=raised | shoulders)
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


def lost_value(spectra: Array, lowest: Array) -> float | None:
    """A value that fills some spectra although noise would not, as where a frame was lost.

    It lies far below all others, or it is a zero that the other spectra seldom have and go below.
    `lowest` has each step's and channel's in the whole cube.
    """
    value, sample = float(np.fmin.reduce(lowest, axis=None)), spectra[:: 1 + spectra.size // 2**20]
    if value < 0 and (blank := ~sample.any(axis=-1)).any() and not blank.all():
        return 0.0 if np.mean(sample[~blank] == 0) < 0.1 else None
    if not filled_spectra(lowest, value).any() or not len(others := sample[sample > value]):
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
