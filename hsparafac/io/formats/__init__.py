"""The table of formats."""

from __future__ import annotations

import re
from pathlib import Path
from typing import NamedTuple

from ..signatures import head


class Format(NamedTuple):
    """`function` is "module.function" in this package, or None if the format is only recognised.

    `signature` is a pattern for the first bytes. `options` are those that it can honour. A
    `vendors` signature wins over any ending or option. `remedy` is for one that is only recognised.
    """

    function: str | None
    endings: tuple[str, ...] = ()
    signature: bytes | None = None
    options: tuple[str, ...] = ("partial",)
    vendors: bool = False
    remedy: str = ""


_PICK = ("variable", "partial")
_FITS = (".fits", ".fit", ".fts", ".fz", ".fits.gz")
_TIFF = (".tif", ".tiff", ".lsm", ".btf", ".tf8")
_HDF5 = (".h5", ".hdf5", ".hdf", ".he5", ".hspy", ".nxs")
_OIF = rb"\xff\xfe" + re.escape("[Acquisition Parameters".encode("utf-16-le"))
_LIF, _COMPOUND = rb"\x70\0\0\0.{4}\x2a.{4}(<\0|L\0M\0S\0)", rb"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"
_XLEF = rb"(\xef\xbb\xbf)?(<\?xml[^>]*>\s*)?<LMSDataContainerHeader"
_LOF = "It only lists the project's images. Open their .lof files, or save it as LIF in LAS X."
FORMATS = {
    "Andor SIF": Format("sif.read", (".sif",), rb"Andor Technology Multi-Channel File"),
    "Andor spool": Format("spool.read", (".sifx",)),
    "Princeton SPE": Format("spe.read", (".spe",), None, ("region", "partial")),
    "FITS": Format("fits.read", _FITS, rb"SIMPLE  =", ("region", *_PICK)),
    "TIFF": Format("tiff.read", _TIFF, rb"II[*+]\0|MM\0[*+]", _PICK),
    "ENVI": Format("envi.read", (".hdr",)),
    "ripple": Format("ripple.read", (".rpl",)),
    "zarr": Format("zarr_stores.read", (), None, _PICK),
    "netCDF": Format("netcdf.read", (".nc", ".nc4", ".cdf"), rb"CDF[\x01\x02\x05]", _PICK),
    "HDF5": Format("hdf5.read", _HDF5, rb"\x89HDF\r\n\x1a\n", _PICK),
    "npy": Format("numpy_files.read_npy", (".npy",), rb"\x93NUMPY"),
    "npz": Format("numpy_files.read_npz", (".npz",), None, _PICK),
    "MATLAB": Format("matlab.read", (".mat",), rb"MATLAB [0-9]", _PICK),
    "raw": Format("raw.read", (), None, ("dtype", "header_bytes", "frame_padding", "partial")),
    "NDTiff": Format("ndtiff.read", (), None, _PICK),
    "Zeiss CZI": Format("czi.read", (".czi",), rb"ZISRAWFILE", _PICK, True),
    "Nikon ND2": Format("nd2.read", (".nd2",), rb"\xda\xce\xbe\x0a", _PICK, True),
    "Leica LIF": Format("lif.read", (".lif",), _LIF, _PICK, True),
    "Olympus OIF": Format("olympus.read", (".oif",), _OIF, vendors=True),
    "Olympus OIB": Format("olympus.read", (".oib",), _COMPOUND, vendors=True),
    "Becker & Hickl SDT": Format("sdt.read", (".sdt",), rb".{42}\*IDENTIFICATION", _PICK, True),
    "PicoQuant PTU": Format("ptu.read", (".ptu",), rb"PQTTTR", vendors=True),
    "Renishaw WDF": Format("wdf.read", (".wdf",), rb"WDF1", vendors=True),
    "Hamamatsu streak": Format("streak.read", (), rb"IM.{62}\[Application\]", vendors=True),
    "Leica XLEF": Format(None, (".xlef", ".xlif", ".xlcf"), _XLEF, vendors=True, remedy=_LOF),
    "Olympus OIR": Format(None, (".oir",), rb"OLYMPUSRAWFORMAT", vendors=True),
    "PicoQuant PHU": Format(None, (), rb"PQHISTO", vendors=True),
    "WITec": Format(None, (), rb"WIT_(PR|DA)", vendors=True),
    "Bruker OPUS": Format(None, (), rb"\x0a\x0a\xfe\xfe\0\0\0\0", vendors=True),
    "Hamamatsu DCIMG": Format(None, (".dcimg",), rb"DCIMG", vendors=True),
}
_NOT_CUBES = {
    "zip": rb"PK\x03\x04",
    "PNG": rb"\x89PNG",
    "PDF": rb"%PDF-",
    "SVG": rb"(<\?xml[^>]*>\s*)?<(!DOCTYPE )?svg",
    "HTML": rb"(?i:(\xef\xbb\xbf)?\s*<(!DOCTYPE )?html)",
}


def signature(path: Path) -> str | None:
    """The name of the format whose signature the file has."""
    start, known = head(path), _NOT_CUBES | {name: own.signature for name, own in FORMATS.items()}
    return next((name for name, own in known.items() if own and re.match(own, start, re.S)), None)
