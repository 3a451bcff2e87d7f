import shlex
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import tifffile
import xarray as xr

import hsparafac
from benchmarks.trials import Trial
from hsparafac import DataNotice, FitWarning, HsparafacError, diagnostics

from ...helpers import codes_of, doubtful, lowest_cosine, run, snapshot
from ..conftest import FAULTY

COUNTS = Trial(shape=(6, 24, 26, 24), dyes=2, scene="cells", photons=4000)


def same(first, second):
    for one, other in zip(first.factors, second.factors, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-6, atol=1e-9)


@doubtful
def test_it_finds_what_a_fit_would_have_to_be_told(analysis):
    value = analysis.findings.value
    assert value("offset") == pytest.approx(212.5, abs=0.5) and value("excess") == 2
    assert (value("gain"), value("read_noise")) == pytest.approx((7, 5), rel=0.1)
    assert (value("dead_channels"), value("hot_channels")) == ((9, 14), (25,))
    assert value("spikes") and value("drift") == pytest.approx(3, abs=0.4) and value("rank") == 2
    informed = hsparafac.parafac(hsparafac.register(FAULTY.cube()), 2, **FAULTY.options())
    for actual, expected in zip(analysis.model.factors, informed.factors, strict=True):
        assert lowest_cosine([np.nan_to_num(expected)], [np.nan_to_num(actual)]) > 0.999
    assert FAULTY.match(informed) > 0.98 and analysis.scan.suggested == 2


@doubtful
def test_the_command_and_the_code_give_the_same_model(analysis, here):
    run(*shlex.split(analysis.command)[1:], "-o", "again.zarr")
    same(hsparafac.load("again.zarr"), analysis.model)
    exec(analysis.code, names := {})
    same(names["model"], analysis.model)


@doubtful
def test_the_folder_has_the_model_the_maps_in_place_and_the_tables(analysis, here):
    names = analysis.save("deep/results")
    assert sorted(names) == sorted(path.name for path in (here / "deep/results").iterdir())
    model, maps = hsparafac.load("deep/results/model.zarr"), analysis.model.loadings["pixel"]
    same(model, analysis.model)
    assert model.pretreatment == analysis.model.pretreatment
    assert maps.shape[:2] != (40, 44) and set(maps.x.values) < set(400 + 0.25 * np.arange(44))
    with tifffile.TiffFile("deep/results/maps.ome.tif") as file:
        np.testing.assert_allclose(file.asarray(), model.maps, rtol=1e-6)
        pixels = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
    assert [pixels["Plane"][1][f"Position{d}"] for d in "YX"] == [maps.y[0], maps.x[0]]
    assert (pixels["PhysicalSizeY"], pixels["PhysicalSizeX"]) == (0.5, 0.25)
    for name, mode in (("spectra", "wavelength"), ("decays", "time")):
        table = pd.read_csv(f"deep/results/{name}.csv", index_col=0)
        np.testing.assert_allclose(table, model.loadings[mode] / model.loadings[mode].sum(mode))
    rates = pd.read_csv("deep/results/rates.csv")["rate"]
    np.testing.assert_allclose(rates, diagnostics.decay_rates(model)["rate"])


@pytest.mark.slow
def test_a_folder_is_replaced_whole_or_not_at_all(here, monkeypatch):
    np.save("cube.npy", COUNTS.cube().values)
    command = "analyse", "cube.npy", "--dims", "time,y,x,wavelength", "--rank"
    assert "hsparafac fit cube.npy --rank 2" in run(*command, 2)
    before = snapshot(here)
    assert "already exists" in run(*command, 1, fails=True)
    assert "is a file" in run(*command, 1, "-o", "cube.npy", fails=True)
    with monkeypatch.context() as patch:
        patch.setattr("hsparafac.workflows.analyse.folder.write_page", lambda *_: open("/no/where"))  # noqa: SIM115
        output = run(*command, 1, "--overwrite", fails=True)
    rescued = here / "cube-results-rescued-1.zarr"
    assert str(rescued) in output and hsparafac.load(rescued).rank == 1
    assert snapshot(here) == before | snapshot(rescued)
    np.save("table.npy", COUNTS.cube().values[0].reshape(-1, 24)[::9].astype(float))
    run("analyze", "table.npy", "--rank", 1, "-o", "cube-results", "--overwrite")
    left = {path.name for path in (here / "cube-results").glob("[!.]*")}
    assert left == {"model.zarr", "report.html", "spectra.csv", "loadings-0-dim_0.csv"}


