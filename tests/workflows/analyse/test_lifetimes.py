"""`analyse`, its report and `batch` on lifetime data, simulated and measured."""

import json
import re
import shlex
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import ptufile
import pytest
import tifffile
import xarray as xr
from distributed import Client

import hsparafac
from benchmarks.decays import Instrument, emission, mean_lifetime, photon_maps, random_case
from benchmarks.lifetimes import VOLTAGE, VOLTAGES, voltage_slope
from benchmarks.measured import BEADS, FLIM_STACK
from hsparafac import HsparafacError, diagnostics
from hsparafac.diagnostics.decays import component_phasors, pixel_phasors
from hsparafac.io.formats import ptu
from hsparafac.workflows.batch.page import preview_of

from ...helpers import HOSTILE, STORED, doubtful, run, small_budget, tags, warns_with

INSTRUMENT, LIFETIMES = Instrument(closed=(6, 9)), np.array([0.45, 2.9])
MAPS, RESPONSE = photon_maps(32, 2, 600), INSTRUMENT.response(2e5, 4)
IMAGE = INSTRUMENT.image(LIFETIMES, MAPS, background=0.05)
measured = pytest.mark.usefixtures("shared")


@pytest.fixture(scope="module")
def result():
    return hsparafac.analyse(IMAGE, irf=RESPONSE)


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_right(model, share=0.03):
    np.testing.assert_allclose(diagnostics.lifetimes(model)["lifetime"], LIFETIMES, rtol=share)


def frames(brightness, lifetimes=None, **options):
    lifetimes = lifetimes or [LIFETIMES] * len(brightness)
    steps = enumerate(zip(brightness, lifetimes, strict=True))
    images = [INSTRUMENT.image(each, MAPS * share, seed=n, **options) for n, (share, each) in steps]
    return xr.concat(images, "time")


def test_the_components_are_named_by_their_lifetimes(result):
    assert result.model.names == ["0.45 ns", "2.9 ns"] and not result.model.warnings
    assert result.findings["background"].value == pytest.approx(0.05, rel=0.2)
    assert result.findings["period"].value == 12.5 and result.scan.plausible == range(2, 3)
    assert result.scan.models[1].warning_codes == ["decay_misfit"]


@doubtful
@pytest.mark.parametrize("seed", range(4))
def test_the_number_of_lifetimes_is_found_without_a_response(seed):
    _, truth, image = random_case(seed, 48)
    found = diagnostics.lifetimes(model := hsparafac.analyse(image).model)
    assert "fitted_response" in model.warning_codes and "decay_misfit" not in model.warning_codes
    np.testing.assert_allclose(found["lifetime"], truth, rtol=0.1)


def test_a_faint_short_lifetime_is_pointed_out(result):
    image = INSTRUMENT.image([0.2, 3.0], MAPS * [0.2, 5])
    assert (
        "of the amplitude" in hsparafac.analyse(image, irf=RESPONSE).findings["lifetimes"].evidence
    )
    assert "of the amplitude" not in result.findings["lifetimes"].evidence


def test_one_lifetime_stays_one():
    assert hsparafac.analyse(INSTRUMENT.image([2.0], MAPS[..., :1]), irf=RESPONSE).model.names == [
        "2 ns"
    ]


def test_regions_have_their_mean_lifetimes_with_honest_errors(result):
    labels = 1 + np.arange(64).reshape(8, 8).repeat(4, 0).repeat(4, 1)
    table, photons = (
        result.measure(labels),
        MAPS.reshape(8, 4, 8, 4, 2).sum(axis=(1, 3)).reshape(-1, 2),
    )
    truths = mean_lifetime(LIFETIMES, photons), photons @ LIFETIMES / photons.sum(axis=1)
    for name, truth in zip(("mean_lifetime", "intensity_mean_lifetime"), truths, strict=True):
        np.testing.assert_allclose(table[name].mean(), truth.mean(), rtol=0.01)
        assert 0.7 < np.std((table[name] - truth) / table[f"{name} error"]) < 1.3


