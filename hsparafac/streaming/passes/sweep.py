"""One read of a refinement: solve each row's loadings on the spot, and sum what the rest needs."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import KW_ONLY, dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ...kernels.algebra import Array
from ...kernels.algebra.products import pair_products, unpack_pairs
from ...kernels.blas import row_products
from ...kernels.compiled.loops import Residuals, row_sums, skinny_product, transposed_product
from ...kernels.constraints.per_mode import FREE, Rule
from ...kernels.detector.noise import EVEN, Cues, Noise, Weights
from ..blocks import Block
from ..pieces import Piece, Treater
from ..records import Sums, joined
from ..tally import Tally
from ..treatment import Treatment

_FIRST_REWEIGHTINGS = 20
_Equations: TypeAlias = tuple[Array | None, Array]


class Rows(NamedTuple):
    """What a task keeps: its rows' loadings in scaled units, their scales, and which are empty."""

    loadings: Array
    scale: Array
    empty: Array


@dataclass(eq=False)
class SweepSums(Sums):
    """With C the rows' loadings, w the weights and E the residuals:

    pulls: C.T (w E).
    gram, grams: C.T C over the pieces without weights, and `pair_products(C).T w` over the others.
    total: the data's weighted sum of squares.
    """

    loss: float = 0.0
    q: float = 0.0
    outliers: int = 0
    pulls: Array | None = None
    gram: Array | None = None
    grams: Array | None = None
    total: float = 0.0
    tally: Tally | None = None


@dataclass(frozen=True, eq=False)
class Sweep:
    """The task of one read. `columns` has each component over one row's columns.

    The noise takes its signal from the `reference` columns, which do not change from sweep to
    sweep, so that all sweeps lower the same loss. Columns marked in `ignore` count as missing.
    `first` adds the tally and the total; `last` leaves out the sums for an update.
    """

    treatment: Treatment
    slab_rows: int
    columns: Array
    _: KW_ONLY
    rule: Rule = FREE
    noise: Noise = EVEN
    reference: Array | None = None
    ignore: Array | None = None
    first: bool = False
    last: bool = False

    def __call__(self, blocks: Iterable[Block], state: Rows | None) -> tuple[SweepSums, Rows]:
        sums, worker = SweepSums(tally=Tally() if self.first else None), _Worker(self)
        treater = Treater(self.treatment, sums.tally, row_scales=state.scale if state else None)
        parts, at = [], 0
        for slab, pieces in treater.slabs(blocks, self.slab_rows):
            before = None if state is None else state.loadings[at : at + len(slab)]
            parts.append(worker.work(slab, pieces, before, sums))
            at += len(slab)
        return sums, joined(parts)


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

    def signal(self, values: Array, weights: Array | None, out: Array) -> Array:
        """The values as these columns fit them without constraints."""
        grams = self.grams(weights, len(values)).astype(np.float64)
        rhs = skinny_product(values, self.lines).astype(np.float64)
        scores = FREE.solve(grams, rhs, np.zeros(rhs.shape), self.pull)
        return np.matmul(scores.astype(out.dtype), self.lines, out=out)


class _Part(NamedTuple):
    """A piece with its place in the slab and its weights."""

    span: slice
    piece: Piece
    weights: Weights


