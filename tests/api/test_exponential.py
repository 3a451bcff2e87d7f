"""`Exponential` in `pmf` and `parafac`: lifetimes, responses of every kind, and bleaching."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import ptufile
import pytest
import xarray as xr

import hsparafac
from benchmarks.decays import Instrument, emission, mean_lifetime, photon_maps
from hsparafac import DataNotice, Exponential, HsparafacError, diagnostics

from ..helpers import counting, doubtful, run, small_budget, text_of, warns_with
from ..io.formats import microscope_writers

INSTRUMENT, LIFETIMES = Instrument(closed=(6, 9)), np.array([0.45, 2.9])
MAPS, SPECTRA = photon_maps(32, 2, 600), emission(6, 2)
IMAGE = INSTRUMENT.image(LIFETIMES, MAPS, shift=0.02, background=0.02)
CUBE = INSTRUMENT.image(LIFETIMES, MAPS, spectra=SPECTRA, background=0.003)
RESPONSE = INSTRUMENT.response(2e5, 4)
TIMES = RESPONSE["lifetime"].values
DETECTORS = [replace(INSTRUMENT, centre=1.2 + 0.3 * n, width=0.06 + 0.03 * n) for n in range(3)]
RESPONSES = xr.concat([each.response(2e5, 2) for each in DETECTORS], "channel")
ROUTED = xr.concat(
    [
        detector.image(LIFETIMES, MAPS * shares, background=0.01 * seed, seed=seed)
        for seed, (detector, shares) in enumerate(zip(DETECTORS, emission(3, 2), strict=True))
    ],
    "channel",
)


def fitted(data=IMAGE, irf=RESPONSE, rank=2, period=None, **options):
    function = hsparafac.pmf if data.ndim == 3 else hsparafac.parafac
    return function(data, rank, constraints={"lifetime": Exponential(irf, period)}, **options)


def assert_right(model, truth=LIFETIMES, share=0.03):
    found = diagnostics.lifetimes(model)
    np.testing.assert_allclose(found["lifetime"], truth, rtol=share)
    assert (np.abs(found["lifetime"] - truth) < 4 * found["lifetime_error"]).all()
    return found


def test_an_image_gives_its_lifetimes_maps_and_background():
    found = assert_right(model := fitted())
    assert model.settings["likelihood"] == "poisson" and not model.warnings
    in_window = MAPS * INSTRUMENT.decays(LIFETIMES).sum(axis=0)
    np.testing.assert_allclose(model.maps.sum(["y", "x"]), in_window.sum(axis=(0, 1)), rtol=0.02)
    assert np.median(np.abs(found["mean_lifetime"] / mean_lifetime(LIFETIMES, MAPS) - 1)) < 0.04
    by_photons = MAPS @ LIFETIMES / MAPS.sum(axis=2)
    assert np.median(np.abs(found["intensity_mean_lifetime"] / by_photons - 1)) < 0.04
    shares = MAPS.sum(axis=(0, 1)) / LIFETIMES
    np.testing.assert_allclose(found["amplitude_share"], shares / shares.sum(), atol=0.01)
    np.testing.assert_array_equal(found["decay"], IMAGE.sum(["y", "x"]))
    assert np.isnan(found["fit"][:6]).all() and 0.6 < found.attrs["reduced_chi_square"] < 1.6


def test_spectral_data_gives_each_lifetime_its_spectrum():
    assert_right(model := fitted(CUBE))
    spectra = model.loadings["wavelength"]
    np.testing.assert_allclose(spectra / spectra.sum("wavelength"), SPECTRA, atol=0.005)


def test_a_fixed_spectrum_keeps_its_place():
    constraints = {"lifetime": Exponential(RESPONSE), "wavelength": hsparafac.Fixed(SPECTRA[:, 1])}
    assert_right(model := hsparafac.parafac(CUBE, 2, constraints=constraints), LIFETIMES[::-1])
    np.testing.assert_array_equal(model.loadings["wavelength"][:, 0], SPECTRA[:, 1])


@pytest.mark.parametrize("irf", [RESPONSES, RESPONSES.values.T, list(RESPONSES)])
def test_each_detector_has_its_own_response(irf):
    assert_right(fitted(ROUTED, irf))


def test_detectors_that_differ_are_noticed_or_fitted():
    with warns_with("fitted_response"):
        assert_right(fitted(ROUTED, None), share=0.05)
    with warns_with("decay_misfit"):
        fitted(ROUTED, RESPONSES[0])


def test_a_stored_model_gives_the_same_residuals_maps_and_lifetimes(tmp_path):
    (original := fitted(ROUTED, RESPONSES)).save(tmp_path / "model.zarr")
    model = hsparafac.load(tmp_path / "model.zarr")
    xr.testing.assert_identical(diagnostics.lifetimes(model), diagnostics.lifetimes(original))
    residuals = hsparafac.residuals(model, ROUTED).compute()
    assert residuals[..., :6].isnull().all()
    scores = residuals.sum(["y", "x"]) / np.sqrt(1 + ROUTED.sum(["y", "x"]))
    assert abs(scores).max() < 4.5
    expected, counts = (ROUTED - residuals).values, ROUTED.values
    deviance = 2 * np.nansum(expected - counts + counts * np.log(counts.clip(1e-9) / expected))
    assert model.loss == pytest.approx(deviance, rel=1e-4)
    assert float(diagnostics.residual_sums(model, ROUTED)["pixel"].sum()) == pytest.approx(
        deviance, rel=1e-4
    )
    np.testing.assert_allclose(
        hsparafac.transform(model, ROUTED), model.loadings["pixel"], atol=0.01
    )
    for function in (hsparafac.refine, diagnostics.bands, diagnostics.core_consistency):
        with pytest.raises(HsparafacError, match="does not apply to a model whose exponentials"):
            function(model, ROUTED)


def test_the_result_does_not_depend_on_the_chunks_or_the_order_of_the_axes():
    expected = diagnostics.lifetimes(fitted(CUBE))
    values, reads = counting(CUBE.values, (5, 32, 6, 256))
    with small_budget("40MB"):
        chunked = fitted(CUBE.copy(data=values))
    assert set(reads.values()) == {2}
    for model in (chunked, fitted(CUBE.transpose("lifetime", "y", "x", "wavelength"))):
        found = diagnostics.lifetimes(model)
        np.testing.assert_allclose(found["lifetime"], expected["lifetime"], rtol=1e-5)
        np.testing.assert_allclose(found["mean_lifetime"], expected["mean_lifetime"], rtol=1e-3)


def test_a_dim_cube_is_sampled_from_all_of_its_photons(monkeypatch):
    monkeypatch.setattr("hsparafac.streaming.passes.sample.SAMPLE_SIZE", (2**14, (16, 64)))
    errors = assert_right(fitted())["lifetime_error"]
    monkeypatch.undo()
    np.testing.assert_allclose(errors, diagnostics.lifetimes(fitted())["lifetime_error"], rtol=0.05)


def _text(name, lines):
    Path(name).write_text("\n".join(lines), "utf-8")
    return name


def _ptu():
    ptufile.imwrite(
        "irf.ptu", RESPONSE.values[None, None].astype("u2") // 20, 12.5e-9, 12.5e-9 / 256, 1e-3
    )
    return "irf.ptu"


def _workbook():
    pd.DataFrame({"time (ps)": 1e3 * TIMES, "counts": RESPONSE.values}).to_excel(
        "irf.xlsx", index=False
    )
    return "irf.xlsx"


PAIRS = list(zip(TIMES, RESPONSE.values, strict=True))
RESPONSE_FORMS = {
    "array": lambda: RESPONSE.values,
    "list": lambda: RESPONSE.values.tolist(),
    "series": RESPONSE.to_series,
    "normalised": lambda: RESPONSE / RESPONSE.sum(),
    "cut short": lambda: RESPONSE[12:100],
    "finer bins": lambda: replace(INSTRUMENT, bins=4096).response(1e6, 1),
    "coarser bins": lambda: replace(INSTRUMENT, bins=128, closed=(0, 0)).response(),
    "another delay": lambda: replace(INSTRUMENT, centre=4.0).response(2e5, 4),
    "an image": lambda: xr.concat([RESPONSE // 2, RESPONSE - RESPONSE // 2], "x"),
    "one column": lambda: _text("irf.asc", map(str, RESPONSE.values)),
    "numbered": lambda: _text("irf.txt", (f"{n}\t{v}" for n, v in enumerate(RESPONSE.values, 1))),
    "ns": lambda: _text("irf.csv", ["time (ns),counts", *(f"{t:.4f},{v}" for t, v in PAIRS)]),
    "ps without a unit": lambda: _text("irf.irf", (f"{1e3 * t:.1f} {v}" for t, v in PAIRS[5:150])),
    "decimal commas": lambda: _text(
        "irf.csv", (f"{t:.4f};{v}".replace(".", ",") for t, v in PAIRS)
    ),
    "counts first": lambda: _text("irf.txt", ["counts t/ns", *(f"{v} {t:.4f}" for t, v in PAIRS)]),
    "one column with a heading": lambda: _text("irf.csv", ["counts", *map(str, RESPONSE.values)]),
    "one bare column": lambda: _text("irf.csv", map(str, RESPONSE.values)),
    "workbook": _workbook,
    "sdt": lambda: microscope_writers.sdt("irf.sdt", [RESPONSE.values[None, None].astype("u2")]),
    "ptu": _ptu,
}


@pytest.mark.parametrize("form", RESPONSE_FORMS)
def test_a_response_is_taken_in_any_form(form, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert_right(fitted(irf=RESPONSE_FORMS[form]()))


def test_a_response_may_be_a_point_measurement(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    content = bytearray(Path(_ptu()).read_bytes())
    content[content.index(b"Measurement_SubMode") + 40] = 1
    Path("point.ptu").write_bytes(content)
    with pytest.raises(HsparafacError, match="point measurement"):
        hsparafac.open_cube("point.ptu")
    assert_right(fitted(irf="point.ptu"))


@pytest.mark.parametrize(
    ("irf", "message"),
    [
        (RESPONSE.values[:100], "100 time bins and the data has 256"),
        (replace(INSTRUMENT, bins=32, closed=(0, 0)).response(), "far coarser"),
        (RESPONSE.drop_isel(lifetime=[30, 31]), "even steps"),
        (RESPONSE.where(RESPONSE.max() > RESPONSE), "NaN"),
        (np.full(256, 7), "no short pulse"),
        (TIMES, "no short pulse"),
        (RESPONSES, "3 detectors, but the data has 1"),
        ({"a": 1}, "file or an array"),
        ("absent.sdt", "absent.sdt"),
    ],
)
def test_an_unusable_response_is_refused(irf, message):
    with pytest.raises(HsparafacError, match=message):
        fitted(irf=irf)


@pytest.mark.parametrize(
    "options", [{"starts": 3}, {"method": "als"}, {"robust": 4}, {"sweeps": 2}, {"sigma": 1.0}]
)
def test_options_of_the_other_solvers_are_refused(options):
    with pytest.raises(HsparafacError, match=f"cannot take `{next(iter(options))}`"):
        fitted(CUBE, **options)


def test_other_refusals():
    with pytest.raises(HsparafacError, match="no fitted lifetimes"):
        diagnostics.lifetimes(hsparafac.simulate((8, 16, 16, 16)).truth)
    with pytest.raises(HsparafacError, match="at least 8 time bins"):
        fitted(IMAGE[..., 24:30], None)
    with pytest.raises(HsparafacError, match=r"12\.5 ns for 80 MHz"):
        fitted(period=12.5e-9)
    with pytest.raises(HsparafacError, match="no photons"):
        fitted(0 * IMAGE)
    with pytest.raises(HsparafacError, match=r"analyse\(\)"):
        hsparafac.rank_scan(IMAGE, 3, constraints={"lifetime": "exponential"})


def test_the_time_axis_may_have_any_unit_or_none():
    assert_right(fitted(IMAGE.assign_coords(lifetime=("lifetime", 1e3 * TIMES, {"units": "ps"}))))
    assert_right(fitted(IMAGE.drop_vars("lifetime")))  # it takes the response's
    with pytest.warns(DataNotice, match="0.0488 ns wide"):
        assert_right(fitted(IMAGE.assign_coords(lifetime=1e-9 * TIMES), RESPONSE.values))
    model = fitted(IMAGE.drop_vars("lifetime"), RESPONSE.values)
    assert assert_right(model, LIFETIMES / TIMES[1])["lifetime"].units == "bins"


@pytest.mark.parametrize(
    ("options", "period"),
    [
        ({"period": 25.0}, None),
        ({"window": 25.0}, 12.5),
        ({"window": 50.0, "period": 50.0}, None),
        ({"centre": 0.1}, None),
        ({"centre": 12.3}, None),
        ({"bins": 64}, None),
    ],
)
def test_other_periods_windows_and_delays(options, period):
    instrument = Instrument(**options)
    assert_right(fitted(instrument.image(LIFETIMES, MAPS), instrument.response(), period=period))


def test_decays_without_a_rise_need_no_response():
    found = assert_right(fitted(IMAGE[..., 55:], None), share=0.1)
    assert found.attrs["response"] == "none"


def test_gaps_and_values_that_are_no_counts():
    rng = np.random.default_rng(0)
    assert_right(fitted(IMAGE.where(rng.random(IMAGE.shape) > 0.1)))
    errors = [assert_right(fitted(data))["lifetime_error"] for data in (IMAGE, IMAGE / 1000)]
    np.testing.assert_allclose(*errors, rtol=0.15)
    camera = 100 + 3 * IMAGE + rng.normal(0, 2, IMAGE.shape)
    options = {
        "pretreatment": hsparafac.Pretreatment(offset=100.2),
        "sigma": hsparafac.EMCCDNoise(3, 2, 1),
    }
    assert_right(fitted(camera, **options))
    exact = IMAGE.copy(data=MAPS @ INSTRUMENT.decays(LIFETIMES).T)
    found = diagnostics.lifetimes(fitted(exact, INSTRUMENT.response()))
    np.testing.assert_allclose(found["lifetime"], LIFETIMES, rtol=1e-3)


@pytest.mark.parametrize("wrong", [{"width": 0.13}, {"tail": 0.0}])
def test_a_wrong_response_warns_and_the_errors_cover_the_truth(wrong):
    with warns_with("decay_misfit"):
        found = assert_right(fitted(irf=replace(INSTRUMENT, **wrong).response()), share=0.2)
    assert (found["lifetime_error"] > 5 * diagnostics.lifetimes(fitted())["lifetime_error"]).all()


def test_a_wrong_rank_warns():
    with warns_with("decay_misfit"):
        assert "aise `rank` to 2" in text_of(fitted(rank=1), "decay_misfit")
    with warns_with("rank_too_high"):
        fitted(rank=3)
    with warns_with("unresolved_lifetimes"):
        fitted(INSTRUMENT.image([2.0, 2.0], MAPS, spectra=SPECTRA))


def test_scattered_light_stays_out_of_the_mean():
    scatter = 50 * np.random.default_rng(0).random((32, 32, 1))
    image = INSTRUMENT.image([0.0, 2.0], np.concatenate([scatter, MAPS[..., :1]], axis=2))
    with warns_with("not_a_lifetime"):
        found = diagnostics.lifetimes(fitted(image))
    assert float(found["mean_lifetime"].median()) == pytest.approx(2, rel=0.02)


STEPS, RATES = np.r_[0:40:4, 60, 90.0], np.array([0.02, 0.11])
BLEACHING = np.array([1, 0.8]) * np.exp(-np.outer(STEPS, RATES)) + [0, 0.2]
SERIES = xr.DataArray(
    np.random.default_rng(0).poisson(np.einsum("tr,yxr,wr->tyxw", BLEACHING, MAPS, SPECTRA)),
    {"time": ("time", STEPS, {"units": "s"})},
    ("time", "y", "x", "wavelength"),
)


@doubtful
@pytest.mark.parametrize(
    "options", [{}, {"core": 4}, {"method": "als"}, {"likelihood": "poisson"}, {"sigma": 5.0}]
)
def test_bleaching_curves_are_exponentials_with_a_plateau(options):
    constraints = {"time": Exponential(), "pixel": "nonnegative"}
    rates = diagnostics.decay_rates(
        hsparafac.parafac(SERIES, 2, constraints=constraints, **options)
    )
    rates = rates.sortby("rate")
    np.testing.assert_allclose(rates["rate"], RATES, rtol=0.02)
    np.testing.assert_allclose(rates["plateau"], [0, 0.2], atol=0.01)
    assert (rates["rate_error"] < 0.02 * RATES).all()


@doubtful
def test_a_stored_bleaching_model_is_refined_within_its_shape(tmp_path):
    constraints = {"time": Exponential(background=False)}
    hsparafac.parafac(hsparafac.compress(SERIES, 4), 2, constraints=constraints).save(
        tmp_path / "m.zarr"
    )
    model = hsparafac.refine(hsparafac.load(tmp_path / "m.zarr"), SERIES)
    slopes = np.diff(np.log(model.loadings["time"].values), axis=0) / np.diff(STEPS)[:, None]
    np.testing.assert_allclose(slopes, slopes[[0] * len(slopes)], rtol=1e-6)


def test_the_command_line_has_the_constraint(tmp_path):
    hsparafac.convert(SERIES, path := tmp_path / "series.zarr")
    run("fit", path, "-r", 2, "--constraint", "time=exponential", "-o", tmp_path / "model.zarr")
    assert hsparafac.load(tmp_path / "model.zarr").settings["constraints"]["time"] == [
        "exponential"
    ]
