"""TIFF stacks, ImageJ hyperstacks, OME-TIFF and Zeiss LSM, through tifffile's series."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ...errors import HsparafacError, MissingFileError, require
from ...kernels.algebra import Array
from ...streaming.layout import Box
from ...streaming.sources import Reader, box_shape
from ..strided import Strided, file_stamp, whole_frames
from ..views import Indexed, stacked
from .base import Opened, Options, choose_variable, unique_names

_AXES = {
    "T": "time",
    "Z": "z",
    "C": "channel",
    "E": "wavelength",
    "Y": "y",
    "X": "x",
    "S": "sample",
}


class _Pages:
    """A series that is read a page at a time."""

    def __init__(self, path: Path, number: int) -> None:
        self.file = require("tifffile", "tiff", "Reading TIFF").TiffFile(path)
        self.series = self.file.series[number]

    def __getitem__(self, box: Box) -> Array:
        shape, outer = self.series.shape, _outer_axes(self.series)
        out = np.empty(box_shape(box), self.series.dtype)
        for index in np.ndindex(out.shape[:outer]):
            place = [at + part.start for at, part in zip(index, box, strict=False)]
            page = self.series[int(np.ravel_multi_index(place, shape[:outer])) if outer else 0]
            out[index] = page.asarray().reshape(shape[outer:])[box[outer:]]
        return out

    def __del__(self) -> None:
        if hasattr(self, "file"):
            self.file.close()


def _outer_axes(series: Any) -> int:
    """How many leading axes count pages."""
    return next(
        at
        for at in range(len(series.shape) + 1)
        if math.prod(series.shape[at:]) == series.keyframe.size
    )


@contextmanager
def _complaints() -> Iterator[list[logging.LogRecord]]:
    """tifffile logs damage and carries on with what it has; collect that instead."""
    records: list[logging.LogRecord] = []
    logger = logging.getLogger("tifffile")
    logger.addFilter(keep := records.append)  # type: ignore[arg-type]
    try:
        yield records
    finally:
        logger.removeFilter(keep)  # type: ignore[arg-type]


def read(path: Path, options: Options) -> Opened:
    tifffile = require("tifffile", "tiff", "Reading TIFF")
    with _complaints() as complaints, tifffile.TiffFile(path) as file:
        ome = ElementTree.fromstring(file.ome_metadata) if file.is_ome else None
        for entry in [] if ome is None else ome.findall(".//{*}UUID[@FileName]"):
            name = entry.attrib["FileName"]
            if (
                ome is not None
                and entry.text != ome.get("UUID")
                and not (path.parent / name).exists()
            ):
                raise MissingFileError(
                    f"{name}, a part of the OME-TIFF set {path}, is missing. Copy all its files."
                )
        every = file.series[:1] if file.is_lsm else file.series
        if any(record.levelno >= logging.ERROR for record in complaints) or not _is_whole(
            file, every
        ):
            return _truncated(path, file, options.partial)
        if (
            len(every) > 1
            and ome is None
            and options.variable is None
            and len({(s.shape, s.dtype) for s in every}) == 1
        ):
            frames = stacked([_reader(path, file, at) for at in range(len(every))])
            return Opened(frames, unique_names(["frame", *_dims(every[0])]))
        names = {series.name: at for at, series in enumerate(every)}
        wanted = (
            names.get(options.variable, options.variable) if options.variable else options.variable
        )
        number = int(
            choose_variable(path, {str(at): s.shape for at, s in enumerate(every)}, wanted)
        )
        opened = Opened(_reader(path, file, number), _dims(every[number]))
        if ome is not None:
            opened.attrs["files"] = sorted(
                {e.attrib["FileName"] for e in ome.findall(".//{*}UUID[@FileName]")}
            )
            _label_ome(opened, ome.findall("{*}Image/{*}Pixels")[number])
        elif file.is_lsm:
            _label_lsm(opened, file.lsm_metadata)
        elif file.is_imagej:
            _label_imagej(opened, file.imagej_metadata, file.pages.first.resolution)
    return opened


def _dims(series: Any) -> list[str]:
    return unique_names([_AXES.get(axis, "frame") for axis in series.axes])


def _reader(path: Path, file: Any, number: int) -> Reader:
    series = file.series[number]
    if series.dataoffset is not None and not series.is_multifile and series.keyframe.parent is file:
        return Strided(
            path, series.dtype.newbyteorder(file.byteorder), series.shape, series.dataoffset
        )
    outer = _outer_axes(series)
    chunk = (*[1] * outer, *series.shape[outer:])
    return Indexed(
        partial(_Pages, path, number),
        series.shape,
        series.dtype,
        chunk,
        f"{file_stamp(path)}{number}",
    )


def _page_is_whole(page: Any) -> bool:
    ends = (start + size for start, size in zip(page.dataoffsets, page.databytecounts, strict=True))
    return max(ends, default=0) <= page.parent.filehandle.size


def _is_whole(file: Any, every: list[Any]) -> bool:
    if file.is_imagej and not file.is_ome:
        images = (
            file.imagej_metadata.get("images", 1)
            * file.pages.first.imagelength
            * file.pages.first.imagewidth
        )
        if every[0].size < images:
            return False
    return bool(every) and all(
        series.dataoffset + series.nbytes <= file.filehandle.size
        if series.dataoffset is not None and not series.is_multifile
        else all(page is not None and _page_is_whole(page) for page in series)
        for series in every
    )


def _truncated(path: Path, file: Any, keep: bool) -> Opened:
    """The whole frames at the start of a damaged file, if they were asked for."""
    first = file.pages.first
    shaped = math.prod(file.shaped_metadata[0]["shape"]) // first.size if file.is_shaped else 0
    claimed = shaped or (file.imagej_metadata or {}).get("images", 0)
    dims = unique_names(["frame", *_dims(first)])
    if (
        claimed
        and first.is_final
        and (
            len(file.pages) == 1
            or file.pages[1].dataoffsets[0] == first.dataoffsets[0] + first.nbytes
        )
    ):
        dtype = first.dtype.newbyteorder(file.byteorder)
        reader = Strided(path, dtype, (claimed, *first.shape), first.dataoffsets[0], partial=keep)
        if keep or reader.shape[0] < claimed:
            return Opened(reader, dims)
    held = next(
        (at for at, page in enumerate(file.pages) if not _page_is_whole(page)), len(file.pages)
    )
    if not keep and held >= claimed:
        raise HsparafacError(
            f"{path} is truncated or damaged: it holds {held} whole frames. Copy the file again, "
            "or keep those with partial=True (--partial)."
        )
    shape = (whole_frames(path, held, max(claimed, held + 1), keep), *first.shape)
    return Opened(
        Indexed(
            partial(_FirstPages, path), shape, first.dtype, (1, *first.shape), file_stamp(path)
        ),
        dims,
    )


class _FirstPages:
    """The pages of a file whose series is broken."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def __getitem__(self, box: Box) -> Array:
        with _complaints(), require("tifffile", "tiff", "Reading TIFF").TiffFile(self.path) as file:
            return np.stack(
                [file.pages[at].asarray()[box[1:]] for at in range(box[0].start, box[0].stop)]
            )


