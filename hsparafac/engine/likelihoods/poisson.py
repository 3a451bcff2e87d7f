"""The Poisson likelihood, whose passes visit only the values that are not zero."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ...kernels.algebra import Array, Factors
from ...kernels.algebra.matching import split_half_congruence
from ...kernels.algebra.products import zero_levels
from ...kernels.inspection.consistency import consistency_of_core, residual_core
from ...kernels.poisson.search import PhotonSample
from ...kernels.solvers.multi_start import SolverOptions
from ...kernels.solvers.stopping import StoppingRule
from ...streaming.blocks import Blocks
from ...streaming.lazy.scatter import scatter
from ...streaming.passes.likelihood import DeviancePass, DevianceSums, PhotonSweep
from ...streaming.passes.residual_sums import RowModel
from ...streaming.runtime.tasks import PartitionState
from ..cost import check_core_memory
from ..fit.photons import check_counts, counted_photons, fit_photons, on_sample, uncounted_photons
from ..job import Cube, Job, Solution, StartingModel
from .base import Likelihood, LikelihoodPasses

_REFIT = StoppingRule(1e-7, 300)


class PoissonPasses(LikelihoodPasses):
    def __init__(self, cube: Cube, blocks: Blocks) -> None:
        super().__init__(cube, blocks)
        # A parametric model is applied in one pass, for which listing the photons does not pay.
        is_parametric = cube.is_open is not None
        self.photons = (uncounted_photons if is_parametric else counted_photons)(cube, blocks)

    def fit_from(self, job: Job, factors: Factors) -> Solution:
        init = [np.zeros((0, job.options.rank)), *factors]
        options = replace(job.options, init=init, starts=1)
        return fit_photons(replace(job, options=options), self.photons)

    def _background(self, start: StartingModel) -> Array | None:
        return None if start.background is None else start.background / self.photons.noise.unit

    def solve_pixels(self, start: StartingModel) -> PartitionState:
        task = PhotonSweep(start.profiles, self.photons.noise, background=self._background(start))
        state = self.photons.visit("Transform", task)[1]
        check_counts(self.cube, self.photons.totals.negative)
        return state

    def residual_sums(
        self, start: StartingModel, with_equations: bool = False
    ) -> tuple[DevianceSums, PartitionState]:
        state = scatter(self.blocks.tasks, RowModel(start.loadings))
        task = DeviancePass(
            start.profiles, self.photons.noise, with_equations, self._background(start)
        )
        return self.photons.visit("Deviances", task, None, state)

    def core_consistency(self, start: StartingModel) -> float:
        """The core is weighted by the model's variances."""
        check_core_memory(start.factors)
        sums = self.residual_sums(start, with_equations=True)[0]
        assert sums.residual_products is not None and sums.curvature_sums is not None
        return consistency_of_core(
            residual_core(sums.residual_products, sums.curvature_sums, start.factors)
        )

    def split_half(self, start: StartingModel, seed: int) -> Array:
        rank = start.factors[0].shape[1]
        options = SolverOptions(
            rank=rank, constraints=start.constraints, stop=_REFIT, starts=2, seed=seed
        )
        halves = on_sample(self.photons, start.constraints, partial(_halves, options))
        return split_half_congruence(
            start.factors, *(zero_levels(half, start.unknown) for half in halves)
        )

    def replicates(self, start: StartingModel, groups: int) -> list[Factors]:
        refit = partial(_replicates, start.factors, groups)
        return on_sample(self.photons, start.constraints, refit, uniform=True)


def _halves(options: SolverOptions, sample: PhotonSample) -> list[Factors]:
    indices = np.arange(len(sample.events.rows))
    return [sample.subsample(indices[first::2]).search(options).best.factors for first in (0, 1)]


def _replicates(factors: Factors, groups: int, sample: PhotonSample) -> list[Factors]:
    """Refit a sample without each group, and shrink the scatter to that of all the pixels."""
    full_fit, lbfgs = sample.descend(factors, _REFIT)
    indices, replicates = np.arange(len(sample.events.rows)), []
    shrink = np.sqrt(len(indices) / sample.lengths[0])
    for group in range(groups):
        remaining = sample.subsample(indices[indices % groups != group])
        fit, _ = remaining.descend(full_fit.factors, _REFIT, lbfgs)
        pairs = zip(full_fit.factors, fit.factors, strict=True)
        replicates.append([centre + shrink * (refit - centre) for centre, refit in pairs])
    return replicates


POISSON = Likelihood(
    name="poisson",
    passes=PoissonPasses,
    is_least_squares=False,
    needs_whole_numbers=True,
    title="Poisson likelihood",
    description="maximum Poisson likelihood (Chi & Kolda 2012)",
    loss_name="deviance",
    mean_loss_name="mean deviance",
    tolerance=1e-7,
    starts=3,
)
