"""The fixed scale, sign and order of returned components."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..algebra import Array, Factors
from ..algebra.products import column_norms
from .per_mode import Rule


def standardise(
    factors: Sequence[Array], rules: Sequence[Rule], carrier: int
) -> tuple[Factors, Array]:
    """Factors in the convention, and the order in which the components were taken.

    The `carrier` mode holds each component's size; the others get unit norm and a positive sum.
    Constraints come first: a fixed loading keeps its values and its place, a non-negative one
    its sign, and the next mode that is free takes over.
    """
    result = [np.array(factor, float) for factor in factors]
    rank = result[0].shape[1]
    preference = [carrier, *(mode for mode in range(len(result)) if mode != carrier)]
    placed = np.zeros(rank, bool)
    for column in range(rank):
        held = [np.empty(0) if rule.pinned is None else rule.pinned[:, column] for rule in rules]
        placed[column] = any((~np.isnan(values)).any() for values in held)
        scalable = [mode for mode in preference if not np.nan_to_num(held[mode]).any()]
        signed = [mode for mode in scalable if not rules[mode].nonnegative]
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
    for factor, rule in zip(result, rules, strict=True):
        if rule.pinned is not None:  # undoing a scaling leaves rounding
            np.copyto(factor, rule.pinned, where=~np.isnan(rule.pinned))
    sizes = np.prod([column_norms(factor) for factor in result], axis=0)
    order, free = np.arange(rank), np.flatnonzero(~placed)
    order[free] = free[np.argsort(-sizes[free], kind="stable")]
    return [np.ascontiguousarray(factor[:, order]) for factor in result], order
