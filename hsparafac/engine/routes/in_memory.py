"""A small cube or table: one task reads it and fits it."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from ...streaming.passes.survey import survey
from ...streaming.resources import check_memory, memory_budget
from ..cost import Cost, check_solver_memory, opening
from ..inspection import inspected
from ..job import Job, Solution
from ..loaded import fit_loaded
from ..sweeps import sweep

# The many starts of a longer table are quicker on a sample.
_TABLE_ROWS = 8192


def suits(job: Job) -> bool:
    cube, recipe, lengths = job.cube, job.recipe, job.cube.layout.lengths
    if len(lengths) == 2:
        return cube.is_small and lengths[0] <= _TABLE_ROWS and not cube.noise.takes_bounds
    if recipe.core is None or (job.sweeps is None and cube.is_small):
        return True
    # Sweeps give no standard errors, so a method that has them takes weights itself if it can.
    wanted = recipe.direct and recipe.solver.standard_errors and cube.noise.weighted
    if job.sweeps or not (wanted and recipe.solver.memory):
        return False
    return recipe.solver.memory(lengths, recipe.rank).bytes <= memory_budget()


def cost(job: Job) -> Cost:
    cube, recipe, core = job.cube, job.recipe, _core(job)
    equations, working = check_solver_memory(recipe, core or cube.layout.lengths), cube.memory_bytes
    if core is None:
        remedy = 'Fit a compression instead (core="auto"), which streams the cube.'
        check_memory(working, "Fitting the uncompressed cube", remedy)
    cost = replace(opening(cube, whole=True), core=core).then("read into memory", 1)
    own_copies = core is None and recipe.solver.standard_errors  # its equations count the data
    cost = cost.then(f"fit ({recipe.method})", 0, equations if own_copies else working)
    return cost.then_sweeps(job, _sweeps(job, clipped=True))


def solve(job: Job) -> Solution:
    cube, recipe = job.cube, job.recipe
    errors = recipe.solver.standard_errors and _core(job) is None
    errors &= not job.sweeps and all(rule.only_sign for rule in recipe.rules)
    fit = partial(fit_loaded, recipe, cube.noise, job.carrier if errors else None)
    with cube.blocks(whole=True, tapped=True) as blocks:
        solution: Solution = survey(blocks, cube.treatment, cube.layout.lengths[0], fit)
        summary = solution.seen.summary
        if _sweeps(job, clipped=summary.counts.saturated > 0) == 0:
            return inspected(job, blocks, replace(solution, reads=blocks.reads))
        job = job.knowing(summary.scales, solution.stats.get("scale"))
        solution = sweep(job, blocks, [solution.outcome.best.factors[1:]], solution)
        return inspected(job, blocks, solution)


def _core(job: Job) -> list[int] | None:
    return None if job.recipe.direct else job.recipe.core


def _sweeps(job: Job, clipped: bool) -> int | None:
    """Unasked, they follow only where clipped values count as bounds, which needs them."""
    return job.sweeps if clipped and job.cube.noise.takes_bounds else job.sweeps or 0
