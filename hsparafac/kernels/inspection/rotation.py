"""The rotational ambiguity of a two-way model.

Adding one spectrum to another, and subtracting as much of the second's map from the first's,
changes no fitted value. It may violate a constraint, and repairing that raises the loss. A random
walk of such steps goes as far as it can while the repair costs less than half the gain of a
component of noise.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from ...interrupts import poll
from ..algebra import Array, Factors
from ..algebra.products import column_norms
from ..constraints.per_mode import ModeConstraint

# The length of a step between loadings of unit norm is found by bisecting this range of its
# logarithm.
_LOG_LENGTH_RANGE, _BISECTIONS = (np.log(1e-4), np.log(4.0)), 7

# At this condition number of the mixing matrix, two components have all but merged.
_MAX_CONDITION = 1e4


def rotations(
    factors: Factors,
    constraints: Sequence[ModeConstraint],
    variance: float,
    rng: np.random.Generator,
) -> Iterator[Array]:
    """Yield, without end, matrices M that rotate the model to another that fits as well.

    The second factor is multiplied by M, and the first by the inverse of M.T. `variance` is the
    noise's variance. No component may be zero.
    """
    rank, budget = factors[0].shape[1], 0.5 * variance * sum(map(len, factors))
    loadings, mixing = [np.array(factor.T, order="C") for factor in factors], np.eye(rank)
    while True:
        poll()
        norms = column_norms(loadings[1].T)
        loadings, mixing = (
            [loadings[0] * norms[:, None], loadings[1] / norms[:, None]],
            mixing / norms,
        )
        duals = [np.linalg.pinv(loading @ loading.T, 1e-14, hermitian=True) for loading in loadings]
        target, source = rng.choice(rank, 2, replace=False)

        is_feasible = partial(
            _is_feasible, loadings, [budget * dual for dual in duals], constraints, target, source
        )
        ends = [sign * _longest_step(is_feasible, sign) for sign in (-1.0, 1.0)]
        step = float(np.clip(rng.uniform(-0.5, 1.5), 0.02, 0.98)) * (ends[1] - ends[0]) + ends[0]
        reached = np.stack([mixing] * 3)
        reached[:, :, target] += np.outer([*ends, step], mixing[:, source])
        are_distinct = np.linalg.cond(reached) < _MAX_CONDITION
        yield from (
            end_mixing if is_distinct else mixing
            for end_mixing, is_distinct in zip(reached[:2], are_distinct, strict=False)
        )
        if not are_distinct[2]:
            continue
        loadings[0][source] -= step * loadings[0][target]
        loadings[1][target] += step * loadings[1][source]
        mixing = reached[2]


def _is_feasible(
    loadings: Factors,
    budgets: Factors,
    constraints: Sequence[ModeConstraint],
    target: int,
    source: int,
    step: float,
) -> bool:
    """Whether a step is feasible.

    `budgets` are the inverses of the Gram matrices, times the loss that a violation may add.
    """
    for mode, (changed, other, amount) in enumerate(
        [(source, target, -step), (target, source, step)]
    ):
        if (fixed := constraints[mode].fixed) is not None and not np.isnan(fixed[:, changed]).any():
            return False  # a fixed loading cannot move, however little that would cost
        budget, loading = (
            budgets[1 - mode],
            loadings[mode][changed] + amount * loadings[mode][other],
        )
        limit = (
            budget[changed, changed]
            + 2 * amount * budget[changed, other]
            + amount**2 * budget[other, other]
        )
        if not _violation(constraints[mode], changed, loading) <= limit:
            return False
    return True


def _longest_step(is_feasible: Callable[[float], bool], sign: float) -> float:
    (low, high), longest = _LOG_LENGTH_RANGE, 0.0
    for _ in range(_BISECTIONS):
        if is_feasible(sign * (length := math.exp(middle := (low + high) / 2))):
            low, longest = middle, length
        else:
            high = middle
    return longest


def _violation(constraint: ModeConstraint, component: int, loading: Array) -> float:
    """The squared distance from a loading to the nearest feasible one, at any scale."""
    if constraint.shape:
        scale = np.ones(len(loading)) if constraint.scale is None else constraint.scale
        distance = loading - constraint.nearest(loading / scale, scale**2) * scale
    else:
        distance = np.minimum(loading, 0) if constraint.nonnegative else np.zeros(len(loading))
    if constraint.fixed is not None:
        fixed_values = constraint.fixed[
            is_fixed := ~np.isnan(constraint.fixed[:, component]), component
        ]
        distance[is_fixed] = loading[is_fixed] - fixed_values * (
            fixed_values @ loading[is_fixed]
        ) / (fixed_values @ fixed_values or 1.0)
    return float(distance @ distance)
