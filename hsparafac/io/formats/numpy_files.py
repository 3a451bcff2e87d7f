"""NumPy's .npy and .npz."""

from __future__ import annotations

import shutil
import struct
import tempfile
import weakref
import zipfile
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from ...errors import HsparafacError
from ...streaming.sources import Reader
from ..strided import Strided, file_stamp
from ..views import Indexed, reversed_axes
from .base import Opened, Options, choose_variable, unnamed


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    old = np.lib.format.read_magic(file) == (1, 0)
    return (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(
        file
    )


def _array_at(path: Path, offset: int, partial: bool = False) -> Reader:
    with path.open("rb") as file:
        file.seek(offset)
        shape, fortran, dtype = _header(file)
        if dtype.kind not in "biuf":
            raise HsparafacError(f"{path} holds {dtype} values, not real numbers.")
        reader = Strided(
            path, dtype, shape[::-1] if fortran else shape, file.tell(), partial=partial
        )
    return reversed_axes(reader) if fortran else reader


def read_npy(path: Path, options: Options) -> Opened:
    reader = _array_at(path, 0, options.partial)
    return Opened(reader, unnamed(reader.ndim))


def read_npz(path: Path, options: Options) -> Opened:
    with zipfile.ZipFile(path) as archive:
        members = {m.filename[:-4]: m for m in archive.infolist() if m.filename.endswith(".npy")}
        headers = {name: _header(archive.open(member)) for name, member in members.items()}
    shapes = {
        name: shape for name, (shape, _, dtype) in headers.items() if dtype.kind in "biuf" and shape
    }
    name = choose_variable(path, shapes, options.variable)
    member, (shape, _, dtype) = members[name], headers[name]
    if member.file_size < dtype.itemsize * np.prod(shape, dtype=float):
        raise HsparafacError(f"{path} is damaged: {name} is smaller than its header claims.")
    if member.compress_type != zipfile.ZIP_STORED:
        opener = partial(_unpacked, path, member.filename)
        return Opened(
            Indexed(opener, shape, dtype, None, file_stamp(path) + name), unnamed(len(shape))
        )
    with path.open("rb") as file:
        file.seek(member.header_offset + 26)
        skip = 30 + sum(struct.unpack("<HH", file.read(4)))
    return Opened(_array_at(path, member.header_offset + skip), unnamed(len(shape)))


def _unpacked(path: Path, member: str) -> Reader:
    """A compressed member cannot be read in parts, so it is unpacked to a temporary file."""
    with tempfile.NamedTemporaryFile(prefix="hsparafac-", delete=False) as file:
        try:
            with zipfile.ZipFile(path) as archive:
                shutil.copyfileobj(archive.open(member), file, 2**22)
        except BaseException:
            Path(file.name).unlink()
            raise
    reader = _array_at(Path(file.name), 0)
    weakref.finalize(reader, Path(file.name).unlink, missing_ok=True)
    return reader
