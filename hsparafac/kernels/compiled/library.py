"""Calls into the C files here, which the installation builds if it finds a C compiler.

There is a library for each instruction set. The plain one tells which the processor can run.
"""

from __future__ import annotations

import ctypes
import functools
import importlib
import os
from contextlib import suppress
from typing import Any

import numpy as np

from ...errors import HsparafacError
from ..algebra import Array

_MODULES = {"plain": "_loops", "avx2": "_loops_avx2", "avx512": "_loops_avx512"}
NUMPY = "numpy"
FORMS = [NUMPY, *_MODULES]


def _load(name: str) -> ctypes.CDLL:
    return ctypes.CDLL(importlib.import_module(f"..{_MODULES[name]}", __package__).__file__)


@functools.cache
def usable() -> dict[str, ctypes.CDLL]:
    """The libraries that are built and that this processor runs, from the slowest."""
    found = {}
    with suppress(ImportError, OSError, AttributeError):
        for name in list(_MODULES)[: _load("plain").level() + 1]:
            found[name] = _load(name)
    return found


@functools.cache
def library() -> ctypes.CDLL | None:
    """The fastest that `HSPARAFAC_LOOPS` allows, or None for numpy."""
    if (most := os.environ.get("HSPARAFAC_LOOPS") or FORMS[-1]) not in FORMS:
        raise HsparafacError(f"HSPARAFAC_LOOPS={most!r} is unknown. Unset it, or use {FORMS}.")
    return [None, *usable().values()][: FORMS.index(most) + 1][-1]


def form() -> str:
    """Which loops are in use: "avx512", "avx2", "plain" or "numpy"."""
    return next((name for name, own in usable().items() if own is library()), NUMPY)


def in_words(name: str) -> str:
    """A form as users are told it."""
    if name != NUMPY:
        return f"compiled ({name})"
    return "numpy, which is slower; install where GCC or Clang is at hand to compile them"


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
