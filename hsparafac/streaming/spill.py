"""What a task keeps goes to disk when it is more than its share of the budget."""

from __future__ import annotations

import os
import pickle
import tempfile
import threading
import weakref
from typing import Any

import dask

from ..errors import HsparafacError
from ..paths import writing
from .sources import Opaque


class _File:
    """One process's file for one pass. It has no name, so it goes however the process ends."""

    def __init__(self) -> None:
        folder = dask.config.get("temporary-directory", None)
        try:
            self.file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        except (FileNotFoundError, NotADirectoryError, PermissionError) as error:
            raise HsparafacError(
                f"What passes the memory budget cannot go to {folder} ({error.strerror}). Set "
                "dask's temporary-directory to a folder that can be written, or raise the budget."
            ) from error
        self.lock = threading.Lock()
        weakref.finalize(self, self.file.close)


_FILES = weakref.WeakValueDictionary[str, _File]()
_OPENING = threading.Lock()


class Spilled(Opaque):
    """A value on disk. Those of one `batch` share a file, which lasts as long as any of them."""

    def __init__(self, value: Any, batch: str) -> None:
        with writing("what passes the memory budget to dask's temporary-directory (or TMPDIR)"):
            with _OPENING:
                self._own = own = _FILES[batch] = _FILES.get(batch) or _File()
            with own.lock:
                self._place = own.file.seek(0, os.SEEK_END)
                pickle.dump(value, own.file, protocol=5)
                own.file.flush()

    @property
    def value(self) -> Any:  # type: ignore[override]
        with self._own.lock:
            self._own.file.seek(self._place)
            return pickle.load(self._own.file)

    def __reduce__(self) -> tuple[Any, ...]:
        return Opaque, (self.value,)


def keep(record: tuple[Any, ...] | None, room: float, batch: str) -> Opaque:
    """A named tuple of rows: in memory, or on disk if a row takes more than `room` bytes."""
    fields = [field for field in record or () if field is not None]
    fits = not fields or sum(field.nbytes for field in fields) <= room * len(fields[0])
    return Opaque(record) if fits else Spilled(record, batch)
