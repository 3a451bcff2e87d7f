"""FITS images. astropy reads the headers; plain data is read in place and scaled block by block."""

from __future__ import annotations

import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import HsparafacError, require, warn
from ...kernels.algebra import Array
from ...streaming.sources import Reader
from ..strided import Strided, file_stamp
from ..views import Converted, Indexed
from .base import Opened, Options, unique_names

_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_AXES = {"WAVE": "wavelength", "AWAV": "wavelength", "TIME": "time"}
_KEPT = {
    "EXPTIME": "exposure",
    "EXPOSURE": "exposure",
    "GAIN": "em_gain",
    "BUNIT": "units",
    "HEAD": "detector",
    "DETECTOR": "detector",
}


def read(path: Path, options: Options) -> Opened:
    fits = require("astropy.io.fits", "fits", "Reading FITS")
    with warnings.catch_warnings(action="ignore"), fits.open(path) as units:
        images = {
            at: unit for at, unit in enumerate(units) if unit.is_image and unit.header.get("NAXIS")
        }
        number = _choose(
            path, images, options.region if options.variable is None else options.variable
        )
        unit = images[number]
        header, reader = unit.header.copy(), Reader()
        with path.open("rb") as file:
            in_place = file.read(6) == b"SIMPLE" and not isinstance(unit, fits.CompImageHDU)
        if in_place:
            start = unit.fileinfo()["datLoc"]
            reader = _scaled(
                Strided(path, _TYPES[header["BITPIX"]], unit.shape, start, partial=options.partial),
                header,
            )
        else:
            dtype = unit.section[(slice(0, 1),) * len(unit.shape)].dtype
            chunk = getattr(unit, "tile_shape", unit.shape)
            reader = Indexed(
                partial(_section, path, number),
                unit.shape,
                dtype,
                chunk,
                f"{file_stamp(path)}{number}",
            )
    count = reader.ndim
    default = [*["frame"] * (count - 2), "y", "x"][-count:]
    kinds = [str(header.get(f"CTYPE{count - axis}", "")).upper()[:4] for axis in range(count)]
    opened = Opened(
        reader, unique_names([_AXES.get(k, name) for k, name in zip(kinds, default, strict=True)])
    )
    for axis, dim in zip(range(count, 0, -1), opened.dims, strict=True):
        step = header.get(f"CDELT{axis}", header.get(f"CD{axis}_{axis}"))
        if step and "-" not in str(header.get(f"CTYPE{axis}", "")):  # only linear axes
            origin = header.get(f"CRVAL{axis}", 0.0) + step * (1 - header.get(f"CRPIX{axis}", 0.0))
            opened.set_spacing(dim, step, header.get(f"CUNIT{axis}"), origin)
    opened.attrs = {
        name: header[key]
        for key, name in _KEPT.items()
        if isinstance(header.get(key), str | int | float)
    }
    return opened


def _choose(path: Path, images: dict[int, Any], wanted: str | int | None) -> int:
    listing = ", ".join(f"{at} ({unit.name}, {unit.shape})" for at, unit in images.items())
    found = [
        at
        for at, unit in images.items()
        if wanted is None or str(wanted).upper() in (str(at), unit.name)
    ]
    if not found:
        raise HsparafacError(
            f"{path} has no image{'' if wanted is None else f' {wanted!r}'}. Its images are: "
            f"{listing or 'none'}."
        )
    if len(found) > 1:
        warn(
            f"{path.name} has several images: {listing}. Number {found[0]} is read; choose "
            "with variable= (--variable)."
        )
    return found[0]


def _section(path: Path, number: int) -> Any:
    return require("astropy.io.fits", "fits", "Reading FITS").open(path)[number].section


def _scaled(reader: Reader, header: Any) -> Reader:
    zero, scale, blank, dtype = (
        header.get("BZERO", 0),
        header.get("BSCALE", 1),
        header.get("BLANK"),
        reader.dtype,
    )
    if scale == 1 and zero == 0 and (blank is None or dtype.kind == "f"):
        return reader
    half = 2 ** (8 * dtype.itemsize - 1)
    if scale == 1 and blank is None and (dtype.kind, zero) in (("i", half), ("u", -half)):
        return Converted(
            reader, _flip_sign, f"{'u' if dtype.kind == 'i' else 'i'}{dtype.itemsize}", "sign"
        )
    function = partial(_linear, scale, zero, blank)
    return Converted(
        reader, function, np.result_type(dtype, np.float32), repr([scale, zero, blank])
    )


def _flip_sign(values: Array) -> Array:
    """FITS stores unsigned integers as signed ones, moved by half their range."""
    return values.view(f"u{values.itemsize}") ^ (1 << 8 * values.itemsize - 1)


def _linear(scale: float, zero: float, blank: int | None, values: Array) -> Array:
    return np.where(values == blank, np.nan, values * np.float64(scale) + zero)
