"""Linear interpolation by the same fraction of a step everywhere."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ..algebra import Array
from .library import call, takes


def interpolate(values: Array, fractions: Mapping[int, float], out: Array) -> None:
    """`values` are one longer than `out` along the axes that have `fractions`."""
    if _compiled(values, fractions, out):
        return
    for axis, fraction in fractions.items():
        values = values.astype(out.dtype, copy=False)
        low, high = (values[(slice(None),) * axis + (s,)] for s in (slice(-1), slice(1, None)))
        values = high - low
        values *= fraction
        values += low
    out[...] = values


def _compiled(values: Array, fractions: Mapping[int, float], out: Array) -> bool:
    """For two fractions at most, and up to two axes of lines that are contiguous in both arrays."""
    kinds = values.dtype in (np.uint16, np.float32) and out.dtype == np.float32
    if not (kinds and 0 < len(fractions) <= 2 and values.flags.aligned and takes()):
        return False
    axes = [own for own in zip(out.shape, values.strides, out.strides, strict=True) if own[0] > 1]
    width = 1
    while axes and axes[-1][1:] == (width * values.itemsize, width * out.itemsize):
        width *= axes.pop()[0]
    if len(axes) > 2:
        return False
    lines = np.array([(1, 0, 0)] * (2 - len(axes)) + axes, np.int64)
    steps = np.array([*(values.strides[axis] for axis in fractions), 0][:2], np.int64)
    shares = np.array([*fractions.values(), 0][:2], np.float32)
    call("interpolate", values, int(values.dtype == np.uint16), lines, width, steps, shares, out)
    return True
