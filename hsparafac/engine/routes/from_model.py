"""A model in hand: sweep from it."""

from __future__ import annotations

from dataclasses import replace

from ..cost import Cost, opening
from ..inspection import inspected
from ..job import Job, Solution
from ..noise_scale import with_noise_scale
from ..sweeps import sweep


def suits(job: Job) -> bool:
    return job.start is not None


def cost(job: Job) -> Cost:
    cost = opening(cube := job.cube)
    cost = cost.then_survey(cube) if cube.noise.lacks_scale else cost
    return cost.then_sweeps(job, job.sweeps)


def solve(job: Job) -> Solution:
    assert job.start is not None
    with job.cube.blocks(tapped=True) as blocks:
        cube = with_noise_scale(job.cube, blocks, job.start, job.checkpoint)
        solution = sweep(replace(job, data=cube), blocks, [job.start.balanced()])
        return inspected(job, blocks, solution)
