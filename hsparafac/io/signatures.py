"""What a file is, by its first bytes."""

from __future__ import annotations

import re
from collections.abc import Collection
from pathlib import Path

# A zarr store is a folder with one of these at its top.
ZARR_ROOTS = ("zarr.json", ".zgroup", ".zarray")

# Formats that are recognised but not read. None of them is a header before one flat array, except
# for the streak camera's.
VENDORS = {
    "Zeiss CZI": rb"ZISRAWFILE",
    "Nikon ND2": rb"\xda\xce\xbe\x0a",
    "Leica LIF": rb"\x70\0\0\0.{4}\x2a.{4}<\0|\x70\0\0\0.{4}\x2a.{4}L\0M\0S\0",
    "Olympus OIR": rb"OLYMPUSRAWFORMAT",
    "Olympus OIF": rb"\xff\xfe" + re.escape("[Acquisition Parameters".encode("utf-16-le")),
    "Olympus OIB or Zeiss ZVI": rb"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1",
    "PicoQuant PTU": rb"PQTTTR",
    "PicoQuant PHU": rb"PQHISTO",
    "Becker & Hickl SDT": rb".{42}\*IDENTIFICATION",
    "Renishaw WDF": rb"WDF1",
    "WITec": rb"WIT_(PR|DA)",
    "Bruker OPUS": rb"\x0a\x0a\xfe\xfe\0\0\0\0",
    "Hamamatsu DCIMG": rb"DCIMG",
    "Hamamatsu streak": rb"IM.{62}\[Application\]",
}
# The same, for a file that is too damaged to show its signature.
VENDOR_ENDINGS = {
    ".czi": "Zeiss CZI",
    ".nd2": "Nikon ND2",
    ".lif": "Leica LIF",
    ".oir": "Olympus OIR",
    ".oif": "Olympus OIF",
    ".oib": "Olympus OIB",
    ".ptu": "PicoQuant PTU",
    ".sdt": "Becker & Hickl SDT",
    ".wdf": "Renishaw WDF",
    ".dcimg": "Hamamatsu DCIMG",
}
_OTHERS = {
    "Andor SIF": rb"Andor Technology Multi-Channel File",
    "FITS": rb"SIMPLE  =",
    "TIFF": rb"II[*+]\0|MM\0[*+]",
    "netCDF": rb"CDF[\x01\x02\x05]",
    "HDF5": rb"\x89HDF\r\n\x1a\n",
    "npy": rb"\x93NUMPY",
    "MATLAB": rb"MATLAB [0-9]",
    "zip": rb"PK\x03\x04",
    "PNG": rb"\x89PNG",
    "PDF": rb"%PDF-",
    "SVG": rb"(<\?xml[^>]*>\s*)?<(!DOCTYPE )?svg",
    "HTML": rb"(?i:(\xef\xbb\xbf)?\s*<(!DOCTYPE )?html)",
}


def has_root(keys: Collection[str]) -> bool:
    """Whether these are the keys of a zarr store."""
    return any(root in keys for root in ZARR_ROOTS)


def head(path: Path, size: int = 512) -> bytes:
    with path.open("rb") as file:
        return file.read(size)


def signature(path: Path) -> str | None:
    """The name of the format whose signature the file has."""
    start = head(path)
    known = (_OTHERS | VENDORS).items()
    return next((name for name, form in known if re.match(form, start, re.DOTALL)), None)


def is_text(path: Path) -> bool:
    """Whether the file starts without the control characters of binary data."""
    start = head(path, 4096)
    if start.startswith((b"\xff\xfe", b"\xfe\xff")):
        start = start.decode("utf-16", "ignore").encode()
    return re.search(rb"[\x00-\x08\x0e-\x19\x1c-\x1f]", start) is None
