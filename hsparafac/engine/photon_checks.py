"""What the diagnostics need of a Poisson model: its deviances, its core, and refits of parts."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ..kernels.algebra import Factors
from ..kernels.algebra.products import khatri_rao
from ..kernels.inspection.consistency import consistency, core_change
from ..kernels.poisson.search import Sample
from ..kernels.solvers.multi_start import Recipe
from ..kernels.solvers.stopping import Stop
from ..streaming.dealing import deal
from ..streaming.passes.likelihood import DeviancePass, DevianceSums
from ..streaming.passes.residual_sums import RowModel
from ..streaming.photons import Photons
from ..streaming.tasks import Kept
from .cost import check_core_memory
from .job import Start
from .photon_fit import on_sample

_REFIT = Stop(1e-7, 300)


def deviances(photons: Photons, start: Start, curved: bool = False) -> tuple[DevianceSums, Kept]:
    state = deal(photons.blocks.tasks, RowModel(start.loadings))
    task = DeviancePass(khatri_rao(start.factors), photons.noise, curved)
    return photons.visit("Deviances", task, None, state)


def counted_consistency(photons: Photons, start: Start) -> float:
    """The core consistency of a Poisson model, whose core is weighted by its variances."""
    check_core_memory(start.factors)
    sums = deviances(photons, start, curved=True)[0]
    assert sums.pulls is not None and sums.curves is not None
    return consistency(core_change(sums.pulls, sums.curves, start.factors))


def fit_halves(photons: Photons, start: Start, seed: int, brief: bool) -> list[Factors]:
    """The other modes' loadings of two halves of the rows, each from starts of its own."""
    rank = start.factors[0].shape[1]
    recipe = Recipe(rank=rank, rules=start.rules, stop=_REFIT, starts=2, seed=seed)
    recipe = replace(recipe, stop=replace(_REFIT, max_iter=20), starts=1) if brief else recipe
    return on_sample(photons, start.rules, partial(_halves, recipe))


def _halves(recipe: Recipe, sample: Sample) -> list[Factors]:
    places = np.arange(len(sample.events.rows))
    return [sample.part(places[first::2]).search(recipe).best.factors for first in (0, 1)]


def likely_replicates(photons: Photons, start: Start, groups: int) -> list[Factors]:
    """The other modes' loadings with each of some groups of rows left out."""
    return on_sample(photons, start.rules, partial(_replicates, start.factors, groups), even=True)


def _replicates(factors: Factors, groups: int, sample: Sample) -> list[Factors]:
    """A sample's scatter is shrunk to that of all the rows."""
    whole, memory = sample.descend(factors, _REFIT)
    places, found = np.arange(len(sample.events.rows)), []
    shrink = np.sqrt(len(places) / sample.lengths[0])
    for group in range(groups):
        rest = sample.part(places[places % groups != group])
        fit, _ = rest.descend(whole.factors, _REFIT, memory)
        pairs = zip(whole.factors, fit.factors, strict=True)
        found.append([centre + shrink * (own - centre) for centre, own in pairs])
    return found
