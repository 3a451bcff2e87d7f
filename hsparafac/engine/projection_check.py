"""What a projection's sums tell: a Tucker model, whether it holds, and better lines if it does not.

Three things call for another read: leading directions that lie partly outside the lines, one that
is no clearer than noise, and a direction that the worst rows share. No read helps a direction that
is buried among outliers, since those fill the spare lines.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..kernels.algebra import Array
from ..kernels.algebra.subspace import Directions, completed, directions_of, sample_basis, whitening
from ..kernels.algebra.tucker import Tucker, project_all, tucker1
from ..kernels.blas import single_thread
from ..kernels.solvers.starts import generator
from ..streaming.passes.projection import Projection, ProjectionSums
from ..streaming.tally import Summary, check_total, summarise
from ..streaming.treatment import column_scale

# The most that another read may be able to add to a map's cosine with the truth: if the fit
# is final, and if it is only the start of sweeps.
_SHORTFALL, _SHORTFALL_OF_START = 5e-4, 2e-2
# The largest share of the loss that it may be able to take off a final fit.
_EXCESS = 1e-3
# In units of the noise's strength: by how much a clear direction passes it, and how little a read
# adds to a direction that has settled, if it is clear and if it is not.
_CLEAR, _SETTLED, _STILL_NOISE = 0.25, 0.02, 0.15
# The part of the weakest component's strength at which a missed direction may be its rival.
_RIVAL = 0.25
# Spare directions this much stronger than even noise are outliers, and hide any below the second
# multiple of themselves.
_UNEVEN, _HIDDEN = 2.0, 3.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Trial:
    """Orthonormal lines for rows whose columns are times `scale`."""

    basis: Array
    scale: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Projected(Trial):
    """A read's Tucker model in scaled units, and the lines for another read, unless it `holds`.

    The row basis is the scores times `mixing`, and `bases` are the other modes'.
    buried: a leading direction is no stronger than outliers are.
    """

    summary: Summary
    total: float
    core: Array
    mixing: Array
    bases: list[Array]
    eigenvalues: list[Array]
    halves: Array | None
    holds: bool
    buried: bool


@dataclass(frozen=True, eq=False)
class Check:
    """Finishes a read. `summary` is a survey's, and `before` has the last read's strengths."""

    task: Projection
    lengths: tuple[int, ...]
    sizes: Sequence[int]
    rank: int
    summary: Summary | None
    before: Array | None
    is_start: bool

    def __call__(self, sums: ProjectionSums) -> Projected | None:
        with single_thread():
            return None if sums.gave_up else self._projected(sums)

    @property
    def _precision(self) -> float:
        return float(np.finfo(self.task.treatment.dtype).eps)

    def _projected(self, sums: ProjectionSums) -> Projected:
        assert sums.tally and sums.worst and sums.gram is not None
        assert sums.products is not None and sums.squares is not None
        treatment, scale = self.task.treatment, np.ones(self.task.treatment.row_size)
        summary = self.summary or summarise(treatment, sums.tally)
        if treatment.scales_pending and summary.scales:
            scale = column_scale(summary.scales)
        with np.errstate(all="ignore"):
            total = check_total(float(sums.squares.ravel() @ scale**2), summary, treatment)
        count = len(self.task.basis)
        products = sums.products.reshape(-1, count, len(scale)) * scale
        grams = np.einsum("hihj->hij", sums.gram.reshape(len(products), count, -1, count))
        whiten = whitening(grams.sum(axis=0), self._precision)
        seen = whiten.T @ products.sum(axis=0)
        tucker = tucker1(seen.reshape(-1, *treatment.lengths), self.sizes)
        own = directions_of(tucker)
        used = completed(self.task.basis * (self.task.scale / scale), count, generator(0, 7))
        better, buried = None, False
        if variance := self._variance(total, float(np.vdot(seen, seen))):
            better = self._better(own, used, variance, sums.worst.record.values, scale)
            buried = self._is_buried(own.strengths, variance)
        return Projected(
            basis=used[:0] if better is None else better,
            scale=scale,
            summary=summary,
            total=total,
            core=tucker.core,
            mixing=whiten @ tucker.bases[0],
            bases=tucker.bases[1:],
            eigenvalues=tucker.eigenvalues,
            halves=self._halves(products, grams, tucker) if self.task.halves else None,
            holds=better is None and not buried,
            buried=buried and (better is None or self.before is not None),
        )

    def _halves(self, products: Array, grams: Array, tucker: Tucker) -> Array:
        """Each half's core, in a row basis of its own."""
        bases, shape = [np.eye(len(grams[0])), *tucker.bases[1:]], (-1, *self.lengths[1:])
        each = zip(grams, products, strict=True)
        seen = (whitening(gram, self._precision).T @ own for gram, own in each)
        return np.array([project_all(own.reshape(shape), bases) for own in seen])

    def _variance(self, total: float, seen: float) -> float:
        """Of what the lines leave. Zero if they leave nothing but rounding."""
        count, columns = self.task.basis.shape
        free = max(self.lengths[0] - count, 0) * (columns - count)
        exact = not free or total - seen <= 100 * self._precision**2 * total
        return 0.0 if exact else (total - seen) / free

    def _is_buried(self, strengths: Array, variance: float) -> bool:
        if self.is_start or len(strengths) <= self.rank:
            return False
        spare = np.median(strengths[self.rank :])
        uneven = spare > _UNEVEN * variance * _reach(self.lengths[0], self.lengths[1:])
        return bool(uneven and strengths[self.rank - 1] < _HIDDEN * spare)

    def _better(
        self, own: Directions, used: Array, variance: float, worst: Array, scale: Array
    ) -> Array | None:
        """Lines for another read, if one is needed."""
        count, rows, rank = len(used), self.lengths[0], self.rank
        spare = own.strengths[-1] if count > rank else 0.0
        noise = max(variance * _reach(rows, self.lengths[1:]), spare)
        # The scores' own noise pulls the directions towards the lines that were used.
        pull = np.minimum(variance * rows / np.maximum(own.strengths, 1e-300), 0.8)
        lines = own.lines - pull[:, None] * (own.lines @ used.T @ used)
        strengths = own.strengths[:rank]
        clear = strengths - noise > _CLEAR * noise
        grown = strengths - (-np.inf if self.before is None else self.before[:rank])
        # Noise with heavy tails always has a worse row to offer, so a read must have paid.
        if not (moving := grown > noise * np.where(clear, _SETTLED, _STILL_NOISE)).any():
            return None
        missed = self._shared(worst, scale, np.concatenate([used, lines[:rank]]))
        rivals = missed.strengths > _RIVAL * max(strengths[-1] - noise, _CLEAR * noise)
        crooked = moving[clear].any() and self._falls_short(own, clear, used, noise)
        if not (rivals.any() or crooked or moving[~clear].any()):
            return None
        wanted = [lines[:rank], missed.lines[: max(count - rank, 0) // 2], lines[rank:]]
        return completed(np.concatenate(wanted), count, generator(0, 7))

    def _shared(self, worst: Array, scale: Array, known: Array) -> Directions:
        """The directions outside the `known` lines for which the worst rows are the worst."""
        basis = completed(known, min(known.shape), generator(0, 7)).astype(worst.dtype)
        rest = worst.reshape(len(worst), -1) * scale.astype(worst.dtype)
        rest -= rest @ basis.T @ basis
        sizes = [min(size, 4) for size in self.sizes]
        lines = sample_basis(rest.reshape(-1, *self.lengths[1:]), sizes, generator(0, 8))
        squares = np.square(rest @ lines.T.astype(rest.dtype), dtype=np.float64)
        strengths, variance = squares.sum(axis=0), float(np.vdot(rest, rest)) / rest.size
        clear = strengths > 4 * variance * _reach(len(rest), self.lengths[1:])
        # A direction that is spread over the worst rows has further rows that were not kept.
        spread = np.quantile(squares, 0.25, axis=0) > 0.1 * squares.mean(axis=0)
        return Directions(lines[clear], (strengths * np.where(spread, 10, 1))[clear])

    def _falls_short(self, own: Directions, clear: Array, used: Array, noise: float) -> bool:
        """Whether better lines would improve the `clear` directions by enough to matter."""
        lines, strengths = (field[: self.rank][clear] for field in own)
        within, signal = ((lines @ used.T) ** 2).sum(axis=1).clip(1e-12, 1), strengths - noise
        # A map's noise grows by the squared tangent between its direction and the lines. The
        # tangent that is seen is too small by the signal's share of the strength.
        tangents = (1 / within - 1) * (strengths / signal) ** 2
        shortfall = float((tangents * noise / (2 * signal)).sum())
        if self.is_start:
            return shortfall > _SHORTFALL_OF_START
        # Each tangent adds that many columns' noise to the loss, however bright its dye is.
        return shortfall > _SHORTFALL or bool(tangents.sum() > _EXCESS * used.shape[1])


def _reach(rows: int, lengths: Sequence[int]) -> float:
    """The strength of a component that is fitted to noise of unit variance."""
    return (math.sqrt(rows) + math.sqrt(sum(lengths))) ** 2
