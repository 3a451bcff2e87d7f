"""Lispix ripple: a .rpl list of keys and values beside a .raw file."""

from __future__ import annotations

from pathlib import Path

from ...errors import HsparafacError, MissingFileError
from ..strided import Strided
from ..text import read_text, sibling
from ..views import Transposed
from .base import Opened, Options

_KINDS = {"unsigned": "u", "signed": "i", "float": "f"}
_AXES = {"y": "height", "x": "width", "wavelength": "depth"}


def header_of(path: Path) -> Path | None:
    """The header that belongs to a data file."""
    return sibling(path, path.stem + ".rpl")


def read(path: Path, options: Options) -> Opened:
    header, data = (
        (path, sibling(path, path.stem + ".raw"))
        if path.suffix.lower() == ".rpl"
        else (header_of(path), path)
    )
    if header is None or data is None:
        raise MissingFileError(
            f"The data file of {path} is missing. Put {path.stem}.raw beside it."
        )
    lines = (line.split(";")[0].split(None, 1) for line in read_text(header).split("\n"))
    fields = {line[0].lower(): line[1].strip() for line in lines if len(line) == 2}
    if lacking := [
        key for key in (*_AXES.values(), "data-type", "data-length") if key not in fields
    ]:
        raise HsparafacError(f"The ripple header {header} lacks {lacking}. Add them.")
    length, order = int(fields["data-length"]), fields.get("byte-order", "dont-care").lower()
    shape, record = (
        [int(fields[key]) for key in _AXES.values()],
        fields.get("record-by", "dont-care").lower(),
    )
    if length > 1 and order not in ("little-endian", "big-endian"):
        raise HsparafacError(
            f"{header} must give byte-order as little-endian or big-endian, not {order!r}."
        )
    if shape[2] > 1 and record not in ("vector", "image"):
        raise HsparafacError(f"{header} must give record-by as vector or image, not {record!r}.")
    dtype = f"{'>' if order == 'big-endian' else '<'}{_KINDS[fields['data-type'].lower()]}{length}"
    stored = [2, 0, 1] if record == "image" else [0, 1, 2]
    reader = Strided(
        data,
        dtype,
        [shape[axis] for axis in stored],
        int(fields.get("offset", 0)),
        partial=options.partial,
    )
    opened = Opened(Transposed(reader, [stored.index(axis) for axis in range(3)]), list(_AXES))
    for dim, key in _AXES.items():
        origin = float(fields.get(f"{key}-origin", 0))
        opened.set_spacing(
            dim, float(fields.get(f"{key}-scale", 0)), fields.get(f"{key}-units"), origin
        )
    if "depth-scale" not in fields:
        opened.set_spacing("wavelength", float(fields.get("ev-per-chan", 0)), "eV")
    return opened
