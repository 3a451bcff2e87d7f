"""`export`: a model's loadings in formats that other programs open."""

from __future__ import annotations

import csv
import re
from itertools import product
from pathlib import Path
from typing import IO, Any

import numpy as np
import xarray as xr

from ..errors import HsparafacError, require
from ..io.guard import kind_by_ending
from ..io.large_variables import in_boxes
from ..io.netcdf_output import write_netcdf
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
            write_netcdf(model.to_dataset(), partial)
        else:
            (_write_csv if ending == ".csv" else _write_tiff)(array, partial)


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
        runs = (run.reshape(-1, rank) for _, run in in_boxes(array.data))
        lines = (line.tolist() for run in runs for line in run)
        for place, values in zip(product(*labels), lines, strict=True):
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
    order = [array.dims.index(dim) for dim in ("component", *spatial)]
    form: dict[str, Any] = {
        "shape": [array.shape[axis] for axis in order],
        "dtype": "<f4",
        "byteorder": "<",
    }
    form |= {"ome": True, "photometric": "minisblack", "metadata": metadata, **scale}
    tifffile = require("tifffile", "tiff", "Writing TIFF")
    offset, _ = tifffile.imwrite(path, returnoffset=True, **form)
    with path.open("r+b") as file:
        for box, values in in_boxes(array.data):
            corner = [box[axis].start for axis in order]
            _put(file, offset, form["shape"], corner, values.transpose(order).astype("<f4"))


def _put(file: IO[bytes], offset: int, shape: Any, corner: list[int], values: Any) -> None:
    """Write a box of an array that lies in a file, in as few stretches as it allows."""
    cut = max((at for at in range(values.ndim) if values.shape[at] != shape[at]), default=0)
    for index in np.ndindex(values.shape[:cut]):
        first = np.add(corner, [*index, *[0] * (values.ndim - cut)])
        file.seek(offset + values.itemsize * int(np.ravel_multi_index(tuple(first), shape)))
        file.write(values[index].tobytes())


_MICROMETRES = {"nm": 1e-3, "µm": 1.0, "um": 1.0, "mm": 1e3, "m": 1e6}
