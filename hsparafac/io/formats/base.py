"""What every format's reader takes and returns."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import HsparafacError, SeveralArraysError, warn
from ...streaming.sources import Reader
from ..channels import TRANSMITTED, is_spectrum, is_transmitted_name
from ..readers.decoding import PACKING_ATTRIBUTES, Coordinate, decoded_coordinate
from ..text import as_text

_UNITS = {
    "nanometer": "nm", "nanometers": "nm", "nanometres": "nm", "micrometer": "µm", "micron": "µm",
    "micrometers": "µm", "microns": "µm", "um": "µm", "\\u00b5m": "µm", "μm": "µm", "sec": "s",
    "second": "s", "seconds": "s", "nm": "nm",
}  # fmt: skip
_EXPORT = (
    "Export it as OME-TIFF with the instrument's software or Bio-Formats, or read it with a "
    "library for that format and pass the array."
)
_BOOKKEEPING = ("CLASS", "NAME", "DIMENSION_LIST", "DIMENSION_LABELS", "REFERENCE_LIST")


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
            self.coords[dim] = (dim, np.asarray(values)[:length], _in_unit(unit))

    def add_coordinate(self, name: str, coordinate: Coordinate) -> None:
        """Keep a coordinate if it lies along this array's dimensions and has their lengths."""
        sizes, (dims, values, _) = dict(zip(self.dims, self.reader.shape, strict=True)), coordinate
        if not set(dims) <= set(sizes) or (name in sizes and list(dims) != [name]):
            return
        if np.shape(values) == (expected_shape := tuple(sizes[dim] for dim in dims)):
            self.coords[name] = coordinate
        else:
            warn(
                f"The coordinate {name} has the shape {np.shape(values)} where the data has "
                f"{expected_shape}, so it is left out."
            )

    def add_scale(self, dim: str, values: Any, attrs: Any, edges: bool = False) -> None:
        """Label a dimension from an HDF5 dataset, which may hold the `edges` of its bins."""
        dims, values, attrs = decoded_coordinate(dim, [dim], values, simple_attributes(attrs))
        values = values[:-1] + np.diff(values) / 2 if edges else values
        values = np.char.decode(values, "utf-8", "replace") if values.dtype.kind == "S" else values
        self.add_coordinate(dim, (dims, values, _in_unit(str(attrs.get("units", "")))))

    def set_wavelengths(self, values: Any, unit: str) -> None:
        """Turn the channels into wavelengths, if there is one for each."""
        sizes = dict(zip(self.dims, self.reader.shape, strict=True))
        if "wavelength" not in sizes and len(values) >= sizes.get("channel", math.inf):
            self.dims[self.dims.index("channel")] = "wavelength"
            self.set_axis("wavelength", values, unit)

    def set_channels(
        self,
        names: Sequence[str],
        centres: Sequence[float | None],
        transmitted: Sequence[bool] = (),
    ) -> None:
        """Label the channels, as wavelengths if they are three or more close bands in order.

        Other channels get their names, and their `centres` in nm as `emission_wavelength`.
        """
        if "channel" not in self.dims and len(centres) == 1:
            self.with_attributes(emission_wavelength=centres[0])
        if not self.has_channels(len(names)):
            return
        nm = np.array([centre or np.nan for centre in centres], float)
        if not self.mark_transmitted(names, centres, transmitted) and is_spectrum(nm):
            self.set_wavelengths(nm, "nm")
            return
        if all(names) and len(set(names)) == len(names):
            self.set_axis("channel", names)
        if np.isfinite(nm).any():
            self.coords.setdefault("emission_wavelength", ("channel", nm, _in_unit("nm")))

    def has_channels(self, count: int) -> bool:
        return "channel" in self.dims and self.reader.shape[self.dims.index("channel")] == count

    def mark_transmitted(
        self, names: Sequence[str], centres: Sequence[float | None] = (), known: Sequence[bool] = ()
    ) -> bool:
        """Label the channels of transmitted light, and the others' wavelengths.

        They are those that are `known` or named so, and one without a band beside a spectrum.
        Returns False if there are none, or nothing else.
        """
        if not self.has_channels(len(names)):
            return False
        marked = np.array([is_transmitted_name(name) for name in names])
        marked[: len(known)] |= np.array(known, bool)
        nm = np.array([centre or np.nan for centre in centres or [None] * len(names)], float)
        if (no_band := np.isnan(nm)).sum() == 1 and is_spectrum(nm[~no_band]):
            marked |= no_band
        if marked.all() or not marked.any():
            return False
        self.coords[TRANSMITTED] = ("channel", marked, {})
        if np.isfinite(nm[~marked]).any():
            centres_nm = np.where(marked, np.nan, nm)
            self.coords["emission_wavelength"] = ("channel", centres_nm, _in_unit("nm"))
        return True

    def set_times(self, seconds: Any) -> None:
        """Label the time in seconds from the first step, if each step has one and they rise."""
        values = np.asarray(seconds, float)
        if "time" in self.dims and len(values) and (np.diff(values) > 0).all():
            self.set_axis("time", values - values[0], "s")

    def with_attributes(self, **attrs: Any) -> Opened:
        """Record those of the attributes that the file has."""
        self.attrs |= {name: value for name, value in attrs.items() if value}
        return self

    def with_files(self, *files: Path) -> Opened:
        """Record further files that were read, such as a header."""
        self.reader.files = (*self.reader.files, *files)
        return self

    def set_spacing(
        self, dim: str, step: float | None, unit: str | None, origin: float = 0.0
    ) -> None:
        """Label a dimension, if the array has it, with evenly spaced values."""
        if dim in self.dims and step:
            length = self.reader.shape[self.dims.index(dim)]
            self.set_axis(dim, origin + step * np.arange(length), unit)

    def set_time_bins(self, bin_width: float, period: float | None) -> None:
        """Label the axis "lifetime", with the time between two pulses if that is known, in ns."""
        self.set_spacing("lifetime", bin_width, "ns")
        if period and "lifetime" in self.coords:
            self.coords["lifetime"][2]["period"] = period

    def set_timestamps(self, seconds: Any) -> None:
        """Each frame's time, if the camera recorded it."""
        values = np.asarray(seconds, float)[: self.reader.shape[0]]
        if len(values) == self.reader.shape[0] and values.any():
            self.coords["timestamp"] = (self.dims[0], values, {"units": "s"})


