"""What every format's reader takes and returns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ...errors import HsparafacError
from ...streaming.sources import Reader

Coordinate = tuple[Any, Any, dict[str, Any]]

_UNITS = {
    "nanometer": "nm", "nanometers": "nm", "nanometres": "nm", "micrometer": "µm", "micron": "µm",
    "micrometers": "µm", "microns": "µm", "um": "µm", "\\u00b5m": "µm", "μm": "µm", "sec": "s",
    "second": "s", "seconds": "s", "nm": "nm",
}  # fmt: skip


@dataclass(frozen=True)
class Options:
    """What a file does not say itself. See `open_cube`."""

    dims: Mapping[str, int | None] | None = None
    dtype: Any = None
    variable: str | int | None = None
    region: int | None = None
    header_bytes: int = 0
    frame_padding: int = 0
    partial: bool = False


@dataclass(eq=False)
class Opened:
    """An array in a file, with its labels."""

    reader: Reader
    dims: list[str]
    coords: dict[str, Coordinate] = field(default_factory=dict)
    attrs: dict[str, Any] = field(default_factory=dict)

    def set_axis(self, dim: str, values: Any, unit: str | None = None) -> None:
        """Label a dimension. Labels of frames that a truncated file lacks are dropped."""
        length = self.reader.shape[self.dims.index(dim)]
        if len(values) >= length:
            attrs = {"units": _UNITS.get(unit.lower(), unit)} if unit else {}
            self.coords[dim] = (dim, np.asarray(values)[:length], attrs)

    def set_spacing(
        self, dim: str, step: float | None, unit: str | None, origin: float = 0.0
    ) -> None:
        """Label a dimension, if the array has it, with evenly spaced values."""
        if dim in self.dims and step:
            self.set_axis(
                dim, origin + step * np.arange(self.reader.shape[self.dims.index(dim)]), unit
            )

    def set_timestamps(self, seconds: Any) -> None:
        """Each frame's time, if the camera recorded it."""
        values = np.asarray(seconds, float)[: self.reader.shape[0]]
        if len(values) == self.reader.shape[0] and values.any():
            self.coords["timestamp"] = (self.dims[0], values, {"units": "s"})


def unnamed(count: int) -> list[str]:
    """Names for axes that have none."""
    return [f"dim_{axis}" for axis in range(count)]


def unique_names(names: Sequence[str]) -> list[str]:
    """The names, with a default for those that are empty or repeated."""
    return [
        name if name and name not in names[:at] else f"dim_{at}" for at, name in enumerate(names)
    ]


def camera_frames(reader: Reader, wavelengths: Any, attrs: Mapping[str, Any]) -> Opened:
    """A run of frames, which are spectra if there is a calibration and images if not."""
    dims = ["frame", "y", "x" if wavelengths is None else "wavelength"]
    opened = Opened(reader, dims, attrs={key: value for key, value in attrs.items() if value})
    if wavelengths is not None:
        opened.set_axis("wavelength", wavelengths, "nm")
    return opened


def choose_variable(
    path: Path | str, shapes: Mapping[str, Sequence[int]], variable: str | int | None
) -> str:
    """The array that was asked for, or the only one that could be meant."""
    listing = ", ".join(f"{name} {tuple(shape)}" for name, shape in shapes.items())
    if variable is not None:
        if (name := str(variable).strip("/")) not in shapes:
            raise HsparafacError(
                f"{path} has no array {variable!r}. It holds: {listing or 'none'}."
            )
        return name
    candidates = [name for name, shape in shapes.items() if sum(n > 1 for n in shape) > 1] or list(
        shapes
    )
    if not candidates:
        raise HsparafacError(f"{path} holds no array of numbers.")
    if len(candidates) > 1:
        raise HsparafacError(
            f"{path} holds several arrays: {listing}. Choose one with variable= (--variable)."
        )
    return candidates[0]


def from_xarray(array: xr.DataArray, reader: Reader) -> Opened:
    """A reader with the labels of an array that xarray has opened."""
    coords = {
        str(name): (coord.dims, coord.values, dict(coord.attrs))
        for name, coord in array.coords.items()
    }
    return Opened(reader, [str(dim) for dim in array.dims], coords, dict(array.attrs))
