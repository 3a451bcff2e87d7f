import numpy as np
import pytest
import xarray as xr
from ome_zarr.io import parse_url
from ome_zarr.reader import Reader

import hsparafac

pytestmark = pytest.mark.usefixtures("here")


def model_of(**sizes):
    coords = {dim: (dim, 10 + 0.5 * np.arange(n), {"units": "µm"}) for dim, n in sizes.items()}
    like = xr.DataArray(np.empty((4, *sizes.values())), coords, ("wavelength", *sizes))
    rng = np.random.default_rng(0)
    factors = [rng.random((4, 3)), rng.random((like[0].size, 3))]
    return hsparafac.Model.from_tensorly((None, factors), like)


@pytest.mark.parametrize("sizes", [{"y": 131, "x": 77}, {"x": 9, "z": 3, "y": 140}])
@pytest.mark.parametrize("side", [512, 12])
def test_ome_zarr_reads_the_maps_back(sizes, side, monkeypatch):
    monkeypatch.setattr("hsparafac.workflows.export.ome_zarr._SIDE", side)
    hsparafac.export(model := model_of(**sizes), "maps.ome.zarr")
    maps = model.loadings["pixel"].transpose("component", ..., "y", "x")
    (image,) = Reader(parse_url("maps.ome.zarr"))()
    assert len(image.data) == 3
    for level in image.data:
        np.testing.assert_allclose(level, maps, rtol=1e-5)
        maps = maps.coarsen(y=2, x=2, boundary="pad").mean()
    assert image.metadata["channel_names"] == [f"component {index}" for index in range(3)]
    for index, (_, top) in enumerate(image.metadata["colormap"]):
        assert (
            bytes(round(255 * fraction) for fraction in top).hex()
            == model.colours[index][1:].lower()
        )
    scale, move = image.metadata["coordinateTransformations"][2]
    assert scale["scale"][-2:] == [2, 2] and move["translation"][-2:] == [10.75, 10.75]
    cube = hsparafac.open_cube("maps.ome.zarr")
    np.testing.assert_allclose(cube.x, model.loadings["pixel"].x)
    assert cube.x.units == "µm"


def test_only_maps_are_written_and_nothing_is_replaced_unasked():
    hsparafac.export(model := model_of(y=5, x=6), "maps.zarr")
    for options, words in (({}, "already exists"), ({"mode": "wavelength"}, "not an image")):
        with pytest.raises(hsparafac.HsparafacError, match=words):
            hsparafac.export(model, "maps.zarr", **options)
    hsparafac.export(model, "maps.zarr", overwrite=True)


def test_maps_go_to_a_url_and_are_replaced_there():
    url = "memory://pyramids/maps.ome.zarr"
    for model in (model_of(y=5, x=6), model_of(y=70, x=9)):
        hsparafac.export(model, url, overwrite=True)
        maps = model.loadings["pixel"].transpose("component", ...)
        np.testing.assert_allclose(hsparafac.open_cube(url), maps, rtol=1e-6)
