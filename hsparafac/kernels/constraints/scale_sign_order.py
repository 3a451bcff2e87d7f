"""The fixed scale, sign and order of returned components."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..algebra import Array, Factors
from ..algebra.products import column_norms
from .per_mode import ModeConstraint


def standardise(
    factors: Sequence[Array],
    constraints: Sequence[ModeConstraint],
    size_mode: int,
    by_size: bool = True,
) -> tuple[Factors, Array]:
    """Apply the convention for scale, sign and order. Returns the factors and the order used.

    The `size_mode` holds each component's size; the other modes get unit norm and a positive sum.
    Constraints come first: a fixed loading keeps its values and its position, a non-negative one
    keeps its sign, and the next free mode takes over. Unless `by_size`, all keep their positions.
    """
    result = [np.array(factor, float) for factor in factors]
    rank = result[0].shape[1]
    preference = [size_mode, *(mode for mode in range(len(result)) if mode != size_mode)]
    keeps_position = np.zeros(rank, bool)
    for column in range(rank):
        fixed_columns = [
            np.empty(0) if constraint.fixed is None else constraint.fixed[:, column]
            for constraint in constraints
        ]
        keeps_position[column] = any((~np.isnan(values)).any() for values in fixed_columns)
        scalable = [mode for mode in preference if not np.nan_to_num(fixed_columns[mode]).any()]
        signed = [mode for mode in scalable if not constraints[mode].nonnegative]
        for mode in scalable[1:]:
            norm = float(np.linalg.norm(result[mode][:, column]))
            result[scalable[0]][:, column] *= norm
            result[mode][:, column] /= norm or 1.0
        for mode in signed[1:]:
            loading = result[mode][:, column]
            total = loading.sum()
            if (total if abs(total) > 1e-6 else loading[np.abs(loading).argmax()]) < 0:
                loading *= -1
                result[signed[0]][:, column] *= -1
    for factor, constraint in zip(result, constraints, strict=True):
        if constraint.fixed is not None:  # undoing a scaling leaves rounding
            np.copyto(factor, constraint.fixed, where=~np.isnan(constraint.fixed))
    sizes = np.prod([column_norms(factor) for factor in result], axis=0)
    order, free = np.arange(rank), np.flatnonzero(~keeps_position & by_size)
    order[free] = free[np.argsort(-sizes[free], kind="stable")]
    return [np.ascontiguousarray(factor[:, order]) for factor in result], order
