"""HDF5 and what is built on it: netCDF and HyperSpy's .hspy."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ...errors import require
from ...streaming.sources import Reader
from ..strided import Strided, file_stamp
from ..views import Indexed
from .base import Opened, Options, choose_variable, from_xarray, unique_names

MAGIC = b"\x89HDF\r\n\x1a\n"

_HYPERSPY_NAMES = {"width": "x", "height": "y"}


def open_file(path: Path) -> Any:
    return require("h5py", "hdf5", "Reading HDF5").File(path, "r", locking=False)


def _dataset(path: Path, name: str) -> Any:
    return open_file(path)[name]


def reader_of(path: Path, dataset: Any) -> Reader:
    """Contiguous data is read in place, which needs no lock; chunked data goes through h5py."""
    offset = dataset.id.get_offset()
    if (
        offset is not None
        and dataset.chunks is None
        and dataset.id.get_type().equal(
            require("h5py", "hdf5", "HDF5").h5t.py_create(dataset.dtype)
        )
    ):
        return Strided(path, dataset.dtype, dataset.shape, offset)
    opener = partial(_dataset, path, dataset.name)
    return Indexed(
        opener, dataset.shape, dataset.dtype, dataset.chunks, file_stamp(path) + dataset.name
    )


def numeric_datasets(file: Any) -> dict[str, Any]:
    """Every array of real numbers in the file, by path."""
    found: dict[str, Any] = {}

    def visit(name: str, item: Any) -> None:
        if getattr(item, "shape", None) and item.dtype.kind in "biuf":
            found[name] = item

    file.visititems(visit)
    return found


def _text(value: Any) -> str:
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)


def read(path: Path, options: Options) -> Opened:
    with open_file(path) as file:
        found = {name: item for name, item in numeric_datasets(file).items() if not item.is_scale}
        signals = {
            name: item
            for name, item in found.items()
            if name.startswith("Experiments/") and name.endswith("/data") and name.count("/") == 2
        }
        variable = (
            f"Experiments/{options.variable}/data"
            if f"Experiments/{options.variable}/data" in signals
            else options.variable
        )
        offered = signals if signals and variable is None else found
        name = choose_variable(path, {name: item.shape for name, item in offered.items()}, variable)
        dataset = found[name]
        opened = Opened(reader_of(path, dataset), [])
        (_label_hyperspy if name in signals else _label_scales)(opened, dataset)
        simple = (str, bytes, int, float, np.integer, np.floating)
        for key, value in dataset.attrs.items():
            if isinstance(value, simple) and not key.startswith("_"):
                opened.attrs[key] = _text(value) if isinstance(value, bytes) else value
    return opened


def _label_scales(opened: Opened, dataset: Any) -> None:
    scales = [axis[0] if len(axis) else None for axis in dataset.dims]
    names = [
        axis.label or ("" if s is None else s.name.rsplit("/")[-1])
        for axis, s in zip(dataset.dims, scales, strict=True)
    ]
    opened.dims = unique_names(names)
    for dim, scale in zip(opened.dims, scales, strict=True):
        placeholder = scale is None or "not a netCDF variable" in _text(scale.attrs.get("NAME", ""))
        if scale is not None and not placeholder and scale.dtype.kind in "iuf":
            opened.set_axis(dim, scale[()], _text(scale.attrs.get("units", "")))


def _label_hyperspy(opened: Opened, dataset: Any) -> None:
    groups = [dataset.parent[f"axis-{axis}"] for axis in range(dataset.ndim)]

    def field(group: Any, key: str) -> str:
        value = _text(group.attrs.get(key, ""))
        return "" if value in ("_None_", "<undefined>") else value

    names = [field(group, "name").lower().replace("/", "_") for group in groups]
    opened.dims = unique_names([_HYPERSPY_NAMES.get(name, name) for name in names])
    for dim, group in zip(opened.dims, groups, strict=True):
        if "axis" in group or "axis" in group.attrs:
            opened.set_axis(
                dim,
                group["axis"][()] if "axis" in group else group.attrs["axis"],
                field(group, "units"),
            )
        elif "expression" not in group.attrs:
            opened.set_spacing(
                dim, group.attrs.get("scale"), field(group, "units"), group.attrs.get("offset", 0.0)
            )


def _open_netcdf(path: Path) -> xr.Dataset:
    with path.open("rb") as file:
        classic = file.read(3) == b"CDF"
    if not classic:
        require("h5netcdf", "hdf5", "Reading netCDF")
    return xr.open_dataset(
        path, engine="scipy" if classic else "h5netcdf", cache=False, decode_timedelta=False
    )


def _netcdf_variable(path: Path, name: str) -> Any:
    return _open_netcdf(path)[name].variable


def read_netcdf(path: Path, options: Options) -> Opened:
    with _open_netcdf(path) as dataset:
        shapes = {
            str(name): v.shape
            for name, v in dataset.data_vars.items()
            if v.dtype.kind in "biuf" and v.ndim
        }
        if not shapes or "/" in str(options.variable or "").strip("/"):  # in a group
            return read(path, options)
        name = choose_variable(path, shapes, options.variable)
        array = dataset[name]
        chunk = array.encoding.get("chunksizes")
        return from_xarray(
            array,
            Indexed(
                partial(_netcdf_variable, path, name),
                array.shape,
                array.dtype,
                chunk,
                file_stamp(path) + name,
            ),
        )
