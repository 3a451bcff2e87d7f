import numpy as np
import pytest

from hsparafac.kernels.blas import add_cross_product, mirror_upper


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_blas_helpers_match_numpy(dtype):
    rng = np.random.default_rng(0)
    values = rng.random((700, 3, 600)).astype(dtype)
    for rows in (values[:, 1], values[:, 0, ::-1], values[:1, 2], np.asfortranarray(values[:, 0])):
        total = np.triu(np.ones((600, 600), dtype))
        add_cross_product(total, rows)
        np.testing.assert_allclose(mirror_upper(total), 1 + rows.T @ rows, rtol=1e-4)
