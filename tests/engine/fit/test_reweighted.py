from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import hsparafac
from benchmarks.trials import Trial
from hsparafac import EMCCDNoise, FitWarning, HsparafacError, Pretreatment, diagnostics

from ...helpers import doubtful, lowest_cosine, outer, small_budget, trilinear

CAMERA = Trial(shape=(8, 40, 44, 32), camera=(4, 3), loss="sigma", photons=8000)


@pytest.fixture
def small_samples(monkeypatch):
    """So that a small cube is sampled as a large one is."""
    monkeypatch.setattr("hsparafac.streaming.passes.sample.SAMPLE_SIZE", (2**17, (256, 2**17)))
    monkeypatch.setattr("hsparafac.engine.fit.sample_fitter._SCAN_SIZE", (2**16, (128, 2**13)))


def irls(trial, cube=None, **more):
    cube = trial.cube() if cube is None else cube
    return hsparafac.parafac(cube, trial.rank, method="irls", **trial.options() | more)


@pytest.mark.parametrize("constraints", [None, "nonnegative"])
def test_with_even_noise_it_reaches_the_least_squares_fit(constraints):
    array = trilinear((60, 9, 20), 3, 0.05)[0]
    fits = [hsparafac.parafac(array, 3, method=m, constraints=constraints) for m in ("irls", "als")]
    assert fits[0].loss == pytest.approx(fits[1].loss, rel=1e-5)
    assert fits[0].loss == pytest.approx(np.square(array - outer(fits[0].factors)).sum())


def test_its_loss_and_the_diagnostics_are_weighted_by_the_models_variance():
    model, cube, noise = irls(CAMERA), CAMERA.cube(), EMCCDNoise(4, 3)
    fitted = outer(model.factors).reshape(cube.shape)
    squares = (cube.values - 100.0 - fitted) ** 2 / (8 * fitted + 9)
    assert model.loss == pytest.approx(squares.sum(), rel=1e-4)
    assert model.loss == pytest.approx(model.stats["q_expected"], rel=0.03)
    sums = diagnostics.residual_sums(model, cube, sigma=noise)
    np.testing.assert_allclose(sums["pixel"], squares.sum(axis=(0, 3)), rtol=1e-3)
    assert not diagnostics.influence(model, cube, sigma=noise)["suspect"].any()


@doubtful
@pytest.mark.parametrize("is_small", [True, False])
def test_bands_under_a_noise_model_equal_those_of_its_sigma(is_small, monkeypatch):
    trial = replace(CAMERA, shape=(6, 20, 20, 16), dyes=2, nonnegative=False)
    model, cube = irls(trial), trial.cube()
    monkeypatch.setattr("hsparafac.engine.job._SMALL", 2**22 * is_small)
    sigma = np.sqrt(8 * outer(model.factors).clip(0) + 9).reshape(cube.shape)
    one, other = (diagnostics.bands(model, cube, sigma=s) for s in (EMCCDNoise(4, 3), sigma))
    xr.testing.assert_allclose(one["wavelength"], other["wavelength"], rtol=1e-2, atol=1e-6)


@doubtful
def test_a_sampled_cube_gives_one_model_on_every_chunking(small_samples):
    trial = replace(CAMERA, spikes=1e-4, despike=True, dead=(9,), ceiling=700)
    in_memory = irls(trial, robust=4)
    with small_budget():
        chunked = irls(trial, trial.cube().chunk({"y": 7, "x": 30}), robust=4)
    assert trial.match(in_memory) > 0.99 and in_memory.stats["reads"] == 2
    for one, other in zip(in_memory.factors, chunked.factors, strict=True):
        np.testing.assert_allclose(one, other, atol=1e-5 * np.nanmax(one))


def test_a_cameras_large_cube_takes_this_route_unasked(small_samples, monkeypatch):
    monkeypatch.setattr("hsparafac.engine.job._SMALL", 0)
    model = hsparafac.parafac(CAMERA.cube(), 3, **CAMERA.options())
    swept = hsparafac.refine(model, CAMERA.cube(), sigma=EMCCDNoise(4, 3))
    assert model.stats["reads"] == hsparafac.plan(CAMERA.cube(), 3, **CAMERA.options()).reads == 2
    assert lowest_cosine(swept.factors, model.factors) > 0.999


@pytest.mark.slow
@doubtful
@pytest.mark.parametrize("seed", range(3))
def test_a_dye_in_a_dozen_pixels_that_the_sample_lacks_is_found(seed, small_samples):
    trial = replace(CAMERA, seed=seed, shape=(8, 150, 160, 32), camera=None, spacing=2.0)
    decays, maps, spectra = trial.truth()
    maps[:, -1], brightness = 0, np.median(maps[:, -1][maps[:, -1] > 0])
    maps[9000:9012, -1] = brightness
    counts = np.random.default_rng(seed).poisson(outer([decays, maps, spectra]))
    cube = xr.DataArray(counts.reshape(trial.shape).astype("u2"), dims=trial.cube().dims)
    model = hsparafac.analyse(cube).model
    assert model.rank == 3 and lowest_cosine([spectra], [model.factors[2]]) > 0.97


@doubtful
def test_copies_of_pixels_add_no_component():
    cube = replace(CAMERA, shape=(8, 10, 12, 32), dyes=2).cube()
    assert hsparafac.analyse(xr.concat([cube] * 8, "y"), register=False).model.rank == 2


def test_a_rank_above_the_plausible_ones_is_warned_of():
    with pytest.warns(FitWarning) as caught:
        model = hsparafac.parafac(CAMERA.cube(), 5, method="irls", **CAMERA.options())
    assert [warning.message.code for warning in caught] == model.warning_codes
    assert "rank_too_high" in model.warning_codes


@pytest.mark.parametrize(
    "option",
    [
        {"constraints": "unimodal"},
        {"pretreatment": Pretreatment(scaling="poisson")},
        {"robust": 4},
        {"core": 5},
        {"sweeps": 2},
        {"init": "random"},
        {"checkpoint": "folder"},
    ],
)
def test_what_it_cannot_honour_is_refused(option):
    with pytest.raises(HsparafacError, match="irls.* cannot be combined"):
        hsparafac.parafac(np.ones((5, 6, 7)), 2, method="irls", **option)


@doubtful
def test_the_sample_shows_a_channel_that_lies_below_the_offset(small_samples):
    cube = CAMERA.cube()
    assert "below_zero" not in irls(CAMERA, cube).warning_codes
    assert "below_zero" in irls(CAMERA, cube.where(np.arange(32) != 5, 60)).warning_codes
