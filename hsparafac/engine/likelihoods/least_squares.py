"""The Gaussian likelihood: least squares, with the weights of the cube's noise."""

from __future__ import annotations

from dataclasses import replace
from functools import partial, reduce

import numpy as np

from ...kernels.algebra import Array, Factors
from ...kernels.algebra.matching import split_half_congruence
from ...kernels.algebra.products import unfold, unscale_levels, zero_levels
from ...kernels.blas import single_thread
from ...kernels.constraints.per_mode import ModeConstraint
from ...kernels.detector.noise import CONSTANT_VARIANCE
from ...kernels.inspection.consistency import consistency_of_core, residual_core
from ...kernels.solvers.multi_start import SolverOptions
from ...kernels.solvers.next_rank import fit_next_rank
from ...kernels.solvers.stopping import StoppingRule
from ...streaming.checkpoint import Checkpoint
from ...streaming.layout import in_first_half
from ...streaming.lazy.algebra import orthonormaliser
from ...streaming.lazy.scatter import scatter
from ...streaming.passes.core_sums import sum_core
from ...streaming.passes.residual_sums import ResidualPass, ResidualSums, RowModel
from ...streaming.passes.survey import LoadedRows, sample_rows, survey
from ...streaming.passes.sweep import Sweep
from ...streaming.passes.transform import transform_rows
from ...streaming.runtime.tasks import PartitionState
from ..cost import check_core_memory
from ..fit.in_memory import fit_loaded, options_for
from ..fit.jackknife import replicates
from ..fit.noise_scale import with_noise_scale
from ..fit.sweeps import sweep
from ..job import Job, Solution, StartingModel
from .base import Likelihood, LikelihoodPasses

_HALF_STOP = StoppingRule(1e-6, 70)


class LeastSquaresPasses(LikelihoodPasses):
    def fit_from(self, job: Job, factors: Factors) -> Solution:
        if job.options.constraints[0].shape is None:
            return sweep(job, self.blocks, [factors])
        # Every mode has a shape, so none can be solved block by block.
        preprocessing, rows = job.cube.preprocessing, job.cube.layout.lengths[0]
        init = [np.zeros((0, job.options.rank)), *unscale_levels(factors, preprocessing.scales)]
        options = replace(job.options, init=init, starts=1, core=None)
        return survey(
            self.blocks, preprocessing, rows, partial(fit_loaded, options, job.cube.noise, None)
        )

    def solve_pixels(self, start: StartingModel) -> PartitionState:
        unknown, preprocessing = (
            reduce(np.logical_or.outer, start.unknown).ravel(),
            self.cube.preprocessing,
        )
        task = Sweep(
            preprocessing,
            preprocessing.slab_rows(),
            start.profiles,
            constraint=ModeConstraint(start.constraints[0].nonnegative),
            noise=with_noise_scale(self.cube, self.blocks, start, Checkpoint()).noise,
            ignore=unknown if unknown.any() else None,
            last=True,
        )
        return self.blocks.read("Transform", partial(transform_rows, task))[1]

    def residual_sums(self, start: StartingModel) -> tuple[ResidualSums, PartitionState]:
        task = ResidualPass(self.cube.preprocessing, start.factors, noise=self.cube.noise)
        state = scatter(self.blocks.tasks, RowModel(start.loadings))
        return self.blocks.read("Residuals", task, state=state)

    def core_consistency(self, start: StartingModel) -> float:
        """Project the residuals in one read. If that finds gaps, fit the core in another."""
        first, preprocessing = (
            orthonormaliser(start.loadings, start.row_scale),
            self.cube.preprocessing,
        )
        duals = [first, *(np.linalg.pinv(factor).T for factor in start.factors)]
        state = scatter(self.blocks.tasks, RowModel(start.loadings, start.row_scale))
        task = ResidualPass(preprocessing, start.factors, duals)
        sums = self.blocks.read("Core consistency", task, state=state)[0]
        if (sums.observed == len(start.loadings)).all():
            return consistency_of_core(np.tensordot(first, sums.core, 1))
        check_core_memory(start.factors)
        with_gaps = partial(sum_core, preprocessing, start.factors)
        sums = self.blocks.read("Core consistency", with_gaps, state=state)[0]
        return consistency_of_core(
            residual_core(sums.residual_products, sums.curvature_sums, start.factors)
        )

    def split_half(self, start: StartingModel, seed: int) -> Array:
        rank, rows = start.factors[0].shape[1], sample_rows(self.cube.layout.row_size)
        options = SolverOptions(
            rank=rank, constraints=start.constraints, stop=_HALF_STOP, seed=seed
        )
        use = partial(_split_half, options, start.factors)
        return survey(self.blocks, self.cube.preprocessing, 2 * rows, use)

    def replicates(self, start: StartingModel, groups: int) -> list[Factors]:
        return replicates(self.cube, self.blocks, start, groups)


def _split_half(options: SolverOptions, factors: Factors, loaded: LoadedRows) -> Array:
    """Fit each half, starting from its own core and from the whole fit."""
    options, is_first = options_for(options, loaded), in_first_half(np.arange(len(loaded.rows)))
    if is_first.all() or not is_first.any():
        return np.zeros(options.rank)
    halves, empty = [], [np.zeros(len(factor), bool) for factor in factors]
    for half in map(np.flatnonzero, (is_first, ~is_first)):
        weights = None if loaded.weights is None else loaded.weights[half]
        problem = CONSTANT_VARIANCE.problem(loaded.values[half], weights)
        half_options = replace(
            options, constraints=[options.constraints[0].at_rows(half), *options.constraints[1:]]
        )
        start = [np.zeros((len(half), options.rank)), *factors]
        with single_thread():
            start[0] = half_options.final_constraints[0].solve(
                *problem.normal_equations(start, 0), start[0]
            )
            halves.append(fit_next_rank(problem, half_options, start).best.factors[1:])
        if weights is not None:
            unobserved = (~unfold(weights > 0, mode).any(axis=1) for mode in range(1, weights.ndim))
            empty = list(map(np.logical_or, empty, unobserved))
    return split_half_congruence(*(zero_levels(fit, empty) for fit in (factors, *halves)))


GAUSSIAN = Likelihood(
    name="gaussian",
    passes=LeastSquaresPasses,
    is_least_squares=True,
    loss_name="sum of squared residuals",
    mean_loss_name="mean squared residual",
)
