"""A large cube: project it on a pilot's lines in one read, and fit the scores."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

from ..cost import Cost, check_solver_memory, opening
from ..job import Job, Solution
from ..loaded import fit_filling
from ..projector import Projector
from ..scores_fit import fit_scores
from ..sweeps import check_sweeps, sweep_if_needed

# The sums have a few numbers for each column of a row, which with more columns outweigh a block.
_MOST_COLUMNS = 2**18


def suits(job: Job) -> bool:
    """By the shape alone, so that the budget and the workers cannot change a result."""
    recipe, layout, rows = job.recipe, job.cube.layout, job.recipe.rules[0]
    if job.whole_product or recipe.core is None or job.cube.is_tiny:
        return False
    plain = recipe.solver.least_squares and rows.only_sign and not recipe.temporary
    return plain and layout.row_size <= _MOST_COLUMNS


def _sizes(job: Job) -> list[int]:
    assert job.recipe.core is not None
    rows, *others = job.recipe.core
    return [min(rows, math.prod(others)), *others]


def cost(job: Job) -> Cost:
    cube, recipe, sizes = job.cube, job.recipe, _sizes(job)
    check_sweeps(job)
    check_solver_memory(recipe, sizes)
    cost = opening(cube)
    cost = cost.then_survey(cube) if cube.uneven else cost.then("pilot")
    cost = replace(cost, core=recipe.core).then(f"project to {cube.layout.in_words(sizes)}", 1)
    cost = cost.then(f"fit the core ({recipe.method})").then("solve the maps")
    return cost.then_sweeps(cube, job.sweeps if cube.uneven else job.sweeps or 0)


def solve(job: Job) -> Solution:
    cube, recipe = job.cube, job.recipe
    with cube.blocks() as blocks:
        use = partial(fit_filling, recipe, cube.noise)
        projector = Projector(
            cube, blocks, _sizes(job), recipe.rank, recipe.seed, use, job.checkpoint
        )
        found, scores, pilot = projector.run()
        solution = fit_scores(blocks, scores, found, recipe)
        return sweep_if_needed(job, blocks, solution, pilot)
