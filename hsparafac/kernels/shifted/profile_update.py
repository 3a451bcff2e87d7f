"""The profiles and other modes of a shifted model, from sums over the levels.

A level's weight on a component is spread over the two whole shifts beside its own. With Z the
resulting matrix (level, component x shift), Z'Z and Z'X hold all that the data says about the
other loadings. Only values inside the window count, which weights the ends beyond it as Hong &
Harshman 2003 do in Eq. 10.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import solveh_banded
from scipy.linalg.blas import dsbmv

from ..algebra import Array, Factors
from ..algebra.products import column_norms, contract_columns, gram_product, khatri_rao
from ..constraints.per_mode import Rule
from .shift_search import interpolation, roughness, whole_shifts


class LevelSums(NamedTuple):
    """Z'Z and Z'X."""

    gram: Array
    products: Array


def level_sums(weights: Array, shifts: Array, values: Array, reach: int) -> LevelSums:
    """The sums over the levels, which are the first axis of `values`."""
    (count, rank), (below, share) = shifts.shape, interpolation(shifts, reach)
    spread, level = np.zeros((count, rank, 2 * reach + 1)), np.arange(count)[:, None]
    spread[level, np.arange(rank), below] = (1 - share) * weights
    spread[level, np.arange(rank), below + 1] = share * weights
    flat = spread.reshape(count, -1)
    return LevelSums(flat.T @ flat, flat.T @ values.reshape(count, -1))


def columns_of(others: Sequence[Array], rank: int) -> Array:
    """The other modes' loadings as one matrix."""
    return khatri_rao(others) if others else np.ones((1, rank))


def update(
    factors: Factors, levels: LevelSums, rules: Sequence[Rule], smoothing: float, exact: bool = True
) -> tuple[Factors, float]:
    """New loadings of all modes but the levels, and the sum of squares that they explain.

    The profiles are last. With `exact` they are solved together by least squares; otherwise one at
    a time, as in the paper's quasi-ALS (Eqs. 7-10).
    """
    *others, profiles = factors
    rank = profiles.shape[1]
    count = len(levels.gram) // rank
    length = len(profiles) - count + 1
    gram = levels.gram.reshape(rank, count, rank, count)
    sums = levels.products.reshape(rank, count, -1, length)
    columns = columns_of(others, rank)
    inner = (columns.T @ columns)[:, None, :, None]
    band, rhs = _equations(gram * inner, np.einsum("rskl,kr->rsl", sums, columns))
    sizes = smoothing * np.einsum("rsrt->r", gram)
    if smoothing:
        _add_roughness(band, sizes * (columns**2).sum(axis=0))
    solve = _least_squares if exact else _one_at_a_time
    profiles = solve(band, rhs, profiles.ravel(), rules[-1].nonnegative, rank).reshape(-1, rank)
    stack = np.ascontiguousarray(whole_shifts(profiles, length))
    flat = stack.reshape(-1, length)
    shared = (gram * (flat @ flat.T).reshape(gram.shape)).sum(axis=(1, 3))
    shared += np.diag(sizes * roughness(profiles))
    reduced = np.einsum("rskl,rsl->rk", sums, stack)
    for mode, rule in enumerate(rules[:-1]):
        normal = shared * gram_product(others, mode), contract_columns(reduced, others, mode)
        others[mode] = rule.solve(*normal, others[mode])
    columns = columns_of(others, rank)
    explained = 2 * np.vdot(reduced.T, columns) - np.vdot(shared, columns.T @ columns)
    return [*others, profiles], float(explained)


