"""ENVI: a text header beside a flat file in bsq, bil or bip order."""

from __future__ import annotations

import re
from pathlib import Path

from ...errors import HsparafacError, MissingFileError, warn
from ..strided import Strided
from ..text import read_text, sibling
from ..views import Transposed
from .base import Opened, Options

_TYPES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 12: "u2", 13: "u4", 14: "i8", 15: "u8"}
_ORDERS = {
    "bsq": ("bands", "lines", "samples"),
    "bil": ("lines", "bands", "samples"),
    "bip": ("lines", "samples", "bands"),
}
_ENDINGS = ("", ".raw", ".img", ".dat", ".bsq", ".bil", ".bip", ".bin", ".cube")


def header_of(path: Path) -> Path | None:
    """The header that belongs to a data file."""
    return sibling(path, path.name + ".hdr", path.stem + ".hdr")


def read(path: Path, options: Options) -> Opened:
    header, data = (
        (path, sibling(path, *(path.stem + end for end in _ENDINGS)))
        if path.suffix.lower() == ".hdr"
        else (header_of(path), path)
    )
    if header is None or data is None:
        raise MissingFileError(
            f"The ENVI data file of {path} is missing. Put {path.stem}.raw or .img beside it."
        )
    text = re.sub(r"(?m)^\s*;.*$", "", read_text(header))
    found = re.findall(r"(?m)^([^=\n{}]+)=[ \t]*(\s*\{[^}]*\}|.*)", text)
    fields = {
        " ".join(key.lower().split()): value.strip().strip("{}").strip() for key, value in found
    }
    if lacking := [
        key for key in ("samples", "lines", "bands", "data type", "interleave") if key not in fields
    ]:
        raise HsparafacError(f"The ENVI header {header} lacks {lacking}. Add them.")
    order, code = _ORDERS.get(fields["interleave"].lower()), _TYPES.get(int(fields["data type"]))
    if order is None or code is None or fields.get("byte order", "0") not in ("0", "1"):
        raise HsparafacError(
            f"{header} has an unknown interleave or byte order, or a data type that is not "
            "real numbers."
        )
    if "byte order" not in fields and code != "u1":
        warn(f"{header.name} gives no byte order, so little-endian is assumed.")
    dtype = "<>"[int(fields.get("byte order", 0))] + code
    shape, offset = [int(fields[key]) for key in order], int(fields.get("header offset", 0))
    reader = Strided(data, dtype, shape, offset, partial=options.partial)
    if (spare := data.stat().st_size - offset - shape[0] * reader.strides[0]) > 0:
        warn(
            f"{data.name} has {spare} bytes more than its header describes. Check the header's "
            "sizes and data type."
        )
    opened = Opened(
        Transposed(reader, [order.index(key) for key in _ORDERS["bip"]]), ["y", "x", "wavelength"]
    )
    if fields.get("wavelength"):
        values = [float(value) for value in re.split(r"[,\s]+", fields["wavelength"]) if value]
        if len(values) != int(fields["bands"]):
            raise HsparafacError(
                f"{header} lists {len(values)} wavelengths for {fields['bands']} bands. "
                "Correct the header."
            )
        opened.set_axis("wavelength", values, fields.get("wavelength units"))
    if "pixel size" in fields:
        width, height, *unit = (part.strip() for part in fields["pixel size"].split(","))
        for dim, step in (("x", width), ("y", height)):
            opened.set_spacing(dim, float(step), unit[0].split("=")[-1].strip() if unit else None)
    kept = {
        "description": "description",
        "sensor type": "detector",
        "data ignore value": "missing_mark",
    }
    opened.attrs = {name: fields[key] for key, name in kept.items() if key in fields}
    if "missing_mark" in opened.attrs:
        warn(
            f"{header.name} marks missing values: fit with "
            f"Pretreatment(missing={opened.attrs['missing_mark']})."
        )
    return opened
