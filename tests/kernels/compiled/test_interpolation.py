"""Linear interpolation, in every form of the loops, against scipy."""

import numpy as np
import pytest
from scipy import ndimage

from hsparafac.kernels.compiled.interpolation import interpolate


@pytest.mark.parametrize("dtype", [np.uint16, np.float32, np.int16])
@pytest.mark.parametrize(
    "fractions", [{0: 0.3}, {2: 0.9}, {0: 0.25, 1: 0.6}, {1: 0.1, 2: 0.5}, {0: 0.2, 1: 0.4, 2: 0.7}]
)
@pytest.mark.parametrize("stride", [1, 2])
def test_it_is_scipys_shift(stride, fractions, dtype, form):
    values = np.random.default_rng(0).integers(0, 30000, (6, 9, 74)).astype(dtype)[..., ::stride]
    kept = tuple(slice(-1 if axis in fractions else None) for axis in range(3))
    shift = [-fractions.get(axis, 0) for axis in range(3)]
    expected = ndimage.shift(values.astype(float), shift, order=1)[kept]
    out = np.empty(expected.shape, np.float32)
    interpolate(values, fractions, out)
    np.testing.assert_allclose(out, expected, atol=0.01)
