"""Data that another call, or more preparation, would suit better."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import xarray as xr

from ...errors import CodedWarning
from ...frontend.data import is_unnamed
from ...frontend.image_axes import likely_plane
from ...labelled.time_axis import LIFETIME, follows_pulse
from ...schema import FIELD_NAMES, ModeSchema

_MAX_VALUES, _LONG_CURVE, _SCATTER_WIDTH_NM = 2**23, 200, 12.0


def advice(cube: xr.DataArray, schema: ModeSchema) -> list[CodedWarning]:
    """Find the advice for this data.

    Values are examined only in small arrays that are no images.
    """
    if texts := list(_unnamed_lifetime(cube)):
        return [CodedWarning.of("unnamed_lifetime", text) for text in texts]
    if "pixel" in schema.modes:
        return [CodedWarning.of("several_fields", text) for text in _several_fields(schema)]
    is_small = cube.size <= _MAX_VALUES
    checks = {
        "scattered_light": _scattered_light,
        "shifting_peaks": _shifting_peaks,
        "unweighted_table": _unweighted_table,
    }
    checks = (checks if is_small else {}) | {"unnamed_image": _unnamed_image}
    cube = cube.compute() if is_small else cube
    return [CodedWarning.of(code, text) for code, check in checks.items() for text in check(cube)]


def _several_fields(schema: ModeSchema) -> Iterator[str]:
    """Positions and tiles show other pixels, so they do not share a map."""
    for dim in FIELD_NAMES:
        if dim in schema.modes and schema.sizes[dim] > 1:
            yield (
                f"Each {dim} shows another field of view, but this model gives them all the same "
                "map. Leave out `modes`, so that the fields are merged into the pixels, or "
                "analyse them with `batch()`."
            )


def _unnamed_lifetime(cube: xr.DataArray) -> Iterator[str]:
    for dim in () if LIFETIME in cube.dims else cube.dims:
        if follows_pulse(dim, cube[dim].attrs):
            names = ",".join(LIFETIME if other == dim else str(other) for other in cube.dims)
            yield (
                f"The axis {dim!r} is in {cube[dim].attrs['units']}, but its decays were fitted "
                f'without a formula. To get lifetimes, name it {LIFETIME!r}: `dims="{names}"`.'
            )


def _scattered_light(cube: xr.DataArray) -> Iterator[str]:
    """Rayleigh scatter is a ridge where the emission is the excitation."""
    if not {"emission", "excitation"} <= set(cube.dims) & set(cube.coords):
        return
    stokes_shift = cube["emission"].astype(float) - cube["excitation"].astype(float)
    ridge, fluorescence = (
        abs(cube).where(region).mean()
        for region in (abs(stokes_shift) < _SCATTER_WIDTH_NM / 2, stokes_shift > _SCATTER_WIDTH_NM)
    )
    if ridge > 0.5 * fluorescence:
        yield (
            "There is scattered light where the emission wavelength equals the excitation. It "
            "does not follow the model, so it takes up components. Mask it in Python with "
            "cube.where((cube.emission > cube.excitation + 15) & (cube.emission < 2 * "
            "cube.excitation - 15)), and analyse again. Then look for outlying samples with "
            "`diagnostics.influence()`."
        )


def _shifting_peaks(cube: xr.DataArray) -> Iterator[str]:
    """Detect curves whose slopes match a typical curve's far better after a shift."""
    from scipy.signal import fftconvolve

    if cube.ndim != 2 or cube.shape[1] < _LONG_CURVE or not 2 < len(cube) <= _LONG_CURVE:
        return
    slopes = np.diff(np.nan_to_num(cube.values.astype(float)))
    reference = slopes[np.argsort(np.square(slopes - slopes.mean(axis=0)).sum(axis=1))[0]]
    middle, max_lag = len(reference) - 1, len(reference) // 20
    correlation = fftconvolve(slopes, reference[None, ::-1], axes=1)[
        :, middle - max_lag : middle + max_lag + 1
    ]
    alike = correlation.max(axis=1) > 0.5 * np.linalg.norm(slopes, axis=1) * np.linalg.norm(
        reference
    )
    lags = correlation.argmax(axis=1) - max_lag
    moved = alike & (correlation[:, max_lag] < 0.8 * correlation.max(axis=1))
    if moved.mean() > 0.25:
        yield (
            f"The peaks move between the curves, by up to {np.ptp(lags[alike])} points, and this "
            "model takes the movement for further components. Use "
            f"`shifted(max_shift={np.abs(lags[alike]).max() + 2})`, which suits this data."
        )


def _unweighted_table(cube: xr.DataArray) -> Iterator[str]:
    if cube.dims == ("sample", "variable"):
        yield (
            "A table's values are seldom equally certain, and without weights its largest "
            "columns decide the fit. Give their uncertainties to `pmf(sigma=...)`, and to "
            "`rank_scan(sigma=...)`."
        )


def _unnamed_image(cube: xr.DataArray) -> Iterator[str]:
    axis = likely_plane(cube.shape) if is_unnamed(cube) and cube.ndim == 3 else None
    if (
        axis is not None
        and 0.5 * max(cube.shape[axis : axis + 2]) < min(cube.shape[axis : axis + 2]) >= 32
    ):
        names = "wavelength,y,x" if axis else "y,x,wavelength"
        yield (
            "The three axes have no names, so they were taken as three modes. If this is one "
            f'spectral image, name them with `dims="{names}"` and analyse again.'
        )