@doubtful
def test_the_user_wins_over_the_metadata_and_that_over_an_estimate():
    cube = replace(COUNTS, camera=(3, 4), excess=1).cube().assign_attrs(offset=99.0, gain=2.5)
    analysis = cube.hsparafac.analyse(rank=2, gain=4, register=False, despike=True)
    sources = {name: (finding.value, finding.source) for name, finding in analysis.findings.items()}
    assert sources["offset"] == (99, "metadata") and sources["gain"] == (4, "given")
    assert sources["excess"] == (1, "estimated") and "The data suggest" in str(analysis)
    assert not analysis.findings["offset"].doubtful
    assert cube.hsparafac.analyse(rank=1, offset=0).findings["offset"].doubtful
    assert analysis.scan is None and analysis.model.pretreatment.offset == 99
    assert analysis.model.pretreatment.despike and "CUBE" in analysis.command


@doubtful
def test_few_photons_get_the_likelihood_and_a_bare_array_names():
    trial = replace(COUNTS, photons=50, spacing=2.5)
    with pytest.warns(DataNotice, match="time 6, y 24, x 26, wavelength 24"):
        analysis = hsparafac.analyse(values := trial.cube().values, rank=2)
    assert (
        analysis.findings.value("photon_counts")
        and analysis.model.settings["likelihood"] == "poisson"
    )
    exec(analysis.code, names := {"data": values})
    same(names["model"], analysis.model)


@doubtful
def test_a_single_image_goes_to_pmf():
    image = (trial := replace(COUNTS, shape=(1, 40, 44, 24), dyes=3, scene="patches")).cube()[0]
    analysis = hsparafac.analyse(image)
    assert analysis.model.settings["model"] == "pmf" and "--rotate pure" in analysis.command
    assert (
        analysis.model.rank == 3
        and lowest_cosine(trial.truth()[2:], analysis.model.factors[1:]) > 0.99
    )


def test_what_the_data_cannot_tell_is_unknown():
    rng = np.random.default_rng(0)
    light = np.einsum("t,yx,w->tyxw", *(rng.uniform(1, 2, n) for n in (5, (20, 20), 20)))
    cube = xr.DataArray(
        light + rng.normal(0, 0.01, light.shape), dims=("time", "y", "x", "channel")
    )
    analysis = hsparafac.analyse(cube)
    for name in ("offset", "gain", "read_noise"):
        assert analysis.findings[name].value is None and analysis.findings[name].source == "unknown"
    assert analysis.model.rank == 1 and analysis.model.pretreatment == hsparafac.Pretreatment()


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (np.ones(9), {}, "nothing to resolve"),
        (COUNTS.cube() * 0 + 7, {}, "Every value is 7"),
        (COUNTS.cube().where(lambda c: c < 99, np.inf), {}, "infinite"),
        (np.ones((4, 5, 6)), {"dtype": "u2"}, "for files"),
        (np.ones((4, 5, 6)), {"gain": -1}, "`gain` must be"),
        (np.ones((4, 5, 6)), {"bad_channels": [6]}, "6 channels"),
    ],
)
def test_bad_input_is_refused(data, options, message):
    with pytest.raises(HsparafacError, match=message):
        hsparafac.analyse(data, **options)