def _equations(gram: Array, sums: Array) -> tuple[Array, Array]:
    """The normal equations for unknowns ordered (index, component), as a lower band."""
    rank, count, length = sums.shape
    total = length + count - 1
    # Reversed, position p reads a profile's values p to p + length - 1.
    gram, sums = gram[:, ::-1, :, ::-1], sums[:, ::-1]
    rhs = np.zeros((total, rank))
    for position in range(count):
        rhs[position : position + length] += sums[:, position].T
    padded = np.concatenate([gram, np.zeros_like(gram)], axis=3)
    place, lag = np.ogrid[:count, :count]
    running = np.cumsum(padded[:, place, :, place + lag], axis=0)  # (position, lag, r, r')
    running = np.concatenate([np.zeros_like(running[:1]), running])
    index = np.arange(total)
    blocks = running[np.minimum(index + 1, count)] - running[np.maximum(index + 1 - length, 0)]
    lines = blocks.transpose(0, 2, 1, 3).reshape(total, rank, -1)
    lines = np.pad(lines, [(0, 0), (0, 0), (0, rank)])
    band = np.stack([lines[:, r, r : r + count * rank] for r in range(rank)], axis=1)
    return np.asfortranarray(band.reshape(total * rank, -1).T), rhs.ravel()


def _add_roughness(band: Array, strengths: Array) -> None:
    """Add each profile's squared second differences to the equations."""
    rank, stencil = len(strengths), (1.0, -2.0, 1.0)
    count = band.shape[1] // rank - 2
    for first in range(3):
        for lag in range(3 - first):
            weights = stencil[first] * stencil[first + lag] * np.tile(strengths, count)
            band[lag * rank, first * rank : (first + count) * rank] += weights


def _times(band: Array, vector: Array) -> Array:
    return dsbmv(len(band) - 1, 1.0, band, vector, lower=1)


def _one_at_a_time(band: Array, rhs: Array, current: Array, nonnegative: bool, rank: int) -> Array:
    """Each profile from the data less the other components. Exact for whole shifts."""
    result, seen = current.copy(), band[0] > 1e-9 * band[0].max()
    for own in (slice(component, None, rank) for component in range(rank)):
        slope = (rhs - _times(band, result))[own]
        result[own] += np.divide(slope, band[0, own], out=np.zeros(len(slope)), where=seen[own])
        if nonnegative:
            np.maximum(result, 0.0, out=result)
    return result


def _least_squares(band: Array, rhs: Array, current: Array, nonnegative: bool, rank: int) -> Array:
    """All profiles at once. A value that no level sees stays as it is."""
    largest = np.tile(band[0].reshape(-1, rank).max(axis=0), len(rhs) // rank)
    ridge = 1e-9 * largest + 1e-12 * band[0].max() + 1e-100
    band, rhs = band.copy(order="F"), rhs + ridge * current
    band[0] += ridge
    free = current > 0 if nonnegative else np.ones(len(rhs), bool)
    for _ in range(12):
        pairs = np.lib.stride_tricks.sliding_window_view(np.pad(free, (0, len(band) - 1)), len(rhs))
        restricted = band * (pairs & free)
        restricted[0] += ~free
        result = solveh_banded(restricted, rhs * free, lower=True, check_finite=False)
        wrong = np.where(free, result < 0, rhs - _times(band, result) > 1e-10 * np.abs(rhs).max())
        if not nonnegative or not wrong.any():
            return result
        free = free ^ wrong
    # The exchanges did not settle: go as far towards their result as lowers the loss.
    step = np.maximum(result, 0.0) - current
    length = step @ (rhs - _times(band, current)) / (step @ _times(band, step) + 1e-300)
    return current + np.clip(length, 0.0, 1.0) * step


def unmixed(factors: Factors, rules: Sequence[Rule]) -> list[Factors]:
    """A further start for all modes but the levels, if the purest profiles differ from these.

    Small shifts barely tell a two-way model from its rotations, so a fit may leave profiles mixed,
    and alternating steps hardly unmix them. From each non-negative profile is taken as much of
    every other as the other's peak allows.
    """
    if len(factors) > 1 or not rules[-1].nonnegative or rules[0].pinned is not None:
        return []
    pure = factors[0].copy()
    for own, other in itertools.permutations(pure.T, 2):
        if (peak := other > 0.5 * other.max()).any():
            rest = np.maximum(own - np.quantile(own[peak] / other[peak], 0.25) * other, 0.0)
            if rest.any():
                own[:] = rest
    return [[pure]] if (column_norms(pure - factors[0]) > 0.02 * column_norms(pure)).any() else []
