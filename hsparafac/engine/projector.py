"""Compressing a cube in one read: a pilot's lines, a projection on them, and its check.

The result is a Tucker model whose row basis is never formed: it is the scores, which stay with the
workers, times a small matrix.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from ..kernels.algebra import Array
from ..kernels.algebra.subspace import sample_basis
from ..kernels.algebra.tucker import Tucker
from ..kernels.blas import single_thread
from ..kernels.solvers.starts import generator
from ..streaming.blocks import Blocks
from ..streaming.checkpoint import Checkpoint
from ..streaming.passes.pilot import read_pilot
from ..streaming.passes.projection import Projection, projection_bytes
from ..streaming.passes.row_basis import RowBasis, Scores, row_facts
from ..streaming.passes.survey import Loaded, sample_rows, survey
from ..streaming.tally import Summary
from ..streaming.tasks import Kept
from ..streaming.treatment import Treatment
from .compression import Compressor
from .job import Compressed, Cube, Seen
from .loaded import Pilot, filled
from .projection_check import Check, Projected, Trial

# The sums have a few numbers for each column of a row, which with more columns outweigh a block.
_MOST_COLUMNS = 2**18
_MOST_READS = 4


class _Unsettled(Exception):
    """The reads cannot vouch for a direction, which is hardly above the noise or its outliers."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Surveyed(Pilot):
    """A pilot with lines for the rows that its model fills."""

    basis: Array


def can_project(cube: Cube) -> bool:
    """By the shape alone, so that the budget and the workers cannot change a result."""
    return not cube.is_tiny and cube.layout.row_size <= _MOST_COLUMNS


def projected_sizes(sizes: Sequence[int]) -> list[int]:
    """The core's, with no more lines than the other modes' bases can tell apart."""
    return [min(sizes[0], math.prod(sizes[1:])), *sizes[1:]]


@dataclass(eq=False)
class Projector:
    """`sizes` are the core's, of which `rank` directions matter. `halves` adds each half's core.

    With gaps or weights, a survey is the pilot: `use_sample` gives the model that fills the gaps.
    If `sweeps_follow` in that case, the check is less strict. If it does not hold after a few
    reads, the cube is compressed by Eq. 42, which needs no start.
    """

    cube: Cube
    blocks: Blocks
    sizes: Sequence[int]
    use_sample: Callable[[Loaded], Pilot]
    _: KW_ONLY
    rank: int
    seed: int
    halves: bool = False
    sweeps_follow: bool = False
    checkpoint: Checkpoint = field(default_factory=Checkpoint)

    def run(self) -> tuple[Compressed, Pilot | None]:
        try:
            return self._project()
        except _Unsettled:
            whole = Compressor(self.cube, self.blocks, self.sizes, self.use_sample, self.checkpoint)
            return whole.run("auto")

    def _project(self) -> tuple[Compressed, Pilot | None]:
        treatment, sizes = self.cube.treatment, projected_sizes(self.sizes)
        if not self.cube.uneven:
            use = partial(_first_trial, sizes, self.seed)
            read = partial(read_pilot, self.blocks, treatment, self.seed, use)
            trial = self.checkpoint.attempt("pilot", Trial, read, "gaps")
            if trial and (found := self._iterate("projection", treatment, trial, None)):
                return found, None
        fit = partial(_surveyed, self.use_sample, sizes, self.seed)
        look = partial(survey, self.blocks, treatment, sample_rows(treatment.row_size), fit)
        pilot = self.checkpoint.step("survey", Surveyed, look)
        treatment = replace(treatment, scales=pilot.summary.scales, fill=pilot.factors)
        trial = Trial(basis=pilot.basis, scale=np.ones(treatment.row_size))
        found = self._iterate("filled-projection", treatment, trial, pilot.summary)
        assert found is not None
        return found, pilot

    def _iterate(
        self, name: str, treatment: Treatment, trial: Trial, summary: Summary | None
    ) -> Compressed | None:
        """Read until the check holds. None if there are gaps that the treatment does not fill."""
        layout, sizes, scores = self.cube.layout, projected_sizes(self.sizes), list[Kept]()
        line = Scores(*map(np.asarray, (0, np.zeros(sizes[0], treatment.dtype), 1.0, False)))
        uneven = summary is not None and (self.cube.noise.weighted or summary.counts.gaps > 0)
        is_start, more = self.sweeps_follow and uneven, projection_bytes(treatment, sizes[0])

        def read(check: Check) -> Projected | None:
            found, kept = self.blocks.read("Projecting", check.task, check, None, more)
            if found and found.holds:
                scores.append(kept)
                self.checkpoint.store_rows("scores", kept, line)
            return found

        before: Array | None = None
        for count in range(1, _MOST_READS + 1):
            task = Projection(treatment, trial.basis, trial.scale, self.halves)
            run = partial(
                read, Check(task, layout.lengths, sizes, self.rank, summary, before, is_start)
            )
            if not (found := self.checkpoint.attempt(f"{name}-{count}", Projected, run, "gaps")):
                return None
            if found.holds:
                break
            if found.buried:
                raise _Unsettled
            trial, before = found, found.eigenvalues[0]
        else:
            raise _Unsettled
        kept = scores[0] if scores else self.checkpoint.load_rows("scores", self.blocks.tasks, line)
        bases: list[Any] = [RowBasis.of(kept, found.mixing), *found.bases]
        tucker = Tucker(found.core, bases, found.eigenvalues, found.total)
        seen = Seen.of(found.summary, found.total, *row_facts(kept, found.summary.counts.gaps > 0))
        return Compressed(layout, tucker, found.halves, seen, "projection")


def _first_trial(sizes: Sequence[int], seed: int, sample: Array, scale: Array) -> Trial:
    return Trial(basis=sample_basis(sample, sizes, generator(seed, 6)), scale=scale)


def _surveyed(
    use: Callable[[Loaded], Pilot], sizes: Sequence[int], seed: int, loaded: Loaded
) -> Surveyed:
    pilot = use(loaded)
    with single_thread():
        basis = sample_basis(filled(loaded, pilot.factors), sizes, generator(seed, 6))
    return Surveyed(**vars(pilot), basis=basis)
