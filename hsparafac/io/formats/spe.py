"""Princeton Instruments SPE: version 2 has a binary header, version 3 adds an XML footer."""

from __future__ import annotations

import struct
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ...errors import HsparafacError, warn
from ...kernels.algebra import Array
from ..strided import Strided
from ..text import decode
from .base import Opened, Options, camera_frames

_HEADER = 4100
_TYPES = {0: "<f4", 1: "<i4", 2: "<i2", 3: "<u2", 5: "<f8", 6: "u1", 8: "<u4"}
_FORMATS = {
    "MonochromeUnsigned16": "<u2",
    "MonochromeUnsigned32": "<u4",
    "MonochromeFloating32": "<f4",
}


def read(path: Path, options: Options) -> Opened:
    with path.open("rb") as file:
        header = file.read(_HEADER)
        if len(header) < _HEADER:
            raise ValueError("it is shorter than a header")
        (version,), (footer,) = (
            struct.unpack_from("<f", header, 1992),
            struct.unpack_from("<Q", header, 678),
        )
        if not version >= 3:
            return _version_2(path, header, options)
        if _HEADER < footer < path.stat().st_size:
            file.seek(footer)
            root = ElementTree.fromstring(
                decode(file.read(min(path.stat().st_size - footer, 2**26)))[0]
            )
            return _version_3(path, root, footer, options)
    return _without_footer(path, header, footer, options)


def _geometry(header: bytes) -> tuple[np.dtype[Any], tuple[int, int, int]]:
    width, kind, height, frames = (
        struct.unpack_from(f"<{code}", header, at)[0]
        for code, at in (("H", 42), ("h", 108), ("H", 656), ("i", 1446))
    )
    if kind not in _TYPES:
        raise ValueError(f"its data type {kind} is unknown")
    return np.dtype(_TYPES[kind]), (frames, height, width)


def _pick_region(path: Path, count: int, region: int | None) -> int:
    if region is None and count > 1:
        warn(
            f"{path.name} has {count} regions and the first is read. Choose with region= "
            "(--region), from 0."
        )
    if not 0 <= (region or 0) < count:
        raise HsparafacError(f"{path} has no region {region}. Its regions are 0 to {count - 1}.")
    return region or 0


