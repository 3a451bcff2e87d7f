"""Products tuned for tasks that run in threads, and control of BLAS threads.

`@` and `vecdot` keep the GIL when their result has at most 500 elements, however long they take.
`np.dot` always releases it, so hot loops use that or the functions here.
"""

from __future__ import annotations

import ctypes
import functools
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import numpy as np
from scipy.linalg import cython_blas
from threadpoolctl import ThreadpoolController

from .algebra import Array


@functools.cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


class _Holders:
    """The threads that hold BLAS to one thread, and its setting before the first of them."""

    def __init__(self) -> None:
        # Re-entrant, because the collector may end an interrupted hold at any moment.
        self.lock, self.before = threading.RLock(), list[int]()
        self.holds: dict[object, int] = {}
        self.limits: dict[int, Any] = {}

    @contextmanager
    def hold(self) -> Iterator[None]:
        token, own = object(), threading.get_ident()
        try:
            self._enter(token, own)
            yield
        finally:
            try:
                self._leave(token, own)
            except BaseException:  # Ctrl-C in the middle of it; every step can be repeated
                self._leave(token, own)
                raise

    def _enter(self, token: object, own: int) -> None:
        with self.lock:
            self.holds[token] = own
            if not self.limits:
                self.before = _setting()
            if own not in self.limits:  # recorded before anything changes
                self.limits[own] = _libraries().limit(limits=None).__enter__()
                for library in _libraries().lib_controllers:
                    library.set_num_threads(1)

    def _leave(self, token: object, own: int) -> None:
        with self.lock:
            self.holds.pop(token, None)
            if own in self.limits and own not in self.holds.values():
                self.limits[own].__exit__(None, None, None)
                _set_for_process([1] * len(self.before) if self.holds else self.before)
                del self.limits[own]


def _setting() -> list[int]:
    return [library.get_num_threads() for library in _libraries().lib_controllers]


def _set_for_process(counts: list[int]) -> None:
    """Set from a passing thread, which leaves alone the builds that keep a setting per thread."""

    def apply() -> None:
        for library, count in zip(_libraries().lib_controllers, counts, strict=True):
            library.set_num_threads(count)

    if _setting() != counts:
        (thread := threading.Thread(target=apply)).start()
        thread.join()


_HOLDERS = _Holders()


def single_thread() -> AbstractContextManager[None]:
    """Hold BLAS to one thread. Its setting returns when the last of overlapping holders leaves.

    Some builds keep the setting for each thread, others for the process, where only the first
    thread to ask may change it. So both a task and the thread that starts tasks must use this.
    """
    return _HOLDERS.hold()


@functools.cache
def _syrk(name: str) -> Any:
    """A routine from scipy's C interface: unlike `scipy.linalg.blas` it releases the GIL."""
    capsule = cython_blas.__pyx_capi__[name]
    typed, python = ctypes.PYFUNCTYPE, ctypes.pythonapi
    get_name = typed(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", python))
    signature = typed(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    get_pointer = signature(("PyCapsule_GetPointer", python))
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 10)(get_pointer(capsule, get_name(capsule)))


def add_cross_product(total: Array, rows: Array) -> None:
    """Add `rows.T @ rows` to the upper triangle of `total`, in place, at half a product's cost."""
    count, width = rows.shape
    step, remainder = divmod(rows.strides[0], rows.itemsize)
    suits = total.dtype == rows.dtype and total.shape == (width, width) and total.flags.c_contiguous
    suits = suits and rows.strides[1] == rows.itemsize and not remainder
    in_place = suits and width <= step < 2**31
    if not in_place:
        total += np.triu(rows.T @ rows)
        return
    name, real = ("ssyrk", ctypes.c_float) if rows.dtype == "f4" else ("dsyrk", ctypes.c_double)
    one = ctypes.byref(real(1))
    n, k, lead = (ctypes.byref(ctypes.c_int(value)) for value in (width, count, step))
    _syrk(name)(b"L", b"N", n, k, one, rows.ctypes.data, lead, one, total.ctypes.data, n)


def mirror_upper(upper: Array) -> Array:
    """The symmetric matrix whose upper triangle is given."""
    return np.triu(upper) + np.triu(upper, 1).T


@functools.cache
def _parts(length: int, least: int) -> int:
    return next((parts for parts in range(least, 4 * least) if length % parts == 0), 1)


def row_products(first: Array, second: Array) -> Array:
    """The inner product of each pair of rows, in float64 from partial sums."""
    rows, length = first.shape
    shape = rows, _parts(length, 500 // rows + 1), -1
    return np.vecdot(first.reshape(shape), second.reshape(shape)).sum(axis=1, dtype=np.float64)
