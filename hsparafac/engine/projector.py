"""Compressing a cube in one read: a pilot's lines, a projection on them, and its check.

The result is a Tucker model whose row basis is never formed: it is the scores, which stay with the
workers, times a small matrix.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..kernels.algebra import Array
from ..kernels.algebra.subspace import (
    sample_basis,
)
from ..kernels.blas import single_thread
from ..kernels.solvers.starts import generator
from ..streaming.blocks import Blocks, Kept
from ..streaming.checkpoint import Checkpoint
from ..streaming.passes.pilot import read_pilot
from ..streaming.passes.projection import Projection, Scored
from ..streaming.passes.survey import Loaded, sample_rows, survey
from ..streaming.tally import Summary
from ..streaming.treatment import Treatment
from .job import Cube
from .loaded import Pilot, filled
from .projection_check import Check, Projected, Trial

MAX_READS = 6


@dataclass(frozen=True, eq=False, kw_only=True)
class Surveyed(Pilot):
    """A pilot with lines for the rows that its model fills."""

    basis: Array


@dataclass(eq=False)
class Projector:
    """`sizes` are the core's, of which `rank` directions matter.

    With gaps or weights, a survey is the pilot: `use_sample` gives the model that fills the gaps.
    """

    cube: Cube
    blocks: Blocks
    sizes: Sequence[int]
    rank: int
    seed: int
    use_sample: Callable[[Loaded], Pilot]
    checkpoint: Checkpoint

    def run(self) -> tuple[Projected, Kept, Pilot | None]:
        """The last read's model and scores, and the survey's pilot if there was one."""
        treatment, step = self.cube.treatment, self.checkpoint
        if not self.cube.uneven:
            use = partial(_first_trial, self.sizes, self.seed)
            read = partial(read_pilot, self.blocks, treatment, self.seed, use)
            trial = step.attempt("pilot", Trial, read, "gaps")
            if trial and (found := self._iterate("projection", treatment, trial, None)):
                return *found, None
        survey_use = partial(_surveyed, self.use_sample, self.sizes, self.seed)
        look = partial(survey, self.blocks, treatment, sample_rows(treatment.row_size), survey_use)
        pilot = step.step("survey", Surveyed, look)
        treatment = replace(treatment, scales=pilot.summary.scales, fill=pilot.factors)
        trial = Trial(basis=pilot.basis, scale=np.ones(treatment.row_size))
        found = self._iterate("filled-projection", treatment, trial, pilot.summary)
        assert found is not None
        return *found, pilot

    def _iterate(
        self, name: str, treatment: Treatment, trial: Trial, summary: Summary | None
    ) -> tuple[Projected, Kept] | None:
        """None if there are gaps that the treatment does not fill."""
        before: Array | None = None
        scores: Kept | None
        line = Scored.line(self.sizes[0], treatment.dtype)

        def read(task: Projection, check: Check, last: bool) -> Projected | None:
            nonlocal scores
            found, scores = self.blocks.read("Projecting", task, check)
            if found and (found.holds or last):
                self.checkpoint.store_rows("scores", self.blocks, scores, line)
            return found

        for count in range(1, MAX_READS + 1):
            scores = None
            task = Projection(treatment, trial.basis, trial.scale)
            check = Check(task, self.blocks.layout.lengths, self.sizes, self.rank, summary, before)
            run = partial(read, task, check, count == MAX_READS)
            if not (found := self.checkpoint.attempt(f"{name}-{count}", Projected, run, "gaps")):
                return None
            if found.holds:
                break
            trial, before = found, found.strengths
        assert found is not None
        return found, scores or self.checkpoint.load_rows("scores", self.blocks, line)


def _first_trial(sizes: Sequence[int], seed: int, sample: Array, scale: Array) -> Trial:
    return Trial(basis=sample_basis(sample, sizes, generator(seed, 6)), scale=scale)


def _surveyed(
    use: Callable[[Loaded], Pilot], sizes: Sequence[int], seed: int, loaded: Loaded
) -> Surveyed:
    pilot = use(loaded)
    with single_thread():
        basis = sample_basis(filled(loaded, pilot.factors), sizes, generator(seed, 6))
    return Surveyed(**vars(pilot), basis=basis)