def _in_unit(unit: str | None) -> dict[str, Any]:
    return {"units": _UNITS.get(unit.lower(), unit)} if unit else {}


def unreadable(path: Path, what: str, remedy: str = "") -> HsparafacError:
    """The error for a format or a variant that could only be guessed at."""
    return HsparafacError(f"{path} {what}, which hsparafac does not read. {remedy or _EXPORT}")


def truncated(path: Path, lacking: str, partly: bool = False) -> HsparafacError:
    """The error for a file that ends early. With `partly`, some of it can be read."""
    remedy = "Copy it again"
    if partly:
        remedy += ", or keep the complete part with `partial=True`"
    return HsparafacError(f"{path} is truncated: {lacking}. {remedy}.")


def unnamed(count: int) -> list[str]:
    """Names for axes that have none."""
    return [f"dim_{axis}" for axis in range(count)]


def unique_names(names: Sequence[str]) -> list[str]:
    """The names, with a default for those that are empty or repeated."""
    return [
        name if name and name not in names[:index] else f"dim_{index}"
        for index, name in enumerate(names)
    ]


def camera_frames(reader: Reader, wavelengths: Any, attrs: Mapping[str, Any]) -> Opened:
    """A run of frames, which are spectra if there is a calibration and images if not."""
    dims = ["frame", "y", "x" if wavelengths is None else "wavelength"]
    opened = Opened(reader, dims).with_attributes(**attrs)
    if wavelengths is not None:
        opened.set_axis("wavelength", wavelengths, "nm")
    return opened


def choose_variable(
    path: Path | str, shapes: Mapping[str, Sequence[int]], variable: str | int | None
) -> str:
    """The array that was asked for, or the only one that could be meant."""
    largest = sorted(shapes, key=lambda name: -math.prod(shapes[name]))[:30]
    listing = ", ".join(
        f"{name} {tuple(shape) or ''}".rstrip() for name, shape in shapes.items() if name in largest
    )
    if len(shapes) > len(largest):
        listing += f" and {len(shapes) - len(largest)} more"
    if variable is not None:
        if (name := str(variable).strip("/")) not in shapes:
            raise HsparafacError(
                f"{path} has no array {variable!r}. It holds: {listing or 'none'}."
            )
        return name
    candidates = [name for name, shape in shapes.items() if sum(length > 1 for length in shape) > 1]
    candidates = candidates or list(shapes)
    if not candidates:
        raise HsparafacError(f"{path} holds no array of numbers.")
    if len(candidates) > 1:
        error = SeveralArraysError(
            f"{path} holds several arrays: {listing}. Choose one with `variable`."
        )
        error.shapes = {name: tuple(shapes[name]) for name in candidates}
        raise error
    return candidates[0]


def choose_image(
    path: Path, shapes: Mapping[str, Sequence[int]], variable: str | int | None
) -> int:
    """The place of the image that was asked for by name or by number, or of the only one."""
    names = list(shapes)
    if str(variable) not in names and str(variable).isdecimal() and int(str(variable)) < len(names):
        return int(str(variable))
    return names.index(choose_variable(path, shapes, variable))


def numbered_names(names: Sequence[str]) -> list[str]:
    """Replace an empty name by its number, and add the number to a name that is repeated."""
    stripped = [name.strip("/") or str(index) for index, name in enumerate(names)]
    return [
        f"{name} ({index})" if stripped.count(name) > 1 else name
        for index, name in enumerate(stripped)
    ]


def simple_attributes(attrs: Any) -> dict[str, Any]:
    """The texts and numbers among an HDF5 dataset's attributes."""
    simple: dict[str, Any] = {}
    for key in attrs:
        if key in _BOOKKEEPING or (key.startswith("_") and key not in PACKING_ATTRIBUTES):
            continue
        try:
            value = np.asarray(attrs[key])
        except (OSError, TypeError):  # a type that h5py cannot read
            continue
        if value.dtype.kind in "biuf" and 0 < value.size <= 4096:
            simple[key] = value.ravel()[0] if value.size == 1 else value
        elif value.size and all(isinstance(item, str | bytes) for item in value.flat):
            texts = [as_text(item) for item in value.flat]
            simple[key] = texts[0] if value.size == 1 else texts
    return simple
