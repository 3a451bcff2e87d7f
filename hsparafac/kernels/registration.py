"""How far the images of a series have moved, although their contrast changes.

Whole shifts come from cross-correlation with the steps before. Then each step's bands are fitted as
mixtures of the other steps' mean bands, which allows for dyes that bleach at different rates, and
Newton steps move it until its residual has nothing of that fit's gradient.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from ..interrupts import poll
from .algebra import Array

# The width of the smoothing, in pixels, and the most mixtures of bands that are kept.
_BLUR, _MIXTURES = 1.2, 4
# A peak of the correlation counts from so many standard deviations of noise, and a fit from so many
# variances explained. Noise alone reaches about 4.5 and 40.
_PEAK, _EXPLAINED = 6.0, 70.0
_WORST_ERROR, _ROUNDS, _SETTLED = 1.0, 12, 0.02


class Drift(NamedTuple):
    """Each is (step, axis), in pixels. Where the error is infinite, the shift is interpolated."""

    shifts: Array
    errors: Array


def common_region(shifts: Array, shape: Sequence[int], margin: int = 0) -> list[slice]:
    """The places, in the first step's frame, that every step saw. It may be empty."""
    first = np.ceil(-shifts.min(axis=0)).astype(int) + margin
    end = np.floor(np.subtract(shape, shifts.max(axis=0))).astype(int) - margin
    return [slice(int(low), int(max(high, low))) for low, high in zip(first, end, strict=True)]


def find_drift(images: Array, despike: bool) -> Drift:
    """`images` are (step, band, *axes), with NaN for gaps, and are overwritten."""
    smooth, noise = _prepared(images, despike)
    shifts = _whole_shifts(smooth, noise)
    errors = np.full(shifts.shape, np.inf)
    for _ in range(_ROUNDS):
        change, errors = _newton(smooth, shifts)
        errors[:, ~(np.median(errors, axis=0) < _WORST_ERROR)] = np.inf
        errors[~(errors < _WORST_ERROR)] = np.inf
        change = np.where(np.isfinite(errors), np.clip(change, -1.5, 1.5), 0.0)
        shifts = _filled(shifts + change * (1 - 1 / len(shifts)), errors)
        if (np.abs(change) <= np.maximum(_SETTLED, 0.2 * errors)).all():
            break
    return Drift(shifts, errors)


def _filled(shifts: Array, errors: Array) -> Array:
    """Relative to the first step, with the unknown ones from their neighbours."""
    steps = np.arange(len(shifts))
    for axis, known in enumerate(np.isfinite(errors).T):
        shifts[:, axis] = np.interp(steps, steps[known], shifts[known, axis]) if known.any() else 0
    return shifts - shifts[0]


def _prepared(images: Array, despike: bool) -> tuple[Array, Array]:
    """A few smooth mixtures of the bands, and each step's variance of noise before smoothing."""
    noise = np.zeros(images.shape[:2])
    for place in np.ndindex(noise.shape):
        poll()
        image = images[place]
        gaps = ~np.isfinite(image)
        image -= 0 if gaps.all() else image[~gaps].mean(dtype=float)
        image[gaps] = 0
        if despike:
            _flatten_lone_pixels(image)
        noise[place] = np.square(np.diff(np.diff(image), axis=-2), dtype=float).mean() / 4
    level = noise.mean(axis=0)
    level = np.maximum(level, 1e-3 * level.max() or 1.0)
    bands = images.reshape(*noise.shape, -1)
    bands /= np.sqrt(level)[:, None]
    gram = sum(np.dot(own, own.T).astype(float) for own in bands)
    mixtures = np.linalg.eigh(gram)[1][:, : -_MIXTURES - 1 : -1].T.astype(images.dtype)
    smooth = images[:, : len(mixtures)]
    for own, out in zip(bands, smooth, strict=True):
        mixed = (mixtures @ own).reshape(out.shape)
        ndimage.gaussian_filter(mixed, _BLUR, output=out, truncate=3, axes=range(1, out.ndim))
    return smooth, (noise / level) @ mixtures.T**2


def _flatten_lone_pixels(image: Array) -> None:
    """Spikes and hot pixels do not move with the sample. Optics cannot make anything so sharp."""
    above = image - np.median(image[..., ::3, ::3])
    high = np.argwhere(above > 8 * np.abs(above).mean())
    beside = np.zeros(len(high))
    for axis in (-2, -1):
        for step in (-1, 1):
            places = high.copy()
            places[:, axis] = (places[:, axis] + step) % image.shape[axis]
            beside = np.maximum(beside, above[tuple(places.T)])
    excess = above[tuple(high.T)] - beside
    image[tuple(high.T)] -= np.where(excess > 4 * beside, excess, 0).astype(image.dtype)


