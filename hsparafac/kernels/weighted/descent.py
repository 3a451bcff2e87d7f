"""The fit of pixels in memory: every pixel is solved, and then the other modes, in turns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..algebra import Array, Factors
from ..algebra.products import khatri_rao
from ..constraints.per_mode import ModeConstraint, with_known_spectra
from ..solvers.accelerate import Anderson, flatten, unflatten
from ..solvers.als import cycle
from ..solvers.problems import SummedProblem
from ..solvers.stopping import ALL_KNOWN, MAX_ITER, NO_DESCENT, StoppingRule
from ..threads import ParallelMap
from .loss import Loss
from .pixels import ColumnSums, PixelData, PixelFit, PixelSolver, RunningSums

# The pixels are cut into the same parts for any number of threads, so that the sums are the same.
_MAX_PARTS, _PART_VALUES = 4, 2**17
_MAX_HALVINGS, _QUICK_ITERATIONS = 3, 3


@dataclass(frozen=True, eq=False)
class SampleFit:
    """A fit of a sample.

    `factors` are all modes but the pixels, and `history` has the deviances.
    """

    factors: Factors
    pixels: PixelFit
    column_sums: ColumnSums
    reason: str = MAX_ITER
    history: list[float] = field(default_factory=list)

    @cached_property
    def deviance(self) -> float:
        return float(self.pixels.deviances.sum())

    @cached_property
    def noise_squares(self) -> float:
        """The weighted sum of squared residuals, with each pixel's contribution capped.

        One spike in the dark can otherwise contribute more than all the noise.
        """
        squares = np.minimum(self.pixels.squares, 2 * self.pixels.deviances)
        return float(np.minimum(squares, 3 * np.quantile(squares, 0.95) or np.inf).sum())

    @property
    def explained(self) -> float:
        """The explained fraction of the weighted sum of squares."""
        return float(1 - self.pixels.squares.sum() / (self.pixels.totals.sum() or 1.0))

    @property
    def rank(self) -> int:
        return int(self.factors[0].shape[1])

    @property
    def all_factors(self) -> Factors:
        return [self.pixels.loadings, *self.factors]


@dataclass(frozen=True, eq=False)
class SampleProblem:
    """The fit of pixels whose other modes have `lengths`. The pixels' constraint comes first.

    At any rank, the first columns of the last mode are fixed to the `known_spectra`.
    """

    pixels: PixelData
    lengths: Sequence[int]
    loss: Loss
    constraints: Sequence[ModeConstraint]
    parallel_map: ParallelMap = map
    known_spectra: Array | None = None

    @cached_property
    def column_means(self) -> Array:
        """The mean of each column's observed values."""
        values, weights = self.pixels[:2]
        counts = len(values) if weights is None else np.count_nonzero(weights, axis=0).clip(1)
        return values.sum(axis=0, dtype=float) / counts

    @cached_property
    def observed(self) -> int:
        values, weights = self.pixels[:2]
        return values.size if weights is None else int(np.count_nonzero(weights))

    @cached_property
    def _parts(self) -> list[tuple[slice, PixelData]]:
        pixels, size = len(self.pixels.values), self.pixels.values.size
        step = -(-pixels // min(1 + size // _PART_VALUES, _MAX_PARTS))
        slices = (slice(first, first + step) for first in range(0, pixels, step))
        return [(rows, self.pixels.take(rows)) for rows in slices]

    def solve(self, factors: Factors, start: Array | None = None, steps: int = 20) -> SampleFit:
        """Solve the pixels' loadings for these factors, from the `start` if there is one."""
        solver = PixelSolver(
            self.loss,
            khatri_rao(factors),
            self.pixels.values.dtype,
            nonnegative=self.constraints[0].nonnegative,
            typical=self.column_means if start is None else None,
        )

        def fit_part(part: tuple[slice, PixelData]) -> tuple[PixelFit, RunningSums]:
            earlier, sums = None if start is None else start[part[0]], solver.new_sums()
            return solver.fit(part[1], sums, earlier, steps), sums

        fits, sums = zip(*self.parallel_map(fit_part, self._parts), strict=True)
        pixels = PixelFit._make(map(np.concatenate, zip(*fits, strict=True)))
        return SampleFit(factors, pixels, solver.column_sums(sums))

    def descend(self, fit: SampleFit, stop: StoppingRule) -> SampleFit:
        """Iterate from a fit. The deviance never rises."""
        accelerator, history, small_steps, reason = (
            Anderson(),
            [*fit.history] or [fit.deviance],
            0,
            None,
        )
        end, total = len(history) + stop.max_iter, float(fit.pixels.totals.sum())
        rounding = total * (50 if self.pixels.values.dtype == np.float32 else 1)
        constraints = with_known_spectra(self.constraints[1:], self.known_spectra, fit.rank)
        if self.known_spectra is not None and self.known_spectra.size == flatten(fit.factors).size:
            reason = ALL_KNOWN
        while reason is None and len(history) < end:
            newton_factors = newton_update(fit.factors, fit.column_sums, constraints)[0]
            proposal = accelerator.propose(flatten(fit.factors), flatten(newton_factors))
            new = (
                None
                if proposal is None
                else self._if_lower(fit, self._feasible(proposal, newton_factors))
            )
            if proposal is not None and new is None:
                accelerator.reject()
            if (new := new or self._backtrack(fit, newton_factors)) is None:
                reason = NO_DESCENT
                break
            stop_reason = stop.reason(fit.deviance, new.deviance, rounding)
            small_steps, fit = small_steps + 1 if stop_reason else 0, new
            # A slow fit may only be pausing, so it ends only after a second small step.
            reason = stop_reason if small_steps == 2 or len(history) <= _QUICK_ITERATIONS else None
            history.append(fit.deviance)
        return SampleFit(fit.factors, fit.pixels, fit.column_sums, reason or MAX_ITER, history)

    def _if_lower(self, fit: SampleFit, factors: Factors) -> SampleFit | None:
        new = self.solve(factors, fit.pixels.loadings, steps=1)
        return new if new.deviance < fit.deviance else None

    def _backtrack(self, fit: SampleFit, factors: Factors) -> SampleFit | None:
        """Step towards the factors. The deviance is not quadratic, so the step may need halving."""
        for _ in range(_MAX_HALVINGS):
            if new := self._if_lower(fit, factors):
                return new
            factors = [(old + new) / 2 for old, new in zip(fit.factors, factors, strict=True)]
        return None

    def _feasible(self, guess: Array, like: Factors) -> Factors:
        pairs = zip(unflatten(guess, like), self.constraints[1:], strict=True)
        return [
            np.maximum(factor, 0) if constraint.nonnegative else factor
            for factor, constraint in pairs
        ]


def newton_update(
    factors: Factors, sums: ColumnSums, constraints: Sequence[ModeConstraint]
) -> tuple[Factors, float]:
    """Take a Newton step in each other mode at fixed pixels. Returns the factors and the gain."""
    problem = SummedProblem(factors, 0.0, sums.residual_products, sums.curvatures, True)
    factors, change = cycle(problem, factors, constraints)
    return factors, -change
