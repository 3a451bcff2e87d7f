"""Reconvolved decays, responses and windows, against quadrature and a simulation on a fine grid."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import curve_fit, lsq_linear
from scipy.stats import exponnorm

from benchmarks.decays import Instrument
from hsparafac.kernels.constraints.parametric import bounded_step
from hsparafac.kernels.parametric.bleaching import BleachingCurve
from hsparafac.kernels.parametric.reconvolution import Reconvolution
from hsparafac.kernels.parametric.responses import GaussianResponse, MeasuredResponse
from hsparafac.kernels.parametric.window import Window

LIFETIMES = np.array([0.05, 0.45, 2.9, 20.0])


def decays(instrument, response, parameters):
    times = np.linspace(0, instrument.window, instrument.bins + 1)
    shared = np.array([[np.log(instrument.period), 0.0, *parameters]])
    return Reconvolution(times, response=response).decays(LIFETIMES, shared, times)[0]


def measured(instrument, values):
    return MeasuredResponse.of(0.0, instrument.window / instrument.bins, np.asarray(values)[None])


def test_a_gaussian_response_gives_the_sum_of_all_pulses():
    instrument = Instrument(bins=32)
    found = decays(instrument, GaussianResponse(1.3, 0.2), [1.3, np.log(0.2), 0.0, -1.0])

    def density(time):
        return exponnorm.pdf(time + 12.5 * np.arange(40), 2.9 / 0.2, 1.3, 0.2).sum()

    edges = np.linspace(0, 12.5, 33)
    expected = [quad(density, *pair)[0] for pair in zip(edges, edges[1:], strict=False)]
    np.testing.assert_allclose(found[:, 2], expected, rtol=1e-7)
    np.testing.assert_allclose(found.sum(axis=0), 1, rtol=1e-9)


@pytest.mark.parametrize(
    "options", [{}, {"period": 25.0}, {"window": 25.0, "bins": 512}, {"centre": 12.4}]
)
def test_a_gaussian_with_a_tail_agrees_with_the_fine_grid(options):
    instrument = Instrument(**options)
    parameters = instrument.centre, np.log(0.07), 0.3, np.log(0.2)
    found, expected = (
        decays(instrument, GaussianResponse(0, 1), parameters),
        instrument.decays(LIFETIMES),
    )
    assert (np.abs(found - expected).max(axis=0) < 1e-3 * expected.max(axis=0)).all()


@pytest.mark.parametrize("shift", [0.0, 0.013, -0.21])
@pytest.mark.parametrize("options", [{}, {"period": 25.0}, {"centre": 0.05}])
def test_a_measured_response_is_shifted_within_its_bins(shift, options):
    instrument = Instrument(**options)
    found = decays(instrument, measured(instrument, instrument.response()), [shift, 0.0])
    expected = instrument.decays(LIFETIMES, shift)
    assert (np.abs(found - expected).max(axis=0) < 4e-3 * expected.max(axis=0)).all()


def test_exchanging_the_tail_with_a_lifetime_keeps_that_decay():
    response, times = GaussianResponse(1.0, 0.1), np.linspace(0, 5, 50)[None]
    lifetimes, parameters = np.array([0.3, 2.0]), np.array([[1.0, np.log(0.1), 0.8, np.log(0.6)]])
    new_lifetimes, new_parameters = response.exchanged(lifetimes, parameters)
    assert new_lifetimes == pytest.approx([0.6, 2.0])
    before = response.remaining(times, lifetimes[None, None], parameters)
    after = response.remaining(times, new_lifetimes[None, None], new_parameters)
    np.testing.assert_allclose(before[..., 0], after[..., 0], atol=1e-12)
    assert response.exchanged(new_lifetimes, new_parameters) is None


@pytest.mark.parametrize("seed", range(5))
def test_a_response_loses_its_background_and_keeps_its_light(seed):
    instrument = Instrument(closed=(10, 14))
    response = measured(instrument, instrument.response(2e4, 30, seed))
    assert response.light.sum() == pytest.approx(2e4, abs=4 * response.variances.sum() ** 0.5)
    assert response.start > 0.5 and response.light.shape[1] < 100


def test_a_response_without_a_pulse_is_none():
    assert measured(Instrument(), np.random.default_rng(0).poisson(20, 256)) is None
    assert measured(Instrument(), np.zeros(256)) is None


def test_the_window_leaves_out_closed_and_partly_closed_bins():
    decay = 1e6 * replace(Instrument(), closed=(6, 15)).decays([3.0])[:, 0]
    decay[[6, 7, 238, 239, 240]] *= 0.1, 0.6, 0.7, 0.2, 0.02
    window = Window.of(decay)
    assert 8 <= window.first <= 9 and 236 <= window.stop <= 238 and window.has_rise
    edges = window.merged_edges(window.foot, window.peak)
    assert (edges[0], edges[-1]) == (window.first, window.stop) and len(edges) < 70
    assert set(range(window.foot, window.peak + 1)) <= set(edges)


@pytest.mark.parametrize("seed", range(5))
def test_an_open_window_is_kept_whole(seed):
    decay = np.random.default_rng(seed).poisson(1e5 * Instrument().decays([3.0])[:, 0])
    assert Window.of(decay)[:2] == (0, 256)
    assert not Window.of(decay[60:]).has_rise


@pytest.mark.parametrize("seed", range(5))
def test_the_nearest_bleaching_curve_is_scipys(seed):
    rng = np.random.default_rng(seed)
    times, weights = np.sort(rng.uniform(5, 60, 15)), rng.uniform(0.5, 2, 15)

    def curve(time, height, rate, plateau):
        return height * np.exp(-rate * (time - times[0])) + plateau

    target = curve(times, 3, rng.uniform(0.02, 0.3), 0.5) + 0.05 * rng.standard_normal(15)
    best = curve_fit(curve, times, target, (3, 0.1, 0.5), weights**-0.5, bounds=(0, np.inf))[0]
    found = BleachingCurve(times).project(target, weights)
    np.testing.assert_allclose(found, curve(times, *best), atol=1e-4)


def test_a_bounded_step_stays_within_its_bounds():
    matrix, target = np.array([[2.0, 0.3], [0.1, 1.0], [1, 1]]), np.array([4.0, -3.0, 1.0])
    lower, upper = np.array([-9, -1.0]), np.array([9, 9.0])
    step = bounded_step(matrix.T @ matrix, matrix.T @ target, lower, upper, 0.0)
    np.testing.assert_allclose(step, lsq_linear(matrix, target, (lower, upper)).x, atol=1e-8)
