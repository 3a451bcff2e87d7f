"""Noticing that several files, joined as a series, show different fields of view."""

from __future__ import annotations

import numpy as np
import xarray as xr

from ...errors import CodedWarning
from ...io.series import find_files
from ...kernels.algebra import Array
from ...paths import is_url
from .reading import OpenedData

# The first files are compared, in a window of this side that is binned to the second.
_FILES, _WINDOW, _SIDE = 4, 512, 48
# Neighbouring steps of a series keep more than this correlation, noise aside. Different fields
# reach about 0.4 by chance, at the best of many shifts.
_SAME_FIELD = 0.6
# An image whose two halves of the pixels agree less than this has no features to compare.
_MIN_RELIABILITY = 0.3


def separate_fields(opened: OpenedData) -> list[CodedWarning]:
    """Warn if the files became time steps only by default, and their images are unrelated."""
    cube, paths = opened.cube, opened.paths
    is_joined = paths and not is_url(paths[0]) and opened.opening.get("along") is None
    if not (is_joined and cube.dims[0] == "time" and {"y", "x"} <= set(cube.dims)):
        return []
    if not 1 < len(cube) == len(find_files(paths)) or min(cube.sizes["y"], cube.sizes["x"]) < 16:
        return []
    halves = [_halves(step) for step in cube[:_FILES]]
    similarities = [_similarity(*pair) for pair in zip(halves, halves[1:], strict=False)]
    known = [similarity for similarity in similarities if similarity is not None]
    if not known or np.median(known) > _SAME_FIELD:
        return []
    problem = (
        f"These {len(cube)} files were taken as the time steps of one field, but their images "
        f"are unrelated (correlation {np.median(known):.2f}), so they seem to be different fields."
    )
    remedy = "Analyse them with `batch()`. If they are a series, name its dimension with `along`."
    return [CodedWarning.of("several_fields", f"{problem} {remedy}")]


def _halves(step: xr.DataArray) -> Array:
    """Two images of the summed light with independent noise, without the broad shading."""
    from scipy.ndimage import gaussian_filter

    starts = {dim: max(step.sizes[dim] - _WINDOW, 0) // 2 for dim in "yx"}
    window = step.isel({dim: slice(start, start + _WINDOW) for dim, start in starts.items()})
    others = [dim for dim in step.dims if dim not in ("y", "x")]
    image = np.nan_to_num(window.sum(others, dtype=float).transpose("y", "x").values)
    image = np.sqrt((image - np.quantile(image, 0.02)).clip(0))
    bins = [2 * max(length // (2 * _SIDE), 1) for length in image.shape]
    height, width = (length // size for length, size in zip(image.shape, bins, strict=True))
    blocks = image[: height * bins[0], : width * bins[1]].reshape(height, bins[0], width, bins[1])
    halves = np.stack([blocks[:, first::2].mean(axis=(1, 3)) for first in (0, 1)])
    return halves - gaussian_filter(halves, (0, height / 12, width / 12))


def _similarity(first: Array, second: Array) -> float | None:
    """The highest correlation at any shift of up to a quarter, corrected for the noise."""
    from scipy.signal import fftconvolve

    signals = [np.vdot(*halves) for halves in (first, second)]
    totals = [np.square(halves).sum() / 2 for halves in (first, second)]
    if not all(np.greater(signals, _MIN_RELIABILITY * np.array(totals))):
        return None
    products = fftconvolve(first.mean(axis=0), second.mean(axis=0)[::-1, ::-1], "same")
    height, width = products.shape
    near = products[height // 4 : -(height // 4), width // 4 : -(width // 4)]
    return float(near.max() / np.sqrt(np.prod(signals)))