def _set_wavelengths(opened: Opened, values: Any, unit: str) -> None:
    if "channel" in opened.dims and "wavelength" not in opened.dims:
        opened.dims[opened.dims.index("channel")] = "wavelength"
        opened.set_axis("wavelength", values, unit)


def _label_ome(opened: Opened, pixels: ElementTree.Element) -> None:
    for dim in "xyz":
        key = f"PhysicalSize{dim.upper()}"
        opened.set_spacing(dim, float(pixels.get(key, 0)), pixels.get(f"{key}Unit", "µm"))
    opened.set_spacing(
        "time", float(pixels.get("TimeIncrement", 0)), pixels.get("TimeIncrementUnit", "s")
    )
    channels = pixels.findall("{*}Channel")
    if channels and all("EmissionWavelength" in channel.attrib for channel in channels):
        values = [float(channel.attrib["EmissionWavelength"]) for channel in channels]
        _set_wavelengths(opened, values, channels[0].get("EmissionWavelengthUnit", "nm"))
    if (plane := pixels.find("{*}Plane[@ExposureTime]")) is not None and plane.get(
        "ExposureTimeUnit", "s"
    ) == "s":
        opened.attrs["exposure"] = float(plane.attrib["ExposureTime"])


def _label_lsm(opened: Opened, meta: dict[str, Any]) -> None:
    for dim in "xyz":
        opened.set_spacing(dim, 1e6 * meta.get(f"VoxelSize{dim.upper()}", 0), "µm")
    if meta.get("SpectralScan") and len(bands := meta.get("ChannelWavelength", ())):
        _set_wavelengths(opened, 1e9 * np.mean(bands, axis=1), "nm")
    if "time" in opened.dims and len(stamps := meta.get("TimeStamps", ())):
        opened.set_axis("time", np.asarray(stamps) - stamps[0], "s")


def _label_imagej(opened: Opened, meta: dict[str, Any], resolution: tuple[float, float]) -> None:
    if unit := meta.get("unit"):
        for dim, per_unit in zip("xy", resolution, strict=True):
            opened.set_spacing(dim, per_unit and 1 / per_unit, unit)
        opened.set_spacing("z", meta.get("spacing"), unit)
    opened.set_spacing("time", meta.get("finterval"), meta.get("tunit", "s"))
