"""`decay_rates`, against known curves, scipy's fit and simulated cubes."""

import numpy as np
import pytest
import xarray as xr
from scipy.optimize import curve_fit
from scipy.stats import exponnorm

import hsparafac
from benchmarks.live import bleached
from hsparafac import HsparafacError, Model, diagnostics, plot

from ..helpers import warns_with


def model_of(times, *curves, name="time", noise=0.0, attrs=None):
    rng, rank = np.random.default_rng(1), len(curves)
    like = xr.DataArray(
        np.zeros((len(times), 2, 2, 3)), {name: (name, times, attrs)}, (name, "y", "x", "w")
    )
    decays = np.transpose(curves) + rng.normal(0, noise, (len(times), rank))
    return Model.from_tensorly((None, [decays, rng.random((4, rank)), rng.random((3, rank))]), like)


def test_rate_plateau_and_errors_are_scipys():
    times = np.array([0, 1, 2, 4, 7, 8, 12, 20, 21, 30, 45.0])[::-1]
    model = model_of(times, 0.2 + 0.8 * np.exp(-0.15 * times), noise=0.01, attrs={"units": "min"})
    rates = diagnostics.decay_rates(model).isel(component=0)
    curve = lambda t, size, p, k: size * (p + (1 - p) * np.exp(-k * t))  # noqa: E731
    best, covariance = curve_fit(curve, times, model.factors[0][:, 0], [1, 0.2, 0.15])
    np.testing.assert_allclose([rates["plateau"], rates["rate"]], best[1:], rtol=1e-4)
    errors = [rates["plateau_error"], rates["rate_error"]]
    np.testing.assert_allclose(errors, np.sqrt(np.diagonal(covariance))[1:], rtol=1e-3)
    np.testing.assert_allclose(rates["fit"], curve(times, *best), rtol=1e-4)
    assert rates["rate"].attrs["units"] == "1/min"


@pytest.mark.parametrize(("spacing", "unit"), [(1, "1/step"), (2.5, "1/unit of time")])
def test_a_coordinate_without_units_is_not_taken_for_steps(spacing, unit):
    times = spacing * np.arange(12)
    rates = diagnostics.decay_rates(model_of(times, np.exp(-0.1 * times)))["rate"]
    assert rates.item() == pytest.approx(0.1) and rates.attrs["units"] == unit


@pytest.mark.filterwarnings("error")
def test_an_exact_constant_has_no_rate_at_any_length():
    # The residual is exactly zero at a few lengths, and which ones depends on the processor.
    for steps in range(4, 41):
        rates = diagnostics.decay_rates(model_of(np.arange(float(steps)), np.ones(steps)))
        assert (rates["exponentials"].item(), rates["rate"].item()) == (0, 0)


@pytest.mark.parametrize("noise", [0, 0.003])
def test_each_curve_gets_as_many_exponentials_as_it_has(noise):
    t = np.arange(40.0)
    curves = np.ones(40), np.exp(-0.1 * t), 0.1 + 0.5 * np.exp(-0.7 * t) + 0.4 * np.exp(-0.08 * t)
    rates = diagnostics.decay_rates(model_of(t, *curves, 2 - np.exp(-0.2 * t), noise=noise))
    np.testing.assert_array_equal(rates["exponentials"], [0, 1, 2, 1])
    np.testing.assert_allclose(rates["rate"], [0, 0.1, 0.08, 0.2], atol=1e-6 + 2 * noise)
    np.testing.assert_allclose(rates["plateau"], [1, 0, 0.1, 2], atol=1e-6 + 5 * noise)
    np.testing.assert_allclose(rates["fast_rate"], [np.nan, np.nan, 0.7, np.nan], atol=0.05)
    assert rates["fast_share"][2] == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize("start", [np.timedelta64(0, "ms"), np.datetime64("2024-05-01T10:00")])
def test_durations_and_dates_give_rates_per_second(start):
    seconds = np.arange(12) ** 1.5
    times = start + (1000 * seconds).astype("timedelta64[ms]")
    model = model_of(times, np.exp(-0.1 * seconds))
    rates = diagnostics.decay_rates(model)["rate"]
    assert rates.item() == pytest.approx(0.1, rel=1e-3) and rates.attrs["units"] == "1/s"
    assert any("/s" in text.get_text() for ax in plot.overview(model).axes for text in ax.texts)


@pytest.mark.parametrize("noise", [1e-4, 3e-3])
def test_a_rise_and_shut_channels_are_left_out(noise):
    t = np.linspace(0, 10, 200)
    curve = exponnorm.pdf(t, 1 / (0.5 * 0.15), 1.5, 0.15) + 0.01
    curve = (curve + np.random.default_rng(0).normal(0, noise, 200)) * np.clip(190.5 - 20 * t, 0, 1)
    rates = diagnostics.decay_rates(model_of(t, curve, name="lifetime")).isel(component=0)
    assert rates["exponentials"] == 1 and 1.7 < rates["start"] < 3.5
    assert abs(rates["rate"] - 0.5) < 3 * rates["rate_error"] < 0.03
    assert rates["fit"][:30].isnull().all() and rates["fit"][-5:].isnull().all()


@pytest.mark.slow
def test_the_intervals_of_fitted_cubes_hold_the_truth():
    inside = []
    for seed in range(30):
        mean, truth, rates, _ = bleached(seed, 30)
        model = hsparafac.parafac(mean.copy(data=np.random.default_rng(seed).normal(mean)), 3)
        result, known = (
            diagnostics.decay_rates(model),
            rates[diagnostics.match(model, truth)["other"]],
        )
        inside.append((result["rate_lower"] < known) & (known < result["rate_upper"]))
    assert 0.89 < np.mean(inside) < 1  # of 90, so the benchmark's 90 to 98 % with their scatter


def test_a_rate_that_the_series_cannot_tell_is_named():
    with warns_with("uncertain_rates"):
        diagnostics.decay_rates(model_of(np.arange(12), 1 - 0.01 * np.arange(12), noise=0.005))


@pytest.mark.parametrize(
    ("times", "name", "words"),
    [
        ([0, 81], "time", "4 or more"),
        ([0, 1, 1, 2, 3], "time", "different"),
        (range(6), "n", "`mode`"),
    ],
)
def test_unfit_modes_are_refused_and_still_drawn(times, name, words):
    model = model_of(np.array(times), np.ones(len(times)), name=name)
    with pytest.raises(HsparafacError, match=words):
        diagnostics.decay_rates(model)
    assert not any(ax.texts for ax in plot.overview(model).axes)


def test_a_pulse_has_no_rate():
    t = np.arange(100.0)
    rates = diagnostics.decay_rates(model_of(t, np.exp(-(((t - 30) / 2) ** 2)), noise=1e-3))
    assert rates["rate"].isnull().all() and rates["plateau"].isnull().all()
