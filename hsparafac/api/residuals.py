"""`residuals`: what a model leaves unexplained, as a lazy cube."""

from __future__ import annotations

from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from ..labels.given_model import cube_for, match_model
from ..labels.registered import keeping_marks
from ..model import Model, workings
from ..streaming.lazy_residuals import minus_model, minus_shifted, treated_lazily


def residuals(model: Model, data: Any) -> xr.DataArray:
    """Data minus offset, dark and model, in the data's units. Nothing is read until it is used.

    Values that are missing, saturated or spikes are NaN.
    """
    given = match_model(model, data)
    border, own = cube_for(model, given)
    pretreatment = border.pretreatment
    cube, space = keeping_marks(given.array, pretreatment)[0], given.space
    treated = treated_lazily(cube.data, own.treatment, own.layout, own.companions.get("dark", 0))
    dims, moving = [str(dim) for dim in cube.dims], model.settings.get("along", 0)
    along = None if model.shifts is None else space.modes[space.names[space.index(moving)]][0]
    if along is not None:
        treated = treated.rechunk({dims.index(along): -1})
    arrays = [loading for loading in model.loadings.values() if along not in loading.dims]
    arguments: list[Any] = []
    for array in [*arrays, *([] if model.shifts is None else [model.shifts])]:
        chunks = [treated.chunks[dims.index(str(dim))] for dim in array.dims[:-1]]
        cut = da.rechunk if array.chunks else da.from_array
        arguments += [cut(array.data, (*chunks, -1)), array.dims]
    axes = [[dims.index(str(dim)) for dim in array.dims[:-1]] for array in arrays]
    if model.shifts is None or along is None:
        function = partial(minus_model, axes)
    else:
        margins = np.split(np.asarray(workings(model).margins), 2)
        profiles = np.vstack([margins[0], model.loadings[moving].values, margins[1]])
        levels = [dims.index(str(dim)) for dim in model.shifts.dims[:-1]]
        function = partial(minus_shifted, [*axes, [*levels, dims.index(along)]], profiles)
    meta = np.empty((0,) * cube.ndim, treated.dtype)
    result = da.blockwise(function, dims, treated, dims, *arguments, concatenate=True, meta=meta)
    attrs = {key: space.attrs[key] for key in ("units", "simulated") if key in space.attrs}
    return xr.DataArray(result, cube.coords, cube.dims, "residuals", attrs)
