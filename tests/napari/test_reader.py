"""Opening results and data in a real viewer."""

import ast
import zipfile
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import tifffile
import xarray as xr
from matplotlib.colors import to_rgb

import hsparafac
from benchmarks.decays import Instrument, photon_maps
from benchmarks.stains import Stains
from hsparafac.io.known_formats import FORMATS

from ..helpers import HOSTILE, STORED, cosine, doubtful

pytestmark = pytest.mark.slow
PLUGIN = Path(hsparafac.__file__).parent / "napari"


def test_the_manifest_validates_and_offers_every_format(window):
    from npe2 import PluginManifest

    manifest = PluginManifest.from_distribution("hsparafac")
    manifest.validate_imports()
    endings = {ending for each in FORMATS.values() if each.function for ending in each.endings}
    assert {f"*{ending}" for ending in endings} <= set(
        manifest.contributions.readers[0].filename_patterns
    )


def test_no_qt_binding_is_imported_by_name():
    for path in PLUGIN.glob("*.py"):
        nodes = ast.walk(ast.parse(path.read_text("utf-8")))
        imports = [
            ast.unparse(node) for node in nodes if isinstance(node, ast.Import | ast.ImportFrom)
        ]
        assert not [line for line in imports if "PySide" in line or "PyQt" in line]


@pytest.mark.parametrize("name", ["", "maps.ome.tif", "model.zarr", "maps.ome.zarr"])
def test_results_open_as_a_named_coloured_and_scaled_layer_for_each_dye(name, viewer, tmp_path):
    cube = hsparafac.simulate((8, 48, 56, 32), photons=400, drift=3).cube
    (result := hsparafac.analyse(cube).rename({1: HOSTILE})).save(tmp_path)
    hsparafac.export(model := result.model, tmp_path / "maps.ome.zarr", mode="maps")
    layers, maps = viewer.open(tmp_path / name, plugin="hsparafac"), model.maps
    assert [layer.name for layer in layers] == model.names and float(maps["x"][0]) > 0
    for layer, colour, expected in zip(layers, model.colours, maps, strict=True):
        assert isinstance(layer.data, da.Array) or name == "model.zarr"
        np.testing.assert_allclose(layer.data, expected, 1e-6)
        np.testing.assert_allclose(layer.colormap.colors[-1, :3], to_rgb(colour), atol=1e-6)
        np.testing.assert_allclose(layer.data_to_world((5, 7)), [maps["y"][5], maps["x"][7]], 1e-6)
        assert layer.blending == "additive" and str(layer.units[-1]) == "micrometer"
    for layer in layers[:1] + layers[2:]:
        layer.visible = False
    picture = viewer.screenshot(flash=False)[..., :3].reshape(-1, 3) / 255
    brightest = picture[picture.sum(axis=1).argmax()]
    assert brightest.max() > 0.5 and cosine(brightest, to_rgb(model.colours[1])) > 0.999


@doubtful
@pytest.mark.parametrize("name", ["", "maps.ome.zarr"])
def test_positions_and_planes_get_sliders(name, viewer, tmp_path):
    fields = [
        [Stains().field((20, 24), 3 * position + z) for z in range(3)] for position in range(2)
    ]
    cube = xr.concat([xr.concat(stack, "z") for stack in fields], "position")
    (result := hsparafac.analyse(cube, references=Stains().controls(), per_pixel=2)).save(tmp_path)
    hsparafac.export(result.model, tmp_path / "maps.ome.zarr", mode="maps")
    layers = viewer.open(tmp_path / name, plugin="hsparafac")
    assert viewer.dims.nsteps == (2, 3, 20, 24) and layers[0].axis_labels[:2] == ("position", "z")
    np.testing.assert_allclose(layers[1].data, result.model.maps[1], 1e-6)
    if not name:
        np.testing.assert_array_equal(viewer.layers["dye labels"].data, result.model.labels)


def test_lifetimes_have_a_layer_of_their_mean(viewer, tmp_path):
    image = Instrument().image([0.6, 2.8], photon_maps(24, 2, 1000))
    (result := hsparafac.analyse(image, irf=Instrument().response())).save(tmp_path)
    layer = viewer.open(tmp_path, plugin="hsparafac")[-1]
    np.testing.assert_allclose(
        layer.data, hsparafac.diagnostics.lifetimes(result.model)["mean_lifetime"], 1e-6
    )
    assert 0.6 < layer.contrast_limits[0] < layer.contrast_limits[1] < 2.8


def test_the_results_of_release_2_open(viewer, tmp_path):
    zipfile.ZipFile(STORED / "release-2.zip").extractall(tmp_path)
    folder = next(tmp_path.rglob("maps.ome.tif")).parent
    layers, maps = (
        viewer.open(folder, plugin="hsparafac"),
        hsparafac.load(folder / "model.zarr").maps,
    )
    np.testing.assert_allclose([layer.data for layer in layers], maps, 1e-5)


def test_a_cube_stays_lazy_with_its_image_last(viewer, store, cube):
    (layer,) = viewer.open(store, plugin="hsparafac")
    assert isinstance(layer.data, da.Array) and layer.axis_labels == (
        "wavelength",
        "time",
        "y",
        "x",
    )
    np.testing.assert_array_equal(layer.data[3, 2], cube.isel(wavelength=3, time=2))
    assert layer.scale[-1] == pytest.approx(float(cube["x"][1] - cube["x"][0]))


def test_another_programs_channels_stay_one_layer(viewer, tmp_path):
    metadata = {"axes": "CYX", "Channel": {"Name": list("abcde"), "Color": [255] * 5}}
    tifffile.imwrite(path := tmp_path / "raw.ome.tif", np.ones((5, 8, 9), "u2"), metadata=metadata)
    assert [layer.data.shape for layer in viewer.open(path, plugin="hsparafac")] == [(5, 8, 9)]


def test_what_cannot_be_shown_is_refused_with_its_cause(viewer, hostile, tmp_path):
    hostile[0].save(tmp_path / "table.zarr")
    (tmp_path / "cut.tif").write_bytes(b"II*\0\xff\xff")
    hsparafac.batch([Stains().field()], references=Stains().controls()).save(tmp_path / "batch")
    for name, words in {
        "table.zarr": "no image",
        "cut.tif": "damaged",
        "batch": "one of its fields",
    }.items():
        with pytest.raises(hsparafac.HsparafacError, match=words):
            viewer.open(tmp_path / name, plugin="hsparafac")
    assert not viewer.layers
    assert len(viewer.open(next((tmp_path / "batch/files").iterdir()), plugin="hsparafac")) > 1
