"""The loops that look for spikes in a matrix of spectra. They are compiled for float32."""

from __future__ import annotations

import functools

import numpy as np

from ..algebra import Array
from .library import call, takes

# Channels that give the baseline. The nearest are left out because a spike may span two.
_WINDOW = np.array([-5, -4, -3, -2, 2, 3, 4, 5])


def screen_spikes(spectra: Array, height: float) -> tuple[Array, Array]:
    """The flat indices of values that stand `height` times their spectrum's roughness above both
    second neighbours, and each roughness: the mean absolute difference of neighbours."""
    count, width = spectra.shape
    if takes(spectra) and width > 4:
        found, number = np.empty(spectra.size, np.int64), np.zeros((), np.int64)
        roughness, bar = np.empty(count, np.float32), np.array(height, np.float32)
        call("screen_spikes", spectra, count, width, bar, roughness, found, number)
        return found[:number].copy(), roughness
    flat, work = spectra.reshape(-1), np.zeros(spectra.size, spectra.dtype)
    np.subtract(flat[1:], flat[:-1], out=work[1:])
    shaped = np.abs(work, out=work).reshape(spectra.shape)
    roughness = np.dot(shaped, (np.arange(width) > 0) * np.array(1 / (width - 1), spectra.dtype))
    np.maximum(flat[:-4], flat[4:], out=work[2:-2])
    shaped[:, :2], shaped[:, -2:] = spectra[:, 2:4], spectra[:, -4:-2]
    np.subtract(flat, work, out=work)
    return np.flatnonzero(shaped > height * roughness[:, None]), roughness


def peak_heights(spectra: Array, missing: Array | None, places: Array) -> tuple[Array, Array]:
    """At each flat index: the height above the median of some nearby channels, and the median step
    between those. Missing values are left out, and NaN stands where none remain."""
    windows, values = _windows(width := spectra.shape[1]), spectra.reshape(-1)
    if takes(spectra) and takes(missing, dtype=bool):
        heights, steps = np.empty((2, *places.shape), np.float32)
        where = np.ascontiguousarray(places, np.int64), windows
        call("peak_heights", spectra, missing, width, places.size, *where, heights, steps)
        return heights, steps
    channel = places % width
    around = (places - channel)[..., None] + windows[channel]
    near, centre = values[around], values[places]
    if missing is not None:
        near[missing.reshape(-1)[around]], centre[missing.reshape(-1)[places]] = np.nan, np.nan
    apart = np.abs(np.diff(near.reshape(*places.shape, 2, 4))).reshape(*places.shape, 6)
    return centre - _median(near), _median(apart)


@functools.cache
def _windows(width: int) -> Array:
    """Each channel's. Those that would lie past an end are taken from the other side."""
    windows = np.arange(width, dtype=np.int64)[:, None] + _WINDOW
    outside = (windows < 0) | (windows >= width)
    return np.where(outside, windows - 4 * np.sign(_WINDOW) - 2 * _WINDOW, windows).clip(
        0, width - 1
    )


def _median(values: Array) -> Array:
    """Along the last axis and without NaN; far quicker than `nanmedian` on short lines."""
    ordered, count = np.sort(values), (values == values).sum(axis=-1, keepdims=True)
    middle = np.concatenate([np.maximum(count - 1, 0) // 2, count // 2], axis=-1)
    return np.take_along_axis(ordered, middle, axis=-1).mean(axis=-1)
