"""The weighted pass over a job's cube, and the solution that follows from it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...kernels.algebra import Array
from ...kernels.algebra.products import khatri_rao
from ...kernels.compiled.loops import LossSummary
from ...kernels.solvers.outcome import MultiStartResult
from ...kernels.solvers.stopping import SolverRun
from ...kernels.weighted.descent import newton_update
from ...streaming.blocks import Blocks
from ...streaming.lazy.rows import LazyRows
from ...streaming.passes.weighted import WeightedPass, WeightedSums
from ...streaming.preprocessing.tally import (
    Summary,
    check_total,
    levels_below_zero,
    mode_totals,
    summarise,
)
from ...streaming.runtime.tasks import PartitionState
from ...streaming.sampling import pixel_count
from ..job import Job, Solution
from .sweeper import collect_maps

# The number of values, and the limits on the number of pixels, of the worst that a pass returns.
_WORST_SIZE = 2**18, (16, 256)


class SolvedPixels(NamedTuple):
    """The other modes' `fit`, and the sums and the `state` of the pass that solved the pixels."""

    fit: SolverRun
    sums: WeightedSums
    state: PartitionState

    @classmethod
    def read(
        cls, job: Job, blocks: Blocks, fit: SolverRun, typical: Array, with_totals: bool = False
    ) -> SolvedPixels:
        """Solve every pixel. `typical` and `with_totals` are as for a `WeightedPass`."""
        cube = job.cube
        task = WeightedPass(
            preprocessing=cube.preprocessing,
            loss=cube.noise.loss(),
            profiles=khatri_rao(fit.factors),
            typical=typical,
            nonnegative=job.options.constraints[0].nonnegative,
            with_bounds=cube.noise.uses_bounds,
            worst_count=pixel_count(cube.layout.row_size, *_WORST_SIZE),
            with_totals=with_totals,
        )
        return cls(fit, *blocks.read("Solving the maps", task))

    def solution(self, job: Job, reads: int, uniform: Array | None, corrects: bool) -> Solution:
        """The solution of a job at the fit's rank.

        The values of some `uniform` pixels show whether the offset is too large. With `corrects`,
        the other modes take one Newton step on all the pixels.
        """
        (fit, sums, state), cube = self, job.cube
        summary, preprocessing = self._summary(job, uniform), cube.preprocessing
        total, factors, gain = check_total(sums.total, summary, preprocessing), fit.factors, 0.0
        stats = cube.noise.stats(LossSummary(sums.loss, sums.q, sums.outliers))
        if corrects and not (len(factors) == 1 and job.is_reference.all()):
            factors, gain = newton_update(factors, sums.column_sums, job.options.constraints[1:])
            stats["loss_is_estimate"] = True
        maps, statistics = collect_maps(job, state, summary, total)
        loss = max(sums.loss - gain, 0.0)
        best = SolverRun([maps.root, *factors], loss, fit.reason, [loss])
        outcome = MultiStartResult([(best, 1)], [], {"sample": len(fit.history), "sweeps": 1})
        outcome.inherit_starts([loss], 1)
        residuals: list[Any] = [
            LazyRows.field(state, "squares", 0.0),
            *mode_totals(sums.column_sums.squares, preprocessing.lengths),
        ]
        return Solution(
            outcome,
            statistics,
            max(sums.q - gain, 0.0),
            stats,
            reads=reads,
            maps={best: maps},
            residual_sums=residuals,
        )

    def _summary(self, job: Job, uniform: Array | None) -> Summary:
        preprocessing = job.cube.preprocessing
        summary = summarise(preprocessing, self.sums.tally)
        if preprocessing.tallies_sums and uniform is not None:
            sums = uniform.sum(axis=0, dtype=float), np.abs(uniform).sum(axis=0, dtype=float)
            summary = replace(summary, below_zero=levels_below_zero(*sums, preprocessing.lengths))
        if job.cube.noise.uses_bounds:
            summary = replace(summary, holes=0)  # the bias that they are a sign of is corrected
        return summary
