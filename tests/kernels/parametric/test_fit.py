"""The groups of pixels, and their fit against a direct minimisation of the same likelihood."""

import numpy as np
import pytest
from scipy.optimize import minimize

from benchmarks.decays import Instrument, emission, photon_maps
from hsparafac.kernels.parametric.descent import GroupProblem
from hsparafac.kernels.parametric.groups import group_pixels, in_halves
from hsparafac.kernels.parametric.reconvolution import Reconvolution
from hsparafac.kernels.parametric.responses import MeasuredResponse
from hsparafac.kernels.parametric.search import ParametricSearch
from hsparafac.kernels.parametric.unknowns import Structure
from hsparafac.kernels.poisson.events import SparseCounts

INSTRUMENT = Instrument(bins=128, closed=(3, 4))


def search_of(counts):
    """For counts as (pixel, channel, bin)."""
    counts = np.asarray(counts, np.float32)
    channels, response = counts.shape[1], INSTRUMENT.response().values[None]
    family = Reconvolution(
        np.linspace(0, 12.5, 129), 12.5, MeasuredResponse.of(0, 12.5 / 128, response)
    )
    family = family.adapted(np.nansum(counts, axis=0, dtype=float))
    events = SparseCounts.of(np.arange(len(counts)), counts.reshape(len(counts), -1))
    groups = group_pixels(events, np.arange(channels * 128).reshape(-1, 128), family.edges, 0.0)
    return ParametricSearch(
        groups, Structure(family, *([[channels], [None], 0] * (channels > 1))), True
    )


def counts_of(photons, channels=1, side=24, seed=0):
    maps = photon_maps(side, 2, photons, seed)
    image = INSTRUMENT.image(
        [0.6, 3], maps, spectra=emission(channels, 2), background=0.01, seed=seed
    )
    return image.values.reshape(-1, channels, 128)


def test_the_groups_hold_every_photon_of_the_open_bins_once():
    search = search_of(counts := counts_of(300, 3))
    edges, groups = search.structure.family.edges, search.groups
    totals = np.add.reduceat(counts.sum(axis=0)[:, : edges[-1]], edges[:-1], axis=1)
    np.testing.assert_allclose(groups.counts.sum(axis=2), in_halves(totals))
    assert groups.values.sum() == len(counts) * (edges[-1] - edges[0])


def test_grouping_identical_pixels_does_not_make_them_differ():
    """Groups that were chosen by the noise that they sum would show a second lifetime."""
    search = search_of(
        INSTRUMENT.image([2.0], np.full((64, 64, 1), 60.0)).values.reshape(-1, 1, 128)
    )
    assert search.groups.counts.shape[2] > 10
    assert not search.misfit(1).is_significant
    assert search.fit_at(1).deviance - search.fit_at(2).deviance < search.noise_gain(2)


@pytest.mark.parametrize("channels", [1, 3])
def test_the_descent_and_the_information_are_those_of_the_profile_deviance(channels):
    search = search_of(counts_of(500, channels))
    problem = GroupProblem(search.groups, search.structure, 2, nonnegative=False)
    fit = problem.descend(problem.solve(search.fit_at(2).estimate), 50, 1e-6)
    unknowns = problem.unknowns
    chosen = [*unknowns.positions.own.ravel(), unknowns.positions.shared[0, 2]]
    chosen += [factor[1, 0] for factor in unknowns.positions.factors]
    information, centre = problem.equations(fit)[0], unknowns.pack(fit.estimate)
    for index in chosen:
        step = np.eye(len(centre))[index] * 2 / information[index, index] ** 0.5
        fits = [problem.solve(unknowns.unpack(centre + sign * step), fit) for sign in (1, -1)]
        assert [each.deviance - fit.deviance for each in fits] == pytest.approx([4, 4], rel=0.15)
        assert problem.equations(fits[0])[1] @ step == pytest.approx(-4, rel=0.15)


def test_a_groups_amounts_have_the_highest_poisson_likelihood():
    search = search_of(counts_of(500))
    fit, family = search.fit_at(2), search.structure.family
    curves = family.curves(fit.estimate.own, fit.estimate.shared, family.edges)[0, ::2]
    counts = search.groups.counts[0, 0, 0]
    background = fit.estimate.background[0] * search.groups.values[0, 0]

    def loss(logs):
        model = curves @ np.exp(logs) + background
        return np.sum(model - counts * np.log(model))

    best = minimize(loss, np.log([counts.sum() / 2] * 2), method="Nelder-Mead", tol=1e-10).x
    np.testing.assert_allclose(fit.amounts[0, 0], np.exp(best), rtol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("is_pure", [False, True])
def test_the_errors_are_the_scatter_of_repeated_images(is_pure):
    scores = []
    for seed in range(40):
        maps = photon_maps(48, 2, 100, seed)
        if is_pure:  # where amounts at zero would bias the lifetimes
            maps = maps.sum(axis=2, keepdims=True) * (maps == maps.max(axis=2, keepdims=True))
        image = INSTRUMENT.image([0.6, 3], maps, seed=seed)
        problem, fit, _, covariance = search_of(image.values.reshape(-1, 1, 128)).finished(2)
        order = np.argsort(fit.estimate.own[:, 0])
        errors = np.sqrt(np.diagonal(covariance))[problem.unknowns.positions.own[order, 0]]
        scores.append((fit.estimate.own[order, 0] - np.log([0.6, 3])) / errors)
    assert (np.abs(np.mean(scores, axis=0)) < 0.7).all()
    assert 0.7 < np.std(scores) < 1.25
