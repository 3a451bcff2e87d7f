"""What the diagnostics need of a Poisson model: its deviances, its core, and refits of parts."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..kernels.algebra import Array, Factors
from ..kernels.algebra.products import khatri_rao, multiply_mode, unpack_pairs
from ..kernels.poisson.search import Sample
from ..kernels.solvers.multi_start import Recipe
from ..kernels.solvers.stopping import Stop
from ..streaming.dealing import deal
from ..streaming.passes.likelihood import DeviancePass, DevianceSums
from ..streaming.passes.residual_sums import RowModel
from ..streaming.photons import Photons
from ..streaming.resources import check_memory
from ..streaming.tasks import Kept
from .job import Start
from .photon_fit import on_sample

_REFIT = Stop(1e-7, 300)


def deviances(photons: Photons, start: Start, curved: bool = False) -> tuple[DevianceSums, Kept]:
    state = deal(photons.blocks.tasks, RowModel(start.loadings))
    task = DeviancePass(khatri_rao(start.factors), photons.noise, curved)
    return photons.visit("Deviances", task, None, state)


def core_change(photons: Photons, start: Start) -> Array:
    """The Tucker core of the residuals in these loadings, weighted by the model's variances."""
    rank, lengths = start.factors[0].shape[1], [len(factor) for factor in start.factors]
    size = rank ** (len(lengths) + 1)
    check_memory(32 * size**2, "The core of a Poisson model", "Use `split_half`, or a lower rank.")
    sums = deviances(photons, start, curved=True)[0]
    assert sums.pulls is not None and sums.curves is not None
    slope, curve = sums.pulls.reshape(*lengths, rank), sums.curves.reshape(*lengths, -1)
    for mode, factor in enumerate(start.factors):
        pairs = (factor[:, :, None] * factor[:, None, :]).reshape(len(factor), -1)
        slope, curve = multiply_mode(slope, factor, mode), multiply_mode(curve, pairs, mode)
    curve = unpack_pairs(curve, rank).reshape([rank] * (2 * slope.ndim))
    curve = curve.transpose(*range(0, curve.ndim, 2), *range(1, curve.ndim, 2)).reshape(size, size)
    scale = np.sqrt(np.diagonal(curve)).clip(1e-150)
    change = np.linalg.solve(
        curve / scale / scale[:, None] + 1e-12 * np.eye(size), slope.ravel() / scale
    )
    return (change / scale).reshape(slope.shape)


def fit_halves(photons: Photons, start: Start, seed: int) -> list[Factors]:
    """The other modes' loadings of two halves of the rows, each from starts of its own."""
    rank = start.factors[0].shape[1]
    recipe = Recipe(rank=rank, rules=start.rules, stop=_REFIT, starts=2, seed=seed)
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
