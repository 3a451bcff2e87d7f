"""Products tuned for tasks that run in threads, and control of BLAS threads.

`@` and `vecdot` keep the GIL when their result has at most 500 elements, however long they take.
`np.dot` always releases it, so hot loops use that or the functions here.
"""

from __future__ import annotations

import ctypes
import functools
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
from scipy.linalg import cython_blas
from threadpoolctl import ThreadpoolController

from .algebra import Array


@functools.cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def single_thread() -> AbstractContextManager[Any]:
    """Hold BLAS to one thread, and restore its setting afterwards.

    Some builds keep the setting for each thread, others for the process, where only the first
    thread to ask may change it. So both a task and the thread that starts tasks must use this.
    """
    return _controller().limit(limits=1, user_api="blas")


@functools.cache
def _syrk(name: str) -> Any:
    """A routine from scipy's C interface: unlike `scipy.linalg.blas` it releases the GIL."""
    capsule = cython_blas.__pyx_capi__[name]
    get_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
        ("PyCapsule_GetName", ctypes.pythonapi)
    )
    get_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 10)(get_pointer(capsule, get_name(capsule)))


def add_cross_product(total: Array, rows: Array) -> None:
    """Add `rows.T @ rows` to the upper triangle of `total`, in place, at half a product's cost."""
    count, width = rows.shape
    step, remainder = divmod(rows.strides[0], rows.itemsize)
    in_place = (
        total.dtype == rows.dtype
        and total.shape == (width, width)
        and total.flags.c_contiguous
        and rows.strides[1] == rows.itemsize
        and remainder == 0
        and width <= step < 2**31
    )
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
