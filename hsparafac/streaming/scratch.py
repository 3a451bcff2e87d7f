"""Temporary files that only the process that makes them reads."""

from __future__ import annotations

import os
import shutil
import sys
import tempfile
from typing import IO

import dask

from ..errors import HsparafacError
from .workers import own_worker


def scratch_file(what: str) -> IO[bytes]:
    """A file without a name, so it goes however the process ends. `what` is to be written to it."""
    folder = _local_directory() or dask.config.get("temporary-directory", None)
    try:
        return tempfile.TemporaryFile(prefix="hsparafac-", dir=folder)
    except (FileNotFoundError, NotADirectoryError, PermissionError) as error:
        raise HsparafacError(
            f"Cannot write {what} to {folder} ({error.strerror}). Set dask's temporary-directory, "
            "or a worker's local_directory, to a folder that can be written."
        ) from error


def free_scratch_bytes() -> int:
    """The room for such files, which is none if their folder is missing."""
    folder = _local_directory() or dask.config.get("temporary-directory", None)
    try:
        return shutil.disk_usage(folder or tempfile.gettempdir()).free
    except OSError:
        return 0


def _local_directory() -> str | None:
    """Of the worker in this process. It receives data outside any task, where dask has no
    `get_worker`."""
    if "distributed" not in sys.modules:
        return None
    workers = [own_worker(), *sys.modules["distributed"].Worker._instances]  # noqa: SLF001
    folders = (getattr(worker, "local_directory", "") for worker in workers)
    return next(filter(os.path.isdir, folders), None)  # a closed worker has removed its own
