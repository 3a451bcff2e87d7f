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

_LOCAL = re.compile(r"(file|local):(//(localhost(?=/))?|(?=/))(/(?=[A-Za-z]:/))?")
_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def is_url(path: PathLike) -> bool:
    """Whether this is an fsspec URL that is not a local file."""
    return "://" in str(path) and not _LOCAL.match(str(path))


def local_path(path: PathLike) -> Path:
    """An absolute path, so that workers with another working folder find it too."""
    text = os.fspath(path)
    prefix = _LOCAL.match(text)
    whole = Path(os.path.expanduser(text[prefix.end() :] if prefix else text)).absolute()
    plain = Path(os.path.normpath(whole))
    if ".." in whole.parts and os.path.realpath(plain) != os.path.realpath(whole):
        return Path(os.path.realpath(whole))  # ".." after a link leads to its target's parent
    return plain


def absolute(address: PathLike) -> Path | str:
    """A URL as it is; otherwise the local path."""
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
def writing(what: PathLike) -> Iterator[None]:
    """Turn a full disk into an error that names the output and the remedy."""
    try:
        yield
    except OSError as error:
        # numpy's `tofile` reports a short write without a number.
        short = error.errno is None and re.search(r"requested and \d+ written", str(error))
        if isinstance(error, HsparafacError) or not (short or error.errno in _FULL):
            raise
        code = error.errno or errno.ENOSPC
        failure = WriteError(
            f"Cannot write {what}: the disk is full ({os.strerror(code)}). Free some space, or "
            "write elsewhere. Nothing was replaced."
        )
        failure.errno = code
        raise failure from error
