"""Compressing a cube in one read: a pilot's lines, a projection on them, and its check.

The result is a Tucker model whose row basis is never formed: it is the scores, which stay with the
workers, times a small matrix.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from ..kernels.algebra import Array
from ..kernels.algebra.subspace import (
    Directions,
    completed,
    directions_of,
    sample_basis,
    whitening,
)
from ..kernels.algebra.tucker import Tucker, tucker1
from ..kernels.blas import single_thread
from ..kernels.solvers.starts import generator
from ..streaming.blocks import Block, Blocks, Kept
from ..streaming.checkpoint import Checkpoint
from ..streaming.passes import pilot as pilot_rows
from ..streaming.passes.projection import Projection, ProjectionSums, Scored
from ..streaming.passes.survey import Loaded, sample_rows, survey
from ..streaming.tally import Summary, check_total, summarise
from ..streaming.treatment import Treatment
from .job import Cube
from .loaded import Pilot

MAX_READS = 6
# Another read follows if it could raise a map's cosine with the truth by this much.
_SHORTFALL = 1e-4
# Or if the worst rows share a direction with this part of the weakest component's strength.
_RIVAL = 0.02
# A direction is signal if it is this part stronger than noise, and settled once a read adds less.
_SIGNAL, _SETTLED = 0.25, 0.01


@dataclass(frozen=True, eq=False, kw_only=True)
class Trial:
    """Orthonormal lines for rows whose columns are times `scale`."""

    basis: Array
    scale: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Surveyed(Pilot):
    """A pilot with lines for the rows that its model fills."""

    basis: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Projected(Trial):
    """A read's Tucker model in scaled units, and the lines for another read, unless it `holds`.

    The row basis is the scores times `mixing`, and `bases` are the other modes'.
    """

    summary: Summary
    total: float
    core: Array
    mixing: Array
    bases: list[Array]
    strengths: Array
    holds: bool

    def tucker(self, rows: Array) -> Tucker:
        """With `rows` in place of the row basis."""
        return Tucker(self.core, [rows, *self.bases], [], self.total)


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
            rows = pilot_rows.choose(self.blocks.layout.lengths[0], treatment.row_size, self.seed)
            use = partial(_first_trial, treatment, self.sizes, self.seed)
            read = partial(self.blocks.read_rows, "Pilot", rows, use)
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

        def read(task: Projection, check: _Check, last: bool) -> Projected | None:
            nonlocal scores
            found, scores = self.blocks.read("Projecting", task, check)
            if found and (found.holds or last):
                self.checkpoint.store_rows("scores", self.blocks, scores, line)
            return found

        for count in range(1, MAX_READS + 1):
            scores = None
            task = Projection(treatment, trial.basis, trial.scale)
            check = _Check(task, self.blocks.layout.lengths, self.sizes, self.rank, summary, before)
            run = partial(read, task, check, count == MAX_READS)
            if not (found := self.checkpoint.attempt(f"{name}-{count}", Projected, run, "gaps")):
                return None
            if found.holds:
                break
            trial, before = found, found.strengths
        assert found is not None
        return found, scores or self.checkpoint.load_rows("scores", self.blocks, line)


def _first_trial(
    treatment: Treatment, sizes: Sequence[int], seed: int, rows: Block
) -> Trial | None:
    with single_thread():
        if (found := pilot_rows.treated(treatment, rows)) is None:
            return None
        return Trial(basis=sample_basis(found[0], sizes, generator(seed, 6)), scale=found[1])


def _surveyed(
    use: Callable[[Loaded], Pilot], sizes: Sequence[int], seed: int, loaded: Loaded
) -> Surveyed:
    pilot = use(loaded)
    with single_thread():
        basis = sample_basis(pilot_rows.filled(loaded, pilot.factors), sizes, generator(seed, 6))
    return Surveyed(**vars(pilot), basis=basis)


@dataclass(frozen=True, eq=False)
class _Check:
    """Finishes a read. `summary` is a survey's, and `before` has the last read's strengths."""

    task: Projection
    lengths: tuple[int, ...]
    sizes: Sequence[int]
    rank: int
    summary: Summary | None
    before: Array | None

    def __call__(self, sums: ProjectionSums) -> Projected | None:
        with single_thread():
            return None if sums.gave_up else self._projected(sums)

    def _projected(self, sums: ProjectionSums) -> Projected:
        assert sums.tally and sums.worst and sums.gram is not None
        assert sums.products is not None and sums.squares is not None
        treatment, scale = self.task.treatment, np.ones(self.task.treatment.row_size)
        summary = self.summary or summarise(treatment, sums.tally)
        if treatment.scales_pending and summary.scales:
            scale = reduce(np.multiply.outer, summary.scales).ravel()
        with np.errstate(all="ignore"):
            total = check_total(float(sums.squares.ravel() @ scale**2), summary, treatment)
        precision = float(np.finfo(treatment.dtype).eps)
        whiten = whitening(sums.gram, precision)
        seen = whiten.T @ sums.products.reshape(len(whiten), -1) * scale
        tucker = tucker1(seen.reshape(-1, *treatment.lengths), self.sizes)
        own, rng = directions_of(tucker), generator(0, 7)
        used = completed(self.task.basis * (self.task.scale / scale), len(whiten), rng)
        # What a direction gathers from noise alone, given that it is fitted to that noise.
        rows, spare = self.lengths[0], len(scale) - len(used)
        variance = max(total - np.vdot(seen, seen), 0.0) / max((rows - len(used)) * spare, 1)
        noise = variance * (math.sqrt(rows) + math.sqrt(sum(self.lengths[1:]))) ** 2
        noise = max(noise, own.strengths[-1] * (len(used) > self.rank), 100 * precision**2 * total)
        worst = sums.worst.record.values.reshape(-1, len(scale)) * scale
        better = _unshrunk(own, used, variance * rows)
        missed = self._shared(worst, used, better[: self.rank])
        weakest = own.strengths[: self.rank][-1] - noise
        rivals = missed.lines[missed.strengths > _RIVAL * weakest][: (len(used) - self.rank) // 2]
        holds = not (spare and total) or not (len(rivals) or self._falls_short(own, used, noise))
        lines = np.concatenate([better[: self.rank], rivals, better[self.rank :]])
        return Projected(
            basis=completed(lines, len(used), rng),
            scale=scale,
            summary=summary,
            total=total,
            core=tucker.core,
            mixing=whiten @ tucker.bases[0],
            bases=tucker.bases[1:],
            strengths=own.strengths,
            holds=holds,
        )

    def _shared(self, worst: Array, used: Array, leading: Array) -> Directions:
        """The directions outside the lines for which the worst rows are the worst."""
        known = np.linalg.qr(np.concatenate([used, leading]).T)[0]
        whole = np.vdot(worst, worst)
        worst -= worst @ known @ known.T
        left, shape = np.vdot(worst, worst), (len(worst), *self.lengths[1:])
        if left <= 1e4 * np.finfo(self.task.treatment.dtype).eps ** 2 * whole:
            return Directions(worst[:0], np.zeros(0))
        lines = sample_basis(worst.reshape(shape), self.sizes, generator(0, 8))
        strengths = ((worst @ lines.T) ** 2).sum(axis=0)
        noise = left / worst.size * (math.sqrt(len(worst)) + math.sqrt(sum(shape[1:]))) ** 2
        return Directions(lines[strengths > 4 * noise], strengths[strengths > 4 * noise])

    def _falls_short(self, own: Directions, used: Array, noise: float) -> bool:
        """Whether better lines would improve the leading directions by enough to matter."""
        strengths = own.strengths[: self.rank]
        signal = strengths - noise
        clear = signal > _SIGNAL * noise
        within = ((own.lines[: self.rank] @ used.T) ** 2).sum(axis=1).clip(1e-12, 1)
        # Scores outside the lines are lost, which makes a map noisier by the squared tangent. The
        # tangent that is seen is too small by the signal's share of the strength.
        tangents = (1 / within - 1)[clear] * (strengths[clear] / signal[clear]) ** 2
        crooked = (tangents * noise / (2 * signal[clear])).sum() > _SHORTFALL
        if self.before is not None:
            grown = strengths - self.before[: self.rank]
            if (grown < _SETTLED * noise).all():
                return False
        return bool(crooked or not clear.all())


def _unshrunk(own: Directions, used: Array, noise: float) -> Array:
    """The lines less the pull towards those that were `used`, which the scores' noise exerts."""
    share = np.minimum(noise / np.maximum(own.strengths, 1e-300), 0.8)
    return own.lines - share[:, None] * (own.lines @ used.T @ used)