class _Worker:
    """Works through slabs. Arithmetic on values is done a piece at a time, in cache."""

    def __init__(self, sweep: Sweep) -> None:
        self.sweep, dtype = sweep, sweep.treatment.dtype
        self.model = _Columns(sweep.columns, dtype)
        self.scratch = np.empty((3, sweep.treatment.piece_rows, len(sweep.columns)), dtype)
        self.buffer = np.empty((0, len(sweep.columns)), dtype)

    @cached_property
    def reference(self) -> _Columns:
        given = self.sweep.reference
        return self.model if given is None else _Columns(given, self.sweep.treatment.dtype)

    def work(
        self, slab: Array, pieces: Iterator[Piece], before: Array | None, sums: SweepSums
    ) -> Rows:
        """Solve one slab, and add it to `sums`."""
        if len(self.buffer) < len(slab):
            self.buffer = np.empty_like(slab)
        loadings = np.zeros((len(slab), self.model.rank)) if before is None else before
        parts: list[_Part] = []
        equations, empty, at = [], np.zeros(len(slab), bool), 0
        for piece in pieces:
            span = slice(at, at := at + len(piece.rows))
            parts.append(self._weighed(span, piece))
            weights = parts[-1].weights.base
            if weights is not None and (piece.missing is not None or piece.sigma is not None):
                empty[span] = row_sums(weights) == 0
            equations.append(self._equations(parts[-1], before))
        rule = self.sweep.rule
        if rule.pinned is not None:
            rule = rule.at_rows(np.concatenate([part.piece.rows for part in parts]))
        scale = np.concatenate([part.piece.scale for part in parts])
        rule = rule.scaled(scale)
        loadings = self._solve(rule, self._with_extra(parts, equations, before), loadings)
        # Without earlier loadings the outliers are not known yet: reweight until they are.
        unsettled = before is None and self.sweep.noise.iterative
        for _ in range(_FIRST_REWEIGHTINGS if unsettled else 0):
            if parts[0].weights.cutoff is not None:
                equations = [self._equations(part, loadings) for part in parts]
            whole = self._with_extra(parts, equations, loadings)
            loadings, old = self._solve(rule, whole, loadings), loadings
            if np.abs(loadings - old).max() <= 1e-4 * np.abs(loadings).max():
                break
        own = None
        for part in parts:
            found = self._sums(part, loadings[part.span])
            own = found if own is None else found.add_to(own)  # still in the working precision
        assert own is not None
        own.add_to(sums)
        return Rows(loadings, scale, empty)

    def _weighed(self, span: slice, piece: Piece) -> _Part:
        out = self.buffer[span]
        weights = piece.weights(out) if self.sweep.treatment.fill is None else None
        if self.sweep.ignore is not None:
            weights = np.multiply(1 if weights is None else weights, ~self.sweep.ignore, out=out)
        signal = partial(self._signal, piece.values, weights)
        cues = Cues(piece.values, weights, out, signal, piece.clipped)
        return _Part(span, piece, self.sweep.noise.weigh(cues))

    def _signal(self, values: Array, weights: Array | None) -> Array:
        return self.reference.signal(values, weights, self.scratch[0, : len(values)])

    def _residuals(self, part: _Part, loadings: Array) -> Residuals:
        buffers = self.scratch[:, : len(loadings)]
        return part.weights.residuals(part.piece.values, loadings, self.model.lines, buffers)

    def _equations(self, part: _Part, known: Array | None) -> _Equations:
        """Each row's Gram matrix (None if they are all the model's) and right-hand side."""
        values, weights = part.piece.values, part.weights.base
        if weights is None and (known is None or not self.sweep.noise.iterative):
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

    def _with_extra(
        self, parts: list[_Part], equations: list[_Equations], known: Array | None
    ) -> list[_Equations]:
        """With the single values that the noise adds, once there are loadings to judge them by."""
        found = []
        for part, (grams, rhs) in zip(parts, equations, strict=True):
            if known is not None and (
                extra := part.weights.extra(known[part.span], self.model.lines)
            ):
                assert grams is not None
                columns = self.model.lines.T[extra.columns].astype(np.float64)
                fitted = np.einsum("ir,ir->i", known[part.span][extra.rows], columns)
                rows, firsts = np.unique(extra.rows, return_index=True)
                grams, rhs = grams.astype(np.float64), rhs.astype(np.float64)
                pairs = np.add.reduceat(pair_products(columns) * extra.weights[:, None], firsts)
                grams[rows] += unpack_pairs(pairs, self.model.rank)
                pulls = extra.pulls + extra.weights * fitted
                rhs[rows] += np.add.reduceat(columns * pulls[:, None], firsts)
            found.append((grams, rhs))
        return found

    def _solve(self, rule: Rule, equations: list[_Equations], now: Array) -> Array:
        rhs = np.concatenate([rhs for _, rhs in equations], dtype=np.float64)
        if all(grams is None for grams, _ in equations):
            return rule.solve(self.model.gram, rhs, now)
        each = [self.model.grams(None, len(side)) if g is None else g for g, side in equations]
        return rule.solve(np.concatenate(each, dtype=np.float64), rhs, now, self.model.pull)

    def _sums(self, part: _Part, loadings: Array) -> SweepSums:
        values, base, total = part.piece.values, part.weights.base, 0.0
        if self.sweep.first:
            out = self.scratch[0, : len(values)]
            scaled = values if base is None else np.multiply(values, base, out=out)
            total = float(row_products(scaled, values).sum())
        pulls, weights, measures = self._residuals(part, loadings)
        sums = SweepSums(*measures, total=total)
        if extra := part.weights.extra(loadings, self.model.lines):
            assert weights is not None  # this is their last use, so they can be written to
            pulls[extra.rows, extra.columns], weights[extra.rows, extra.columns] = (
                extra.pulls,
                extra.weights,
            )
            sums.loss += extra.loss
        if not self.sweep.last:
            sums.pulls = transposed_product(loadings.astype(values.dtype), pulls)
            if weights is None:
                sums.gram = loadings.T @ loadings
            else:
                pairs = pair_products(loadings).astype(values.dtype)
                sums.grams = transposed_product(pairs, weights)
        return sums
