"""The results folder: its numbers, its manifest, and what a kill or an error leaves."""

import os
import shlex
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile
import xarray as xr

import hsparafac
from hsparafac import DataNotice, HsparafacError
from hsparafac.io.stores.folder import MANIFEST, new_files

from ...helpers import doubtful, outer, run, snapshot
from .test_analyse import COUNTS, same

pytestmark = [pytest.mark.usefixtures("here"), doubtful]


@pytest.fixture(scope="module")
def results():
    """Of a series, which has decays and rates, and of one image."""
    with warnings.catch_warnings(action="ignore"):
        series = COUNTS.cube().assign_coords(time=np.arange(6.0))
        return [hsparafac.analyse(cube, rank=2) for cube in (series, series[0])]


def test_the_product_of_the_saved_maps_decays_and_spectra_is_the_fit(results):
    results[0].save("out")
    decays, spectra = (
        pd.read_csv(f"out/{name}.csv", index_col=0) for name in ("decays", "spectra")
    )
    maps = tifffile.imread("out/maps.ome.tif").reshape(2, -1).T
    np.testing.assert_allclose([decays.sum(), spectra.sum()], 1)
    fit = outer(results[0].model.factors)
    np.testing.assert_allclose(outer([decays.values, maps, spectra.values]), fit, rtol=1e-5)
    assert maps.sum() == pytest.approx(float(COUNTS.cube().sum()), rel=0.01)


def test_overwrite_removes_exactly_what_the_earlier_analysis_wrote(results):
    series, image = results
    hsparafac.analyse(COUNTS.cube().rename(time="sample"), rank=1).save("out")
    mine = {Path("out", name): b"mine" for name in ("rates.csv", "notes/a.txt", "loadings-9.csv")}
    for path, content in mine.items():
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content)
    folders = [os.stat(name).st_ino for name in ("out", "out/notes")]
    names = image.save("out", overwrite=True)
    assert set(os.listdir("out")) == {*names, "rates.csv", "notes", "loadings-9.csv"}
    before = snapshot(Path())
    with pytest.raises(FileExistsError, match="rates.csv already exists and no analysis wrote it"):
        series.save("out", overwrite=True)
    assert snapshot(Path()) == before and mine.items() <= before.items()
    assert [os.stat(name).st_ino for name in ("out", "out/notes")] == folders
    assert os.listdir() == ["out"]


def test_results_that_were_edited_are_kept(results):
    results[0].save("out")
    for name in ("spectra.csv", "rates.csv"):
        Path("out", name).write_text("edited")
    with pytest.warns(DataNotice, match="spectra-edited-1.csv"):
        results[1].save("out", overwrite=True)
    assert Path("out/spectra-edited-1.csv").read_text() == Path("out/rates.csv").read_text()
    assert not Path("out/decays.csv").exists() and len(pd.read_csv("out/spectra.csv")) == 24


def test_a_model_that_was_saved_over_the_analysis_is_kept(results):
    results[1].save("out")
    results[0].model.save("out/model.zarr", overwrite=True)
    with pytest.warns(DataNotice, match="model-edited-1.zarr"):
        results[1].save("out", overwrite=True)
    same(hsparafac.load("out/model-edited-1.zarr"), results[0].model)


@pytest.mark.slow
def test_a_folder_without_a_manifest_is_known_by_its_contents(results):
    results[0].rename({0: "component 0"}).save("out")  # as release 2 named it
    Path("out", MANIFEST).unlink()
    Path("out/rates.csv").write_text("my own measurements,1\n")
    names = results[1].save("out", overwrite=True)
    assert set(os.listdir("out")) == {*names, "rates.csv"}


def test_a_manifest_cannot_name_files_elsewhere(results):
    results[1].save("out")
    Path("mine").mkdir()
    manifest = Path("out", MANIFEST)
    manifest.write_text(manifest.read_text().replace('"files": {', '"files": {"../mine": null,'))
    results[1].save("out", overwrite=True)
    assert Path("mine").is_dir()


def test_the_current_folder_and_a_link_take_results(results, here):
    Path("link").symlink_to(here)
    for folder, result in zip((".", "link"), results, strict=True):
        names = result.save(folder, overwrite=True)
        assert set(os.listdir()) == {*names, "link"} and Path.cwd() == here


# It ends at the n-th call that changes a name, as a killed process would.
KILLED_WRITER = """
import os, sys
from pathlib import Path
from hsparafac.io.stores import output
from hsparafac.io.stores.folder import new_files

def mortal(function):
    def call(*arguments, **options):
        global left
        if (left := left - 1) < 0:
            os._exit(9)
        return function(*arguments, **options)
    return call

if sys.argv[1] == "False":
    output._exchange = lambda *_: False
for left in range(1000):
    folder = Path(f"case{left}/out")
    (folder / "notes").mkdir(parents=True)
    for name in ("a", "b", "notes/mine"):
        (folder / name).write_text("old")
    if not (child := os.fork()):
        output._exchange = mortal(output._exchange)
        for name in ("rename", "link", "unlink", "rmdir", "mkdir"):
            setattr(os, name, mortal(getattr(os, name)))
        with new_files(folder, ["a", "b"], {}) as new:
            for name in "ac":
                (new / name).write_text("new")
        os._exit(0)
    if not os.waitpid(child, 0)[1]:
        break
"""


