"""From a sample to the whole cube: the rank scan, a finer fit, and the weighted pass.

The pass returns the pixels that fit worst. If they hold a dye that the sample lacks, they join it,
the scan goes on, and the cube is passed once more.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...kernels.algebra import Factors
from ...kernels.algebra.products import khatri_rao, unit_columns
from ...kernels.compiled.loops import Measures
from ...kernels.purest import no_pure_pixels
from ...kernels.solvers.outcome import Outcome
from ...kernels.solvers.stopping import PUREST, Fit
from ...kernels.solvers.two_way import TwoWayRecipe
from ...kernels.threads import Mapper
from ...kernels.weighted.descent import SampleProblem, corrected
from ...kernels.weighted.starts import Whitened, grown_start
from ...streaming.blocks import Blocks
from ...streaming.lazy_rows import LazyRows
from ...streaming.passes.first_look import read_sample
from ...streaming.passes.weighted import WeightedPass, WeightedSums
from ...streaming.progress import stage
from ...streaming.records import joined, picked
from ...streaming.sampling import PixelSample, pixel_count
from ...streaming.tally import (
    Summary,
    Tally,
    check_total,
    levels_below_zero,
    mode_totals,
    require_values,
    summarise,
)
from ...streaming.tasks import Kept
from ..assess.verdict import Verdict
from ..job import Job, Solution
from ..sweeper import collect_maps
from .purest import purest_spectra
from .rank_path import FOLDS, RankPath
from .sample_problem import problem_of
from .sample_scan import SampleScan

# The values, and the limits on the pixels: of the rank scan, of the finer fit that follows it, and
# of the worst pixels that a pass returns.
_SCAN_SIZE, _FIT_SIZE, _WORST_SIZE = (
    (2**21, (128, 2**13)),
    (2**22, (256, 2**16)),
    (2**18, (16, 256)),
)
# The fit of a sample need not be finer than the sample's own noise, in which a parameter has a
# deviance of one.
_SAMPLE_PRECISION = 0.002


class _Passed(NamedTuple):
    """The `fit` has the loadings of the other modes, to which the `kept` pixels were solved."""

    fit: Fit
    sums: WeightedSums
    kept: Kept


class Resolver:
    """Fits a job by iteratively reweighted least squares. `each` is from `in_threads`.

    Without a `sample` of the job's own cube and seed, one read draws it.
    """

    def __init__(
        self, job: Job, blocks: Blocks, each: Mapper, sample: PixelSample | None = None
    ) -> None:
        self.job, self.blocks, self.each = job, blocks, each
        self.sample = read_sample(blocks, job.recipe.seed)[0] if sample is None else sample
        self._width, self._worst = job.cube.layout.row_size, list[PixelSample]()
        self._passed: _Passed | None = None
        self.scan = SampleScan(
            job, self.sample.thinned(pixel_count(self._width, *_SCAN_SIZE)), each
        )
        require_values(self.scan.path.whole.observed)

    def verdict(self, highest: int | None = None) -> Verdict:
        """Scan the sample, and pass the cube if it has further pixels that may hold a rare dye.

        A scan that reaches a `highest` rank looks for nothing more.
        """
        with stage("Scanning the ranks"):
            verdict = self.scan.verdict(highest)
        is_enough = len(verdict.evidence) == highest and not verdict.evidence[-1].is_noise
        if is_enough or len(self.scan.sample.rows) == self.job.cube.layout.lengths[0]:
            return verdict
        passed = self._pass(verdict.suggested)
        assert passed.sums.worst is not None
        worst = passed.sums.worst.record
        order = np.argsort(worst.rows)
        worst = picked(worst, order[~np.isin(worst.rows[order], self.scan.sample.rows)])
        if not len(worst.rows) or not self._holds_more(worst, passed.fit.factors):
            return verdict
        known = [self.scan.factors(rank) for rank in range(1, verdict.suggested + 1)]
        wider = SampleScan(self.job, _merged(self.scan.sample, worst), self.each, known)
        with stage("Scanning the ranks"):
            if (again := wider.verdict(highest)).suggested <= verdict.suggested:
                return verdict
        self.scan, self._worst = wider, [worst]
        vars(self).pop("_problem", None)
        return again

    def _holds_more(self, worst: PixelSample, factors: Factors) -> bool:
        """Whether a further component predicts these pixels well enough to matter in the scan."""
        recipe = self.job.recipe
        path = RankPath(problem_of(self.job, worst, self.each), 1, recipe.seed)
        path.stop = replace(path.stop, max_iter=2)
        before = path.add(factors)
        after = path.add(grown_start(path.training, before.fit))
        return (before.held_out - after.held_out) * (FOLDS - 1) > self.scan.noise_unit()

    @cached_property
    def _problem(self) -> SampleProblem:
        sample = self.sample.thinned(pixel_count(self._width, *_FIT_SIZE))
        return problem_of(self.job, _merged(sample, *self._worst), self.each)

    @property
    def _is_pure(self) -> bool:
        return isinstance(self.job.recipe, TwoWayRecipe) and self.job.recipe.pure

    @property
    def _has_every_pixel(self) -> bool:
        return len(self._problem.pixels.values) == self.job.cube.layout.lengths[0]

    def _sample_fit(self, rank: int) -> Fit:
        """The loadings of the other modes, from all values of more pixels than the scan has."""
        problem, stop = self._problem, self.job.recipe.stop
        self.scan.factors(rank)
        self.scan.path.improve(rank)
        if self._is_pure:
            filling = (
                None if problem.pixels.weights is None else problem.solve(self.scan.factors(rank))
            )
            if (spectra := purest_spectra(Whitened.of(problem, filling), rank)) is None:
                raise no_pure_pixels(rank)
            spectra = spectra.clip(0) if problem.rules[1].nonnegative else spectra
            return Fit([spectra], np.nan, PUREST)
        if not self._has_every_pixel:
            parameters = rank * sum(problem.lengths)
            stop = stop.loosened(_SAMPLE_PRECISION * parameters / problem.observed)
        fit = problem.descend(problem.solve(self.scan.factors(rank)), stop)
        return Fit(list(map(unit_columns, fit.factors)), fit.deviance, fit.reason, fit.history)

    def _pass(self, rank: int) -> _Passed:
        if self._passed is None or self._passed.fit.factors[0].shape[1] != rank:
            self._passed, problem, cube = None, self._problem, self.job.cube
            fit = self._sample_fit(rank)
            task = WeightedPass(
                treatment=cube.treatment,
                loss=problem.loss,
                profiles=khatri_rao(fit.factors),
                typical=problem.typical,
                nonnegative=problem.rules[0].nonnegative,
                with_bounds=cube.noise.takes_bounds,
                worst_count=pixel_count(self._width, *_WORST_SIZE),
            )
            self._passed = _Passed(fit, *self.blocks.read("Solving the maps", task))
        return self._passed

    def _summary(self, tally: Tally) -> Summary:
        """The pass's counts. The sample's evenly spread pixels show an offset that is too large."""
        cube = self.job.cube
        summary = summarise(cube.treatment, tally)
        if cube.treatment.tallies_sums:
            values = self.scan.path.whole.pixels.values[self.scan.sample.is_even]
            sums = values.sum(axis=0, dtype=float), np.abs(values).sum(axis=0, dtype=float)
            summary = replace(summary, below_zero=levels_below_zero(*sums, cube.treatment.lengths))
        if cube.noise.takes_bounds:
            summary = replace(summary, holes=0)  # the bias that they are a sign of is corrected
        return summary

    def solution(self, rank: int) -> Solution:
        """The maps of one pass, with the other modes corrected by all the pixels."""
        (fit, sums, kept), cube = self._pass(rank), self.job.cube
        summary, treatment = self._summary(sums.tally), cube.treatment
        total, factors, gain = check_total(sums.total, summary, treatment), fit.factors, 0.0
        stats = cube.noise.stats(Measures(sums.loss, sums.q, sums.outliers))
        if not (self._is_pure or self._has_every_pixel):
            factors, gain = corrected(factors, sums.columns, self.job.recipe.rules[1:])
            stats["loss_is_estimate"] = True
        maps, seen = collect_maps(self.job.at_rank(rank), kept, summary, total)
        loss = max(sums.loss - gain, 0.0)
        best = Fit([maps.root, *factors], loss, fit.reason, [loss])
        outcome = Outcome([(best, 1)], [], {"sample": len(fit.history), "sweeps": 1})
        outcome.credit(*(([loss], 1) if self._is_pure else self.scan.starts(rank)))
        residuals: list[Any] = [
            LazyRows.field(kept, "squares", 0.0),
            *mode_totals(sums.columns.squares, treatment.lengths),
        ]
        return Solution(
            outcome,
            seen,
            max(sums.q - gain, 0.0),
            stats,
            reads=self.blocks.reads,
            maps={best: maps},
            residual_sums=residuals,
        )


def _merged(sample: PixelSample, *more: PixelSample) -> PixelSample:
    if not more:
        return sample
    whole = joined([sample, *more])
    return picked(whole, np.unique(whole.rows, return_index=True)[1])
