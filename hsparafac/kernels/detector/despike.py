"""Finding cosmic spikes: values far above their neighbours in both wavelength and time.

A real narrow peak shows at the same channel in the neighbouring time steps, and a small bright
object is broad in wavelength, so neither passes both tests. Other pixels are never consulted.
"""

from __future__ import annotations

import numpy as np

from ..algebra import Array
from ..compiled.spikes import peak_heights, screen_spikes

MIN_CHANNELS = 12
MIN_STEPS = 3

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

    spectrum = found // channels
    step = spectrum % steps
    beside = [np.where(step == 0, 2, -1), np.where(step == steps - 1, -2, 1)]
    heights, apart = peak_heights(
        spectra, missing, found + channels * np.array([0 * step, *beside])
    )
    local = 1.05 * np.nan_to_num(apart)  # robust to a second spike nearby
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
