"""Finding cosmic spikes: values far above their neighbours in both wavelength and time.

A real narrow peak shows at the same channel in the neighbouring time steps, and a small bright
object is broad in wavelength, so neither passes both tests. Other pixels are never consulted.
"""

from __future__ import annotations

import numpy as np

from .algebra import Array

MIN_CHANNELS = 12
MIN_STEPS = 3

# Channels that give the baseline. The nearest are left out because a spike may span two.
_WINDOW = np.array([-5, -4, -3, -2, 2, 3, 4, 5])


def find_spikes(values: Array, missing: Array | None, threshold: float) -> Array:
    """Flat indices of the spikes in `values` (pixel, step, channel), which is zero where missing.

    `threshold` is the least height of a spike, in standard deviations of the local noise.
    """
    _, steps, channels = values.shape
    flat, spectra = values.reshape(-1), values.reshape(-1, channels)
    work = np.zeros_like(flat)
    np.subtract(flat[1:], flat[:-1], out=work[1:])
    rough = np.abs(work, out=work).reshape(spectra.shape)
    # For normal noise the mean absolute difference of neighbours is 1.13 standard deviations.
    noise = rough[:, 1:] @ np.full(channels - 1, 1 / (1.13 * (channels - 1)), values.dtype)
    np.maximum(flat[:-4], flat[4:], out=work[2:-2])
    rough[:, :2], rough[:, -2:] = spectra[:, 2:4], spectra[:, -4:-2]
    np.subtract(flat, work, out=work)
    screen = min(0.7 * threshold, channels / 4) * noise[:, None]
    found = np.flatnonzero(rough > screen)
    if not len(found):
        return found

    spectrum, channel = np.divmod(found, channels)
    window = channel[:, None] + _WINDOW
    window = np.where(
        (window < 0) | (window >= channels), window - 4 * np.sign(_WINDOW) - 2 * _WINDOW, window
    )
    window = np.clip(window, 0, channels - 1)
    step = spectrum % steps
    beside = [spectrum + np.where(step == 0, 2, -1), spectrum + np.where(step == steps - 1, -2, 1)]
    near = spectra[np.array([spectrum, *beside])[:, :, None], window]
    heights = spectra[np.array([spectrum, *beside]), channel] - np.median(near, axis=2)
    local = np.abs(np.diff(near.reshape(3, -1, 2, 4), axis=3)).mean(axis=(2, 3)) / 1.13
    own = noise[spectrum] - 2 * heights[0] / (1.13 * (channels - 1))  # without the spike's share
    sigma = np.maximum(np.maximum(local[0], local.mean(axis=0)), own)
    spike = heights[0] > threshold * sigma
    spike &= heights[1:].max(axis=0) < np.maximum(2.5 * sigma, 0.1 * heights[0])
    if missing is not None:
        gaps = missing.reshape(spectra.shape)
        spike &= gaps[spectrum[:, None], window].sum(axis=1) <= 2
        spike &= ~(gaps[beside[0], channel] & gaps[beside[1], channel])
    return _without_photons(found[spike], heights[0, spike], steps * channels)


def _without_photons(found: Array, heights: Array, per_pixel: int) -> Array:
    """Where a pixel has many, they are single photons in the dark: keep only the far taller."""
    pixel = found // per_pixel
    keep = np.ones(len(found), bool)
    for crowded in np.flatnonzero(np.bincount(pixel) > max(5, 0.001 * per_pixel)):
        here = pixel == crowded
        keep[here] = heights[here] > 5 * np.median(heights[here])
    return found[keep]
