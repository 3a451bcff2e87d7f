"""The least-squares Tucker core for given loadings, where values have weights or gaps."""

from __future__ import annotations

import numpy as np

from ..algebra import Array, Factors
from ..algebra.products import multiply_mode, unpack_pairs

# The most elements of a core that is solved for.
MOST_ELEMENTS = 13**3


def core_change(pulls: Array, curves: Array, factors: Factors) -> Array:
    """The core of the residuals E, under weights w.

    With C the rows' loadings, `pulls` is (w E).T C and `curves` is w.T `pair_products(C)`.
    `factors` are the other modes'.
    """
    rank, lengths = factors[0].shape[1], [len(factor) for factor in factors]
    size = rank ** (len(lengths) + 1)
    slope, curve = pulls.reshape(*lengths, rank), curves.reshape(*lengths, -1)
    for mode, factor in enumerate(factors):
        pairs = (factor[:, :, None] * factor[:, None, :]).reshape(len(factor), -1)
        slope, curve = multiply_mode(slope, factor, mode), multiply_mode(curve, pairs, mode)
    curve = unpack_pairs(curve, rank).reshape([rank] * (2 * slope.ndim))
    curve = curve.transpose(*range(0, curve.ndim, 2), *range(1, curve.ndim, 2)).reshape(size, size)
    scale = np.sqrt(np.diagonal(curve).clip(1e-300))
    change = np.linalg.solve(
        curve / scale / scale[:, None] + 1e-12 * np.eye(size), slope.ravel() / scale
    )
    return (change / scale).reshape(slope.shape)


def consistency(change: Array) -> float:
    """In per cent, from the core's distance to the superdiagonal of ones."""
    return 100 * (1 - float(np.vdot(change, change)) / len(change))
