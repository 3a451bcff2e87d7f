import json
import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile
import xarray as xr
from distributed import Client, LocalCluster

import hsparafac
from benchmarks.stains import DYES, Stains
from hsparafac import HsparafacError

from ...helpers import HOSTILE, STORED, cosine, process, run, snapshot, tags, wait_for, warns_with

STAINS, NAMES = Stains(), list(DYES)
TRUTH, RATES = STAINS.spectra(), np.array([0.05, 0.4, 0.15, 0.25])
MAPS = {f"well{n}": STAINS.maps((40 + 4 * n, 56 - 4 * n), n) * (1 + n / 2) for n in range(4)}
FIELDS = {name: STAINS.image(maps, seed) for seed, (name, maps) in enumerate(MAPS.items())}
pytestmark = pytest.mark.usefixtures("here")


@pytest.fixture
def plate():
    Path("plate").mkdir()
    for name, image in FIELDS.items():
        hsparafac.convert(image, f"plate/{name}.zarr")
    TRUTH.to_csv("dyes.csv")


def order_of(study, truth=TRUTH, least=0.995):
    """The study's names of the true dyes."""
    cosines = np.array(
        [[cosine(spectrum, truth[dye]) for spectrum in study.spectra.T] for dye in truth]
    )
    assert cosines.shape[1] == truth.shape[1] and cosines.max(axis=1).min() > least
    return list(study.spectra.component.values[cosines.argmax(axis=1)])


@pytest.mark.parametrize("references", [None, TRUTH, {"green": STAINS.controls()["green"]}])
def test_fields_of_different_sizes_share_their_spectra(references):
    study = hsparafac.batch(FIELDS, references=references)
    names, colours = order_of(study), set()
    assert list(study.results) == list(study.table.index) == list(FIELDS)
    for name, maps in MAPS.items():
        model = study.results[name].model
        np.testing.assert_allclose(
            study.table.loc[name, names].astype(float), maps.sum(axis=(1, 2)), 0.08
        )
        assert cosine(model.maps.sel(component=names), maps) > 0.995
        spectra = model.loadings["wavelength"]
        np.testing.assert_allclose(spectra / spectra.sum("wavelength"), study.spectra, atol=1e-12)
        colours.add(tuple(model.colours))
    assert len(colours) == 1 and not study.table["fits worse"].any()
    assert "well3" in repr(study) and "well3" in study._repr_html_()


