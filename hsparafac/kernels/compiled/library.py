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
    return library() is not None and all(
        array.dtype == dtype and array.flags.c_contiguous and array.flags.aligned
        for array in arrays
        if array is not None
    )


def call(name: str, *arguments: Array | int | None) -> None:
    """Arrays are passed as pointers, None as null, and integers in 64 bits."""
    getattr(library(), name)(
        *(
            ctypes.c_int64(each)
            if isinstance(each, int)
            else ctypes.c_void_p(None if each is None else each.ctypes.data)
            for each in arguments
        )
    )