def test_regions_of_a_binned_image_lose_only_their_own_background():
    image = INSTRUMENT.image(LIFETIMES, MAPS, background=0.5)
    table = hsparafac.analyse(image, irf=RESPONSE, binning=2).measure(np.ones((32, 32), int))
    truth = MAPS.sum(axis=(0, 1)) * INSTRUMENT.decays(LIFETIMES).sum(axis=0)
    np.testing.assert_allclose(table.iloc[0, :2].astype(float), truth, rtol=0.03)


@doubtful
def test_the_summed_fit_follows_the_data_where_pixels_are_missing():
    found = diagnostics.lifetimes(hsparafac.analyse(IMAGE.where(IMAGE.x > 9), irf=RESPONSE).model)
    assert float((found["fit"] / found["decay"]).mean()) == pytest.approx(1, abs=0.01)


def test_frames_that_are_alike_are_summed():
    series = frames([0.2] * 5)
    result = hsparafac.analyse(series, irf=RESPONSE)
    assert result.findings["frames"].value == "summed" and result.model.modes == (
        "pixel",
        "lifetime",
    )
    np.testing.assert_array_equal(result.cube, series.sum("time"))
    assert_right(result.model)


def test_summed_frames_keep_their_offset_gaps_mask_and_bins():
    series = frames([0.25] * 4).astype("f4") + 10
    series[3, -1] = np.nan
    mask = np.ones((32, 32), bool)
    mask[:, :4] = False
    options = {"offset": 10, "gain": 1, "read_noise": 0.2, "excess": 1, "register": False}
    result = hsparafac.analyse(series.chunk(time=1), irf=RESPONSE, mask=mask, binning=2, **options)
    assert_right(result.model, 0.05)
    counts = result.model.maps.sum("component", skipna=False)
    truth = (MAPS @ INSTRUMENT.decays(LIFETIMES).sum(axis=0)).reshape(16, 2, 16, 2).sum(axis=(1, 3))
    assert counts[:, :2].isnull().all()
    np.testing.assert_allclose((counts / truth)[:, 2:].mean("x"), 1, atol=0.03)


def test_frames_are_registered_before_they_are_summed():
    maps = photon_maps(72, 2, 200)
    steps = [INSTRUMENT.image(LIFETIMES, maps[n : 64 + n, :64], seed=n) for n in (0, 2, 4, 6)]
    result = hsparafac.analyse(xr.concat(steps, "time"), irf=RESPONSE)
    assert (result.findings["frames"].value, result.findings["drift"].value) == ("summed", 6)
    counts = result.model.maps.sum("component").values
    assert np.corrcoef(counts.ravel(), maps[6:64, :64].sum(axis=2).ravel())[0, 1] > 0.99


@doubtful
def test_frames_that_bleach_or_change_are_kept_apart():
    result = hsparafac.analyse(frames(brightness := [0.3, 0.25, 0.2, 0.15]), irf=RESPONSE)
    assert "brightness" in result.findings["frames"].evidence
    assert_right(result.model)
    courses = result.model.loadings["time"]
    np.testing.assert_allclose(
        (courses / courses[0]).T, [np.divide(brightness, 0.3)] * 2, atol=0.02
    )
    changing = frames([0.3] * 3, [[0.45, 2.9], [0.45, 2.9], [0.45, 1.9]])
    assert (
        "differ in decay" in hsparafac.analyse(changing, irf=RESPONSE).findings["frames"].evidence
    )


def test_dropped_channels_lose_their_responses():
    detectors = [replace(INSTRUMENT, centre=centre) for centre in (1.2, 1.9, 1.5)]
    images = [
        each.image(LIFETIMES, MAPS * shares)
        for each, shares in zip(detectors, emission(3, 2), strict=True)
    ]
    responses = [each.response() for each in detectors]
    assert_right(
        hsparafac.analyse(xr.concat(images, "channel"), irf=responses, channels=[0, 2]).model
    )