def visible(folder):
    return {
        path.relative_to(folder).as_posix(): content.decode()
        for path, content in snapshot(folder).items()
        if path.name != MANIFEST
    }


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it forks, and swaps folders")
@pytest.mark.parametrize("can_swap", [True, False])
def test_after_a_kill_at_any_step_the_folder_is_all_old_or_all_new(can_swap, here):
    subprocess.run([sys.executable, "-c", KILLED_WRITER, str(can_swap)], check=True)
    old, new = (
        {"a": age, other: age, "notes/mine": "old"} for age, other in [("old", "b"), ("new", "c")]
    )
    states = [visible(folder) for folder in here.glob("case*/out")]
    assert old in states and new in states and len(states) > 15
    for state in states:
        is_part = any(state.items() <= complete.items() for complete in (old, new))
        assert state in (old, new) or (not can_swap and is_part and "notes/mine" in state)
    for folder in here.glob("case*/out"):
        with new_files(folder, "abc", {}) as files:
            (files / "a").write_text("third")
        assert visible(folder.parent) == {"out/a": "third", "out/notes/mine": "old"}


def test_a_file_that_cannot_be_moved_puts_the_others_back(results, monkeypatch):
    results[0].save("out")
    before, rename = snapshot(Path()), Path.rename

    def refusing(path, target):
        if path.name == "report.html" and path.parent.name == "new":
            raise PermissionError
        return rename(path, target)

    monkeypatch.setattr(Path, "rename", refusing)
    monkeypatch.setattr("hsparafac.io.stores.output._PAUSES", ())
    with pytest.raises(HsparafacError, match="report.html: it is open in a program"):
        results[1].save("out", overwrite=True)
    assert snapshot(Path()) == before


def test_any_fit_that_cannot_be_saved_is_kept_elsewhere(store, monkeypatch):
    save = hsparafac.Model.save
    monkeypatch.setattr(
        hsparafac.Model,
        "save",
        lambda model, path, **options: open("/no/where") if options else save(model, path),  # noqa: SIM115
    )
    assert "m-rescued-1.zarr" in run("fit", store, "-r", 2, "-o", "m.zarr", fails=True)
    assert hsparafac.load("m-rescued-1.zarr").rank == 2


SIZES = {"time": np.int64(6), "y": 24, "x": 26, "wavelength": 24}


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"dtype": np.uint16, "dims": SIZES, "header_bytes": np.int64(0), "partial": np.True_},
        {"dtype": np.dtype("<u2"), "wavelengths": np.linspace(500, 730, 24), "seed": np.int8(2)},
        {"wavelengths": range(500, 524), "modes": [np.int64(0), (1, 2), 3]},
        {"wavelengths": xr.DataArray(np.arange(1.0, 25)), "modes": {"pixel": ("y", "x")}},
        {"wavelengths": Path("axis.txt"), "dark": Path("dark.txt"), "bidirectional": True},
        {"dark": np.full(24, 0.25), "offset": np.float32(0.5), "bad_channels": np.array([3])},
        {"dark": xr.DataArray(np.full(6, 0.5), dims="time"), "missing": 9999, "saturation": 500},
        {"dark": 0.5, "gain": 1.5, "read_noise": 1, "excess": 1, "despike": True},
        {"likelihood": "poisson", "register": True, "drop_channels": np.array([0])},
    ],
)
def test_the_printed_code_runs_for_every_option(options):
    COUNTS.cube().values.astype("<u2").tofile("a.raw")
    np.savetxt("axis.txt", np.arange(500, 524))
    np.savetxt("dark.txt", np.full(24, 0.25))
    layout = {"dims": "time=6,y=24,x=26,wavelength=24", "dtype": "uint16"}
    result = hsparafac.analyse(Path("a.raw"), rank=np.int64(2), **layout | options)
    exec(result.code, names := {})
    same(names["model"], result.model)
    if isinstance(options.get("dark", ""), str | Path):
        run(*shlex.split(result.command)[1:], "-o", "again.zarr")
        same(hsparafac.load("again.zarr"), result.model)


@pytest.mark.slow
@pytest.mark.parametrize("dim", ["time", "y", "x", "wavelength"])
def test_a_coordinate_with_missing_values_is_saved_and_drawn(dim):
    cube = COUNTS.cube()
    ticks = np.r_[np.nan, np.arange(1, cube.sizes[dim] - 1), np.inf]
    result = hsparafac.analyse(cube.assign_coords({dim: (dim, ticks, {"units": "nm"})}), rank=2)
    result.save("out")
    hsparafac.export(result.model, "maps.zarr")
    assert "NaN" not in Path("maps.zarr/zarr.json").read_text().partition("consolidated")[0]
    np.testing.assert_allclose(tifffile.imread("out/maps.ome.tif"), result.model.maps, rtol=1e-6)