@pytest.mark.slow
@doubtful
def test_measured_data_is_resolved_or_sent_to_the_call_that_suits_it(shared):
    amino = hsparafac.analyse(shared / "data/nway/claus.mat")
    assert amino.model.rank == 3 and amino.model.loss == pytest.approx(1455814.0, rel=1e-5)
    assert not amino.advice
    for name, code in {
        "gaschrom/gaschrom.npy": "shifting_peaks",
        "epa/Dataset-StLouis-con.csv": "unweighted_table",
        "nway/dorrit.mat": "scattered_light",
    }.items():
        with pytest.warns(FitWarning) as caught:
            assert len(hsparafac.analyse(shared / "data" / name, rank=1).advice) == 1
        assert code in codes_of(caught)


@doubtful
def test_a_rank_is_doubtful_where_the_model_does_not_suit_the_data():
    rng = np.random.default_rng(0)
    values = rng.random((80, 2)) @ rng.random((2, 12)) + rng.normal(0, 0.01, (80, 12))
    table, spectra = (
        hsparafac.analyse(xr.DataArray(values, dims=("sample", dim)))
        for dim in ("variable", "wavelength")
    )
    assert table.model.rank == spectra.model.rank == 2 and table.advice and not spectra.advice
    assert table.findings["rank"].doubtful and not spectra.findings["rank"].doubtful


@doubtful
def test_spikes_that_hide_each_other_are_damped():
    cube = COUNTS.cube()
    for index, height in enumerate(range(900, 1900, 200)):
        cube[:2, index, 3 * index, 22] = height
    analysis = hsparafac.analyse(cube, despike=True)
    assert "--robust 4" in analysis.command and COUNTS.match(analysis.model) > 0.99


def test_what_a_file_says_of_its_detector_counts_while_the_values_bear_it_out():
    cube = COUNTS.cube().assign_attrs(photon_counting=1, bit_depth=8)
    cube[0, 0, 0, 5] = 255
    with warnings.catch_warnings(action="ignore"):
        clipped, scaled = (
            hsparafac.analyse(variant.assign_attrs(cube.attrs), rank=1).findings
            for variant in (cube.clip(0, 255), 3 * cube)
        )
    assert clipped["photon_counts"].source == clipped["ceiling"].source == "metadata"
    assert clipped.value("ceiling") == 255 and clipped.value("gain") == 1
    assert not scaled.value("photon_counts") and scaled.value("ceiling") is None


def test_fields_at_several_positions_are_not_given_one_map_silently():
    cube = xr.concat([COUNTS.cube()[0], COUNTS.cube()[0, ::-1]], "position")
    with pytest.warns(FitWarning) as caught:
        hsparafac.analyse(cube, rank=1, modes={"pixel": ("y", "x")})
    assert "several_fields" in codes_of(caught)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_fill_value_is_named_and_masked_in_netcdf_files(dtype, here):
    cube = COUNTS.cube().astype(dtype).rename("cube")
    cube[:, :3] = 9.969209968386869e36
    for call in (hsparafac.analyse, hsparafac.register, lambda data: hsparafac.parafac(data, 2)):
        with pytest.raises(HsparafacError, match="9.96921e.36, which probably marks missing"):
            call(cube)
    cube.to_netcdf("a.nc", encoding={"cube": {"_FillValue": None}})
    np.testing.assert_array_equal(hsparafac.open_cube("a.nc"), cube.where(cube < 1e30))


@doubtful
def test_a_mark_is_compared_in_the_datas_own_precision():
    cube = COUNTS.cube().astype("f4")
    cube[0, 0, 0] = -9999.9
    model = hsparafac.parafac(cube, 2, pretreatment=hsparafac.Pretreatment(missing=-9999.9))
    assert model.stats["missing"] == 24


@pytest.mark.parametrize("data", [np.ones((4, 5, 6)), "absent.npy", "absent.csv"])
def test_a_misspelt_option_is_named(data):
    with pytest.raises(HsparafacError, match="no option rnak. Did you mean rank"):
        hsparafac.analyse(data, rnak=2)
    with pytest.raises(HsparafacError, match="no option varible. Did you mean variable"):
        hsparafac.convert(data, "a.zarr", varible=2)