def test_the_table_has_what_measuring_the_whole_field_gives():
    study = hsparafac.batch(
        {name: image.clip(max=90) for name, image in FIELDS.items()}, references=TRUTH
    )
    assert study.findings["ceiling"].value == 90
    whole = study.results["well1"].measure(np.ones(MAPS["well1"].shape[1:]))
    np.testing.assert_allclose(
        study.table.loc["well1", NAMES].astype(float), whole[NAMES].iloc[0], 3e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize("with_references", [False, True])
def test_dyes_in_a_few_pixels_of_one_file_each_are_found(with_references, monkeypatch):
    monkeypatch.setattr("hsparafac.workflows.batch.pooling.SAMPLE_SIZE", (2**17, (256, 2**12)))
    maps = [STAINS.maps((128, 128), seed, ["blue", "orange"]) for seed in range(12)]
    for file, dye in ((3, 1), (8, 3)):
        maps[file][:, 50:54, 50:55], maps[file][dye, 50:54, 50:55] = 0, 2000
    images = [STAINS.image(each, seed) for seed, each in enumerate(maps)]
    study = hsparafac.batch(
        images, references=TRUTH[["blue", "orange"]] if with_references else None
    )
    _, green, _, red = order_of(study, least=0.99)
    assert (study.table[green].idxmax(), study.table[red].idxmax()) == ("image 3", "image 8")


@pytest.mark.slow
@pytest.mark.parametrize("binning", [1, 2])
def test_series_have_their_own_steps_decays_and_drift(binning):
    maps = [20 * STAINS.maps((48, 48), seed) for seed in range(3)]
    series = [
        STAINS.image(each, n, RATES * (1 + n / 10), 6 + n) + 50 for n, each in enumerate(maps)
    ]
    series[1] = xr.concat([step.roll(x=index) for index, step in enumerate(series[1])], "time")
    study = hsparafac.batch(series, binning=binning, offset=50)
    names = order_of(study, least=0.99)
    for number, result in enumerate(study.results.values()):
        decay = result.model.loadings["time"][:, result.model.names.index(names[1])]
        assert cosine(decay, np.exp(-0.4 * (1 + number / 10) * np.arange(6 + number))) > 0.9995
        assert result.findings["drift"].value == pytest.approx(6 * (number == 1), abs=0.2)


def test_positions_and_arrays_of_one_file_are_fields():
    images = [STAINS.field((32, 32), seed) for seed in range(3)]
    hsparafac.convert(xr.concat(images, "position"), "stage.zarr")
    xr.Dataset({"A1": images[0], "B2": images[2]}).to_netcdf("wells.nc", engine="h5netcdf")
    table = hsparafac.batch(["stage.zarr", "wells.nc"], references=TRUTH).table
    assert list(table.index) == [*(f"stage position {n}" for n in range(3)), "wells A1", "wells B2"]
    np.testing.assert_allclose(table[NAMES].iloc[[0, 2]], table[NAMES].iloc[3:])


def test_files_with_one_name_are_told_apart_by_their_folders():
    for day in ("monday", "tuesday"):
        Path(day).mkdir()
        hsparafac.convert(FIELDS["well0"], f"{day}/cell.zarr")
    assert list(hsparafac.batch("*day/*.zarr", references=TRUTH).results) == [
        "monday/cell",
        "tuesday/cell",
    ]


def test_a_file_that_fits_worse_or_states_another_offset_is_marked():
    stranger = Stains(DYES | {"stranger": (620, 10, 10)}).field((16, 16))
    fields = {name: image.assign_attrs(offset=0) for name, image in FIELDS.items()}
    with warns_with("fits_worse", "missing_component", "other_detector"):
        study = hsparafac.batch(
            fields | {"odd": stranger.assign_attrs(offset=9)}, references=TRUTH, rank=4
        )
    assert study.table["fits worse"].tolist() == [False] * 4 + [True]
    assert study.table["warnings"].tolist() == [""] * 4 + ["other_detector"]


@pytest.mark.slow
def test_damaged_files_are_reported_and_the_others_are_written(plate):
    hsparafac.convert(Stains(channels=16).field(), "plate/a_other_channels.zarr")
    Path("plate/cut.tif").write_bytes(b"II*\0\x08\0\0\0\x10")
    (chunk,) = (path for path in Path("plate/well1.zarr/cube/c").rglob("*") if path.is_file())
    chunk.write_bytes(chunk.read_bytes()[:100])
    output = run("batch", "plate", "--reference", "dyes.csv", "-o", "out", fails=True)
    table = pd.read_csv("out/files.csv", index_col="file")
    assert list(table["error"].dropna().index) == ["a_other_channels", "cut", "well1"]
    assert "3 files could not be analysed" in output and "16 channels" in output
    assert sorted(os.listdir("out/files")) == ["well0", "well2", "well3"]
    assert "components: 3 of 6 files." in Path("out/report.html").read_text("utf-8")
    hsparafac.convert(FIELDS["well1"], "plate/well1.zarr", overwrite=True)
    run("batch", "plate/well*", "-o", "out")
    assert pd.read_csv("out/files.csv")["blue"].notna().sum() == 4
    with pytest.raises(HsparafacError, match="No file could be analysed"):
        hsparafac.batch(["plate/cut.tif", "absent.tif"])


@pytest.mark.slow
def test_added_files_change_neither_the_spectra_nor_earlier_results(plate):
    first = hsparafac.batch(["plate/well0.zarr", "plate/well1.zarr"], output="out")
    before, spectra = snapshot(Path("out/files")), Path("out/spectra.csv").read_bytes()
    times = {path: path.stat().st_mtime_ns for path in before}
    study = hsparafac.batch("plate/well[123].zarr", output="out")
    assert (
        list(study.table.index) == list(FIELDS) and Path("out/spectra.csv").read_bytes() == spectra
    )
    assert times == {path: path.stat().st_mtime_ns for path in before}
    pd.testing.assert_frame_equal(study.table[:2], first.table)
    xr.testing.assert_allclose(
        hsparafac.load("out/files/well0/model.zarr").maps, study.results["well0"].model.maps
    )
    assert hsparafac.analyse(FIELDS["well2"], references="out").model.names == list(
        study.spectra.component
    )
    with pytest.raises(FileExistsError, match=r"another `binning`.* `overwrite=True`"):
        hsparafac.batch("plate", output="out", binning=2)
    with pytest.raises(HsparafacError, match="is the source"):
        hsparafac.batch("plate", references="out", output="out", overwrite=True)
    with pytest.raises(FileExistsError, match="other spectra"):
        hsparafac.batch("plate").save("out")

    hsparafac.convert(FIELDS["well1"], "plate/well1.zarr", overwrite=True)
    hsparafac.convert(FIELDS["well3"], "plate/well0.zarr", overwrite=True)
    with warns_with("failed_files"):
        errors = hsparafac.batch("plate", output="out").table["error"]
    assert "has changed" in errors["well0"] and not errors[1:].any()
    Path("out/files/well2/notes.txt").write_text("mine")
    hsparafac.batch("plate/well[01].zarr", output="out", overwrite=True, references=TRUTH)
    assert hsparafac.load("out/files/well0/model.zarr").names == NAMES
    assert not Path("out/files/well3").exists() and os.listdir("out/files/well2") == ["notes.txt"]


@pytest.mark.slow
def test_a_killed_batch_resumes(plate):
    for copy in range(4, 30):
        shutil.copytree(f"plate/well{copy % 4}.zarr", f"plate/well{copy}.zarr")
    with process("hsparafac", "batch", "plate", "-o", "out"):
        wait_for(lambda: len(list(Path("out/files").glob("well*"))) > 2)
    done = {path: path.stat().st_mtime_ns for path in Path("out/files").glob("well*/maps.ome.tif")}
    assert not Path("out/files.csv").exists() and 2 < len(done) < 30
    run("batch", "plate", "-o", "out")
    assert (
        done == {path: path.stat().st_mtime_ns for path in done}
        and len(os.listdir("out/files")) == 30
    )
    expected = hsparafac.batch("plate").table.iloc[:, :4]
    np.testing.assert_allclose(
        pd.read_csv("out/files.csv", index_col=0).iloc[:, :4], expected, 1e-9
    )


@pytest.mark.slow
def test_each_file_has_its_mask_and_regions_and_names_stay_text():
    fields = {"../up": FIELDS["well0"], HOSTILE: FIELDS["well1"]}
    labels = {name: np.tri(*image.shape[1:], dtype=int) * 3 for name, image in fields.items()}
    study = hsparafac.batch(
        fields, references=TRUTH.rename(columns={"red": HOSTILE}), mask=labels, regions=labels
    )
    assert study.regions.index.tolist() == [(name, 3) for name in fields]
    np.testing.assert_allclose(study.regions["blue"], study.table["blue"], 1e-4)
    study.save("out")
    assert len(os.listdir("out/files")) == 2 and len(pd.read_csv("out/regions.csv")) == 2
    elements = [tag for tag, _ in tags(Path("out/report.html").read_text("utf-8"))]
    assert elements.count("script") == 1 and elements.count("img") == 2


@pytest.mark.slow
def test_regions_can_be_added_by_a_pattern(plate):
    for name, image in FIELDS.items():
        tifffile.imwrite(f"{name}_masks.tif", np.tri(*image.shape[1:], dtype="u2"))
    run("batch", "plate", "--reference", "dyes.csv", "-o", "out")
    for regions in (["--regions", "{name}_masks.tif"], []):
        run("batch", "plate", *regions, "-o", "out")
        assert pd.read_csv("out/regions.csv")["file"].tolist() == list(FIELDS)


@pytest.mark.slow
def test_a_cluster_gives_the_same_results(plate):
    Path("plate/cut.tif").write_bytes(b"II*\0")
    with warns_with("failed_files"):
        expected = hsparafac.batch("plate")
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "dashboard_address": None,
        "host": "127.0.0.1",
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client, warns_with("failed_files"):
        study = hsparafac.batch("plate", output="out")
        assert all(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
        single = hsparafac.batch(
            ["plate/well0.zarr"], references=study.spectra, regions=np.ones((40, 56))
        )
    pd.testing.assert_frame_equal(study.table, expected.table, rtol=1e-6)
    np.testing.assert_allclose(
        single.regions.iloc[0, :4].astype(float), study.table.iloc[1, :4].astype(float), 0.01
    )


def test_a_batch_of_format_1_resumes(plate):
    shutil.unpack_archive(STORED / "batch-1.zip", "out")
    spectra = pd.read_csv("out/spectra.csv", index_col=0)
    study = hsparafac.batch("plate/well3.zarr", output="out")
    assert list(study.table.index) == ["first", "second", "well3"] and len(study.regions) == 2
    np.testing.assert_allclose(study.spectra, spectra, atol=1e-12)
    assert hsparafac.load("out/files/first/model.zarr").names == list(spectra.columns)
    Path("out/batch.json").write_text(json.dumps({"format": 2}))
    with pytest.raises(HsparafacError, match="Upgrade"):
        hsparafac.batch("plate", output="out")
