"""Finding cosmic spikes: values far above their neighbours in both wavelength and time.

A real narrow peak shows at the same channel in the neighbouring time steps, and a small bright
object is broad in wavelength, so neither passes both tests. Other pixels are never consulted.
"""

from __future__ import annotations

import numpy as np

from ..algebra import Array
from ..compiled.loops import screen_spikes

MIN_CHANNELS = 12
MIN_STEPS = 3

# Channels that give the baseline. The nearest are left out because a spike may span two.
_WINDOW = np.array([-5, -4, -3, -2, 2, 3, 4, 5])
# For normal noise the mean absolute difference of neighbours is this many standard deviations.
_STEP = 1.13


def find_spikes(values: Array, missing: Array | None, threshold: float) -> Array:
    """Flat indices of the spikes in `values` (pixel, step, channel), which is zero where missing.

    `threshold` is the least height of a spike, in standard deviations of the local noise.
    """
    _, steps, channels = values.shape
    spectra = values.reshape(-1, channels)
    found, roughness = screen_spikes(spectra, min(0.7 * threshold, channels / 4) / _STEP)
    if not len(found):
        return found

    spectrum, channel = np.divmod(found, channels)
    window = channel[:, None] + _WINDOW
    outside = (window < 0) | (window >= channels)
    window = np.where(outside, window - 4 * np.sign(_WINDOW) - 2 * _WINDOW, window)
    window = np.clip(window, 0, channels - 1)
    step = spectrum % steps
    beside = [spectrum + np.where(step == 0, 2, -1), spectrum + np.where(step == steps - 1, -2, 1)]
    three = np.array([spectrum, *beside])
    near, centre = spectra[three[:, :, None], window], spectra[three, channel]
    if missing is not None:
        gaps = missing.reshape(spectra.shape)
        near[gaps[three[:, :, None], window]], centre[gaps[three, channel]] = np.nan, np.nan
    heights = centre - _median(near)
    steps_apart = np.abs(np.diff(near.reshape(3, -1, 2, 4), axis=3)).reshape(3, -1, 6)
    local = 1.05 * np.nan_to_num(_median(steps_apart))  # robust to a second spike nearby
    own = (roughness[spectrum] - 2 * heights[0] / (channels - 1)) / _STEP  # less the spike's share
    sigma = np.maximum(np.maximum(local[0], local.mean(axis=0)), own)
    lone = heights[0] > 0.5 * threshold * sigma
    lone &= ~(heights[1:] >= np.maximum(3 * sigma, 0.1 * heights[0])).any(axis=0)
    found, heights, least = found[lone], heights[0, lone], threshold * sigma[lone]
    # Where a pixel has many, they are single photons in the dark, and a spike is far taller.
    pixel = found // (steps * channels)
    for crowded in np.flatnonzero(np.bincount(pixel) > max(4, 0.001 * steps * channels)):
        here = pixel == crowded
        least[here] = np.maximum(least[here], 8 * np.median(heights[here]))
    return found[heights > least]


def _median(values: Array) -> Array:
    """Along the last axis and without NaN; far quicker than `nanmedian` on short lines."""
    ordered, count = np.sort(values), (values == values).sum(axis=-1, keepdims=True)
    middle = np.concatenate([np.maximum(count - 1, 0) // 2, count // 2], axis=-1)
    return np.take_along_axis(ordered, middle, axis=-1).mean(axis=-1)