def test_a_reference_gets_its_lifetime_and_a_further_dye_is_found():
    spectra = emission(8, 2)
    cube = INSTRUMENT.image(LIFETIMES, MAPS, spectra=spectra)
    model = hsparafac.analyse(cube, irf=RESPONSE, references={"GFP": spectra[:, 0]}).model
    assert model.names == ["GFP", "623 nm (2.9 ns)"]
    assert_right(model)


@pytest.mark.slow
def test_a_streak_image_has_a_mean_lifetime_for_each_wavelength():
    streak = INSTRUMENT.image(LIFETIMES, MAPS, spectra=emission(24, 2)).sum(["y", "x"]).T
    result = hsparafac.analyse(streak, irf=RESPONSE)
    assert_right(result.model)
    assert "mean-lifetime.csv" in result.save("results")
    means = diagnostics.lifetimes(result.model)["mean_lifetime"]
    assert means.dims == ("wavelength",) and means[2] < 0.5 and means[-2] > 2.5


@pytest.mark.slow
@doubtful
def test_options_that_do_not_suit_are_refused_and_free_decays_remain_possible():
    with pytest.raises(HsparafacError, match="dimension named 'lifetime'"):
        hsparafac.analyse(IMAGE.drop_vars("lifetime").rename(lifetime="wavelength"), irf=RESPONSE)
    with pytest.raises(HsparafacError, match="without a formula"):
        hsparafac.analyse(IMAGE, irf=RESPONSE, likelihood="gaussian")
    result = hsparafac.analyse(IMAGE, likelihood="gaussian")
    assert "lifetimes.csv" not in result.save("results")
    assert "Peak at" not in Path("results/report.html").read_text("utf-8")


def test_the_phasors_of_single_exponentials_lie_on_the_circle():
    maps = MAPS.sum(axis=2, keepdims=True) * (np.arange(32)[:, None, None] % 2 == [0, 1])
    image = INSTRUMENT.image(LIFETIMES, 5 * maps, background=0.5, shift=0.1)
    model = hsparafac.analyse(image, irf=RESPONSE).model
    phasors, expected = pixel_phasors(model, image)[0], 1 / (1 - 2j * np.pi * LIFETIMES / 12.5)
    np.testing.assert_allclose(component_phasors(model), expected, atol=0.005)
    is_short = phasors.real > 0.6
    means = phasors[is_short].mean(), phasors[~is_short].mean()
    np.testing.assert_allclose(means, expected, atol=0.005)


@pytest.mark.slow
def test_the_folder_and_the_report_speak_of_lifetimes(result):
    result.rename({0: f"={HOSTILE}"}).save("results")
    found, table = diagnostics.lifetimes(result.model), pd.read_csv("results/lifetimes.csv")
    assert table["name"][0] == f"'={HOSTILE}" and set(table["unit"]) == {"ns"}
    np.testing.assert_allclose(table["lifetime_error"], found["lifetime_error"])
    images = tifffile.imread("results/mean-lifetime.ome.tif")
    np.testing.assert_allclose(images[0], found["mean_lifetime"], rtol=1e-6)
    page = Path("results/report.html").read_text("utf-8")
    text = " ".join(part for part in page.split('"') if not part.startswith("data:"))
    assert (
        re.search(r"Lifetime 2\.\d+ ± 0\.\d+ ns", text)
        and "measured instrument response" in text
        and HOSTILE not in page
    )
    assert not any(word in text.lower() for word in ("bleach", "peak at", "decay rate", "/ns"))
    assert "Phasors" in [attributes.get("aria-label") for _, attributes in tags(page)]
    decay, _, _, phasors = hsparafac.plot.lifetimes(result.model, IMAGE).axes
    assert decay.get_yscale() == "log" and len(decay.lines) >= 3 and len(phasors.images) == 1


