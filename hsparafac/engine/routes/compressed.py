"""A large cube: compress it in two reads, fit the core, and sweep if weights or gaps need it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

from ...errors import HsparafacError
from ...kernels.algebra import Factors
from ...kernels.algebra.matching import agreement
from ...kernels.detector.noise import Noise
from ...kernels.solvers.multi_start import Recipe
from ...kernels.solvers.stopping import Stop
from ...streaming.passes.survey import Loaded
from ..compression import Compressor, compression_cost, fit_compressed
from ..cost import Cost, check_solver_memory
from ..job import Job, Solution
from ..loaded import Pilot, fit_pilot
from ..sweeps import sweep


@dataclass(frozen=True, eq=False)
class _CoreStep:
    factors: Factors


def suits(job: Job) -> bool:
    return job.recipe.core is not None


def cost(job: Job) -> Cost:
    cube, recipe, sizes = job.cube, job.recipe, job.recipe.core
    assert sizes is not None
    if cube.noise.weighted and job.sweeps == 0:
        raise HsparafacError(
            "sigma and robust act in the sweeps over the full data, so sweeps=0 cannot "
            'honour them. Use sweeps="auto".'
        )
    check_solver_memory(recipe, sizes)
    cost = compression_cost(cube, sizes, recipe.rank).then(f"fit the core ({recipe.method})")
    return cost.then_sweeps(cube, job.sweeps if cube.uneven else job.sweeps or 0)


def solve(job: Job) -> Solution:
    cube, recipe = job.cube, job.recipe
    assert recipe.core is not None
    with cube.blocks() as blocks:
        use = partial(_fit_sample, recipe, cube.noise)
        found, pilot = Compressor(cube, blocks, recipe.core, use, job.checkpoint).run("auto")
        solution, summary = fit_compressed(found, recipe), found.seen.summary
        uneven = cube.noise.weighted or summary.counts.gaps > 0
        if not (job.sweeps or (job.sweeps is None and uneven)):
            return replace(solution, reads=blocks.reads)
        own = _CoreStep(solution.outcome.best.factors[1:])
        starts = [job.checkpoint.step("core", _CoreStep, lambda: own).factors]
        # The core has seen every row but not the weights; the sample, the other way round.
        if uneven and pilot and pilot.factors and agreement(starts[0], pilot.factors) < 0.99:
            starts.append(pilot.factors)
        job = job.knowing(summary.scales, pilot.scale if pilot else None)
        return sweep(job, blocks, starts, solution)


def _fit_sample(recipe: Recipe, noise: Noise, loaded: Loaded) -> Pilot:
    if loaded.weights is not None:
        recipe.solver.check_weights("missing values", True)
    quick = replace(recipe, starts=min(recipe.starts, 3), stop=Stop(1e-6, 300))
    return fit_pilot(replace(quick, method="auto", direct=False), noise, loaded)
