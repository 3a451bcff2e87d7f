"""One read of a refinement: solve each row's loadings on the spot, and sum what the rest needs."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...kernels.algebra import Array
from ...kernels.algebra.products import pair_products, unpack_pairs
from ...kernels.blas import row_products
from ...kernels.compiled.loops import residuals, skinny_product, transposed_product
from ...kernels.constraints.per_mode import FREE, Rule
from ...kernels.detector.clipped import Censored
from ...kernels.detector.noise import Weighting, noise_weights
from ..blocks import Block, Sums, add_sums
from ..treatment import Piece, Treater, Treatment

_FIRST_REWEIGHTINGS = 20


@dataclass(eq=False)
class Rows:
    """What a task keeps: its rows' loadings in scaled units, their scales, and which are empty."""

    loadings: Array
    scale: Array
    empty: Array

    def table(self) -> Array:
        return np.column_stack([self.loadings, self.scale, self.empty])


@dataclass(frozen=True, eq=False)
class Sweep:
    """The task of one read. `columns` has each component over one row's columns.

    A noise model takes its signal from the `reference` columns, which do not change from sweep
    to sweep, so that all sweeps lower the same loss. Columns marked in `ignore` count as
    missing. `first` adds the tally and the total; `last` leaves out the sums for an update.
    """

    treatment: Treatment
    slab_rows: int
    columns: Array
    rule: Rule = FREE
    weighting: Weighting = Weighting()
    reference: Array | None = None
    ignore: Array | None = None
    first: bool = False
    last: bool = False

    def __call__(self, blocks: Iterable[Block], state: Rows | None) -> tuple[Sums, Rows]:
        scales = None if state is None else state.scale
        treater = Treater(self.treatment, self.first, scales, list_clipped=self.weighting.censored)
        worker = _Worker(self)
        parts, at = [], 0
        for slab, pieces in treater.slabs(blocks, self.slab_rows):
            before = None if state is None else state.loadings[at : at + len(slab)]
            parts.append(worker.work(slab, pieces, before))
            at += len(slab)
        kept = Rows(*map(np.concatenate, zip(*parts, strict=True)))
        return {**worker.sums, **(treater.sums if self.first else {})}, kept


class _Columns:
    """A model's columns in the forms that the products want."""

    def __init__(self, columns: Array, dtype: np.dtype[Any]) -> None:
        self.rank = columns.shape[1]
        self.lines = np.ascontiguousarray(columns.T, dtype)
        exact = self.lines.T.astype(np.float64)
        self.gram = exact.T @ exact
        self.pairs = np.ascontiguousarray(pair_products(exact).T, dtype)
        self.pull = 1e-6 if dtype == np.float32 else 1e-12

    def grams(self, weights: Array | None, rows: int) -> Array:
        if weights is None:
            return np.broadcast_to(self.gram, (rows, self.rank, self.rank))
        return unpack_pairs(skinny_product(weights, self.pairs), self.rank)

    def fitted(self, loadings: Array, out: Array) -> Array:
        return np.matmul(loadings.astype(out.dtype), self.lines, out=out)


@dataclass(eq=False)
class _Part:
    """A piece with its place in the slab and its weights."""

    span: slice
    piece: Piece
    weights: Array | None
    censored: Censored | None = None


