"""Each row's most likely loadings, given the other modes'.

A row's deviance is convex in its loadings. Each step goes to the non-negative minimum of its
quadratic, but lets no count's model fall by more than 60 %, which ensures descent without a search.
Only the counts that are not zero take any work: the others enter through the columns' totals.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..algebra import Array
from ..algebra.products import pair_products, unpack_pairs
from ..compiled.library import call, can_run_compiled
from ..constraints.per_mode import ModeConstraint
from .events import SparseCounts

# Added to the model, so that a stray photon where no component emits costs a finite deviance.
MODEL_FLOOR = 1e-12
_MAX_COMPILED_RANK, _MAX_STEPS, _NUMPY_VALUES = 32, 60, 2**21


class PoissonRows(NamedTuple):
    """The rows' loadings and deviances.

    Attributes
    ----------
    ratio_sums
        As (column, component), the sum over the rows of loading × count / model. A missing value
        counts as fitted exactly.
    """

    loadings: Array
    deviances: Array
    ratio_sums: Array


def solve_rows(
    events: SparseCounts,
    columns: Array,
    background: float = 0.0,
    start: Array | None = None,
    fixed: Array | None = None,
) -> PoissonRows:
    """Solve each row. `columns` has each component's profile over a row.

    The counts and the model include `background`. `fixed` has fixed loadings, and NaN for free
    ones.
    """
    profiles, rows = np.ascontiguousarray(columns, events.counts.dtype), len(events.ends)
    rank, totals = profiles.shape[1], profiles.sum(axis=0, dtype=float)
    loadings = np.zeros((rows, rank)) if start is None else np.array(start, float, order="C")
    is_fixed = None if fixed is None else np.ascontiguousarray(~np.isnan(fixed))
    if fixed is not None:
        np.copyto(loadings, fixed, where=~np.isnan(fixed))
    half_deviances, ratio_sums = np.zeros(rows), np.zeros(profiles.shape)
    if can_run_compiled() and rank <= _MAX_COMPILED_RANK:
        scratch = np.empty((int(events.lengths.max(initial=0)) + 32) * (rank + 2), profiles.dtype)
        inputs = events.ends, events.columns, events.counts, profiles, totals
        settings = np.array([background, MODEL_FLOOR]), is_fixed, events.weights
        call(
            f"poisson_{profiles.dtype}",
            rank,
            rows,
            *inputs,
            *settings,
            loadings,
            half_deviances,
            ratio_sums,
            scratch,
        )
    else:
        is_fixed = np.zeros(loadings.shape, bool) if is_fixed is None else is_fixed
        parts = 1 + len(events.counts) * rank**2 // _NUMPY_VALUES
        for batch in filter(len, np.array_split(np.arange(rows), parts)):
            solved = _solve(
                events.take(batch), profiles, totals, background, loadings[batch], is_fixed[batch]
            )
            loadings[batch], half_deviances[batch] = solved[:2]
            ratio_sums += solved[2]
    return PoissonRows(loadings, 2 * half_deviances, ratio_sums)


def solve_above(
    events: SparseCounts, columns: Array, background: float, constant: Array
) -> PoissonRows:
    """`solve_rows` where every row also has a known `constant` in each column."""
    fixed = np.full((len(events.ends), columns.shape[1] + 1), np.nan)
    fixed[:, -1] = 1.0
    solved = solve_rows(events, np.column_stack([columns, constant]), background, None, fixed)
    return PoissonRows(solved.loadings[:, :-1].copy(), solved.deviances, solved.ratio_sums[:, :-1])


def _solve(
    events: SparseCounts,
    profiles: Array,
    totals: Array,
    background: float,
    loadings: Array,
    is_given: Array,
) -> tuple[Array, Array, Array]:
    gaps, floor = np.isnan(events.counts), background + MODEL_FLOOR
    counts = np.nan_to_num(events.counts).astype(float)
    value_profiles = profiles[events.columns].astype(float)
    observed_totals = totals - events.sum_by_row(value_profiles * gaps[:, None])
    photons = events.sum_by_row(np.maximum(counts - background, 0.0))
    is_fixed = is_given | ~(observed_totals > 1e-9 * totals) | (photons == 0)[:, None]
    loadings[is_fixed & ~is_given] = 0
    needs_start = ~is_fixed & ~(~is_fixed & (loadings > 0)).any(axis=1, keepdims=True)
    equal_shares = photons[:, None] / (len(totals) * np.where(is_fixed, 1.0, observed_totals))
    loadings[needs_start], active = equal_shares[needs_start], np.flatnonzero(~is_fixed.all(axis=1))
    for _ in range(_MAX_STEPS):
        if len(active):
            state = loadings[active], observed_totals[active], is_fixed[active]
            loadings[active], converged = _step(events.take(active), profiles, floor, *state)
            active = active[~converged]
    model = np.einsum("ir,ir->i", value_profiles, loadings[events.row_indices]) + floor
    logs = events.sum_by_row(counts * np.log(np.maximum(counts, floor) / model))
    weighted = loadings if events.weights is None else loadings * events.weights[:, None]
    ratio_sums = events.matrix(np.where(gaps, 1.0, counts / model), len(profiles)).T @ weighted
    return loadings, (loadings * observed_totals).sum(axis=1) + logs - photons, ratio_sums


def _step(
    events: SparseCounts,
    profiles: Array,
    floor: float,
    loadings: Array,
    observed_totals: Array,
    is_fixed: Array,
) -> tuple[Array, Array]:
    """Take one Newton step.

    Returns the new loadings, and a mask of the rows that have converged.
    """
    row_indices, counts, rank = (
        events.row_indices,
        np.nan_to_num(events.counts)[:, None],
        profiles.shape[1],
    )
    value_profiles = profiles[events.columns].astype(float) * ~np.isnan(events.counts)[:, None]
    shares = (
        value_profiles
        / (np.einsum("ir,ir->i", value_profiles, loadings[row_indices]) + floor)[:, None]
    )
    gradient, pairs = observed_totals - events.sum_by_row(counts * shares), pair_products(shares)
    hessian, diagonal = (
        unpack_pairs(events.sum_by_row(counts * pairs), rank),
        np.eye(rank, dtype=bool),
    )
    if (counts < 0).any():  # with read noise a row's deviance may not be convex
        convex = unpack_pairs(events.sum_by_row(np.maximum(counts, 0) * pairs), rank)
        hessian = np.where(np.linalg.eigvalsh(hessian)[:, :1, None] > 0, hessian, convex)
    hessian[:, diagonal] += 1e-5 * hessian[:, diagonal] + 1e-14 * observed_totals**2
    constraint = ModeConstraint(
        True, fixed=np.where(is_fixed, loadings, np.nan) if is_fixed.any() else None
    )
    change = (
        constraint.solve(hessian, (hessian @ loadings[:, :, None])[:, :, 0] - gradient, loadings)
        - loadings
    )
    fall = np.zeros(len(loadings))
    np.maximum.at(fall, row_indices, -np.einsum("ir,ir->i", shares, change[row_indices]))
    converged = (-(gradient * change).sum(axis=1) < 1e-3) & (fall < 0.1)
    return loadings + change * (0.6 / np.maximum(fall, 0.6))[:, None], converged
