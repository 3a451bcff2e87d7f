"""Registered cubes: how one is labelled, and what a fit or a model needs to know of that."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from ..errors import CodedWarning, HsparafacError
from ..io.moved import Marks, Moved
from ..kernels.registration import common_region
from ..pretreatment import Pretreatment
from ..streaming.layout import BLOCK_BYTES, merge_chunks
from ..streaming.sources import lazy, source_of
from .space import Space

AXES = ("z", "y", "x")
# The attributes of an interpolated cube: that it is, and which marks were kept apart.
_MIXED, _KEPT = "interpolated", "interpolated_{}"


def recorded_shifts(coords: Mapping[Any, Any]) -> dict[str, xr.Variable]:
    """Those that a cube or a model has, by the dimension that they are along."""
    found = {dim: coords.get(f"shift_{dim}") for dim in AXES}
    each = ((dim, getattr(own, "variable", own)) for dim, own in found.items() if own is not None)
    return {dim: own for dim, own in each if own.ndim == 1 and own.dtype.kind in "if"}


def in_words(shifts: Mapping[str, xr.Variable]) -> str:
    """The range of each."""
    spans = [f"{np.ptp(own.values):.1f} pixels in {dim}" for dim, own in shifts.items()]
    return ", ".join(spans) if any(own.values.any() for own in shifts.values()) else "none"


def moved(cube: xr.DataArray, along: str, shifts: Mapping[str, Any], marks: Marks) -> xr.DataArray:
    """The cube with its steps moved back, and the shifts as coordinates."""
    table, dims = np.column_stack(list(shifts.values())).astype(float), list(shifts)
    before, found = recorded_shifts(cube.coords), cube
    if table.any():
        region = common_region(table, [cube.sizes[dim] for dim in dims])
        if any(span.stop == span.start for span in region):
            raise HsparafacError(
                "The sample has moved so far that no pixel was seen at every step. Register fewer "
                "steps at a time."
            )
        axes = [cube.dims.index(dim) for dim in dims]
        reader = Moved(source_of(cube.data), cube.dims.index(along), axes, table, marks)
        places = {dim: cube[dim].variable for dim in dims}
        blank = cube.copy(data=np.broadcast_to(np.uint8(0), cube.shape), deep=False)
        frame = blank.assign_coords(places).isel(dict(zip(dims, region, strict=True)))
        found = _holding(frame, reader)
        found.encoding = {key: own for key, own in cube.encoding.items() if key == "source"}
    attrs = {"units": "pixels", "long_name": "the sample's shift since the first step"}
    totals = {
        dim: own + np.asarray(before.get(dim, 0.0)) for dim, own in zip(dims, table.T, strict=True)
    }
    return found.assign_coords({f"shift_{dim}": (along, own, attrs) for dim, own in totals.items()})


def _holding(frame: xr.DataArray, reader: Moved) -> xr.DataArray:
    # Dask reads each chunk by itself, so they are large beside what they share.
    size = max(BLOCK_BYTES, min(2 * reader.held_bytes, 16 * BLOCK_BYTES))
    axes = reader.image if reader.grid is None else range(reader.ndim)
    chunks = merge_chunks(reader.shape, reader.grid, axes, reader.dtype.itemsize, size)
    found = frame.copy(data=lazy(reader, chunks), deep=False)
    if not reader.mixes:
        return found
    marks = {_KEPT.format(k): v for k, v in reader.marks._asdict().items() if v is not None}
    return found.assign_attrs({_MIXED: "linear", **marks})


def keeping_marks(cube: xr.DataArray, pre: Pretreatment) -> tuple[xr.DataArray, list[CodedWarning]]:
    """The cube without saturated or missing values mixed into their neighbours, or a warning."""
    given = {name: own for name in Marks._fields if (own := getattr(pre, name)) is not None}
    mixed = [name for name, own in given.items() if cube.attrs.get(_KEPT.format(name)) != own]
    if not (mixed and _MIXED in cube.attrs):
        return cube, []
    reader = source_of(cube.data) if isinstance(cube.data, da.Array) else None
    if isinstance(reader, Moved) and reader.mixes:
        return _holding(cube, reader.marking(reader.marks._replace(**given))), []
    options = ", ".join(f"{name}={given[name]:g}" for name in mixed)
    text = (
        f"This cube was interpolated by `register`, so the values that {options} marks are mixed "
        f"into their neighbours. Register the original with {options}, or by whole pixels."
    )
    return cube, [CodedWarning("mixed_marks", text)]


def registered_like(space: Space, cube: xr.DataArray) -> xr.DataArray:
    """The cube moved by a model's shifts, if it is one that they were found for."""
    shifts = recorded_shifts(space.coords)
    if not shifts or recorded_shifts(cube.coords) or set(cube.dims) != set(space.sizes):
        return cube
    (along,), table = next(iter(shifts.values())).dims, np.column_stack(list(shifts.values()))
    region = common_region(table, [cube.sizes[dim] for dim in shifts])
    cropped = {dim: span.stop - span.start for dim, span in zip(shifts, region, strict=True)}
    if any(cropped.get(dim, cube.sizes[dim]) != size for dim, size in space.sizes.items()):
        return cube
    return moved(cube, str(along), shifts, usual_marks(cube))


def usual_marks(cube: xr.DataArray) -> Marks:
    """The largest value of a short integer type is taken as saturated."""
    narrow = cube.dtype.kind in "iu" and cube.dtype.itemsize <= 2
    return Marks(float(np.iinfo(cube.dtype).max) if narrow else None)
