"""`residuals`: what a model leaves unexplained, as a lazy cube."""

from __future__ import annotations

from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from ..kernels.algebra import Array
from ..kernels.detector.despike import find_spikes
from ..kernels.shifted.shift_search import shifted_profiles
from ..labels.data import Job, match_model
from ..model import Model
from ..streaming.layout import BLOCK_BYTES, Layout, merge_chunks


def residuals(model: Model, data: Any) -> xr.DataArray:
    """Data minus offset, dark and model, in the data's units. Nothing is read until it is used.

    Values that are missing, saturated or spikes are NaN.
    """
    cube, space = match_model(model, data)
    job = Job.prepare(cube, space, model.pretreatment)
    treated = _treated(job)
    dims = [str(dim) for dim in cube.dims]
    along = (
        None
        if model.shifts is None
        else space.modes[space.names[space.index(model.settings["along"])]][0]
    )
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
        margins = np.split(np.asarray(model._margins), 2)
        profiles = np.vstack(
            [margins[0], model.loadings[model.settings["along"]].values, margins[1]]
        )
        levels = [dims.index(str(dim)) for dim in model.shifts.dims[:-1]]
        function = partial(_minus_shifted, axes, profiles, levels, dims.index(along))
    meta = np.empty((0,) * cube.ndim, treated.dtype)
    result = da.blockwise(function, dims, treated, dims, *arguments, concatenate=True, meta=meta)
    return xr.DataArray(result, cube.coords, cube.dims, "residuals", space.attrs)


def _treated(job: Job) -> da.Array:
    treatment, raw = job.treatment, job.cube.data
    if not isinstance(raw, da.Array):
        chunks = merge_chunks(raw.shape, None, job.layout.axes[0], raw.itemsize, BLOCK_BYTES)
        raw = da.from_array(raw, chunks, name=False)
    values = raw.astype(treatment.dtype)
    if treatment.saturation is not None:
        values = da.where(values >= treatment.saturation, np.nan, values)
    if treatment.missing is not None:
        values = da.where(values == treatment.missing, np.nan, values)
    values = (values - treatment.offset - job.companions.get("dark", 0)).astype(treatment.dtype)
    if treatment.despike is None:
        return values
    whole = values.rechunk({axis: -1 for mode in job.layout.axes[1:] for axis in mode})
    return whole.map_blocks(
        partial(_without_spikes, job.layout, treatment.despike), meta=whole._meta
    )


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
    moved = shifted_profiles(
        profiles, np.nan_to_num(shifts).reshape(-1, shifts.shape[-1]), block.shape[along]
    )
    moved = moved.mT.reshape(*shifts.shape[:-1], block.shape[along], -1)
    return _minus_model([*axes, [*levels, along]], block, *weights, moved)
