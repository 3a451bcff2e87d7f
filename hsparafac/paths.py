"""Telling paths from URLs, and what every writer of local files needs."""

from __future__ import annotations

import errno
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from .errors import HsparafacError, WriteError

PathLike = str | os.PathLike[str]

_LOCAL_PREFIX = re.compile(r"(file|local):(//(localhost(?=/))?|(?=/))(/(?=[A-Za-z]:/))?")
_DISK_FULL_CODES = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def is_url(path: PathLike) -> bool:
    """Whether this is an fsspec URL that is not a local file."""
    return "://" in str(path) and not _LOCAL_PREFIX.match(str(path))


def local_path(path: PathLike) -> Path:
    """An absolute path, so that workers with another working folder find it too."""
    text = os.fspath(path)
    prefix = _LOCAL_PREFIX.match(text)
    absolute_path = Path(os.path.expanduser(text[prefix.end() :] if prefix else text)).absolute()
    normalised = Path(os.path.normpath(absolute_path))
    if ".." in absolute_path.parts and os.path.realpath(normalised) != os.path.realpath(
        absolute_path
    ):
        return Path(
            os.path.realpath(absolute_path)
        )  # ".." after a link leads to its target's parent
    return normalised


def absolute(address: PathLike) -> Path | str:
    """Return a URL unchanged, and a local path as an absolute one."""
    return str(address) if is_url(address) else local_path(address)


def flush(file: IO[Any]) -> None:
    """Wait until what was written is on the disk."""
    file.flush()
    _sync(file.fileno())


def flush_folder(folder: PathLike) -> None:
    """Wait until the folder's names are on the disk. Windows has no such call."""
    if os.name == "nt":
        return
    try:
        handle = os.open(folder, os.O_RDONLY)
    except PermissionError:  # a drop box, which may be written but not read
        return
    try:
        _sync(handle)
    finally:
        os.close(handle)


def _sync(handle: int) -> None:
    try:
        os.fsync(handle)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some network shares cannot
            raise


@contextmanager
def writing(output: PathLike) -> Iterator[None]:
    """Turn a full disk into an error that names the output and the remedy."""
    try:
        yield
    except OSError as error:
        # numpy's `tofile` reports a short write without a number.
        is_short_write = error.errno is None and re.search(r"requested and \d+ written", str(error))
        if isinstance(error, HsparafacError) or not (
            is_short_write or error.errno in _DISK_FULL_CODES
        ):
            raise
        code = error.errno or errno.ENOSPC
        failure = WriteError(
            f"Cannot write {output}: the disk is full ({os.strerror(code)}). Free some space, or "
            "write elsewhere. Nothing was replaced."
        )
        failure.errno = code
        raise failure from error


def file_name(path: PathLike) -> str:
    """The last part of a path or URL, with either kind of slash."""
    return str(path).replace("\\", "/").rstrip("/").rpartition("/")[2]
