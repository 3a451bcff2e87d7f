import numpy as np
import tensorly
from hypothesis import given
from hypothesis import strategies as st

from hsparafac.kernels.algebra.products import Contractor

seeds = st.integers(0, 10**6)


shapes = st.lists(st.integers(1, 5), min_size=3, max_size=5)


@given(shapes, st.integers(1, 4), seeds)
def test_contraction_matches_tensorly(shape, rank, seed):
    rng = np.random.default_rng(seed)
    array, factors = rng.standard_normal(shape), [rng.standard_normal((n, rank)) for n in shape]
    contract = Contractor(array)
    for mode in range(len(shape)):
        expected = tensorly.tenalg.unfolding_dot_khatri_rao(array, (None, factors), mode)
        np.testing.assert_allclose(contract(factors, mode), expected, atol=1e-10)
