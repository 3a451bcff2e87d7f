"""A large cube: project it on a pilot's lines in one read, and fit the scores."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from ...streaming.passes.projection import projection_bytes
from ...streaming.passes.row_basis import RowBasis
from ..compression import fit_compressed
from ..cost import Cost, check_solver_memory, opening
from ..finishing import check_sweeps, sample_size, sweep_if_needed, then_sampled_sweeps
from ..inspection import inspected
from ..job import Job, Solution
from ..loaded import FINE, ROUGH, fit_filling
from ..projector import Projector, can_project, projected_sizes
from ..scores_fit import follows_scores


def suits(job: Job) -> bool:
    recipe = job.recipe
    asked = recipe.core is not None and not job.whole_product
    usual = recipe.solver.least_squares and not recipe.temporary  # the others are the papers' own
    return asked and usual and can_project(job.cube) and follows_scores(recipe)


def cost(job: Job) -> Cost:
    cube, recipe = job.cube, job.recipe
    assert recipe.core is not None
    check_sweeps(job)
    check_solver_memory(recipe, sizes := projected_sizes(recipe.core))
    cost, own = opening(cube), projection_bytes(cube.treatment, sizes[0])
    cost = replace(cost, core=recipe.core, task_bytes=cost.task_bytes + own)
    cost = cost.then_survey(cube) if cube.uneven else cost.then("pilot")
    scores = cost.kept(sizes[0], cube.treatment.dtype.itemsize)
    sums = own * (1 + max(cost.waiting() - cost.at_once, 0) / 3)
    cost = cost.then(f"project to {cube.layout.in_words(sizes)}", 1, scores + sums)
    cost = cost.then(f"fit the core ({recipe.method})")
    cost = cost.then("solve the maps", 0, cost.maps(recipe.rank, scores))
    return then_sampled_sweeps(cost, job, job.sweeps if cube.uneven else job.sweeps or 0)


def solve(job: Job) -> Solution:
    cube, recipe = job.cube, job.recipe
    assert recipe.core is not None
    with cube.blocks(tapped=True) as blocks:
        use = partial(fit_filling, recipe, cube.noise, ROUGH if sample_size(job) else FINE)
        found, pilot = Projector(
            cube,
            blocks,
            recipe.core,
            use,
            rank=recipe.rank,
            seed=recipe.seed,
            sweeps_follow=job.sweeps is None,
            checkpoint=job.checkpoint,
        ).run()
        basis = found.tucker.bases[0]
        draw = basis.draw_rows if isinstance(basis, RowBasis) else None
        solution = sweep_if_needed(job, blocks, fit_compressed(found, recipe), pilot, draw)
        return inspected(job, blocks, solution)
