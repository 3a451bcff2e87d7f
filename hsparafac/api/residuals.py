"""`residuals`: what a model leaves unexplained, as a lazy cube."""

from __future__ import annotations

from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from ..aliases import DataOrTable
from ..frontend.given_model import match_model, prepare_cube_for, row_mode
from ..labelled.registered import preserving_marks
from ..model import Model, lazy_factors, model_state
from ..streaming.lazy.residuals import minus_model, minus_shifted, preprocess_lazily


def residuals(model: Model, data: DataOrTable) -> xr.DataArray:
    """Subtract a model from its data. Nothing is read until the result is used.

    Parameters
    ----------
    model : Model
        The fitted model.
    data : array, xarray.DataArray or path
        The data that it was fitted to, or other data with the same dimensions and coordinates.

    Returns
    -------
    xarray.DataArray
        A lazy cube of the data minus the offset, the dark signal and the model, in the data's
        units. Values that are missing, saturated, spikes or in closed time bins are NaN.

    Examples
    --------
    >>> import hsparafac
    >>> simulation = hsparafac.simulate((8, 32, 32, 64))
    >>> residuals = hsparafac.residuals(simulation.truth, simulation.cube)
    >>> abs(float(residuals.mean())) < 0.5
    True
    """
    given = match_model(model, data)
    mapping, prepared = prepare_cube_for(model, given)
    pretreatment = mapping.pretreatment
    cube, schema = preserving_marks(given.array, pretreatment)[0], given.schema
    preprocessed = preprocess_lazily(
        cube.data, prepared.preprocessing, prepared.layout, prepared.companions.get("dark", 0)
    )
    dims, shifting_mode = [str(dim) for dim in cube.dims], model.settings.get("along", 0)
    along = (
        None if model.shifts is None else schema.modes[schema.names[schema.index(shifting_mode)]][0]
    )
    if along is not None:
        preprocessed = preprocessed.rechunk({dims.index(along): -1})
    arrays = [loading for loading in model.loadings.values() if along not in loading.dims]
    if model_state(model).parametric is not None:
        arrays = _exact_loadings(model)
    arguments: list[Any] = []
    for array in [*arrays, *([] if model.shifts is None else [model.shifts])]:
        chunks = [preprocessed.chunks[dims.index(str(dim))] for dim in array.dims[:-1]]
        to_chunks = da.rechunk if array.chunks else da.from_array
        arguments += [to_chunks(array.data, (*chunks, -1)), array.dims]
    axes = [[dims.index(str(dim)) for dim in array.dims[:-1]] for array in arrays]
    if model.shifts is None or along is None:
        function = partial(minus_model, axes)
    else:
        margins = np.split(np.asarray(model_state(model).margins), 2)
        profiles = np.vstack([margins[0], model.loadings[shifting_mode].values, margins[1]])
        levels = [dims.index(str(dim)) for dim in model.shifts.dims[:-1]]
        function = partial(minus_shifted, [*axes, [*levels, dims.index(along)]], profiles)
    meta = np.empty((0,) * cube.ndim, preprocessed.dtype)
    result = da.blockwise(
        function, dims, preprocessed, dims, *arguments, concatenate=True, meta=meta
    )
    attrs = {key: schema.attrs[key] for key in ("units", "simulated") if key in schema.attrs}
    return xr.DataArray(result, cube.coords, cube.dims, "residuals", attrs)


def _exact_loadings(model: Model) -> list[xr.DataArray]:
    """A parametric fit's maps and profiles. Its background is a last component, NaN if closed."""
    state, rows = model_state(model), row_mode(model)
    assert state.parametric is not None
    modes = [mode for mode in range(len(model.modes)) if mode != rows]
    profiles, background, is_open = state.parametric.in_columns(lazy_factors(model), modes)
    dims = [dim for mode in modes for dim in state.schema.modes[model.modes[mode]]]
    values = np.c_[profiles, np.where(is_open, background, np.nan)]
    shaped = values.reshape(*(state.schema.sizes[dim] for dim in dims), -1)
    maps = model.loadings[model.modes[rows]].drop_vars("component")
    return [
        maps.pad(component=(0, 1), constant_values=1.0),
        xr.DataArray(shaped, dims=[*dims, "component"]),
    ]
