"""TIFF stacks, ImageJ hyperstacks, OME-TIFF and Zeiss LSM, through tifffile's series."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ...errors import HsparafacError, require, warn
from ...kernels.algebra import Array
from ...streaming.layout import Box
from ...streaming.sources import Reader, box_shape
from ..readers.indexed import Indexed
from ..readers.strided import Strided, whole_frames, whole_steps
from ..readers.views import stacked
from . import ome
from .base import Opened, Options, choose_variable, unique_names

_AXES = {
    "T": "time",
    "Z": "z",
    "C": "channel",
    "E": "wavelength",
    "H": "lifetime",
    "Y": "y",
    "X": "x",
    "S": "sample",
}


class _Pages:
    """A series that is read a page at a time."""

    def __init__(self, path: Path, xml: str | None, number: int) -> None:
        with _logged_damage():
            self.file = _open(path, xml)
            self.series = self.file.series[number]

    def __getitem__(self, box: Box) -> Array:
        shape, outer = self.series.shape, _outer_axes(self.series)
        out = np.empty(box_shape(box), self.series.dtype)
        for index in np.ndindex(out.shape[:outer]):
            page_index = [offset + part.start for offset, part in zip(index, box, strict=False)]
            page = self.series[int(np.ravel_multi_index(page_index, shape[:outer])) if outer else 0]
            out[index] = _decode(page).reshape(shape[outer:])[box[outer:]]
        return out

    def __del__(self) -> None:
        if hasattr(self, "file"):
            self.file.close()


def _open(path: Path, xml: str | None = None) -> Any:
    return require("tifffile", "tiff", "Reading TIFF").TiffFile(path, omexml=xml)


def _decode(page: Any) -> Any:
    """The other files of a set are open only while they are read."""
    if not (handle := page.parent.filehandle).closed:
        return page.asarray()
    handle.open()
    try:
        return page.asarray()
    finally:
        handle.close()


def _outer_axes(series: Any) -> int:
    """How many leading axes count pages."""
    shape, size = series.shape, series.keyframe.size
    return next(index for index in range(len(shape) + 1) if math.prod(shape[index:]) == size)


@contextmanager
def _logged_damage() -> Iterator[list[logging.LogRecord]]:
    """Collect the damage that tifffile logs while it carries on with what it has."""
    records: list[logging.LogRecord] = []
    logger = logging.getLogger("tifffile")
    logger.addFilter(collect := records.append)  # type: ignore[arg-type]
    try:
        yield records
    finally:
        logger.removeFilter(collect)  # type: ignore[arg-type]


def _check_page_chain(path: Path) -> None:
    """Each page points to the next. tifffile would follow a circle of them without end."""
    with path.open("rb", buffering=0) as file:
        start, size, visited = file.read(16), path.stat().st_size, set()
        order: Literal["big", "little"] = "big" if start[:2] == b"MM" else "little"
        is_bigtiff = int.from_bytes(start[2:4], order) == 43
        count_bytes, tag_bytes, offset_bytes = (8, 20, 8) if is_bigtiff else (2, 12, 4)

        def number(offset: int, length: int) -> int:
            file.seek(min(offset, size))
            return int.from_bytes(file.read(length), order)

        page = number(offset_bytes, offset_bytes)
        while 0 < page < size:
            if page in visited:
                raise ValueError("its pages point to each other in a circle")
            visited.add(page)
            page = number(page + count_bytes + tag_bytes * number(page, count_bytes), offset_bytes)


def read(path: Path, options: Options) -> Opened:
    _check_page_chain(path)
    with _logged_damage(), _open(path) as file:
        description = ome.describe(path, file.ome_metadata) if file.is_ome else None
    xml = description.text if description else None
    with _logged_damage() as complaints, _open(path, xml) as file:
        all_series = file.series[:1] if file.is_lsm else file.series
        # These series know their shape from metadata, so they can tell which planes they lack.
        mapped = bool(all_series) and all_series[0].kind in ("ome", "mmstack")
        damaged = any(record.levelno >= logging.ERROR for record in complaints)
        _need_codecs(path, file.pages.first)
        if not mapped and (damaged or not _is_whole(file, all_series)):
            return _truncated(path, file, options.partial)
        if description and not mapped and not file.is_shaped and not file.is_imagej:
            warn(f"The OME-XML of {path.name} does not say which page is which. Give `dims`.")
        alike = len({(series.shape, series.dtype) for series in all_series}) == 1
        if (
            len(all_series) > 1
            and alike
            and not description
            and not mapped
            and options.variable is None
        ):
            frames = stacked([_reader(path, xml, file, index) for index in range(len(all_series))])
            return Opened(frames, unique_names(["frame", *_dims(all_series[0])]))
        names = {series.name: index for index, series in enumerate(all_series)}
        requested = options.variable and names.get(options.variable, options.variable)
        shapes = {str(index): series.shape for index, series in enumerate(all_series)}
        series = all_series[number := int(choose_variable(path, shapes, requested))]
        shape = _recorded_shape(path, series, options.partial) if mapped else series.shape
        opened = Opened(_reader(path, xml, file, number, shape), _dims(series))
        if description:
            opened.with_files(*description.files).attrs["files"] = description.names
            if (image := description.image(number, len(all_series))) is not None:
                ome.label(opened, series.axes, description, image)
        elif file.is_lsm:
            _label_lsm(opened, file.lsm_metadata)
        elif file.is_imagej:
            _label_imagej(opened, file.imagej_metadata, file.pages.first.resolution)
        if (tag := file.pages.first.tags.get("MicroManagerMetadata")) and len(file.pages) == 1:
            _label_micromanager(opened, tag.value)
    return opened


def _need_codecs(path: Path, page: Any) -> None:
    tables = require("tifffile", "tiff", "Reading TIFF").TIFF
    if page.compression not in tables.DECOMPRESSORS or page.predictor not in tables.UNPREDICTORS:
        name = getattr(page.compression, "name", page.compression)
        require("imagecodecs", "tiff", f"The {name} compression of {path}")
        raise HsparafacError(
            f"{path} has the compression {name}, which cannot be decoded here. Save it with "
            "another."
        )


def _dims(series: Any) -> list[str]:
    return unique_names([_AXES.get(axis, "frame") for axis in series.axes])


def _recorded_shape(path: Path, series: Any, keep_partial: bool) -> tuple[int, ...]:
    """The series' shape. With `keep_partial`, it ends before the first step that lacks a plane."""
    is_complete = np.array([page is not None and _page_is_whole(page) for page in series])
    if is_complete.all():
        return tuple(series.shape)
    outer = _outer_axes(series)
    axis = max(series.axes[:outer].find("T"), 0)
    count = whole_steps(
        path,
        is_complete.reshape(series.shape[:outer] or 1),
        axis,
        _dims(series)[axis],
        keep_partial,
    )
    return (*series.shape[:axis], count, *series.shape[axis + 1 :])


