"""Single-stain images and earlier results as references, and what is found beside them."""

import shlex
from dataclasses import replace

import numpy as np
import pytest
import tifffile
import xarray as xr
from scipy.optimize import nnls

import hsparafac
from benchmarks.stains import AUTOFLUORESCENCE, DYES, Stains
from hsparafac import DataNotice, HsparafacError

from ...helpers import cosine, run, spectrum_of, text_of, warns_with

STAINS = Stains()
TRUTH, CONTROLS, MAPS = STAINS.spectra(), STAINS.controls(), STAINS.maps((64, 72), 0)
FIELD = STAINS.image(MAPS, 0)
pytestmark = pytest.mark.usefixtures("here")


def test_controls_give_named_maps_in_counts():
    result = hsparafac.analyse(FIELD, references=dict(reversed(CONTROLS.items())))
    assert result.model.names == list(DYES)[::-1] == list(result.crosstalk.columns)
    for name, truth in zip(DYES, MAPS, strict=True):
        assert cosine(spectrum_of(result.model, name), TRUTH[name]) > 0.9995
        counts = result.model.maps.sel(component=name)
        assert cosine(counts, truth) > 0.99 and counts.sum() == pytest.approx(truth.sum(), 0.02)


@pytest.mark.parametrize("photons", [1, 10, 100])
@pytest.mark.filterwarnings("ignore::hsparafac.FitWarning")
def test_the_maps_of_dim_pixels_add_up_to_their_counts(photons, form):
    image = replace(STAINS, photons=photons).field((32, 32))
    model = hsparafac.analyse(image, references=TRUTH, rank=4).model
    assert model.maps.sum() == pytest.approx(int(image.sum()), 0.02)


def test_with_even_noise_it_is_non_negative_least_squares():
    noise = np.random.default_rng(0).standard_normal((32, 20, 20))
    image = FIELD[:, :20, :20].copy(data=np.tensordot(TRUTH.values, MAPS[:, :20, :20], 1) + noise)
    result = hsparafac.analyse(image, references=TRUTH, rank=4, offset=0, gain=1e-9, read_noise=1)
    expected = [nnls(TRUTH.values, pixel)[0] for pixel in image.values.reshape(32, -1).T]
    np.testing.assert_allclose(result.model.maps.values.reshape(4, -1).T, expected, atol=1e-4)


@pytest.mark.parametrize(
    "flaw", ["background", "saturation", "padding", "spikes", "beads", "series"]
)
def test_a_controls_flaws_do_not_reach_its_spectrum(flaw):
    rng, maps = np.random.default_rng(1), 20 * STAINS.maps((48, 48), 5, ["green"])
    if flaw == "beads":
        maps[1] *= rng.random((48, 48)) < 0.01
    control = STAINS.image(maps, 1, *([[0.1] * 4, 4] if flaw == "series" else []))
    background = 30 + rng.poisson(60 * TRUTH["red"].values[:, None, None], control.shape)
    control = (
        (control + background).astype(np.uint16).clip(max=500 if flaw == "saturation" else 9999)
    )
    if flaw == "padding":
        control = control.pad(x=40, constant_values=0)
    if flaw == "spikes":
        control.values[rng.random(control.shape) < 2e-4] = 30000
    model = hsparafac.analyse(FIELD, references=CONTROLS | {"green": control}, rank=4).model
    assert cosine(spectrum_of(model, "green"), TRUTH["green"]) > 0.999


def test_a_solution_is_a_control_without_a_background():
    maps = np.zeros((4, 32, 32))
    maps[1] = 300
    even = (
        STAINS.image(maps, 1) + np.random.default_rng(0).normal(50, 3, (32, 32, 32))
    ).assign_attrs(offset=50)
    model = hsparafac.analyse(FIELD, references=CONTROLS | {"green": even}, rank=4).model
    assert cosine(spectrum_of(model, "green"), TRUTH["green"]) > 0.999


