import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad

from benchmarks.stains import Stains
from hsparafac.kernels.references.crosstalk import noise_crosstalk
from hsparafac.kernels.references.library import band_means, band_widths, filter_factors
from hsparafac.kernels.references.region_fit import fit_regions
from hsparafac.kernels.weighted.loss import Loss

SPECTRA, PHOTONS = Stains().spectra().to_numpy(), Loss(1.0, 0.0225)


def by_expectation_maximisation(counts, spectra, iterations=3000):
    amounts = np.ones((len(counts), spectra.shape[1]))
    for _ in range(iterations):
        amounts *= (counts / (amounts @ spectra.T).clip(1e-12)) @ spectra
    return amounts


@given(st.integers(0, 1000))
def test_band_means_are_integrals(seed):
    rng = np.random.default_rng(seed)
    axis, values, centres = np.sort(rng.uniform(0, 20, 8)), rng.random(8), rng.uniform(0, 20, 3)
    expected = [
        quad(np.interp, centre - 2, centre + 2, (axis, values), points=axis)[0] / 4
        for centre in centres
    ]
    np.testing.assert_allclose(band_means(axis, values, centres, np.full(3, 4.0)), expected, 1e-6)


def test_a_gap_between_channels_does_not_widen_them():
    assert band_widths(np.array([560.0, 550, 510, 500])).tolist() == [10] * 4


@given(st.integers(0, 1000), st.sampled_from([16, 32, 64]))
def test_no_mixture_of_dyes_is_taken_for_a_filter(seed, channels):
    stains, amounts = Stains(channels=channels), np.random.default_rng(seed).random(4) ** 4
    spectra = stains.spectra().to_numpy()
    factors = filter_factors(
        stains.wavelengths, spectra @ amounts, spectra, np.ones(channels, bool)
    )
    np.testing.assert_allclose(factors * spectra, spectra, atol=1e-3)


def test_crosstalk_is_that_of_drawn_photons():
    counts = np.random.default_rng(0).poisson(100 * SPECTRA[:, 1], (600, 32))
    amounts = by_expectation_maximisation(counts, SPECTRA, 600).sum(axis=0)
    crosstalk = noise_crosstalk(SPECTRA, PHOTONS, 100, 1.0, np.random.default_rng(0))
    np.testing.assert_allclose(crosstalk[1], amounts / amounts.sum(), atol=0.008)
    assert crosstalk[1, 1] < 0.995
    twins = noise_crosstalk(SPECTRA[:, [1, 1]], PHOTONS, 100, 1.0, np.random.default_rng(0))
    np.testing.assert_allclose(twins, 0.5, atol=0.01)


@pytest.mark.parametrize("has_known_level", [True, False])
def test_a_regions_errors_cover_the_truth(has_known_level, form):
    rng, truth, pixels = (
        np.random.default_rng(1),
        np.array([900, 3000, 500, 2000.0]),
        np.full(800, 50),
    )
    means = np.tile(SPECTRA @ truth, (800, 1))
    totals = rng.poisson(means).astype(float) if has_known_level else rng.normal(means, 9)
    fit = fit_regions(
        totals, pixels, SPECTRA, PHOTONS if has_known_level else Loss(), has_known_level
    )
    assert 0.92 < np.mean(np.abs(fit.counts - truth) < 1.96 * fit.errors) < 0.975
    if has_known_level:
        expected = by_expectation_maximisation(totals[:5], SPECTRA)
        np.testing.assert_allclose(fit.counts[:5], expected, rtol=0.01)
