"""The spectra of a sample's purest pixels, which fix the rotation of a two-way model."""

from __future__ import annotations

import math

import numpy as np

from ...kernels.algebra import Array
from ...kernels.algebra.products import unit_columns
from ...kernels.purest import Search, Span, pixels_of
from ...kernels.weighted.starts import Whitened


def purest_spectra(sample: Whitened, rank: int) -> Array | None:
    """As (channel, component). None if fewer pixels than that stand clear of their noise."""
    values = sample.values.astype(float)
    if np.count_nonzero(values.any(axis=1)) < rank:
        return None
    span = Span.of(values, None, rank)
    search = Search(span, math.sqrt(2 * math.log(len(values) + 1)))
    pixels = search.usable(pixels_of(np.arange(len(values)), values, None, span.basis))
    if len(pixels.rows) < rank:
        return None
    return unit_columns(span.basis @ search.corners(pixels) / sample.scales[1][:, None])
