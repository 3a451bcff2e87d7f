import numpy as np
import pytest
from scipy.special import kl_div

from hsparafac.kernels.detector.counting import PoissonNoise
from hsparafac.kernels.poisson.events import SparseCounts
from hsparafac.streaming.passes import likelihood
from hsparafac.streaming.passes.residual_sums import RowModel


@pytest.mark.parametrize("brightness", [0.03, 3.0])
def test_the_deviances_of_sparse_and_dense_counts_are_the_formulas(brightness, monkeypatch):
    monkeypatch.setattr(likelihood, "_BATCH_VALUES", 50)
    rng = np.random.default_rng(0)
    loadings, profiles = brightness * (0.2 + rng.random((60, 2))), 0.2 + rng.random((40, 2))
    counts = rng.poisson(mean := loadings @ profiles.T).astype(float)
    counts[rng.random(counts.shape) < 0.03], counts[[0, 31]] = np.nan, 0
    events = SparseCounts.of(np.arange(60), counts)
    sums, rows = likelihood.DeviancePass(profiles, PoissonNoise())([events], RowModel(loadings))
    expected = 2 * kl_div(counts, mean)
    np.testing.assert_allclose(sums.squares, np.nansum(expected, axis=0), 1e-3)
    np.testing.assert_allclose(rows.squares, np.nansum(expected, axis=1), 1e-3)
    np.testing.assert_array_equal(sums.observed, np.isfinite(counts).sum(axis=0))
    np.testing.assert_array_equal(rows.observed, np.isfinite(counts).sum(axis=1))
