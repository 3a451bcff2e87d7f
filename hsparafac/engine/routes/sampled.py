"""A large table or image: compare the starts on a sample of its rows, then sweep."""

from __future__ import annotations

from functools import partial

from ...streaming.passes.survey import sample_rows, survey
from ..cost import Cost, opening
from ..job import Job, Solution
from ..loaded import Pilot, fit_pilot
from ..sweeps import sweep


def suits(job: Job) -> bool:
    return len(job.cube.layout.lengths) == 2


def cost(job: Job) -> Cost:
    return opening(job.cube).then_survey(job.cube).then_sweeps(job.cube, job.sweeps)


def solve(job: Job) -> Solution:
    cube = job.cube
    with cube.blocks() as blocks:
        fit = partial(fit_pilot, job.recipe, cube.noise)
        pilot: Pilot = survey(blocks, cube.treatment, sample_rows(cube.layout.row_size), fit)
        assert pilot.factors is not None
        solution = sweep(job.knowing(pilot.summary.scales, pilot.scale), blocks, [pilot.factors])
    solution.outcome.credit(pilot.start_losses, pilot.starts_agreeing)
    return solution
