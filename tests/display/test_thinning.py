"""What is drawn of arrays that pass the budget."""

import numpy as np
import pytest
import xarray as xr

from hsparafac.display import thinning


@pytest.fixture(autouse=True)
def few_points(monkeypatch):
    monkeypatch.setattr(thinning, "_max_points", lambda: 200)


def noise(**sizes):
    values = np.random.default_rng(0).standard_normal([*sizes.values()])
    return xr.DataArray(np.where(values > 2, np.nan, values), dims=list(sizes))


@pytest.mark.parametrize(
    "sizes", [{"y": 41, "x": 37}, {"x": 500, "z": 1, "y": 2}, {"sample": 1001}]
)
@pytest.mark.parametrize("chunks", [None, 7])
def test_images_and_curves_are_averaged_in_blocks(sizes, chunks):
    array = noise(**sizes, component=3)
    binned_array = thinning.binned(array.chunk(chunks) if chunks else array)
    steps = {dim: int(binned_array[dim][1]) for dim in sizes if sizes[dim] > 1}
    assert 100 < binned_array.size / 3 < 250
    np.testing.assert_allclose(binned_array, array.coarsen(steps, boundary="pad").mean())


def test_a_volume_gives_its_maxima():
    array = noise(y=20, x=30, z=5)
    plane = thinning.as_plane(thinning.binned(array.chunk(4)))
    steps = {dim: int(plane[dim][1]) for dim in plane.dims}
    np.testing.assert_array_equal(plane, array.max("z").coarsen(steps, boundary="pad").max())


def test_the_worst_suspects_are_among_the_levels_drawn():
    residual = abs(noise(y=100, x=50)).fillna(0)
    influence = xr.Dataset({"leverage": -residual, "residual": residual, "suspect": residual > 1})
    positions, _, drawn, _ = thinning.drawable_levels(influence.chunk(y=60))
    np.testing.assert_array_equal(drawn, residual.values.ravel()[positions])
    assert 150 < len(positions) < 300
    assert set(np.argsort(residual.values.ravel())[-12:]) <= set(positions)