def _version_2(path: Path, header: bytes, options: Options) -> Opened:
    dtype, (frames, height, width) = _geometry(header)
    frame, offset = height * width * dtype.itemsize, _HEADER
    count, at = min(max(struct.unpack_from("<h", header, 1510)[0], 1), 10), 0
    regions = [struct.unpack_from("<6H", header, 1512 + 12 * number) for number in range(count)]
    shapes = [
        ((y1 - y0 + 1) // (ybin or 1), (x1 - x0 + 1) // (xbin or 1))
        for x0, x1, xbin, y0, y1, ybin in regions
    ]
    # Regions of one line each are the tracks of a frame, and stay together.
    if (
        count > 1
        and sum(h * w for h, w in shapes) == height * width
        and set(shapes) != {(1, width)}
    ):
        at = _pick_region(path, count, options.region)
        offset += sum(h * w for h, w in shapes[:at]) * dtype.itemsize
        height, width = shapes[at]
    else:
        _pick_region(path, 1, options.region)
    reader = Strided(
        path,
        dtype,
        (frames, height, width),
        offset,
        [frame, width * dtype.itemsize, dtype.itemsize],
        options.partial,
    )
    terms, wavelengths = np.array(struct.unpack_from("<6d", header, 3263)), None
    if np.isfinite(terms).all() and terms[1:].any() and terms[:2].tolist() != [0, 1]:
        # The polynomial takes the sensor's pixel numbers, which start at 1.
        first, _, binning = (
            regions[at][:3] if shapes[at][1] == width and all(regions[at][:3]) else (1, 0, 1)
        )
        with np.errstate(all="ignore"):
            pixels = first + binning * np.arange(width) + (binning - 1) / 2
            wavelengths = np.polynomial.polynomial.polyval(pixels, terms)
    exposure, gain = (
        struct.unpack_from("<f", header, 10)[0],
        struct.unpack_from("<H", header, 198)[0],
    )
    return camera_frames(reader, wavelengths, {"exposure": exposure, "adc_gain": gain})


def _without_footer(path: Path, header: bytes, footer: int, options: Options) -> Opened:
    """A truncated file has lost its calibration, but the footer's place gives the frame stride."""
    dtype, shape = _geometry(header)
    stride = (
        (footer - _HEADER) // max(shape[0], 1) if footer else shape[1] * shape[2] * dtype.itemsize
    )
    reader = Strided(
        path,
        dtype,
        shape,
        _HEADER,
        [stride, shape[2] * dtype.itemsize, dtype.itemsize],
        options.partial,
    )
    lost = (
        f"{path} is truncated: it holds {reader.shape[0]} whole frames, but not the footer "
        "with its calibration and regions."
    )
    if not options.partial:
        raise HsparafacError(
            f"{lost} Copy the file again, or keep the frames with partial=True (--partial)."
        )
    warn(lost)
    return camera_frames(reader, None, {})


def _version_3(path: Path, root: ElementTree.Element, footer: int, options: Options) -> Opened:
    frame = root.findall("{*}DataFormat/{*}DataBlock")[0]
    regions = frame.findall("{*}DataBlock")
    at = _pick_region(path, len(regions), options.region)
    dtype, stride = np.dtype(_FORMATS[frame.attrib["pixelFormat"]]), int(frame.attrib["stride"])
    shape = (
        int(frame.attrib["count"]),
        int(regions[at].attrib["height"]),
        int(regions[at].attrib["width"]),
    )
    offset = _HEADER + sum(int(region.attrib["stride"]) for region in regions[:at])
    if _HEADER + shape[0] * stride > footer:
        raise ValueError(
            f"its footer claims {shape[0]} frames of {stride} bytes, more than the file holds"
        )
    reader = Strided(
        path, dtype, shape, offset, [stride, shape[2] * dtype.itemsize, dtype.itemsize]
    )
    camera = root.find(".//{*}Camera[@model]")
    exposure = root.findtext(".//{*}ShutterTiming/{*}ExposureTime")
    gain = root.findtext(".//{*}Adc/{*}EMGain")
    attrs = {
        "detector": None if camera is None else camera.get("model"),
        "em_gain": gain and float(gain),
    }
    opened = camera_frames(
        reader,
        _wavelengths(root, regions[at], shape[2]),
        attrs | {"exposure": exposure and float(exposure) / 1000},
    )
    position = _HEADER + int(frame.attrib["size"])
    for item in root.findall(f"{{*}}MetaFormat/{{*}}MetaBlock[@id='{frame.get('metaFormat')}']/*"):
        if item.get("event") == "ExposureStarted":
            ticks = Strided(path, "<i8", shape[:1], position, [stride]).read((slice(0, shape[0]),))
            opened.set_timestamps(ticks / float(item.attrib["resolution"]))
        position += int(item.attrib["bitDepth"]) // 8
    return opened


def _wavelengths(
    root: ElementTree.Element, region: ElementTree.Element, width: int
) -> Array | None:
    """The sensor's calibration, cut and binned to the region."""
    text = root.findtext(".//{*}WavelengthMapping/{*}Wavelength")
    with_errors = root.findtext(".//{*}WavelengthMapping/{*}WavelengthError")
    if not (text or with_errors):
        return None
    fields = text.split(",") if text else [pair.split(",")[0] for pair in str(with_errors).split()]
    values = np.array(fields, float)
    if len(values) == width:
        return values
    own = region.get("calibrations", "").split(",")
    mapping = next(m for m in root.findall(".//{*}SensorMapping") if m.get("id") in own)
    first, binning = int(mapping.attrib["x"]), int(mapping.attrib["xBinning"])
    return values[first : first + width * binning].reshape(width, binning).mean(axis=1)
