"""The spectrum of a single-stain control: its bright pixels less its background."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..algebra import Array

_BRIGHT_SHARE, _DARK_SHARE = 0.1, 0.25
# Noise alone puts those two groups 3 standard deviations apart. With less than twice that, the
# image is even, as that of a solution is, and has no background to subtract.
_MIN_CONTRAST = 6.0
# A pixel whose misfit is this many times the 90th percentile is left out of the mean.
_OUTLIER_MISFIT = 5.0
# Independent noise gives the residuals' correlation matrix eigenvalues near one. From this multiple
# of their upper bound on, the leading one is a spectrum.
_CORRELATED = 2.0


class ControlSpectrum(NamedTuple):
    """A control's spectrum in counts, and measures of its quality.

    Attributes
    ----------
    error
        The norm of its standard errors, as a share of its own norm.
    spread
        The root mean square angle, in degrees, by which a second spectrum turns the pixels'.
    """

    spectrum: Array
    error: float
    spread: float


def without_empty(pixels: Array) -> Array:
    """Drop pixels that are zero throughout, unless the darkest others are mostly zero as well.

    The first are padding or were masked. The second are the true background of a photon counter.
    """
    filled = pixels[pixels.any(axis=1)]
    if not len(filled):
        return pixels
    darkest = filled[np.argsort(filled.sum(axis=1))[: max(len(filled) // 4, 1)]]
    return filled if np.count_nonzero(darkest) > 0.9 * darkest.size else pixels


def control_spectrum(pixels: Array, offset: float) -> ControlSpectrum:
    """Find the spectrum of (pixel, channel) values. Only an even image needs the `offset`."""
    order = np.argsort(pixels.sum(axis=1), kind="stable")
    count = max(round(_BRIGHT_SHARE * len(order)), 1)
    dark, bright = pixels[order[: max(round(_DARK_SHARE * len(order)), 1)]], pixels[order[-count:]]
    signal = bright - dark.mean(axis=0)
    noise = np.sqrt(_residuals(dark, signal.mean(axis=0)).var(axis=0).sum())
    if signal.sum(axis=1).mean() > _MIN_CONTRAST * noise + 1e-6 * np.abs(bright).max():
        # Weights that follow the brightness let a few beads outweigh the rest of the tenth.
        weights, lit = signal.sum(axis=1).clip(0), pixels[order[-3 * count :]] - dark.mean(axis=0)
    else:
        lit = signal = pixels - offset
        weights = np.ones(len(signal))
    misfits = np.square(_residuals(signal, weights @ signal)).sum(axis=1) / weights.clip(1e-300)
    weights = weights * (misfits <= _OUTLIER_MISFIT * np.quantile(misfits[weights > 0], 0.9))
    weights = weights / weights.sum()
    spectrum = weights @ signal
    error = np.linalg.norm(weights[:, None] * _residuals(signal, spectrum))
    spectrum = spectrum.clip(0)
    size = np.linalg.norm(spectrum)
    return ControlSpectrum(
        spectrum, float(error / size) if size else np.inf, _spread(lit, spectrum)
    )


def _residuals(signal: Array, spectrum: Array) -> Array:
    unit = spectrum / (np.linalg.norm(spectrum) or 1.0)
    return signal - np.outer(signal @ unit, unit)


def _spread(signal: Array, spectrum: Array) -> float:
    """Measure a second spectrum by what the channels' residuals have in common."""
    misfits = np.square(_residuals(signal, spectrum)).sum(axis=1)
    is_spike = np.square(signal).max(axis=1) > 0.8 * np.square(signal).sum(axis=1)
    is_spike &= misfits > _OUTLIER_MISFIT * np.quantile(misfits, 0.9)
    signal, direction = signal[~is_spike], spectrum / (np.linalg.norm(spectrum) or 1.0)
    residuals = _residuals(signal, direction)
    deviations = np.sqrt(np.square(residuals).mean(axis=0))
    if not deviations.any():
        return 0.0
    deviations = np.maximum(deviations, 0.05 * deviations.max())
    whitened = residuals / deviations
    eigenvalues, vectors = np.linalg.eigh(whitened.T @ whitened / len(signal))
    noise_bound = (1 + np.sqrt(signal.shape[1] / len(signal))) ** 2
    if eigenvalues[-1] < _CORRELATED * noise_bound:
        return 0.0
    variance = (eigenvalues[-1] - 1) * np.square(vectors[:, -1] * deviations).sum()
    return float(np.degrees(np.arctan(np.sqrt(variance / np.square(signal @ direction).mean()))))
