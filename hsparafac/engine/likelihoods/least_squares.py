"""The Gaussian likelihood: least squares, with the weights of the cube's noise."""

from __future__ import annotations

from dataclasses import replace
from functools import partial, reduce

import numpy as np

from ...kernels.algebra import Array, Factors
from ...kernels.algebra.matching import repeats
from ...kernels.algebra.products import khatri_rao, unfold, unscale_levels, zero_levels
from ...kernels.blas import single_thread
from ...kernels.constraints.per_mode import Rule
from ...kernels.detector.noise import EVEN
from ...kernels.inspection.consistency import consistency, core_change
from ...kernels.solvers.ladder import next_rung
from ...kernels.solvers.multi_start import Recipe
from ...kernels.solvers.stopping import Stop
from ...streaming.checkpoint import Checkpoint
from ...streaming.dealing import deal
from ...streaming.layout import first_half
from ...streaming.lazy_algebra import orthonormaliser
from ...streaming.passes.core_sums import sum_core
from ...streaming.passes.held_rows import solve_held
from ...streaming.passes.residual_sums import ResidualPass, ResidualSums, RowModel
from ...streaming.passes.survey import Loaded, sample_rows, survey
from ...streaming.passes.sweep import Sweep
from ...streaming.tasks import Kept
from ..cost import check_core_memory
from ..jackknife import replicates
from ..job import Job, Solution, Start
from ..loaded import fit_loaded, recipe_for
from ..noise_scale import with_noise_scale
from ..sweeps import sweep
from .base import Likelihood, Passes

_HALVES = Stop(1e-6, 70)


class LeastSquaresPasses(Passes):
    def fit_from(self, job: Job, factors: Factors) -> Solution:
        if job.recipe.rules[0].shape is None:
            return sweep(job, self.blocks, [factors])
        # Every mode has a shape, so none can be solved block by block.
        treatment, rows = job.cube.treatment, job.cube.layout.lengths[0]
        init = [np.zeros((0, job.recipe.rank)), *unscale_levels(factors, treatment.scales)]
        recipe = replace(job.recipe, init=init, starts=1, core=None)
        return survey(
            self.blocks, treatment, rows, partial(fit_loaded, recipe, job.cube.noise, None)
        )

    def solve_pixels(self, start: Start) -> Kept:
        unknown, treatment = reduce(np.logical_or.outer, start.unknown).ravel(), self.cube.treatment
        task = Sweep(
            treatment,
            treatment.slab_rows(),
            khatri_rao(start.factors),
            rule=Rule(start.rules[0].nonnegative),
            noise=with_noise_scale(self.cube, self.blocks, start, Checkpoint()).noise,
            ignore=unknown if unknown.any() else None,
            last=True,
        )
        return self.blocks.read("Transform", partial(solve_held, task))[1]

    def residual_sums(self, start: Start) -> tuple[ResidualSums, Kept]:
        task = ResidualPass(self.cube.treatment, start.factors, noise=self.cube.noise)
        state = deal(self.blocks.tasks, RowModel(start.loadings))
        return self.blocks.read("Residuals", task, state=state)

    def core_consistency(self, start: Start) -> float:
        """One read projects the residuals. If that finds gaps, another fits the core."""
        first, treatment = orthonormaliser(start.loadings, start.row_scale), self.cube.treatment
        duals = [first, *(np.linalg.pinv(factor).T for factor in start.factors)]
        state = deal(self.blocks.tasks, RowModel(start.loadings, start.row_scale))
        task = ResidualPass(treatment, start.factors, duals)
        sums = self.blocks.read("Core consistency", task, state=state)[0]
        if (sums.seen == len(start.loadings)).all():
            return consistency(np.tensordot(first, sums.core, 1))
        check_core_memory(start.factors)
        with_gaps = partial(sum_core, treatment, start.factors)
        sums = self.blocks.read("Core consistency", with_gaps, state=state)[0]
        return consistency(core_change(sums.pulls, sums.curves, start.factors))

    def split_half(self, start: Start, seed: int) -> Array:
        rank, rows = start.factors[0].shape[1], sample_rows(self.cube.layout.row_size)
        recipe = Recipe(rank=rank, rules=start.rules, stop=_HALVES, seed=seed)
        use = partial(_split_half, recipe, start.factors)
        return survey(self.blocks, self.cube.treatment, 2 * rows, use)

    def replicates(self, start: Start, groups: int) -> list[Factors]:
        return replicates(self.cube, self.blocks, start, groups)


def _split_half(recipe: Recipe, factors: Factors, loaded: Loaded) -> Array:
    """Each half starts from its own core and from the whole fit."""
    recipe, is_first = recipe_for(recipe, loaded), first_half(np.arange(len(loaded.rows)))
    if is_first.all() or not is_first.any():
        return np.zeros(recipe.rank)
    halves, empty = [], [np.zeros(len(factor), bool) for factor in factors]
    for half in map(np.flatnonzero, (is_first, ~is_first)):
        weights = None if loaded.weights is None else loaded.weights[half]
        problem = EVEN.problem(loaded.values[half], weights)
        part = replace(recipe, rules=[recipe.rules[0].at_rows(half), *recipe.rules[1:]])
        whole = [np.zeros((len(half), recipe.rank)), *factors]
        with single_thread():
            whole[0] = part.final_rules[0].solve(*problem.normal(whole, 0), whole[0])
            halves.append(next_rung(problem, part, whole).best.factors[1:])
        if weights is not None:
            unseen = (~unfold(weights > 0, mode).any(axis=1) for mode in range(1, weights.ndim))
            empty = list(map(np.logical_or, empty, unseen))
    return repeats(*(zero_levels(fit, empty) for fit in (factors, *halves)))


GAUSSIAN = Likelihood(
    name="gaussian",
    passes=LeastSquaresPasses,
    is_least_squares=True,
    loss_name="sum of squared residuals",
    mean_loss_name="mean squared residual",
    more_photons=(
        'Fit with likelihood="poisson" (for a camera, with sigma=EMCCDNoise), bin the pixels, or '
        "try a lower rank."
    ),
)