def _whole_shifts(images: Array, noise: Array) -> Array:
    shape, axes = images.shape[2:], tuple(range(1, images.ndim - 1))
    padded = [fft.next_fast_len(length + length // 3, True) for length in shape]
    waves = np.meshgrid(
        *map(fft.fftfreq, padded[:-1]), fft.rfftfreq(padded[-1]), indexing="ij", sparse=True
    )
    passed = np.exp(-((2 * np.pi * _BLUR) ** 2) * sum(own**2 for own in waves)).astype(np.float32)
    window = [max(length // 3, 9) if length > 16 else 1 for length in shape]
    shifts, template = np.zeros((len(images), len(shape))), None
    for step, image in enumerate(images):
        poll()
        spectrum = fft.rfftn(image - ndimage.uniform_filter(image, window, axes=axes), padded, axes)
        if template is not None:
            likeness = fft.irfftn((spectrum * template.conj()).sum(axis=0), padded)
            power = (np.abs(template) ** 2 * passed).sum(axis=axes, dtype=float)
            spread = np.sqrt(2 * noise[step] @ power / likeness.size)
            peak = np.array(np.unravel_index(likeness.argmax(), padded))
            peak -= (peak > np.divide(padded, 2)) * padded
            shifts[step] = peak if likeness.max() > _PEAK * spread else shifts[step - 1]
        for wave, shift in zip(waves, shifts[step], strict=True):
            spectrum *= np.exp(2j * np.pi * wave * shift).astype(spectrum.dtype)
        template = spectrum if template is None else 0.85 * template + spectrum
    return shifts


def _moved(image: Array, shift: Array, region: Sequence[slice]) -> Array:
    """The bands at the region's places plus `shift`, by cubic convolution (Keys 1981)."""
    for axis, (span, own) in enumerate(zip(region, shift, strict=True), start=1):
        whole, f = int(own // 1), float(own % 1)
        places = np.arange(span.start + whole - 1, span.stop + whole + 2)
        wide = np.moveaxis(image.take(places, axis, mode="clip"), axis, 0)
        outer = -f * (1 - f) / 2
        image = (1 - f) * outer * wide[:-3] + f * outer * wide[3:]
        image += (1 - f * f * (2.5 - 1.5 * f)) * wide[1:-2]
        image += (1 - (1 - f) ** 2 * (1 + 1.5 * f)) * wide[2:-1]
        image = np.moveaxis(image, 0, axis)
    return image


def _newton(images: Array, shifts: Array) -> tuple[Array, Array]:
    """Each step's further shift, and its standard error."""
    change, errors = np.zeros(shifts.shape), np.full(shifts.shape, np.inf)
    region = common_region(shifts, images.shape[2:])
    if min(span.stop - span.start for span in region) < 3:
        return change, errors
    # The smoothing has mirrored the edges, which stay behind when the sample moves.
    region = [slice(s.start + 2, s.stop - 2) if s.stop - s.start > 8 else s for s in region]
    shape = [span.stop - span.start for span in region]
    ramps = np.indices(shape, np.float32).reshape(len(shape), -1)
    ramps -= ramps.mean(axis=1, keepdims=True)
    ramps /= np.linalg.norm(ramps, axis=1, keepdims=True)
    aligned = np.empty((*images.shape[:2], ramps.shape[1]), np.float32)
    for image, shift, out in zip(images, shifts, aligned, strict=True):
        out[...] = _moved(image, shift, region).reshape(out.shape)
        out -= out.mean(axis=1, keepdims=True)
        out -= out @ ramps.T @ ramps  # uneven lighting
    total = aligned.sum(axis=0)
    for step, own in enumerate(aligned):
        poll()
        change[step], errors[step] = _against(own, total - own, shape)
    return change, errors


def _against(own: Array, others: Array, shape: Sequence[int]) -> tuple[Array, Array]:
    unknown = np.zeros(len(shape)), np.full(len(shape), np.inf)
    mixing = np.linalg.lstsq(np.dot(others, others.T).astype(float), others @ own.T, 1e-6)[0]
    fitted = mixing.T.astype(np.float32) @ others
    area, left = (2 * np.sqrt(np.pi) * _BLUR) ** len(shape), own - fitted
    variances = area * np.einsum("bi,bi->b", left, left) / own.shape[1]
    if not np.vdot(fitted, fitted) > _EXPLAINED * variances.mean():
        return unknown

    def gradient(bands: Array) -> Array:
        each = np.gradient(bands.reshape(-1, *shape), axis=range(1, len(shape) + 1))
        return np.reshape(each, (len(shape), -1))

    # The two sides' noise is independent, so it adds nothing to this curvature.
    slopes = gradient(fitted)
    curve = np.dot(slopes, gradient(own).T).astype(float)
    sizes, turn = np.linalg.eigh((curve + curve.T) / 2)
    if not sizes[-1] > 0:
        return unknown
    inverse = turn / np.maximum(sizes, 1e-3 * sizes[-1]) @ turn.T
    by_band = slopes.reshape(len(shape), len(own), -1).swapaxes(0, 1)
    scatter = np.tensordot(variances, by_band @ by_band.mT, 1)
    errors = np.sqrt(np.diagonal(inverse @ scatter @ inverse))
    flat = (turn[:, sizes < 1e-3 * sizes[-1]] ** 2).sum(axis=1) > 0.05  # as along stripes
    return -inverse @ (slopes @ left.ravel()), np.where(flat, np.inf, errors)
