"""Calls into the C files here, which the installation builds if it finds a C compiler."""

from __future__ import annotations

import ctypes
import functools
import importlib
from typing import Any

import numpy as np

from ..algebra import Array


@functools.cache
def library() -> ctypes.CDLL | None:
    """The compiled loops, or None if they were not built or this processor cannot run them."""
    try:
        found = ctypes.CDLL(importlib.import_module(".._loops", __package__).__file__)
    except (ImportError, OSError):
        return None
    return found if found.usable() else None


def takes(*arrays: Array | None, dtype: Any = np.float32) -> bool:
    """Whether the compiled loops can work on these arrays where they are."""
    given = [array for array in arrays if array is not None]
    ready = all(a.dtype == dtype and a.flags.c_contiguous and a.flags.aligned for a in given)
    return ready and library() is not None


def call(name: str, *arguments: Array | int | None) -> None:
    """Arrays are passed as pointers, None as null, and integers in 64 bits."""
    getattr(library(), name)(*map(_argument, arguments))


def _argument(value: Array | int | None) -> ctypes.c_int64 | ctypes.c_void_p:
    if isinstance(value, int):
        return ctypes.c_int64(value)
    return ctypes.c_void_p(None if value is None else value.ctypes.data)
