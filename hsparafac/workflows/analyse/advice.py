"""Data that another call, or more preparation, would suit better."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import xarray as xr

from ...errors import CodedWarning
from ...labels.data import is_unnamed
from ...labels.image_axes import likely_plane
from ...labels.space import Space

_MOST_VALUES, _LONG, _NEAR = 2**23, 200, 12.0


def advice(cube: xr.DataArray, space: Space) -> list[CodedWarning]:
    """Only the values of arrays that are small and no images are looked at."""
    if "pixel" in space.modes:
        return [CodedWarning("several_fields", text) for text in _fields(space)]
    small = cube.size <= _MOST_VALUES
    checks = {"scattered_light": _scatter, "shifting_peaks": _shifting, "unweighted_table": _table}
    checks = (checks if small else {}) | {"unnamed_image": _image}
    cube = cube.compute() if small else cube
    return [CodedWarning(code, text) for code, check in checks.items() for text in check(cube)]


def _fields(space: Space) -> Iterator[str]:
    """Positions and tiles show other pixels, so they do not share a map."""
    for dim in ("position", "row", "column"):
        if dim in space.modes and space.sizes[dim] > 1:
            yield (
                f"Each {dim} shows another field, but this model gives them all one map. Analyse "
                f"one, with variable= (--variable) or cube.isel({dim}=0), or merge them into the "
                "pixels with modes= (--modes)."
            )


def _scatter(cube: xr.DataArray) -> Iterator[str]:
    """Rayleigh scatter is a ridge where the emission is the excitation."""
    if not {"emission", "excitation"} <= set(cube.dims) & set(cube.coords):
        return
    apart = cube["emission"].astype(float) - cube["excitation"].astype(float)
    ridge, rest = (abs(cube).where(own).mean() for own in (abs(apart) < _NEAR / 2, apart > _NEAR))
    if ridge > 0.5 * rest:
        yield (
            "There is scattered light where the emission equals the excitation. It is not "
            "trilinear, so it takes components of its own. Mask it and analyse again: "
            "cube.where((cube.emission > cube.excitation + 15) & (cube.emission < 2 * "
            "cube.excitation - 15)). Then look for outlying samples with `diagnostics.influence`."
        )


def _shifting(cube: xr.DataArray) -> Iterator[str]:
    """Curves whose slopes match the mean curve's far better after a shift."""
    from scipy.signal import fftconvolve

    if cube.ndim != 2 or cube.shape[1] < _LONG or not 2 < len(cube) <= _LONG:
        return
    slopes = np.diff(np.nan_to_num(cube.values.astype(float)))
    usual = slopes[np.argsort(np.square(slopes - slopes.mean(axis=0)).sum(axis=1))[0]]
    middle, reach = len(usual) - 1, len(usual) // 20
    likeness = fftconvolve(slopes, usual[None, ::-1], axes=1)[
        :, middle - reach : middle + reach + 1
    ]
    alike = likeness.max(axis=1) > 0.5 * np.linalg.norm(slopes, axis=1) * np.linalg.norm(usual)
    lags = likeness.argmax(axis=1) - reach
    moved = alike & (likeness[:, reach] < 0.8 * likeness.max(axis=1))
    if moved.mean() > 0.25:
        yield (
            f"The peaks move between the curves, over {np.ptp(lags[alike])} points, which PMF "
            "takes for further components. `hsparafac.shifted` (`hsparafac shifted`) suits this "
            f"data, with max_shift={np.abs(lags[alike]).max() + 2}."
        )


def _table(cube: xr.DataArray) -> Iterator[str]:
    if cube.dims == ("sample", "variable"):
        yield (
            "A table's values are seldom equally certain, and without weights its largest columns "
            "decide the fit. Give their uncertainties to `hsparafac.pmf` as sigma= (`hsparafac pmf "
            "--sigma FILE`), and to `rank_scan`."
        )


def _image(cube: xr.DataArray) -> Iterator[str]:
    at = likely_plane(cube.shape) if is_unnamed(cube) and cube.ndim == 3 else None
    if at is not None and 0.5 * max(cube.shape[at : at + 2]) < min(cube.shape[at : at + 2]) >= 32:
        names = "wavelength,y,x" if at else "y,x,wavelength"
        yield (
            "The three axes were taken as three modes. If this is one spectral image, name them "
            f"and analyse again: --dims {names}."
        )