class _Worker:
    """Works through slabs. Arithmetic on values is done a piece at a time, in cache."""

    def __init__(self, sweep: Sweep) -> None:
        self.sweep, dtype = sweep, sweep.treatment.dtype
        self.model = _Columns(sweep.columns, dtype)
        self.reference = None if sweep.reference is None else _Columns(sweep.reference, dtype)
        self.cutoff, self.ones = sweep.weighting.cutoff, np.ones(len(sweep.columns), dtype)
        self.scratch = np.empty((3, sweep.treatment.piece_rows, len(sweep.columns)), dtype)
        self.buffer = np.empty((0, len(sweep.columns)), dtype)
        self.sums: Sums = {}
        self.partial: Sums = {}  # of one slab, in the working precision

    def work(self, slab: Array, pieces: Iterator[Piece], before: Array | None) -> tuple[Array, ...]:
        """Solve and sum one slab. Returns the fields of `Rows`."""
        if len(self.buffer) < len(slab):
            self.buffer = np.empty_like(slab)
        loadings = np.zeros((len(slab), self.model.rank)) if before is None else before
        parts: list[_Part] = []
        equations, at = [], 0
        for piece in pieces:
            span = slice(at, at := at + len(piece.rows))
            parts.append(self._weighed(span, piece))
            equations.append(self._equations(parts[-1], before))
        rule = self.sweep.rule
        if rule.pinned is not None:
            rule = rule.at_rows(np.concatenate([part.piece.rows for part in parts]))
        scale = np.concatenate([part.piece.scale for part in parts])
        rule = rule.scaled(scale)
        loadings = self._solve(rule, equations, loadings)
        # Without earlier loadings the outliers are not known yet: reweight until they are.
        unsettled = before is None and self.sweep.weighting.iterative
        for _ in range(_FIRST_REWEIGHTINGS if unsettled else 0):
            equations = [self._equations(part, loadings) for part in parts]
            loadings, old = self._solve(rule, equations, loadings), loadings
            if np.abs(loadings - old).max() <= 1e-4 * np.abs(loadings).max():
                break
        empty = np.zeros(len(slab), bool)
        for part in parts:
            piece, weights = part.piece, part.weights
            if weights is not None and (piece.missing is not None or piece.sigma is not None):
                empty[part.span] = np.dot(weights, self.ones) == 0
            self._add(part, loadings[part.span])
        add_sums(self.sums, self.partial)
        self.partial.clear()
        return loadings, scale, empty

    def _weighed(self, span: slice, piece: Piece) -> _Part:
        out, noise, censored = self.buffer[span], self.sweep.weighting.noise, None
        weights = piece.weights(out) if self.sweep.treatment.fill is None else None
        if self.sweep.ignore is not None:
            weights = np.multiply(1 if weights is None else weights, ~self.sweep.ignore, out=out)
        if self.reference is not None and noise is not None:
            grams = self.reference.grams(weights, len(out)).astype(np.float64)
            rhs = skinny_product(piece.values, self.reference.lines).astype(np.float64)
            scores = FREE.solve(grams, rhs, np.zeros(rhs.shape), self.reference.pull)
            signal = self.reference.fitted(scores, self.scratch[0, : len(out)])
            if piece.clipped is not None and self.sweep.weighting.censored:
                variance = 1 / noise_weights(signal.ravel()[piece.clipped[0]], noise)
                censored = Censored.near(*piece.clipped, signal, variance)
            factor = noise_weights(signal, noise)
            weights = np.multiply(1 if weights is None else weights, factor, out=out)
        return _Part(span, piece, weights, censored)

    def _residuals(self, part: _Part, loadings: Array) -> tuple[Array, Array | None, Array]:
        buffers, lines = self.scratch[:, : len(loadings)], self.model.lines
        pulls, weights, measures = residuals(
            part.piece.values, part.weights, loadings, lines, self.cutoff, buffers
        )
        if part.censored is not None and len(part.censored.rows):
            assert weights is not None
            np.copyto(buffers[1], weights)
            weights = buffers[1]
            measures[0] += part.censored.add(loadings, lines, pulls, weights)
        return pulls, weights, measures

    def _equations(self, part: _Part, known: Array | None) -> tuple[Array | None, Array]:
        """Each row's Gram matrix (None if they are all the model's) and right-hand side."""
        values, weights = part.piece.values, part.weights
        if weights is None and (self.cutoff is None or known is None):
            return None, skinny_product(values, self.model.lines)
        if known is None:
            assert weights is not None
            loadings = np.zeros((len(values), self.model.rank))
            weighted = np.multiply(values, weights, out=self.scratch[0, : len(values)])
        else:
            loadings = known[part.span]
            weighted, weights, _ = self._residuals(part, loadings)
        grams = self.model.grams(weights, len(values))
        rhs = skinny_product(weighted, self.model.lines) + (grams @ loadings[:, :, None])[:, :, 0]
        return None if weights is None else grams, rhs

    def _solve(self, rule: Rule, equations: list[tuple[Array | None, Array]], now: Array) -> Array:
        rhs = np.concatenate([rhs for _, rhs in equations], dtype=np.float64)
        if all(grams is None for grams, _ in equations):
            return rule.solve(self.model.gram, rhs, now)
        each = [self.model.grams(None, len(side)) if g is None else g for g, side in equations]
        return rule.solve(np.concatenate(each, dtype=np.float64), rhs, now, self.model.pull)

    def _add(self, part: _Part, loadings: Array) -> None:
        values, weights = part.piece.values, part.weights
        if self.sweep.first:
            scaled = values
            if weights is not None:
                scaled = np.multiply(values, weights, out=self.scratch[0, : len(values)])
            add_sums(self.sums, {"squares": row_products(scaled, values).sum()})
        weighted, weights, measures = self._residuals(part, loadings)
        sums: Sums = dict(zip(("loss", "q", "outliers"), measures, strict=True))
        if not self.sweep.last:
            sums["sums"] = transposed_product(loadings.astype(values.dtype), weighted)
            if weights is None:
                sums["gram"] = loadings.T @ loadings
            else:
                sums["grams"] = transposed_product(
                    pair_products(loadings).astype(values.dtype), weights
                )
        for key, value in sums.items():
            if key in self.partial:
                self.partial[key] += value
            else:
                self.partial[key] = value
