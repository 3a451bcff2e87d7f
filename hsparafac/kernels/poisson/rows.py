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
from ..compiled.library import call, takes
from ..constraints.per_mode import Rule
from .events import Events

# Added to the model, so that a stray photon where no component emits costs a finite deviance.
FLOOR = 1e-12
_MOST_COMPILED, _MOST_STEPS, _NUMPY_VALUES = 32, 60, 2**21


class Solved(NamedTuple):
    """The rows' loadings and deviances.

    pulls: (column, component), the loadings summed over the rows times count / model. A missing
        value counts as fitted exactly.
    """

    loadings: Array
    deviances: Array
    pulls: Array


def solve_rows(
    events: Events,
    columns: Array,
    background: float = 0.0,
    start: Array | None = None,
    pinned: Array | None = None,
) -> Solved:
    """`columns` has each component over a row. The counts and the model include `background`.

    `pinned` has fixed loadings, and NaN for free ones.
    """
    lines, rows = np.ascontiguousarray(columns, events.counts.dtype), len(events.ends)
    rank, totals = lines.shape[1], lines.sum(axis=0, dtype=float)
    loadings = np.zeros((rows, rank)) if start is None else np.array(start, float, order="C")
    held = None if pinned is None else np.ascontiguousarray(~np.isnan(pinned))
    if pinned is not None:
        np.copyto(loadings, pinned, where=~np.isnan(pinned))
    halves, pulls = np.zeros(rows), np.zeros(lines.shape)
    if takes() and rank <= _MOST_COMPILED:
        room = np.empty((int(events.lengths.max(initial=0)) + 32) * (rank + 2), lines.dtype)
        given = events.ends, events.columns, events.counts, lines, totals
        more = np.array([background, FLOOR]), held, events.weights
        call(f"poisson_{lines.dtype}", rank, rows, *given, *more, loadings, halves, pulls, room)
    else:
        held = np.zeros(loadings.shape, bool) if held is None else held
        parts = 1 + len(events.counts) * rank**2 // _NUMPY_VALUES
        for at in filter(len, np.array_split(np.arange(rows), parts)):
            own = _solve(events.taken(at), lines, totals, background, loadings[at], held[at])
            loadings[at], halves[at] = own[:2]
            pulls += own[2]
    return Solved(loadings, 2 * halves, pulls)


def _solve(
    events: Events, lines: Array, totals: Array, background: float, loadings: Array, given: Array
) -> tuple[Array, Array, Array]:
    gaps, floor = np.isnan(events.counts), background + FLOOR
    counts = np.nan_to_num(events.counts).astype(float)
    own = lines[events.columns].astype(float)
    seen = totals - events.by_row(own * gaps[:, None])
    photons = events.by_row(np.maximum(counts - background, 0.0))
    held = given | ~(seen > 1e-9 * totals) | (photons == 0)[:, None]
    loadings[held & ~given] = 0
    fresh = ~held & ~(~held & (loadings > 0)).any(axis=1, keepdims=True)
    even = photons[:, None] / (len(totals) * np.where(held, 1.0, seen))
    loadings[fresh], moving = even[fresh], np.flatnonzero(~held.all(axis=1))
    for _ in range(_MOST_STEPS):
        if len(moving):
            known = loadings[moving], seen[moving], held[moving]
            loadings[moving], settled = _step(events.taken(moving), lines, floor, *known)
            moving = moving[~settled]
    model = np.einsum("ir,ir->i", own, loadings[events.owners]) + floor
    logs = events.by_row(counts * np.log(np.maximum(counts, floor) / model))
    weighted = loadings if events.weights is None else loadings * events.weights[:, None]
    pulls = events.matrix(np.where(gaps, 1.0, counts / model), len(lines)).T @ weighted
    return loadings, (loadings * seen).sum(axis=1) + logs - photons, pulls


def _step(
    events: Events, lines: Array, floor: float, loadings: Array, seen: Array, held: Array
) -> tuple[Array, Array]:
    """The next loadings, and which rows need no more steps."""
    owners, counts, rank = events.owners, np.nan_to_num(events.counts)[:, None], lines.shape[1]
    own = lines[events.columns].astype(float) * ~np.isnan(events.counts)[:, None]
    shares = own / (np.einsum("ir,ir->i", own, loadings[owners]) + floor)[:, None]
    slope, pairs = seen - events.by_row(counts * shares), pair_products(shares)
    curve, diagonal = unpack_pairs(events.by_row(counts * pairs), rank), np.eye(rank, dtype=bool)
    if (counts < 0).any():  # read noise, under which a row can curve the wrong way
        convex = unpack_pairs(events.by_row(np.maximum(counts, 0) * pairs), rank)
        curve = np.where(np.linalg.eigvalsh(curve)[:, :1, None] > 0, curve, convex)
    curve[:, diagonal] += 1e-5 * curve[:, diagonal] + 1e-14 * seen**2
    rule = Rule(True, pinned=np.where(held, loadings, np.nan) if held.any() else None)
    change = rule.solve(curve, (curve @ loadings[:, :, None])[:, :, 0] - slope, loadings) - loadings
    fall = np.zeros(len(loadings))
    np.maximum.at(fall, owners, -np.einsum("ir,ir->i", shares, change[owners]))
    settled = (-(slope * change).sum(axis=1) < 1e-3) & (fall < 0.1)
    return loadings + change * (0.6 / np.maximum(fall, 0.6))[:, None], settled
