"""The table of formats, and telling which one a path has."""

from __future__ import annotations

import importlib
from dataclasses import dataclass
from pathlib import Path

from ...errors import HsparafacError, MissingFileError
from . import envi, ripple, spool, zarr_stores
from .base import Opened, Options


@dataclass(frozen=True)
class Format:
    """`function` is "module.function" in this package. `options` are those that it can honour."""

    function: str
    endings: tuple[str, ...] = ()
    magic: tuple[bytes, ...] = ()
    options: tuple[str, ...] = ("partial",)


_PICK = ("variable", "partial")
FORMATS = {
    "Andor SIF": Format("sif.read", (".sif",), (b"Andor Technology Multi-Channel File",)),
    "Andor spool": Format("spool.read", (".sifx",)),
    "Princeton SPE": Format("spe.read", (".spe",), (), ("region", "partial")),
    "FITS": Format(
        "fits.read",
        (".fits", ".fit", ".fts", ".fz", ".fits.gz"),
        (b"SIMPLE  =",),
        ("region", *_PICK),
    ),
    "TIFF": Format(
        "tiff.read",
        (".tif", ".tiff", ".lsm", ".btf", ".tf8"),
        (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
        _PICK,
    ),
    "ENVI": Format("envi.read", (".hdr",)),
    "ripple": Format("ripple.read", (".rpl",)),
    "zarr": Format("zarr_stores.read", options=_PICK),
    "netCDF": Format("hdf5.read_netcdf", (".nc", ".nc4", ".cdf"), (b"CDF\x01", b"CDF\x02"), _PICK),
    "HDF5": Format(
        "hdf5.read",
        (".h5", ".hdf5", ".hdf", ".he5", ".hspy", ".nxs"),
        (b"\x89HDF\r\n\x1a\n",),
        _PICK,
    ),
    "npy": Format("numpy_files.read_npy", (".npy",), (b"\x93NUMPY",)),
    "npz": Format("numpy_files.read_npz", (".npz",), (), _PICK),
    "MATLAB": Format("matlab.read", (".mat",), (b"MATLAB ",), _PICK),
    "raw": Format("raw.read", options=("dtype", "header_bytes", "frame_padding", "partial")),
}


def detect(path: Path, options: Options) -> str:
    """The format's name: from the ending, the first bytes, or a header beside the file."""
    if not path.exists():
        raise MissingFileError(f"{path} does not exist. Check the name.")
    if path.is_dir():
        if zarr_stores.is_store(path):
            return "zarr"
        if spool.is_spool(path):
            return "Andor spool"
        raise HsparafacError(
            f"The folder {path} is neither a whole zarr store nor an Andor spool. To join the "
            "files "
            f"in it, give a pattern such as '{path / '*.tif'}'."
        )
    for name, format_ in FORMATS.items():
        if path.name.lower().endswith(format_.endings):
            return name
    if options.dtype is not None:
        return "raw"
    with path.open("rb") as file:
        start = file.read(64)
    for name, format_ in FORMATS.items():
        if start.startswith(format_.magic):
            return name
    if envi.header_of(path):
        return "ENVI"
    if ripple.header_of(path):
        return "ripple"
    if options.dims is not None or path.suffix.lower() in (".raw", ".bin", ".dat"):
        return "raw"
    raise HsparafacError(
        f"The format of {path} is unknown. Known are: {', '.join(FORMATS)}. For a headerless "
        "file, give --dims and --dtype."
    )


def open_file(path: Path | str, options: Options) -> Opened:
    """Open one file, or a zarr store at a URL. Whatever a parser trips over becomes our error."""
    name = detect(path, options) if isinstance(path, Path) else "zarr"
    for option, value in vars(options).items():
        if option not in ("dims", *FORMATS[name].options) and value != getattr(Options(), option):
            raise HsparafacError(
                f"{path} is a {name} file, to which the option {option} does not apply. Leave "
                "it out."
            )
    module, function = FORMATS[name].function.split(".")
    try:
        opened: Opened = getattr(importlib.import_module(f".{module}", __name__), function)(
            path, options
        )
    except (HsparafacError, PermissionError, Warning):
        raise
    except ImportError as error:
        raise HsparafacError(
            f"Reading {path} needs a package that is not installed: {error}"
        ) from error
    except Exception as error:
        reason = (
            f"it lacks {error}"
            if isinstance(error, KeyError)
            else str(error) or type(error).__name__
        )
        raise HsparafacError(
            f"{path} cannot be read as {name}; it is damaged or of another kind ({reason})."
        ) from error
    opened.attrs.setdefault("source_format", name)
    return opened