def test_the_lifetime_picture_of_a_volume_is_that_of_all_its_photons():
    # Each component's maximum lies in another plane, and the maxima are equal.
    photons = np.array([[2000, 0], [2000, 0], [2000, 0], [0, 2000]])
    planes = [
        INSTRUMENT.image(LIFETIMES, np.tile(each, (12, 12, 1)), seed=seed)
        for seed, each in enumerate(photons)
    ]
    model = hsparafac.analyse(xr.concat(planes, "z"), irf=RESPONSE, rank=2).model
    expected = mean_lifetime(LIFETIMES, photons.sum(axis=0))
    (scale,) = hsparafac.plot.lifetimes(model).axes[1].child_axes
    assert np.mean(scale.get_ylim()) == pytest.approx(expected, rel=0.03)
    assert scale.get_ylabel() == "mean lifetime (ns), all z"
    in_gallery = mean_lifetime(LIFETIMES, preview_of(model))
    assert np.median(in_gallery) == pytest.approx(expected, rel=0.03)


@pytest.mark.slow
@doubtful
def test_a_time_axis_in_nanoseconds_is_not_called_bleaching():
    cube = INSTRUMENT.image(LIFETIMES, MAPS, spectra=emission(6, 2)).rename(lifetime="time")
    hsparafac.report(hsparafac.parafac(cube, 2, constraints="nonnegative"), "report.html")
    page = Path("report.html").read_text("utf-8")
    assert "Decay rate" in page and "Bleaching" not in page


@doubtful
def test_an_axis_in_nanoseconds_is_taken_with_a_response_and_pointed_out_without():
    image = IMAGE.rename(lifetime="time")
    assert_right(hsparafac.analyse(image, irf=RESPONSE).model)
    assert "y,x,lifetime" in hsparafac.analyse(image).advice[0]


@pytest.mark.slow
def test_a_cluster_gives_the_same_lifetimes():
    series = frames([0.3] * 3, spectra=emission(3, 2))
    hsparafac.convert(series, path := Path("series.zarr").absolute())
    with Client(n_workers=2, threads_per_worker=1, dashboard_address=None, host="127.0.0.1"):
        found = diagnostics.lifetimes(hsparafac.analyse(path, irf=RESPONSE).model).compute()
        assert not hsparafac.batch(
            {"a": path, "b": frames([0.2] * 3, spectra=emission(3, 2))[:, ::-1]}, irf=RESPONSE
        ).warnings
    np.testing.assert_allclose(found["lifetime"], LIFETIMES, rtol=0.03)
    assert np.median(np.abs(found["mean_lifetime"] / mean_lifetime(LIFETIMES, MAPS) - 1)) < 0.04


def write_ptu(path, series):
    ptufile.imwrite(path, series.values[..., None, :], 12.5e-9, 12.5e-9 / 256, 1e-4)
    return path


@pytest.mark.slow
def test_a_ptu_is_fitted_in_parts_and_the_printed_command_repeats_it(monkeypatch):
    write_ptu("cell.ptu", series := frames([0.1] * 8))
    np.savetxt("irf.txt", np.c_[RESPONSE["lifetime"], RESPONSE])
    assert hsparafac.open_cube("cell.ptu")["lifetime"].attrs["period"] == pytest.approx(12.5)
    sizes, read = [], ptu._Photons.read
    monkeypatch.setattr(
        ptu._Photons, "read", lambda *both: (sizes.append((out := read(*both)).size), out)[1]
    )
    with small_budget("8MB"):
        result = hsparafac.analyse("cell.ptu", irf="irf.txt")
    assert max(sizes) <= series.size / 4 and result.findings["period"].source == "metadata"
    assert_right(result.model)
    run(*shlex.split(result.command)[1:], "-o", "again")
    np.testing.assert_allclose(
        hsparafac.load("again/model.zarr").maps, result.model.maps, atol=0.01
    )


def fields():
    """Fields with other shares, delays and backgrounds, and the true mean lifetime of each."""
    maps = {name: MAPS * [share, 1] for name, share in {"a": 0.3, "b": 1.0, "c": 2.0}.items()}
    images = {
        name: INSTRUMENT.image(LIFETIMES, each, shift=0.002 * n, background=0.02 * n, seed=n)
        for n, (name, each) in enumerate(maps.items())
    }
    return images, [mean_lifetime(LIFETIMES, each.sum(axis=(0, 1))) for each in maps.values()]


