"""Fits of increasing rank to a sample, each cross-validated on values that were held out."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...kernels.algebra import Array, Factors
from ...kernels.algebra.matching import (
    SAME_SOLUTION_CONGRUENCE,
    lowest_congruence,
    noise_component_gain,
    split_half_congruence,
)
from ...kernels.algebra.tucker import Tucker
from ...kernels.constraints.per_mode import any_active
from ...kernels.solvers.stopping import StoppingRule
from ...kernels.weighted.descent import SampleFit, SampleProblem
from ...kernels.weighted.pixels import PixelData
from ...kernels.weighted.starts import (
    ScaledSample,
    core_start,
    grown_start,
    mean_start,
    pruned_start,
)

# One value in this many is held out.
FOLDS = 8
# A rank's iterations end when one gains this share of what a component of noise does.
_PRECISION, _MAX_ITERATIONS = 0.02, 60
# A start from the core that gains this many times what noise would needs no rival. With less, a
# weak or a rare dye may be missing from the core.
_CLEAR_GAIN = 5.0
_HALF_ITERATIONS, _CORE_SIZE = 3, 18


class RankFit(NamedTuple):
    """One rank's fit to the training values, and its deviance on the held-out ones."""

    fit: SampleFit
    held_out: float
    start_deviances: list[float]


