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
# No camera's photon is usually higher than so many standard deviations of its read noise.
_PHOTON = 120.0
# From so many times the least height, a real peak would show in a third step.
_TWIN = 4.0


def find_spikes(values: Array, missing: Array | None, threshold: float) -> Array:
    """Flat indices of the spikes in `values` (pixel, step, channel), which is zero where missing.

    `threshold` is the least height of a spike, in standard deviations of the local noise.
    """
    _, steps, channels = values.shape
    spectra = values.reshape(-1, channels)
    found, roughness = screen_spikes(spectra, min(0.7 * threshold, channels / 4) / _STEP)
    if not len(found):
        return found
    each = _lone(values, missing, found, roughness, threshold)
    # The screen compares a value with its second neighbours, so a spike there hides a lower one.
    tall = each[0][each[1] > threshold * each[2]]
    beside = {*(tall[tall % channels > 1] - 2).tolist()}
    beside.update((tall[tall % channels < channels - 2] + 2).tolist())
    if hidden := beside.difference(found.tolist()):
        more = _lone(values, missing, np.array(sorted(hidden)), roughness, 2 * threshold)
        each = [np.concatenate(pair) for pair in zip(each, more, strict=True)]
    found, heights, sigma, noise = each
    least = threshold * sigma
    # Where a pixel has many that could be single photons in the dark, a spike is far taller.
    pixel = found // (steps * channels)
    for crowded in np.flatnonzero(np.bincount(pixel) > max(4, 0.001 * steps * channels)):
        here = pixel == crowded
        usual = np.median(heights[here])
        if not np.median(noise[here]) or usual < _PHOTON * np.median(sigma[here]):
            least[here] = np.maximum(least[here], 8 * usual)
    return np.sort(found[heights > least])


def _lone(
    values: Array, missing: Array | None, found: Array, roughness: Array, threshold: float
) -> list[Array]:
    """Those of `found` that have half the least height and do not last. With their heights, the
    standard deviations that they are judged by, and those of the channels beside them."""
    _, steps, channels = values.shape
    spectra, spectrum = values.reshape(-1, channels), found // channels
    step = spectrum % steps
    beside = [np.where(step == 0, 2, -1), np.where(step == steps - 1, -2, 1)]
    heights, apart = peak_heights(
        spectra, missing, found + channels * np.array([0 * step, *beside])
    )
    local = 1.05 * np.fmax(apart, 0)  # robust to a second spike nearby
    own = (roughness[spectrum] - 2 * heights[0] / (channels - 1)) / _STEP  # less the spike's share
    sigma = np.maximum(np.maximum(local[0], local.mean(axis=0)), own)
    high = heights[0] > 0.5 * threshold * sigma
    shown = heights[1:] >= np.maximum(3 * sigma, 0.1 * heights[0])
    # What shows in only two steps amid the series is two spikes.
    inner = (step > 1) & (step < steps - 2) & (heights[0] > _TWIN * threshold * sigma)
    if len(twins := np.flatnonzero(inner & (shown[0] != shown[1]))):
        further = found[twins] + channels * np.array([[-2], [-1], [1], [2]])
        lit = ~(peak_heights(spectra, missing, further)[0] < 3 * sigma[twins])
        shown[:, twins] &= lit.sum(axis=0) > 1
    lone = high & ~shown.any(axis=0)
    return [own[lone] for own in (found, heights[0], sigma, local[0])]
