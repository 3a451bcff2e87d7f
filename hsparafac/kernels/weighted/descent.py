"""The fit of pixels in memory: every pixel is solved, and then the other modes, in turns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..algebra import Array, Factors
from ..algebra.products import khatri_rao
from ..constraints.per_mode import Rule
from ..solvers.accelerate import Anderson, flatten, unflatten
from ..solvers.als import cycle
from ..solvers.problems import Summed
from ..solvers.stopping import MAX_ITER, NO_DESCENT, Stop
from ..threads import Mapper
from .loss import Loss
from .pixels import ColumnSums, PixelFit, Pixels, PixelSolver, RunningSums

# The pixels are cut into the same parts for any number of threads, so that the sums are the same.
_MOST_PARTS, _PART_VALUES = 4, 2**17
_MOST_HALVINGS, _QUICK = 3, 3


@dataclass(frozen=True, eq=False)
class SampleFit:
    """`factors` are the loadings of all modes but the pixels. `history` has the deviances."""

    factors: Factors
    pixels: PixelFit
    columns: ColumnSums
    reason: str = MAX_ITER
    history: list[float] = field(default_factory=list)

    @cached_property
    def deviance(self) -> float:
        return float(self.pixels.deviances.sum())

    @cached_property
    def noise_squares(self) -> float:
        """The weighted sum of squared residuals, with no pixel's far beyond the others'.

        One spike in the dark can have more of them than all the noise.
        """
        squares = np.minimum(self.pixels.squares, 2 * self.pixels.deviances)
        return float(np.minimum(squares, 3 * np.quantile(squares, 0.95) or np.inf).sum())

    @property
    def rank(self) -> int:
        return int(self.factors[0].shape[1])

    @property
    def all_factors(self) -> Factors:
        return [self.pixels.loadings, *self.factors]


@dataclass(frozen=True, eq=False)
class SampleProblem:
    """Pixels whose other modes have `lengths`. `rules` has the pixels' constraints first."""

    pixels: Pixels
    lengths: Sequence[int]
    loss: Loss
    rules: Sequence[Rule]
    each: Mapper = map

    @cached_property
    def typical(self) -> Array:
        """The mean of each column's observed values."""
        values, weights = self.pixels[:2]
        counts = len(values) if weights is None else np.count_nonzero(weights, axis=0).clip(1)
        return values.sum(axis=0, dtype=float) / counts

    @cached_property
    def observed(self) -> int:
        values, weights = self.pixels[:2]
        return values.size if weights is None else int(np.count_nonzero(weights))

    @cached_property
    def _parts(self) -> list[tuple[slice, Pixels]]:
        pixels, size = len(self.pixels.values), self.pixels.values.size
        step = -(-pixels // min(1 + size // _PART_VALUES, _MOST_PARTS))
        places = (slice(first, first + step) for first in range(0, pixels, step))
        return [(place, self.pixels.take(place)) for place in places]

    def solve(self, factors: Factors, start: Array | None = None, steps: int = 20) -> SampleFit:
        """The pixels' loadings for these factors, from earlier ones if there are any."""
        solver = PixelSolver(
            self.loss,
            khatri_rao(factors),
            self.pixels.values.dtype,
            nonnegative=self.rules[0].nonnegative,
            typical=self.typical if start is None else None,
        )

        def fit_part(part: tuple[slice, Pixels]) -> tuple[PixelFit, RunningSums]:
            earlier, sums = None if start is None else start[part[0]], solver.new_sums()
            return solver.fit(part[1], sums, earlier, steps), sums

        fits, sums = zip(*self.each(fit_part, self._parts), strict=True)
        pixels = PixelFit._make(map(np.concatenate, zip(*fits, strict=True)))
        return SampleFit(factors, pixels, solver.columns(sums))

    def descend(self, fit: SampleFit, stop: Stop) -> SampleFit:
        """Iterate from a fit. The deviance never rises."""
        accelerator, history, calm, reason = Anderson(), [*fit.history] or [fit.deviance], 0, None
        end, total = len(history) + stop.max_iter, float(fit.pixels.totals.sum())
        rounding = total * (50 if self.pixels.values.dtype == np.float32 else 1)
        while reason is None and len(history) < end:
            plain = corrected(fit.factors, fit.columns, self.rules[1:])[0]
            guess = accelerator.propose(flatten(fit.factors), flatten(plain))
            new = None if guess is None else self._lower(fit, self._feasible(guess, plain))
            if guess is not None and new is None:
                accelerator.reject()
            if (new := new or self._towards(fit, plain)) is None:
                reason = NO_DESCENT
                break
            verdict = stop.reason(fit.deviance, new.deviance, rounding)
            calm, fit = calm + 1 if verdict else 0, new
            # A fit that has been slow may only be pausing, so its end takes a second calm step.
            reason = verdict if calm == 2 or len(history) <= _QUICK else None
            history.append(fit.deviance)
        return SampleFit(fit.factors, fit.pixels, fit.columns, reason or MAX_ITER, history)

    def _lower(self, fit: SampleFit, factors: Factors) -> SampleFit | None:
        new = self.solve(factors, fit.pixels.loadings, steps=1)
        return new if new.deviance < fit.deviance else None

    def _towards(self, fit: SampleFit, factors: Factors) -> SampleFit | None:
        """The deviance is not quadratic, so a whole step may be too long."""
        for _ in range(_MOST_HALVINGS):
            if new := self._lower(fit, factors):
                return new
            factors = [(old + new) / 2 for old, new in zip(fit.factors, factors, strict=True)]
        return None

    def _feasible(self, guess: Array, like: Factors) -> Factors:
        pairs = zip(unflatten(guess, like), self.rules[1:], strict=True)
        return [np.maximum(factor, 0) if rule.nonnegative else factor for factor, rule in pairs]


def corrected(factors: Factors, sums: ColumnSums, rules: Sequence[Rule]) -> tuple[Factors, float]:
    """The other modes after a Newton step each with the pixels held, and the deviance it gains."""
    problem = Summed(factors, 0.0, sums.pulls, sums.curvatures, True)
    factors, change = cycle(problem, factors, rules)
    return factors, -change