def _reader(
    path: Path, xml: str | None, file: Any, number: int, shape: tuple[int, ...] | None = None
) -> Reader:
    series = file.series[number]
    shape = shape or series.shape
    is_single_file = not series.is_multifile and series.keyframe.parent is file
    if is_single_file and shape == series.shape and series.dataoffset is not None:
        return Strided(path, series.dtype.newbyteorder(file.byteorder), shape, series.dataoffset)
    outer = _outer_axes(series)
    members = (
        [] if is_single_file else [Path(page.parent.filehandle.path) for page in series if page]
    )
    pages, chunk = partial(_Pages, path, xml, number), (*[1] * outer, *shape[outer:])
    return Indexed(pages, shape, series.dtype, chunk, files=[path, *members], part=number)


def _page_is_whole(page: Any) -> bool:
    ends = (start + size for start, size in zip(page.dataoffsets, page.databytecounts, strict=True))
    return max(ends, default=0) <= page.parent.filehandle.size


def _is_whole(file: Any, all_series: list[Any]) -> bool:
    if file.is_imagej and not file.is_ome:
        pixels = file.pages.first.imagelength * file.pages.first.imagewidth
        if all_series[0].size < file.imagej_metadata.get("images", 1) * pixels:
            return False
    return bool(all_series) and all(
        series.dataoffset + series.nbytes <= file.filehandle.size
        if series.dataoffset is not None and not series.is_multifile
        else all(page is not None and _page_is_whole(page) for page in series)
        for series in all_series
    )


