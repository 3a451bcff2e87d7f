"""Sums over runs of one axis, straight from the raw values."""

from __future__ import annotations

import math

import numpy as np

from ..algebra import Array
from .library import call, takes

# So many 16-bit values cannot overflow a sum of 32 bits.
_LONGEST_AXIS = 2**16


def sum_runs(values: Array, firsts: Array, axis: int) -> Array:
    """`np.add.reduceat` in floats, for rising `firsts` that begin with zero."""
    values = values.view(np.uint8) if values.dtype == bool else values
    order = np.argsort(values.strides, kind="stable")[::-1]
    stored, at = values.transpose(order), order.tolist().index(axis)
    is_known = values.dtype in (np.uint8, np.uint16, np.float32)
    if not (is_known and takes() and values.shape[axis] <= _LONGEST_AXIS):
        return np.add.reduceat(values, firsts, axis, np.result_type(values, np.float32))
    shape, stored = stored.shape, np.require(stored, requirements=["C", "A"])
    out = np.empty((*shape[:at], len(firsts), *shape[at + 1 :]), np.float32)
    lengths = math.prod(shape[:at]), shape[at], math.prod(shape[at + 1 :])
    edges = np.append(firsts, shape[at]).astype(np.int64)
    call("sum_runs", stored, stored.itemsize, *lengths, len(firsts), edges, out)
    return out.transpose(np.argsort(order))
