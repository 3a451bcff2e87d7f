"""Selecting some levels of a cube, so that tasks still read it for themselves."""

from __future__ import annotations

import numpy as np
import xarray as xr

from ..streaming.sources import Reader, reader_to_dask, source_of
from .readers.views import Folded, Selected


def at_levels(cube: xr.DataArray, dim: str, levels: list[int]) -> xr.DataArray:
    """Select levels, given in rising order. A single one loses its dimension."""
    selected = cube.isel({dim: levels if len(levels) > 1 else levels[0]}, drop=True)
    if not isinstance(source := source_of(cube.data), Reader):
        return selected
    axis = cube.dims.index(dim)
    reader: Reader = Selected(source, axis, levels)
    if len(levels) == 1:
        parts = [[] if index == axis else [length] for index, length in enumerate(reader.shape)]
        reader = Folded(reader, parts)
    return selected.copy(data=reader_to_dask(reader, tuple(selected.chunks or ())))


def with_whole_period(cube: xr.DataArray) -> xr.DataArray:
    """Give a PTU image the whole bins of one period. On its own it ends at its latest photon."""
    axis = cube.coords.get("lifetime")
    if "PTU" not in cube.attrs.get("source_format", "") or axis is None or axis.size < 2:
        return cube
    bin_width = float(axis[1] - axis[0])
    bins = int(axis.attrs.get("period", 0) / bin_width + 1e-6)
    if not 0 < bins < 2 * axis.size or bins == axis.size:  # a far longer period is not recorded
        return cube
    if bins < axis.size:
        return at_levels(cube, "lifetime", list(range(bins)))
    padded = cube.pad(lifetime=(0, bins - axis.size), constant_values=0, keep_attrs=True)
    return padded.assign_coords(lifetime=("lifetime", bin_width * np.arange(bins), axis.attrs))
