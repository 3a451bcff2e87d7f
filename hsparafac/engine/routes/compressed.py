"""A large cube by Eq. 42: compress it in two reads, fit the core, and sweep if need be."""

from __future__ import annotations

from functools import partial

from ..compression import Compressor, compression_cost, fit_compressed
from ..cost import Cost, check_solver_memory
from ..finishing import check_sweeps, sweep_if_needed
from ..inspection import inspected
from ..job import Job, Solution
from ..loaded import FINE, fit_filling


def suits(job: Job) -> bool:
    return job.recipe.core is not None


def cost(job: Job) -> Cost:
    cube, recipe, sizes = job.cube, job.recipe, job.recipe.core
    assert sizes is not None
    check_sweeps(job)
    check_solver_memory(recipe, sizes)
    cost = compression_cost(cube, sizes, recipe)
    return cost.then_sweeps(job, job.sweeps if cube.uneven else job.sweeps or 0)


def solve(job: Job) -> Solution:
    cube, recipe = job.cube, job.recipe
    assert recipe.core is not None
    with cube.blocks(tapped=True) as blocks:
        use = partial(fit_filling, recipe, cube.noise, FINE)
        found, pilot = Compressor(cube, blocks, recipe.core, use, job.checkpoint).run("auto")
        solution = sweep_if_needed(job, blocks, fit_compressed(found, recipe), pilot)
        return inspected(job, blocks, solution)
