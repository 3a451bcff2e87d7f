"""The Poisson likelihood, whose passes visit only the values that are not zero."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ...kernels.algebra import Array, Factors
from ...kernels.algebra.matching import repeats
from ...kernels.algebra.products import khatri_rao, zero_levels
from ...kernels.inspection.consistency import consistency, core_change
from ...kernels.poisson.search import Sample
from ...kernels.solvers.multi_start import Recipe
from ...kernels.solvers.stopping import Stop
from ...streaming.blocks import Blocks
from ...streaming.dealing import deal
from ...streaming.passes.likelihood import DeviancePass, DevianceSums, PhotonSweep
from ...streaming.passes.residual_sums import RowModel
from ...streaming.tasks import Kept
from ..cost import check_core_memory
from ..job import Cube, Job, Solution, Start
from ..photon_fit import counted_photons, fit_photons, on_sample
from .base import Likelihood, Passes

_REFIT = Stop(1e-7, 300)


class PoissonPasses(Passes):
    def __init__(self, cube: Cube, blocks: Blocks) -> None:
        super().__init__(cube, blocks)
        self.photons = counted_photons(cube, blocks)

    def fit_from(self, job: Job, factors: Factors) -> Solution:
        init = [np.zeros((0, job.recipe.rank)), *factors]
        recipe = replace(job.recipe, init=init, starts=1)
        return fit_photons(replace(job, recipe=recipe), self.photons)

    def solve_pixels(self, start: Start) -> Kept:
        task = PhotonSweep(khatri_rao(start.factors), self.photons.noise)
        return self.photons.visit("Transform", task)[1]

    def residual_sums(self, start: Start, curved: bool = False) -> tuple[DevianceSums, Kept]:
        state = deal(self.blocks.tasks, RowModel(start.loadings))
        task = DeviancePass(khatri_rao(start.factors), self.photons.noise, curved)
        return self.photons.visit("Deviances", task, None, state)

    def core_consistency(self, start: Start) -> float:
        """The core is weighted by the model's variances."""
        check_core_memory(start.factors)
        sums = self.residual_sums(start, curved=True)[0]
        assert sums.pulls is not None and sums.curves is not None
        return consistency(core_change(sums.pulls, sums.curves, start.factors))

    def split_half(self, start: Start, seed: int) -> Array:
        rank = start.factors[0].shape[1]
        recipe = Recipe(rank=rank, rules=start.rules, stop=_REFIT, starts=2, seed=seed)
        halves = on_sample(self.photons, start.rules, partial(_halves, recipe))
        return repeats(start.factors, *(zero_levels(half, start.unknown) for half in halves))

    def replicates(self, start: Start, groups: int) -> list[Factors]:
        refit = partial(_replicates, start.factors, groups)
        return on_sample(self.photons, start.rules, refit, even=True)


def _halves(recipe: Recipe, sample: Sample) -> list[Factors]:
    places = np.arange(len(sample.events.rows))
    return [sample.part(places[first::2]).search(recipe).best.factors for first in (0, 1)]


def _replicates(factors: Factors, groups: int, sample: Sample) -> list[Factors]:
    """A sample's scatter is shrunk to that of all the pixels."""
    whole, memory = sample.descend(factors, _REFIT)
    places, replicates = np.arange(len(sample.events.rows)), []
    shrink = np.sqrt(len(places) / sample.lengths[0])
    for group in range(groups):
        rest = sample.part(places[places % groups != group])
        fit, _ = rest.descend(whole.factors, _REFIT, memory)
        pairs = zip(whole.factors, fit.factors, strict=True)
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
    more_photons="Bin the pixels, try a lower rank, or give known spectra with Fixed.",
    tolerance=1e-7,
    starts=3,
)