def _truncated(path: Path, file: Any, keep_partial: bool) -> Opened:
    """The whole frames at the start of a damaged file, if they were asked for."""
    first = file.pages.first
    shaped = math.prod(file.shaped_metadata[0]["shape"]) // first.size if file.is_shaped else 0
    claimed = shaped or (file.imagej_metadata or {}).get("images", 0)
    dims = unique_names(["frame", *_dims(first)])
    end = first.dataoffsets[0] + first.nbytes if claimed and first.is_final else None
    if end is not None and (len(file.pages) == 1 or file.pages[1].dataoffsets[0] == end):
        dtype = first.dtype.newbyteorder(file.byteorder)
        reader = Strided(
            path, dtype, (claimed, *first.shape), first.dataoffsets[0], partial=keep_partial
        )
        if keep_partial or reader.shape[0] < claimed:
            return Opened(reader, dims)
    broken = (index for index, page in enumerate(file.pages) if not _page_is_whole(page))
    frame_count = next(broken, len(file.pages))
    if not keep_partial and frame_count >= max(claimed, 1):
        raise HsparafacError(
            f"{path} is truncated or damaged: it holds {frame_count} whole frames. Copy the file "
            "again, or keep those with `partial=True`."
        )
    shape = (
        whole_frames(path, frame_count, max(claimed, frame_count + 1), keep_partial),
        *first.shape,
    )
    pages = partial(_FirstPages, path)
    return Opened(Indexed(pages, shape, first.dtype, (1, *first.shape), files=[path]), dims)


class _FirstPages:
    """The pages of a file whose series is broken."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def __getitem__(self, box: Box) -> Array:
        with _logged_damage(), _open(self.path) as file:
            pages = [file.pages[index] for index in range(box[0].start, box[0].stop)]
            if any(page.shape != file.pages.first.shape for page in pages):
                raise ValueError("its pages differ in shape")
            return np.stack([page.asarray()[box[1:]] for page in pages])


def _label_lsm(opened: Opened, meta: dict[str, Any]) -> None:
    for dim in "xyz":
        opened.set_spacing(dim, 1e6 * meta.get(f"VoxelSize{dim.upper()}", 0), "µm")
    bands = meta.get("ChannelWavelength", ()) if meta.get("SpectralScan") else ()
    centres = (1e9 * np.mean(bands, axis=1)).tolist() if len(bands) else []
    count = dict(zip(opened.dims, opened.reader.shape, strict=True)).get("channel", 0)
    names = list((meta.get("ChannelColors") or {}).get("ColorNames", ()))
    padded = (names + [""] * count)[:count], (centres + [None] * count)[:count]
    if not opened.mark_transmitted(*padded) and centres:
        opened.set_wavelengths(centres, "nm")
    if "time" in opened.dims and len(stamps := meta.get("TimeStamps", ())):
        opened.set_axis("time", np.asarray(stamps) - stamps[0], "s")


def _label_imagej(opened: Opened, meta: dict[str, Any], resolution: tuple[float, float]) -> None:
    if unit := meta.get("unit"):
        for dim, per_unit in zip("xy", resolution, strict=True):
            opened.set_spacing(dim, per_unit and 1 / per_unit, unit)
        opened.set_spacing("z", meta.get("spacing"), unit)
    opened.set_spacing("time", meta.get("finterval"), meta.get("tunit", "s"))


def _label_micromanager(opened: Opened, meta: Any) -> None:
    """The tags of a single plane, which a series of such files joins."""
    if isinstance(meta, dict):
        for dim in "xy":
            opened.set_spacing(dim, float(meta.get("PixelSizeUm") or 0), "µm")
        if "ElapsedTime-ms" in meta:
            seconds = np.asarray(float(meta["ElapsedTime-ms"]) / 1000)
            opened.coords["timestamp"] = ((), seconds, {"units": "s"})
