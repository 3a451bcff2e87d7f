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
from ..compiled.library import call, takes
from ..constraints.per_mode import Rule
from .shift_search import interpolation, roughness, shift_products, whole_shifts

# What the compiled solver adds to a line of the band: four of the widest vectors.
_PADDING = 32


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
    band, rhs = _band(gram * inner, length), _sides(sums, columns)
    sizes = smoothing * np.einsum("rsrt->r", gram)
    if smoothing:
        _add_roughness(band, sizes * (columns**2).sum(axis=0))
    solve = _least_squares if exact else _one_at_a_time
    profiles = solve(band, rhs, profiles.ravel(), rules[-1].nonnegative, rank).reshape(-1, rank)
    shared = (gram * shift_products(profiles, length).reshape(gram.shape)).sum(axis=(1, 3))
    shared += np.diag(sizes * roughness(profiles))
    stack = whole_shifts(np.asfortranarray(profiles), length)
    reduced = (sums @ stack[..., None])[..., 0].sum(axis=1)
    for mode, rule in enumerate(rules[:-1]):
        normal = shared * gram_product(others, mode), contract_columns(reduced, others, mode)
        others[mode] = rule.solve(*normal, others[mode])
    columns = columns_of(others, rank)
    explained = 2 * np.vdot(reduced.T, columns) - np.vdot(shared, columns.T @ columns)
    return [*others, profiles], float(explained)


def _sides(sums: Array, columns: Array) -> Array:
    """The right-hand sides for unknowns ordered (index, component)."""
    rank, count, _, length = sums.shape
    found = np.zeros((rank, length + count - 1))
    for own, each, column in zip(found, sums, columns.T, strict=True):
        # Reversed, position p reads a profile's values p to p + length - 1.
        lines = each[::-1, 0] if len(column) == 1 and column[0] == 1 else column @ each[::-1]
        for position, line in enumerate(lines):
            own[position : position + length] += line
    return found.T.ravel()


def _band(gram: Array, length: int) -> Array:
    """The normal matrix as a lower band, no wider than one level's shifts are apart.

    Only its ends differ from index to index.
    """
    (rank, count), gram = gram.shape[:2], gram[:, ::-1, :, ::-1]
    first, second = np.nonzero(gram.any(axis=(0, 2)))
    lags, total = max(np.abs(first - second).max(initial=0), 2) + 1, length + count - 1
    padded = np.concatenate([gram, np.zeros_like(gram)], axis=3)
    place, lag = np.ogrid[:count, :lags]
    running = np.cumsum(padded[:, place, :, place + lag], axis=0)  # (position, lag, r, r')
    lines = np.zeros((count + 1, rank, (lags + 1) * rank))
    lines[1:, :, :-rank] = running.transpose(0, 2, 1, 3).reshape(count, rank, -1)
    lines = np.stack([lines[:, r, r : r + lags * rank] for r in range(rank)], axis=1)
    band = np.empty((total, rank, lags * rank))
    band[:count], band[count:] = lines[1:], lines[-1]
    band[length:] -= lines[1:count]
    return band.reshape(total * rank, -1).T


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


def _solve_free(band: Array, rhs: Array, free: Array, room: Array) -> Array:
    """The solution with zero for the unknowns that are not `free`."""
    count, marks, sides = len(rhs), *np.zeros((2, len(rhs) + len(band)))
    marks[:count], sides[:count] = free, rhs * free
    if takes(band.T, dtype=np.float64):
        call("band_solve", band.T, count, len(band), marks, room, sides)
        return sides[:count]
    pairs = np.lib.stride_tricks.sliding_window_view(marks, len(band))
    lines = room[: band.size].reshape(count, -1)
    np.multiply(band.T, pairs[:count], out=lines)
    lines[~free], lines[~free, 0] = 0.0, 1.0
    return solveh_banded(lines.T, sides[:count], True, lower=True, check_finite=False)


def _least_squares(band: Array, rhs: Array, current: Array, nonnegative: bool, rank: int) -> Array:
    """All profiles at once. A value that no level sees stays as it is."""
    largest = np.tile(band[0].reshape(-1, rank).T.copy().max(axis=1), len(rhs) // rank)
    ridge = 1e-9 * largest + 1e-12 * largest.max() + 1e-100
    rhs, band[0] = rhs + ridge * current, band[0] + ridge
    free, least = (current > 0) | (not nonnegative), 1e-10 * np.abs(rhs).max()
    room = np.empty(len(rhs) * (len(band) + _PADDING))
    for _ in range(12):
        result = _solve_free(band, rhs, free, room)
        if not nonnegative:
            return result
        if not (wrong := np.where(free, result < 0, rhs - _times(band, result) > least)).any():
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
