"""Selecting some levels of a cube, so that tasks still read it for themselves."""

from __future__ import annotations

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
