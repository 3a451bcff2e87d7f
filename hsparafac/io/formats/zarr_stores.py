"""Zarr 2 and 3: bare arrays, xarray's groups, OME-Zarr, and the stores that `convert` writes."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr
import zarr

from ...errors import HsparafacError, MissingFileError
from ...streaming.sources import Reader
from .. import stored
from ..chunks import MARK, ZarrReader
from ..views import Indexed
from .base import Opened, Options, choose_variable, from_xarray, unique_names

_OME_AXES = {"t": "time", "c": "channel"}
_PACKING = {"scale_factor", "add_offset", "missing_value"}


def is_store(folder: Path) -> bool:
    return any((folder / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))


def from_array(array: zarr.Array[Any]) -> Opened:
    """An array with the dimension names that it has itself."""
    attrs: dict[str, Any] = dict(array.attrs)
    names = attrs.pop("_ARRAY_DIMENSIONS", None) or getattr(array.metadata, "dimension_names", None)
    for key in (MARK, "_FillValue", "coordinates"):
        attrs.pop(key, None)
    return Opened(
        ZarrReader(array),
        unique_names([name or "" for name in names or [""] * array.ndim]),
        {},
        attrs,
    )


def read(path: Path | str, options: Options) -> Opened:
    try:
        root = zarr.open(str(path), mode="r")
    except FileNotFoundError as error:
        raise MissingFileError(
            f"There is no zarr store at {path}. Check the address; an unfinished conversion "
            "leaves none."
        ) from error
    if isinstance(root, zarr.Array):
        return from_array(root)
    stored.check_version(root.attrs, path)
    if (kind := root.attrs.get(stored.KIND, "cube")) != "cube" and options.variable is None:
        raise HsparafacError(
            f"{path} is a saved {kind}, not a cube. Open it with `hsparafac.load`."
        )
    ome: Any = root.attrs.get("ome", root.attrs)
    if "multiscales" in ome:
        return _ome(root, ome["multiscales"][0], path, options)
    arrays = {
        name: item for name, item in root.members(max_depth=None) if isinstance(item, zarr.Array)
    }
    nodes: list[Any] = [root, *arrays.values()]
    labels = {label for item in nodes for label in str(item.attrs.get("coordinates", "")).split()}
    shapes = {
        name: a.shape
        for name, a in arrays.items()
        if a.dtype.kind in "biuf" and a.ndim and name not in labels
    }
    name = choose_variable(
        path,
        shapes,
        "cube" if stored.KIND in root.attrs and options.variable is None else options.variable,
    )
    opened = from_array(arrays[name])
    if not _has_names(arrays[name]):
        return opened
    array = _with_xarray(str(path), name)
    reader: Reader = opened.reader
    # Zarr 2 gives integer arrays a fill value of 0 by default, which must not turn counts into NaN.
    marked = "_FillValue" in arrays[name].attrs and array.encoding.get(
        "_FillValue"
    ) == array.encoding.get("_FillValue")
    if _PACKING & set(arrays[name].attrs) or marked:
        reader = Indexed(
            partial(_decoded, str(path), name),
            array.shape,
            array.dtype,
            arrays[name].chunks,
            reader.stamp(),
        )
    opened = from_xarray(array, reader)
    opened.attrs.pop(MARK, None)
    return opened


def _has_names(array: zarr.Array[Any]) -> bool:
    return "_ARRAY_DIMENSIONS" in array.attrs or bool(
        getattr(array.metadata, "dimension_names", None)
    )


def _with_xarray(path: str, name: str) -> xr.DataArray:
    group, _, last = name.rpartition("/")
    return xr.open_zarr(
        path, group=group or None, chunks=None, consolidated=False, decode_timedelta=False
    )[last]


def _decoded(path: str, name: str) -> Any:
    return _with_xarray(path, name).variable


def _ome(root: zarr.Group, image: dict[str, Any], path: Path | str, options: Options) -> Opened:
    """The full resolution, or the level that `variable` names."""
    levels = {level["path"]: level for level in image["datasets"]}
    arrays: dict[str, Any] = {name: root[name] for name in levels}
    wanted = next(iter(levels)) if options.variable is None else options.variable
    name = choose_variable(path, {name: array.shape for name, array in arrays.items()}, wanted)
    axes: list[Any] = [
        axis if isinstance(axis, dict) else {"name": axis} for axis in image.get("axes", "tczyx")
    ]
    opened = Opened(
        ZarrReader(arrays[name]), unique_names([_OME_AXES.get(a["name"], a["name"]) for a in axes])
    )
    steps = [
        *levels[name].get("coordinateTransformations", ()),
        *image.get("coordinateTransformations", ()),
    ]
    for at, (dim, axis) in enumerate(zip(opened.dims, axes, strict=True)):
        spacing, origin = 1.0, 0.0
        for step in steps:
            scale = step["scale"][at] if "scale" in step else 1.0
            spacing, origin = (
                spacing * scale,
                origin * scale + (step["translation"][at] if "translation" in step else 0.0),
            )
        if dim != "channel" and steps:
            opened.set_spacing(dim, spacing, axis.get("unit"), origin)
    return opened
