"""A rank scan's fits, each with its tests: from one core, on observed values, or on photons."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from ..compression import Compression
from ..engine.choose import choose
from ..engine.cost import Cost
from ..engine.job import Job, Solution
from ..engine.observed import is_spent, scan_observed
from ..engine.photon_checks import counted_consistency
from ..engine.photon_fit import fit_photons
from ..kernels.algebra import Factors
from ..kernels.solvers.stopping import Stop
from ..labels.any_job import any_settings
from ..labels.border import Border
from ..labels.data import Labelled
from ..labels.given_model import model_in
from ..labels.options import Options
from ..labels.parafac_job import parafac_job
from ..labels.results import model_of
from ..model import Model
from ..streaming.blocks import Blocks
from ..streaming.lazy_rows import Room
from ..streaming.photons import Photons
from ..streaming.progress import stage
from .fit import core_of_compression
from .halves import core_agreement, counted_agreement

_BRIEF = Stop(1e-6, 20)
Jobs: TypeAlias = Sequence[tuple[Border, Job]]


@dataclass(frozen=True, eq=False)
class Tried:
    """One rank. `agreement` is the lowest of its halves; a table's `consistency` is NaN."""

    border: Border
    job: Job
    solution: Solution
    model: Model
    agreement: float = np.nan
    consistency: float = np.nan


def _tried(border: Border, job: Job, solution: Solution, cost: Cost, room: Room) -> Tried:
    settings = any_settings(border, job, cost)
    return Tried(border, job, solution, model_of(border, job, solution, settings, room))


def _of_core(small: Compression, rank: int, options: Options) -> tuple[Border, Job, Solution, Cost]:
    border, job = parafac_job(small, rank, replace(options, tol=1e-8))
    route, cost = choose(job)
    return border, job, route.solve(job), cost


def from_core(small: Compression, most: int, options: Options, room: Room) -> list[Tried]:
    found = []
    for rank in range(1, most + 1):
        with stage(f"Scanning rank {rank} of {most}"):
            own = _tried(*_of_core(small, rank, options), room)
            halves = float(core_agreement(own.model, small, options.seed or 0).min())
        consistency = core_of_compression(own.model, small)
        found.append(replace(own, agreement=halves, consistency=consistency))
    return found


def core_start(small: Compression, options: Options, rank: int) -> list[Factors]:
    """A core has seen every row, so it may show what a sample of them does not."""
    return [_of_core(small, rank, replace(options, starts=2, max_iter=50))[2].factors[1:]]


def on_observed(
    jobs: Jobs, blocks: Blocks, starts: Callable[[int], list[Factors]], room: Room
) -> list[Tried]:
    """`starts` gives a rank further ones, if the cube is too large to be fitted in memory."""
    rungs = scan_observed([job for _, job in jobs], blocks, starts)
    return [
        replace(
            _tried(border, job, rung.solution, Cost(), room),
            agreement=rung.agreement,
            consistency=rung.consistency,
        )
        for (border, job), rung in zip(jobs, rungs, strict=True)
    ]


def on_photons(jobs: Jobs, given: Labelled, photons: Photons, room: Room) -> list[Tried]:
    """All ranks and their tests share one list of the photons."""
    found = list[Tried]()
    for border, job in jobs:
        if spent := is_spent([own.solution for own in found], border.layout.lengths):
            recipe = replace(job.recipe, starts=1, stop=_BRIEF)
            job = replace(job, recipe=recipe, sweep_stop=replace(_BRIEF, max_iter=3))
        own = _tried(border, job, fit_photons(job, photons), Cost(), room)
        start = model_in(own.model, Labelled(given.array, border.space))[2]
        halves = float(counted_agreement(photons, start, job.recipe.seed, spent).min())
        consistency = counted_consistency(photons, start) if len(job.names) > 2 else np.nan
        found.append(replace(own, agreement=halves, consistency=consistency))
    return found
