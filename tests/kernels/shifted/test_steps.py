import itertools

import numpy as np
import pytest
import scipy.optimize
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st

from hsparafac.kernels.constraints.per_mode import Rule
from hsparafac.kernels.shifted.profile_update import level_sums, update
from hsparafac.kernels.shifted.shift_search import Tables

from ...helpers import moved


@given(st.integers(0, 10**6), st.booleans())
def test_the_tables_find_what_a_regression_for_every_combination_finds(seed, nonnegative):
    rng = np.random.default_rng(seed)
    profiles, spectra = rng.random((14, 2)), rng.standard_normal((3, 10)) + 0.3
    tables = Tables(
        profiles, np.repeat(spectra[:, None], 2, axis=1), np.ones((2, 2)), Rule(nonnegative), 0.0
    )
    levels = tables.at(np.zeros((3, 2)))
    tables.search(levels, "exhaustive")
    for spectrum, explained in zip(spectra, levels.explained, strict=True):
        designs = [
            np.column_stack([moved(p, s, 2) for p, s in zip(profiles.T, pair, strict=True)])
            for pair in itertools.product(range(-2, 3), repeat=2)
        ]
        best = min(
            2
            * scipy.optimize.lsq_linear(
                d, spectrum, (0 if nonnegative else -np.inf, np.inf), method="bvls"
            ).cost
            for d in designs
        )
        assert spectrum @ spectrum - explained == pytest.approx(best)


@given(st.integers(0, 10**6), st.booleans())
def test_the_profile_step_is_true_least_squares(seed, nonnegative):
    rng = np.random.default_rng(seed)
    shifts, weights = rng.uniform(-2, 2, (25, 2)), rng.random((25, 2))
    spectra = rng.standard_normal((25, 8)) + 1
    design = np.array(
        [
            [w[r] * moved(unit, s[r], 2) for unit in np.eye(12) for r in range(2)]
            for s, w in zip(shifts, weights, strict=True)
        ]
    )
    design = design.transpose(0, 2, 1).reshape(200, 24)
    best = (
        2
        * scipy.optimize.lsq_linear(
            design, spectra.ravel(), (0 if nonnegative else -np.inf, np.inf), method="bvls"
        ).cost
    )
    sums = level_sums(weights, shifts, spectra, 2)
    (profiles,), explained = update([np.ones((12, 2))], sums, [Rule(nonnegative)], 0.0)
    assert ((design @ profiles.ravel() - spectra.ravel()) ** 2).sum() == pytest.approx(
        best, rel=1e-5
    )
    assert (spectra**2).sum() - explained == pytest.approx(best, rel=1e-5)
