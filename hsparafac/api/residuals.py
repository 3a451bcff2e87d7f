"""`residuals`: what a model leaves unexplained, as a lazy cube."""

from __future__ import annotations

from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.array.utils import meta_from_array

from ..engine.job import Cube
from ..kernels.algebra import Array
from ..kernels.detector.despike import find_spikes
from ..kernels.shifted.shift_search import shifted_profiles
from ..labels.border import cube_in
from ..labels.given_model import match_model
from ..model import Model, workings
from ..streaming.layout import BLOCK_BYTES, Layout, merge_chunks


def residuals(model: Model, data: Any) -> xr.DataArray:
    """Data minus offset, dark and model, in the data's units. Nothing is read until it is used.

    Values that are missing, saturated or spikes are NaN.
    """
    cube, space = given = match_model(model, data)
    treated = _treated(cube.data, cube_in(given, model.pretreatment)[1])
    dims, moving = [str(dim) for dim in cube.dims], model.settings.get("along", 0)
    along = None if model.shifts is None else space.modes[space.names[space.index(moving)]][0]
    if along is not None:
        treated = treated.rechunk({dims.index(along): -1})
    arrays = [loading for loading in model.loadings.values() if along not in loading.dims]
    arguments: list[Any] = []
    for array in [*arrays, *([] if model.shifts is None else [model.shifts])]:
        chunks = [treated.chunks[dims.index(str(dim))] for dim in array.dims[:-1]]
        arguments += [da.from_array(array.values, (*chunks, -1)), array.dims]
    axes = [[dims.index(str(dim)) for dim in array.dims[:-1]] for array in arrays]
    if model.shifts is None or along is None:
        function = partial(_minus_model, axes)
    else:
        margins = np.split(np.asarray(workings(model).margins), 2)
        profiles = np.vstack([margins[0], model.loadings[moving].values, margins[1]])
        levels = [dims.index(str(dim)) for dim in model.shifts.dims[:-1]]
        function = partial(_minus_shifted, axes, profiles, levels, dims.index(along))
    meta = np.empty((0,) * cube.ndim, treated.dtype)
    result = da.blockwise(function, dims, treated, dims, *arguments, concatenate=True, meta=meta)
    return xr.DataArray(result, cube.coords, cube.dims, "residuals", space.attrs)


def _treated(raw: Any, cube: Cube) -> da.Array:
    treatment, layout = cube.treatment, cube.layout
    if not isinstance(raw, da.Array):
        chunks = merge_chunks(raw.shape, None, layout.axes[0], raw.itemsize, BLOCK_BYTES)
        raw = da.from_array(raw, chunks, name=False)
    values = raw.astype(treatment.dtype)
    if treatment.saturation is not None:
        values = da.where(values >= treatment.saturation, np.nan, values)
    if treatment.missing is not None:
        values = da.where(values == treatment.missing, np.nan, values)
    values = (values - treatment.offset - cube.companions.get("dark", 0)).astype(treatment.dtype)
    if treatment.despike is None:
        return values
    whole = values.rechunk({axis: -1 for mode in layout.axes[1:] for axis in mode})
    clean = partial(_without_spikes, layout, treatment.despike)
    return whole.map_blocks(clean, meta=meta_from_array(whole))


def _without_spikes(layout: Layout, height: float, block: Array) -> Array:
    rows = layout.arrange(block).copy()
    rows.ravel()[find_spikes(np.nan_to_num(rows), np.isnan(rows), height)] = np.nan
    return layout.restore(rows, block.shape)


def _minus_model(axes: list[list[int]], block: Array, *loadings: Array) -> Array:
    operands: list[Any] = []
    for loading, own in zip(loadings, axes, strict=True):
        operands += [loading, [*own, block.ndim]]
    fitted = np.einsum(*operands, list(range(block.ndim)), optimize="optimal")
    return (block - fitted).astype(block.dtype)


def _minus_shifted(
    axes: list[list[int]],
    profiles: Array,
    levels: list[int],
    along: int,
    block: Array,
    *loadings: Array,
) -> Array:
    *weights, shifts = loadings
    flat = np.nan_to_num(shifts).reshape(-1, shifts.shape[-1])
    moved = shifted_profiles(profiles, flat, block.shape[along])
    moved = moved.mT.reshape(*shifts.shape[:-1], block.shape[along], -1)
    return _minus_model([*axes, [*levels, along]], block, *weights, moved)