class RankPath:
    """`fits` has ranks 1, 2 and so on. Each starts from a core, and from the previous rank."""

    def __init__(self, problem: SampleProblem, starts: int, seed: int) -> None:
        self.problem, self.starts, self.seed, self.fits = problem, starts, seed, list[RankFit]()
        pixels, phases = problem.pixels, np.indices(problem.lengths).sum(axis=0).ravel()
        patterns = (phases + np.arange(FOLDS)[:, None]) % FOLDS == 0
        self._improved, self._core_starts = set[int](), dict[int, Factors]()
        self._pixel_hashes = _hash_pixels(pixels.values, seed)
        is_held_out = patterns[self._pixel_hashes % FOLDS]
        weights = pixels.weights_or_ones()
        self.training = replace(problem, pixels=pixels._replace(weights=weights * ~is_held_out))
        self.testing = replace(problem, pixels=PixelData(pixels.values, weights * is_held_out))
        self.noise_gain = noise_component_gain([len(pixels.values), *problem.lengths])
        share = min(self.noise_gain / max(self.training.observed, 1), 0.1)
        self.stop = StoppingRule(_PRECISION * share, _MAX_ITERATIONS)

    def fit_at(self, rank: int) -> RankFit:
        """The fit of this rank, which is made if it has not been."""
        while not self.fits or self.fits[-1].fit.rank < rank:
            self.grow()
        return self.fits[rank - self.fits[0].fit.rank]

    def grow(self) -> RankFit:
        """Fit the next rank."""
        if not self.fits:
            return self.add(mean_start(self.problem))
        rank, scales = len(self.fits) + 1, self.scaled_sample.scales
        problem, before = self.training, self.fits[-1].fit
        self._core_starts[rank] = core_start(
            self._core, scales, problem.constraints, rank, self.seed
        )
        fits = [self._first_iteration(self._core_starts[rank])]
        noise = before.noise_squares / max(problem.observed, 1) * self.noise_gain
        if before.deviance - fits[0].deviance < _CLEAR_GAIN * noise:
            fits.append(self._first_iteration(grown_start(problem, before)))
        self.fits.append(self._finish_best(fits))
        if len(fits) > 1 and rank > 2:  # its gain may only be what the rank before has missed
            self._challenge(rank - 1, pruned_start(self.fits[-1].fit))
        return self.fits[-1]

    def improve(self, rank: int) -> None:
        """Try further starts, since the last of many overlapping dyes have local minima."""
        if (
            rank > 1
            and self.starts > 1
            and len(self.problem.lengths) > 1
            and rank not in self._improved
        ):
            self._improved.add(rank)
            constraints, scales = self.problem.constraints, self.scaled_sample.scales
            start = core_start(self._core, scales, constraints, rank, self.seed, self.starts)
            if not (rank in self._core_starts and _is_same(start, self._core_starts[rank])):
                self._challenge(rank, start)

    def _challenge(self, rank: int, start: Factors) -> None:
        """Replace a rank's fit if this start ends lower."""
        current = self.fits[rank - 1]
        if len(start) > 1 and not _is_same(start, current.fit.factors):
            rival = self._finish_best([self.training.solve(start)])
            best = min(current, rival, key=lambda candidate: candidate.fit.deviance)
            deviances = [*current.start_deviances, *rival.start_deviances]
            self.fits[rank - 1] = best._replace(start_deviances=deviances)

    def add(self, start: Factors) -> RankFit:
        """Fit the next rank from this start."""
        self.fits.append(self._finish_best([self.training.solve(start)]))
        return self.fits[-1]

    def _first_iteration(self, start: Factors) -> SampleFit:
        """Run one iteration from a start, which does most of the descent."""
        return self.training.descend(self.training.solve(start), replace(self.stop, max_iter=1))

    def _finish_best(self, fits: list[SampleFit]) -> RankFit:
        """Take the best of these starts to convergence."""
        problem = self.training
        best = problem.descend(min(fits, key=lambda fit: fit.deviance), self.stop)
        if len(best.factors) == 1 and not any_active(problem.constraints):
            best = problem.solve([_principal_axes(best)])
        held_out = self.testing.solve(best.factors, best.pixels.loadings, steps=0)
        return RankFit(best, held_out.deviance, [fit.deviance for fit in fits])

    def split_half(self, rank: int, is_noise: bool) -> float:
        """The lowest congruence of a component between two halves of the pixels.

        A component that may be noise is sought anew in each half, since halves that started from it
        would agree for many iterations.
        """
        full_fit, pixels, halves = self.fits[rank - 1].fit, self.problem.pixels, []
        start = self.fits[rank - 2].fit if is_noise and rank > 1 else full_fit
        is_first = self._pixel_hashes // FOLDS % 2 == 0
        if is_first.all() or not is_first.any():
            return np.nan
        for is_in_half in (is_first, ~is_first):
            half = replace(self.problem, pixels=pixels.take(np.flatnonzero(is_in_half)))
            fit = half.solve(start.factors, start.pixels.loadings[is_in_half], steps=1)
            fit = fit if start is full_fit else half.solve(grown_start(half, fit))
            halves.append(half.descend(fit, replace(self.stop, max_iter=_HALF_ITERATIONS)).factors)
        return float(split_half_congruence(full_fit.factors, *halves).min())

    @cached_property
    def scaled_sample(self) -> ScaledSample:
        return ScaledSample.of(self.problem, self.fits[0].fit)

    @cached_property
    def _core(self) -> Tucker:
        return self.scaled_sample.compressed(_CORE_SIZE)


def _is_same(first: Factors, second: Factors) -> bool:
    """Whether a start would end where another has."""
    return lowest_congruence(first, second) >= SAME_SOLUTION_CONGRUENCE


def _principal_axes(fit: SampleFit) -> Array:
    """The principal axes of a table's unconstrained fit, whose rotation is otherwise arbitrary."""
    triangle = np.asarray(np.linalg.qr(fit.pixels.loadings, mode="r"))
    return np.linalg.svd(fit.factors[0] @ triangle.T, full_matrices=False)[0]


def _hash_pixels(values: Array, seed: int) -> Array:
    """A random number for each pixel, which is the same for copies of it.

    Otherwise an image that was enlarged or tiled would train on the values that it holds out.
    """
    mixed = values.sum(axis=1, dtype=float).astype(np.float32).view(np.uint32).astype(np.uint64)
    mixed += np.uint64(seed % 2**32) << np.uint64(32)
    for multiplier in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):  # SplitMix64's finaliser
        mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(multiplier)
    return (mixed >> np.uint64(40)).astype(np.int64)