def test_a_control_with_two_dyes_is_named():
    mixed = STAINS.field((48, 48), 3, ["green", "orange"])
    with warns_with("mixed_control"):
        model = hsparafac.analyse(
            STAINS.field(only=["blue"]), references={"blue": CONTROLS["blue"], "both": mixed}
        ).model
    assert "both" in text_of(model, "mixed_control")


@pytest.mark.parametrize("missing", list(DYES))
def test_a_dye_without_a_control_is_found(missing):
    others = {name: control for name, control in CONTROLS.items() if name != missing}
    result = hsparafac.analyse(FIELD, references=others)
    model = result.model
    assert model.names[:3] == list(others) and model.names[3].endswith(" nm") and model.rank == 4
    assert cosine(spectrum_of(model, model.names[3]), TRUTH[missing]) > 0.995
    assert model.maps[3].sum() == pytest.approx(MAPS[list(DYES).index(missing)].sum(), 0.08)
    assert result.scan.models[3].warning_codes == ["missing_component"]


@pytest.mark.parametrize("likelihood", ["gaussian", "poisson"])
def test_autofluorescence_is_added_unless_the_rank_forbids_it(likelihood):
    stains = Stains(DYES | {"broad": AUTOFLUORESCENCE}, 300)
    image = stains.field()
    model = hsparafac.analyse(image, references=TRUTH, likelihood=likelihood).model
    assert (
        model.rank == 5
        and cosine(spectrum_of(model, model.names[4]), stains.spectra()["broad"]) > 0.98
    )
    with warns_with("missing_component"):
        assert hsparafac.analyse(image, references=TRUTH, rank=4).model.rank == 4


def test_a_rank_beyond_the_data_warns_but_an_absent_dye_does_not():
    image = STAINS.field(only=["blue", "red"])
    result = hsparafac.analyse(image, references=CONTROLS)
    assert (
        result.model.rank == 4
        and result.measure(np.ones((64, 72)))["green"][1] < 0.003 * image.sum()
    )
    with pytest.warns(hsparafac.FitWarning):
        assert (
            "rank_too_high"
            in hsparafac.analyse(FIELD, references=TRUTH, rank=5).model.warning_codes
        )


@pytest.mark.parametrize("photons", [40, 1000])
@pytest.mark.parametrize("known", [["blue", "green", "orange", "red"], ["green", "red"]])
def test_decays_stay_free(known, photons):
    rates = np.array([0.05, 0.4, 0.15, 0.25])
    series = STAINS.image(MAPS * photons / 100, 0, rates, 8)
    model = hsparafac.analyse(series, references=TRUTH[known]).model
    assert model.rank == 4 and model.names[: len(known)] == known
    for name, rate in zip(DYES, rates, strict=True):
        index = np.argmax(
            [cosine(spectrum, TRUTH[name]) for spectrum in model.loadings["wavelength"].T]
        )
        assert cosine(model.loadings["time"][:, index], np.exp(-rate * np.arange(8))) > 0.999
        assert cosine(model.loadings["wavelength"][:, index], TRUTH[name]) > 0.99


def test_spectral_lifetime_data_takes_plain_controls():
    rates = np.array([0.1, 0.3, 0.15, 0.2])
    cube = (
        STAINS.image(20 * MAPS[:, :24, :24], 0, rates, 24)
        .rename(time="lifetime")
        .transpose("y", "x", ...)
    )
    model = hsparafac.analyse(cube, references=CONTROLS).model
    assert model.names == list(DYES)
    for decay, rate in zip(model.loadings["lifetime"].T, rates, strict=True):
        assert cosine(decay, np.exp(-rate * np.arange(24))) > 0.9999


def test_a_pair_that_cannot_be_told_apart_is_named():
    twins = Stains(DYES | {"twin": (521, 11, 24)}).spectra()
    with warns_with("inseparable_pair"):
        result = hsparafac.analyse(FIELD, references=twins)
    assert "'green' and 'twin'" in result.model.warnings[0]
    assert result.crosstalk.loc["green", "twin"] > 0.2 > 10 * result.crosstalk.loc["red", "blue"]
    assert "'GFP' and 'twin'" in result.rename({"green": "GFP"}).model.warnings[0]