@doubtful
def test_a_batch_shares_its_lifetimes():
    images, truths = fields()
    study = hsparafac.batch(images | {"d": IMAGE[..., ::2]}, irf=RESPONSE)
    np.testing.assert_allclose(study.table["mean_lifetime"][:3], truths, rtol=0.015)
    assert "128 time bins" in study.table.at["d", "error"]
    first, last = (diagnostics.lifetimes(study.results[name].model) for name in "ac")
    assert_right(study.results["a"].model)
    xr.testing.assert_equal(
        first[["lifetime", "lifetime_error"]], last[["lifetime", "lifetime_error"]]
    )
    backgrounds = [study.results[name].findings["background"].value for name in "ac"]
    assert backgrounds == pytest.approx([0, 0.04], abs=0.01)


@pytest.mark.slow
def test_a_batch_of_spectral_frames_with_a_response_for_each_detector():
    spectra = emission(3, 2)
    series = {
        "a": frames([0.3] * 3, spectra=spectra),
        "b": frames([0.2] * 3, spectra=spectra)[:, 8:],
    }
    responses = [INSTRUMENT.response(2e5, 4, seed) for seed in range(3)]
    study = hsparafac.batch(series, irf=responses, output="results")
    np.testing.assert_allclose(study.spectra, spectra, atol=0.01)
    assert_right(model := hsparafac.load("results/files/b/model.zarr"))
    assert model.modes == ("pixel", "wavelength", "lifetime")


@pytest.mark.slow
@doubtful
def test_a_stored_batch_of_lifetimes_opens_and_takes_a_further_file():
    """The fixture is `batch` of the fields a and b."""
    zipfile.ZipFile(STORED / "lifetimes-1.zip").extractall()
    images, truths = fields()
    found = diagnostics.lifetimes(model := hsparafac.load("results/files/a/model.zarr"))
    assert_right(model)
    stored = pd.read_csv("results/files/a/lifetimes.csv")
    np.testing.assert_allclose(found["lifetime_error"], stored["lifetime_error"])
    np.testing.assert_allclose(found["amplitude_share"], stored["amplitude_share"])
    before = json.loads(Path("results/batch.json").read_text("utf-8"))
    study = hsparafac.batch({"c": images["c"]}, output="results")
    np.testing.assert_allclose(study.table["mean_lifetime"], truths, rtol=0.015)
    assert (
        json.loads(Path("results/batch.json").read_text("utf-8"))["shared"]["lifetimes"]
        == before["shared"]["lifetimes"]
    )
    assert "Mean lifetime (ns)" in Path("results/report.html").read_text("utf-8")


@measured
@pytest.mark.slow
def test_the_membranes_lifetime_is_linear_in_the_voltage():
    files = [VOLTAGE / f"{name}.sdt" for name in VOLTAGES]
    with warns_with("decay_misfit"):
        study = hsparafac.batch(files, irf=VOLTAGE / "irf.sdt", regions=VOLTAGE / "membrane.tif")
    mean, slope, correlation = voltage_slope(study)
    assert mean == pytest.approx(2.0, abs=0.1) and 2.8 < slope < 3.8 and correlation > 0.99
    assert study.findings["period"].value == 12.42 and "`irf`" in study.warnings[0]


@measured
@pytest.mark.slow
def test_the_beads_have_their_lifetime_and_a_warning():
    with warns_with("decay_misfit", "fitted_response", "not_a_lifetime"):
        found = diagnostics.lifetimes(hsparafac.analyse(BEADS).model).isel(component=-1)
    assert found["intensity_share"] == 1 and found["lifetime"] == pytest.approx(2.1, rel=0.1)
    assert found["lifetime_lower"] < 2.1 < found["lifetime_upper"]


@measured
@pytest.mark.slow
@doubtful
def test_ptu_files_that_end_at_different_bins_are_one_batch():
    table = hsparafac.batch(str(FLIM_STACK.with_name("*.ptu"))).table
    assert list(table["error"]) == ["", ""] and np.ptp(table["mean_lifetime"]) < 0.05
