import numpy as np
import tensorly
import xarray as xr

import hsparafac

from .helpers import HOSTILE, outer, tags


def test_summaries_escape_labels(hostile):
    model, cube = hostile
    for result in (model, hsparafac.compress(cube, 3), hsparafac.rank_scan(cube, 2)):
        found = {tag for tag, _ in tags(result._repr_html_())}
        assert "table" in found and "script" not in found
    assert "&lt;script&gt;" in model._repr_html_()


def test_odd_labels_survive_saving(hostile, tmp_path):
    hostile[0].save(tmp_path / "m.zarr")
    xr.testing.assert_equal(
        hsparafac.load(tmp_path / "m.zarr").loadings[HOSTILE], hostile[0].loadings[HOSTILE]
    )


def test_to_and_from_tensorly(model, cube):
    tensor = tensorly.cp_normalize(model.to_tensorly())
    np.testing.assert_allclose(tensorly.cp_to_tensor(tensor), outer(model.factors))
    xr.testing.assert_allclose(
        hsparafac.Model.from_tensorly(tensor, like=cube).loadings["pixel"], model.loadings["pixel"]
    )