def test_a_control_from_other_conditions_is_reported_and_not_added_again():
    moved = Stains(DYES | {"green": (527, 11, 24)}).controls()
    with warns_with("reference_misfit"):
        model = hsparafac.analyse(STAINS.image(10 * MAPS, 0), references=moved).model
    assert model.rank == 4 and "'green'" in model.warnings[0]


@pytest.mark.slow
def test_files_folders_tables_and_results_can_be_mixed(here):
    (here / "controls").mkdir()
    hsparafac.convert(CONTROLS["blue"], "controls/blue.zarr")
    (here / "controls/README.txt").write_text("Recorded on Monday")
    tifffile.imwrite("a=b.ome.tif", CONTROLS["green"].values, metadata={"axes": "CYX"})
    TRUTH[["orange"]].to_csv("orange.csv")
    hsparafac.analyse(CONTROLS["red"]).rename(["red"]).save("earlier")
    hsparafac.convert(FIELD, "field.zarr")
    given = ["controls", {"green": "a=b.ome.tif"}, "orange.csv", "earlier"]
    result = hsparafac.analyse("field.zarr", references=given, colours={"red": "white"})
    assert result.model.names == list(DYES) and result.model.colours[3] == "#FFFFFF"
    assert "Warning" not in run(*shlex.split(result.command)[1:], "-o", "again")
    exec(result.code, names := {})
    for model in (hsparafac.load("again/model.zarr"), names["model"]):
        xr.testing.assert_allclose(model.maps, result.model.maps)
        assert model.colours == result.model.colours
    with pytest.raises(HsparafacError, match="is the source"):
        result.save("earlier", overwrite=True)


def test_plain_arrays_and_tables_of_samples_take_references():
    with pytest.warns(DataNotice, match="no names"):
        model = hsparafac.analyse(
            FIELD.values, references=[control.values for control in CONTROLS.values()]
        ).model
    assert model.names[0] == "reference 1" and cosine(model.maps[0], MAPS[0]) > 0.99
    amounts = np.random.default_rng(0).uniform(1, 9, (5, 4))
    samples = xr.DataArray(amounts @ TRUTH.values.T, dims=("sample", "wavelength"))
    model = hsparafac.analyse(samples, references=TRUTH.values, rank=4).model
    np.testing.assert_allclose(model.maps.T, amounts, 1e-5)


def test_a_dead_channel_adds_no_counts():
    with warns_with("empty_levels"):
        result = hsparafac.analyse(FIELD, references=CONTROLS, bad_channels=[11])
    recorded = int(FIELD.drop_isel(wavelength=11).sum())
    assert result.model.maps.sum() == pytest.approx(recorded, 0.01)
    assert result.measure(np.ones((64, 72)))[list(DYES)].values.sum() == pytest.approx(
        recorded, 0.003
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"references": Stains(channels=16).controls()}, "another axis"),
        (
            {"references": {"a": FIELD.assign_coords(wavelength=FIELD.wavelength + 4)}},
            "another axis",
        ),
        ({"references": {"a": 0 * FIELD}}, "no usable signal"),
        ({"references": [TRUTH, CONTROLS]}, "name 'blue'"),
        ({"references": {"GFP": TRUTH}}, "cannot be named"),
        ({"references": {" ": FIELD}}, "must be some text"),
        ({"references": []}, "is empty"),
        ({"references": "absent.lsm"}, "does not exist"),
        ({"references": TRUTH, "rank": 3}, "counts all"),
        ({"references": TRUTH, "channels": [5, 17, 25]}, "cannot be separated"),
        ({"colours": {"a": "bleu"}}, "not a colour"),
    ],
)
def test_unusable_references_are_refused(options, message):
    with pytest.raises(HsparafacError, match=message):
        hsparafac.analyse(FIELD, **options)
