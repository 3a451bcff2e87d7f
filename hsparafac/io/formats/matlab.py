"""MATLAB 5 and 7.3, with PLS_Toolbox DataSet objects. Shapes are as MATLAB shows them."""

from __future__ import annotations

import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from ..strided import file_stamp
from ..views import Indexed, reversed_axes
from . import hdf5
from .base import Opened, Options, choose_variable, unique_names, unnamed

_NUMERIC = re.compile(r"double|single|logical|u?int[0-9]+")
_FIELDS = ("title", "axisscale", "label", "includ", "include")


def read(path: Path, options: Options) -> Opened:
    with path.open("rb") as file:
        file.seek(512)
        new = file.read(8) == hdf5.MAGIC
    return _version_73(path, options) if new else _version_5(path, options)


def _load(path: Path, name: str) -> Any:
    return scipy.io.loadmat(path, variable_names=[name])[name]


def _values(item: Any) -> Any:
    """An array itself, or the data of a DataSet; otherwise None."""
    if item.dtype.names:
        item = (
            item.flat[0]["data"]
            if item.size == 1 and {"data", "axisscale"} <= set(item.dtype.names)
            else None
        )
    return item if item is not None and item.dtype.kind in "biuf" else None


def _load_values(path: Path, name: str) -> Any:
    return _values(_load(path, name))


def _version_5(path: Path, options: Options) -> Opened:
    """This format compresses a variable as a whole, so the chosen one is loaded."""
    shapes = {}
    for name, shape, kind in scipy.io.whosmat(path):
        if _NUMERIC.fullmatch(kind):
            shapes[name] = shape
        elif kind in ("object", "struct") and (values := _load_values(path, name)) is not None:
            shapes[name] = values.shape
    name = choose_variable(path, shapes, options.variable)
    item = _load(path, name)
    if (values := _values(item)) is None:
        raise ValueError(f"{name} holds complex numbers")
    reader = Indexed(
        partial(_load_values, path, name),
        values.shape,
        values.dtype,
        None,
        file_stamp(path) + name,
        values,
    )
    opened = Opened(reader, unnamed(values.ndim))
    if item.dtype.names:
        _label(opened, {key: item.flat[0][key] for key in _FIELDS if key in item.dtype.names})
    return opened


def _version_73(path: Path, options: Options) -> Opened:
    with hdf5.open_file(path) as file:
        found = {}
        for name, item in hdf5.numeric_datasets(file).items():
            kind = np.bytes_(item.attrs.get("MATLAB_class", b"double")).decode()
            owner = name.rpartition("/")[0]
            if (
                name.startswith("#")
                or not _NUMERIC.fullmatch(kind)
                or item.attrs.get("MATLAB_empty")
            ):
                continue
            if "axisscale" not in item.parent or not owner:
                found[name] = item
            elif name.endswith("/data"):
                found[owner] = item
        name = choose_variable(
            path, {name: item.shape[::-1] for name, item in found.items()}, options.variable
        )
        opened = Opened(reversed_axes(hdf5.reader_of(path, found[name])), unnamed(found[name].ndim))
        if hasattr(file[name], "keys"):
            _label(
                opened,
                {key: _from_hdf5(file, file[name][key]) for key in _FIELDS if key in file[name]},
            )
    return opened


def _from_hdf5(file: Any, item: Any) -> Any:
    """A cell, text or array in the form that scipy gives for version 5."""
    if item.attrs.get("MATLAB_empty"):
        return np.empty(0)
    values = item[()].T
    if values.dtype.kind == "O":
        cells = np.empty(values.shape, object)
        for index in np.ndindex(values.shape):
            cells[index] = _from_hdf5(file, file[values[index]])
        return cells
    if np.bytes_(item.attrs.get("MATLAB_class", b"")) == b"char":
        return np.array(["".join(map(chr, line)) for line in values])
    return values


def _label(opened: Opened, fields: dict[str, Any]) -> None:
    """A DataSet's cells have a line for each mode: the first set's values, then their name."""

    def cell(key: str, mode: int, column: int = 0) -> Any:
        cells = fields.get(key, np.empty((0, 0)))
        if cells.dtype.kind != "O" or mode >= len(cells) or column >= cells.shape[1]:
            return np.empty(0)
        return np.ravel(cells[(mode, column, *[0] * (cells.ndim - 2))])

    def text(key: str, mode: int, column: int = 0) -> str:
        return "".join(map(str, cell(key, mode, column))).strip()

    modes = range(opened.reader.ndim)
    opened.dims = unique_names([re.sub(r"\W+", "_", text("title", mode).lower()) for mode in modes])
    for mode, dim, length in zip(modes, opened.dims, opened.reader.shape, strict=True):
        scale, labels, name = (
            cell("axisscale", mode),
            cell("label", mode),
            text("axisscale", mode, 1),
        )
        if len(scale) == length:
            opened.set_axis(
                dim, scale.astype(float), name.rpartition("/")[2] if "/" in name else None
            )
        if len(labels) == length:
            opened.coords[f"{dim}_label" if dim in opened.coords else dim] = (
                dim,
                np.char.strip(labels.astype(str)),
                {},
            )
        included = cell("includ" if "includ" in fields else "include", mode)
        if 0 < len(included) < length:
            opened.coords[f"{dim}_included"] = (
                dim,
                np.isin(np.arange(1, length + 1), included),
                {},
            )
