"""What users pass as data, sigma and dark, as labelled arrays."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..compression import Compression, contents
from ..errors import HsparafacError
from ..io.axes import same_axis
from ..io.open import as_cube
from ..io.origins import addresses_of
from ..io.series import addresses
from ..io.text import read_spectrum
from ..model import Model, workings
from ..paths import absolute, local_path
from .space import Modes, Space
from .tables import from_table


class Labelled(NamedTuple):
    """The data as a DataArray, not loaded, and its modes."""

    array: xr.DataArray
    space: Space


def read_data(data: Any, modes: Modes) -> Labelled:
    """Whatever users pass as a cube."""
    if isinstance(data, Compression | Model):
        raise HsparafacError(
            f"This needs the data itself, not a {type(data).__name__}. Pass the cube."
        )
    cube = as_cube(data)
    has_names = isinstance(data, xr.DataArray | xr.Dataset | str | os.PathLike)
    labelled = has_names or not is_unnamed(cube)
    return Labelled(cube, replace(Space.of(cube, modes, labelled), origins=addresses_of(cube)))


def space_of(data: Any, modes: Modes = None) -> Space:
    """The modes of a result, a table or an array."""
    if isinstance(data, Model | Compression):
        return (workings(data) if isinstance(data, Model) else contents(data)).space
    return read_data(from_table(data), modes).space


def need_modes(space: Space, least: int, what: str) -> None:
    """Refuse data with too few modes."""
    if len(space.modes) < least:
        raise HsparafacError(
            f"{what} takes {least} or more modes, but this data has {len(space.modes)}: "
            f"{space.names}. Use pmf for a table or a single image, or `modes=` to keep "
            "dimensions apart."
        )


def same_coordinates(first: xr.DataArray | Space, second: xr.DataArray, dim: Any) -> bool:
    """Whether they agree along `dim`, or one of them does not say."""
    if dim not in first.coords or dim not in second.coords:
        return True
    return same_axis(first.coords[dim].values, second.coords[dim].values, dim)


def is_unnamed(array: xr.DataArray) -> bool:
    """Whether its dimensions have only the names that a plain array gets."""
    return list(array.dims) == [f"dim_{axis}" for axis in range(array.ndim)]


def companion(name: str, given: Any, cube: xr.DataArray) -> xr.DataArray:
    """`given` with the cube's dimensions in order, of length one where it is to be broadcast."""
    if isinstance(given, pd.DataFrame):
        given = given.to_numpy(float)
    array = xr.DataArray(given) if np.isscalar(given) else as_cube(given, name)
    if is_unnamed(array) and array.dims != cube.dims:
        array = xr.DataArray(array.data, dims=_dims_for(name, array.shape, cube))
    for dim, size in array.sizes.items():
        if dim not in cube.dims or size not in (1, cube.sizes[dim]):
            raise HsparafacError(
                f"{name} has the shape {dict(array.sizes)}, which does not broadcast to the "
                f"data's {dict(cube.sizes)}. Give it the data's dimensions, or some of them."
            )
        if size > 1 and not same_coordinates(array, cube, dim):
            raise HsparafacError(
                f"{name} and the data have different {dim!r} coordinates. Align them."
            )
    absent = [dim for dim in cube.dims if dim not in array.dims]
    return array.expand_dims(absent).transpose(*cube.dims)


def _dims_for(name: str, shape: tuple[int, ...], cube: xr.DataArray) -> Sequence[Any]:
    """Names for a plain array's axes: a spectrum, numpy's broadcasting, or a frame."""
    dims = list(cube.dims)
    choices = [dims[len(dims) - len(shape) :]]
    if len(shape) == 1 and "wavelength" in dims:
        choices.insert(0, ["wavelength"])
    if "time" in dims:
        choices.append([dim for dim in dims if dim != "time"])
    for choice in choices:
        fits = (length in (1, cube.sizes[dim]) for length, dim in zip(shape, choice, strict=True))
        if len(choice) == len(shape) and all(fits):
            return choice
    raise HsparafacError(
        f"{name} has the shape {shape}, which does not broadcast to the data's {cube.shape}. "
        "Give it the data's shape, or make it a DataArray with some of the data's dimensions."
    )


def inputs_of(given: Any) -> Sequence[str]:
    """The paths and URLs behind an array, or those that a path or pattern names."""
    if isinstance(given, str | os.PathLike):
        return [str(absolute(address)) for address in addresses(given)]
    return addresses_of(given)


def side_array(given: Any, data: Any) -> Any:
    """From text a number, a spectrum, or an array in any file that opens by itself. Frames are
    averaged. Anything else is returned as it is."""
    if not isinstance(given, str | os.PathLike):
        return given
    with suppress(ValueError):
        return float(text := os.fspath(given))
    if text.lower().endswith((".txt", ".csv", ".asc", ".tsv")):
        return read_spectrum(local_path(text), data.sizes.get("wavelength", data.shape[-1]))
    array = as_cube(text)
    single = [dim for dim in array.dims if dim in ("frame", "y") and array.sizes[dim] == 1]
    array = array.squeeze(single, drop=True)
    return array.mean("frame") if "frame" in array.dims and "frame" not in data.dims else array
