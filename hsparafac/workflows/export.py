"""`export`: a model's loadings in formats that other programs open."""

from __future__ import annotations

import csv
import io
import json
import re
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..errors import HsparafacError, require
from ..io.guard import kind_by_ending
from ..io.output import new_file
from ..model import Model, workings
from ..paths import PathLike


def export(model: Model, path: PathLike, *, mode: Any = None, overwrite: bool = False) -> None:
    """Write by the path's ending.

    .ome.tif: the maps, one channel for each component, with the pixel size.
    .csv: the loadings of `mode`, a column for each component; mode="shifts" for those.
    .nc: the whole model as netCDF, which `load` opens too.
    """
    if not isinstance(model, Model):
        raise HsparafacError(f"Only a model can be exported, not a {type(model).__name__}.")
    ending = Path(path).suffix.lower()
    if ending not in (".csv", ".tif", ".tiff", ".nc"):
        raise HsparafacError(
            f"Cannot tell the format of {path}. End it with .ome.tif, .csv or .nc."
        )
    if (ending == ".csv" and mode is None) or (ending == ".nc" and mode is not None):
        raise HsparafacError(
            "A CSV file holds one mode, and netCDF all. For CSV, choose mode= (--mode) from "
            f"{list(model.modes)}."
        )
    space = workings(model).space
    if mode == "shifts" and model.shifts is not None:
        array = model.shifts
    else:
        array = model.loadings[space.carrier if mode is None else space.index(mode)]
    with new_file(path, kind_by_ending(path), overwrite, space.origins) as partial:
        if ending == ".nc":
            _write_netcdf(model.to_dataset(), partial)
        else:
            (_write_csv if ending == ".csv" else _write_tiff)(array, partial)


def _write_netcdf(dataset: xr.Dataset, path: Path) -> None:
    """Built in memory, because HDF5 can crash the interpreter when a write to disk fails."""
    require("h5netcdf", "hdf5", "Writing netCDF")
    dataset, buffer = dataset.copy(), io.BytesIO()
    for variable in dataset.variables.values():
        pairs = variable.attrs.items()
        variable.attrs = {_netcdf_name(k): _netcdf_value(v) for k, v in pairs if v is not None}
    try:
        dataset.to_netcdf(buffer, engine="h5netcdf")  # type: ignore[call-overload]
    except (ValueError, TypeError, AttributeError, RuntimeError, OSError) as error:
        raise HsparafacError(
            f"A coordinate or one of its attributes cannot be written as netCDF ({error}). Change "
            "it, or save the model as zarr."
        ) from error
    path.write_bytes(buffer.getbuffer())


def _netcdf_name(name: str) -> str:
    reserved = name in ("CLASS", "NAME", "DIMENSION_LIST", "REFERENCE_LIST") or name[:1] in "_"
    return f"source_{name.lstrip('_')}" if reserved else name.replace("\0", " ")


def _netcdf_value(value: Any) -> Any:
    """netCDF has text, numbers and lists of numbers. Anything else is written as JSON text."""
    items = value if isinstance(value, list) else [value]
    numbers = (type(item) is float or (type(item) is int and abs(item) < 2**63) for item in items)
    if items and all(numbers):
        return value
    return value.replace("\0", " ") if isinstance(value, str) else json.dumps(value)


def _as_text(value: Any) -> Any:
    """Keep a spreadsheet from running a label as a formula."""
    formula = isinstance(value, str) and re.match(r"\s*[=+\-@]|[\t\r]", value)
    return f"'{value}" if formula and not re.fullmatch(r"[-+][0-9.]+", value) else value


def _write_csv(array: xr.DataArray, path: Path) -> None:
    dims, rank = array.dims[:-1], array.shape[-1]
    names = [
        f"{d} ({array[d].attrs['units']})" if "units" in array[d].attrs else str(d) for d in dims
    ]
    labels = [[_as_text(label) for label in array[dim].to_index()] for dim in dims]
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow([*map(_as_text, names), *(f"component {at}" for at in range(rank))])
        lines = array.values.reshape(-1, rank).tolist()
        for index, values in zip(np.ndindex(array.shape[:-1]), lines, strict=True):
            place = [own[at] for own, at in zip(labels, index, strict=True)]
            writer.writerow([*place, *("" if v != v else v for v in values)])


def _write_tiff(array: xr.DataArray, path: Path) -> None:
    spatial = sorted(map(str, array.dims[:-1]), key=lambda dim: {"y": 1, "x": 2}.get(dim, 0))
    if len(spatial) not in (2, 3):
        raise HsparafacError(
            f"A TIFF holds maps, but mode {array.name!r} is no image. Export it as CSV."
        )
    axes = "CZYX" if len(spatial) == 3 else "CYX"
    channels = [f"component {at}" for at in range(array.shape[-1])]
    metadata: dict[str, Any] = {"axes": axes, "Channel": {"Name": channels}}
    steps = {}
    for letter, dim in zip(axes[1:], spatial, strict=True):
        unit = array[dim].attrs.get("units")
        if unit in _MICROMETRES and array.sizes[dim] > 1:
            step = np.diff(array[dim].values.astype(float)).mean()
            steps[letter] = abs(float(step)) * _MICROMETRES[unit]
            metadata |= {f"PhysicalSize{letter}": steps[letter], f"PhysicalSize{letter}Unit": "µm"}
    # ImageJ without Bio-Formats takes the pixel size from the plain tags.
    scale = {}
    if steps.get("X") and steps.get("Y"):
        scale = {"resolution": (1e4 / steps["X"], 1e4 / steps["Y"]), "resolutionunit": "CENTIMETER"}
    values = array.transpose("component", *spatial).values.astype(np.float32)
    tifffile = require("tifffile", "tiff", "Writing TIFF")
    tifffile.imwrite(path, values, ome=True, photometric="minisblack", metadata=metadata, **scale)


_MICROMETRES = {"nm": 1e-3, "µm": 1.0, "um": 1.0, "mm": 1e3, "m": 1e6}
