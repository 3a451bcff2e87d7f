"""Products and factorisations of loadings that may be too long for the client's memory."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..kernels.algebra import Array
from ..kernels.algebra.products import column_norms
from .lazy_rows import side_by_side


def _triangle(runs: Iterable[Array], columns: int) -> Array:
    """The triangular factor of a matrix that comes in runs of rows."""
    upper = np.zeros((columns, columns))
    for run in runs:
        upper = np.asarray(np.linalg.qr(np.vstack([upper, run]), mode="r"))
    return upper


def stand_ins(first: Any, second: Any) -> list[Array]:
    """Two small matrices whose columns have the same products as those of two factors, which may
    be lazy. A level that either lacks is left out."""
    runs = map(np.hstack, side_by_side(first, second))
    known = (run[~np.isnan(run.sum(axis=1))] for run in runs)
    return np.hsplit(_triangle(known, first.shape[1] + second.shape[1]), [first.shape[1]])


def orthonormaliser(factor: Any, scale: Any) -> Array:
    """The matrix P for which F P is orthonormal, where F is a factor with its rows scaled and NaN
    as zero. F's pseudo-inverse is P (F P).T."""
    runs = (np.nan_to_num(rows) * by[:, None] for rows, by in side_by_side(factor, scale))
    upper = _triangle(runs, factor.shape[1])
    norms = np.where(upper.any(axis=0), column_norms(upper), 1.0)
    return np.linalg.pinv(upper / norms) / norms[:, None]


def factor_products(factor: Any, scale: Any = None, other: Any = None) -> Array:
    """`other.T` times a factor with its rows scaled and NaN as zero, or else its Gram matrix.

    What is lazy passes through the client in runs, and stays lazy.
    """
    scale = np.broadcast_to(1.0, len(factor)) if scale is None else scale
    total: Any = 0.0
    for rows, by, *left in side_by_side(factor, scale, *([] if other is None else [other])):
        scaled = np.nan_to_num(rows) * by[:, None]
        total += (left[0] if left else scaled).T @ scaled
    return total
