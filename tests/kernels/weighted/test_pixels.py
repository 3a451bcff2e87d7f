import numpy as np
import pytest
from scipy import optimize, stats

from hsparafac.kernels.compiled import library
from hsparafac.kernels.weighted.loss import Loss
from hsparafac.kernels.weighted.pixels import PixelData, PixelSolver

CEILING = 30.0


def camera_pixels(seed, width, rank, dtype, damaged=True):
    """With gaps, spikes and values that are clipped."""
    rng = np.random.default_rng(seed)
    profiles = rng.random((width, rank)) ** 3
    loadings = rng.exponential(40 / rank, (21, rank)) * (rng.random((21, rank)) < 0.7)
    values = 2 * rng.poisson(loadings @ profiles.T / 2) + rng.normal(0, 1.5, (21, width))
    if not damaged:
        return profiles, PixelData(values.astype(dtype))
    weights = 1.0 * (rng.random(values.shape) > 0.1)
    clipped = np.flatnonzero((values >= CEILING) & (weights > 0))
    weights.flat[clipped], weights[3] = 0, 0
    clipped = clipped[clipped // width != 3]
    values[rng.random(values.shape) < 0.02] += 300
    bounds = np.full(len(clipped), CEILING)
    return profiles, PixelData(
        (values * weights).astype(dtype), weights.astype(dtype), clipped, bounds
    )


def solved(loss, profiles, pixels, **options):
    typical = pixels.values.mean(axis=0, dtype=float)
    solver = PixelSolver(loss, profiles, pixels.values.dtype, typical=typical, **options)
    fit = solver.fit(pixels, sums := solver.new_sums(), steps=200)
    return fit, solver.column_sums([sums])


@pytest.mark.parametrize("form", list(library.usable_libraries()))
@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize(
    ("width", "rank"), [(5, 1), (28, 3), (64, 4), (603, 5), (1100, 7), (128, 9), (90, 13)]
)
@pytest.mark.parametrize(("damaged", "cutoff"), [(False, None), (True, None), (True, 4.0)])
def test_the_compiled_form_equals_numpy(form, dtype, width, rank, damaged, cutoff, monkeypatch):
    profiles, pixels = camera_pixels(width, width, rank, dtype, damaged)
    loss = Loss(2.0, 2.25, cutoff)
    options = {"tolerance": 1e-9, "nonnegative": rank != 4, "exact_deviance": rank != 3}
    results = []
    for chosen in (library.usable_libraries()[form], None):
        monkeypatch.setattr(library, "library", lambda bound=chosen: bound)
        fit, sums = solved(loss, profiles, pixels, **options)
        results.append([*fit, *sums])
    for compiled, plain in zip(*results, strict=True):
        np.testing.assert_allclose(compiled, plain, atol=2e-3 * np.abs(plain).max() + 1e-9)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_pixel_does_not_depend_on_those_solved_beside_it(dtype, form):
    rng = np.random.default_rng(0)
    profiles = rng.random((30, 5)) ** 4
    values = rng.poisson(30 * rng.standard_normal((300, 5)).clip(0) @ profiles.T).astype(dtype)
    weights, order = rng.random(values.shape) > 0.1, rng.permutation(300)[:141]
    solver = PixelSolver(
        Loss(1, 0.02), profiles, values.dtype, typical=values.mean(axis=0), relative_tolerance=0.03
    )
    whole = solver.fit(PixelData(values * weights, weights), solver.new_sums())
    part = solver.fit(PixelData((values * weights)[order], weights[order]), solver.new_sums())
    np.testing.assert_allclose(part.loadings, whole.loadings[order], atol=1e-9)


def test_the_deviance_is_poissons_or_least_squares():
    counts, means = np.arange(12.0), np.linspace(0.2, 11.01, 12)
    expected = 2 * (stats.poisson.logpmf(counts, counts) - stats.poisson.logpmf(counts, means))
    np.testing.assert_allclose(Loss(1, 1e-12).deviance(counts, means), expected, atol=1e-9)
    np.testing.assert_allclose(
        Loss(0, 4).deviance(counts, means - 3), (counts - means + 3) ** 2 / 4
    )


@pytest.mark.parametrize("seed", range(4))
def test_a_pixel_is_at_the_minimum_of_its_loss(seed):
    profiles, pixels = camera_pixels(seed, 40, 3, "f8")
    fit, _ = solved(loss := Loss(2.0, 2.25, 4.0), profiles, pixels, tolerance=1e-10)
    assert len(pixels.clipped) and fit.outliers.any() and not fit.loadings[3].any()

    def total(loadings, pixel):
        model = profiles @ loadings
        residuals = loss.residuals(pixel.values[0], pixel.weights[0], model, 0)
        return (
            residuals.deviances.sum() + loss.censored(pixel.bounds, model[pixel.clipped])[0].sum()
        )

    for index in (0, 5, 11):
        pixel = pixels.take(slice(index, index + 1))
        best = optimize.minimize(total, fit.loadings[index] + 0.3, (pixel,), bounds=[(0, None)] * 3)
        assert fit.deviances[index] == pytest.approx(total(fit.loadings[index], pixel))
        assert fit.deviances[index] <= best.fun + 1e-4


def test_clipped_values_as_bounds_remove_the_bias_of_leaving_them_out():
    values = np.random.default_rng(0).normal(CEILING - 2, 4, (400, 50))
    is_clipped = values >= CEILING
    gaps = PixelData(values * ~is_clipped, 1.0 * ~is_clipped)
    bounds = gaps._replace(
        clipped=np.flatnonzero(is_clipped), bounds=np.full(is_clipped.sum(), CEILING)
    )
    means = [
        solved(Loss(0, 16), np.ones((50, 1)), marks, tolerance=1e-6)[0].loadings.mean()
        for marks in (gaps, bounds)
    ]
    assert means[0] < CEILING - 3.5 and means[1] == pytest.approx(CEILING - 2, abs=0.1)


@pytest.mark.parametrize("width", [5, 64, 1100])
def test_a_mask_gives_what_weights_of_zero_and_one_give(width):
    profiles, pixels = camera_pixels(width, width, 6, "f4")
    masked = pixels._replace(weights=pixels.weights > 0)
    (fit, sums), (other_fit, other_sums) = (
        solved(Loss(2.0, 2.25, 4.0), profiles, given) for given in (pixels, masked)
    )
    for first, second in zip([*fit, *sums], [*other_fit, *other_sums], strict=True):
        np.testing.assert_allclose(first, second, rtol=1e-6)


def test_a_fit_leaves_the_threads_arithmetic_as_it_was():
    solved(Loss(2.0, 2.25), *camera_pixels(0, 40, 3, "f4"))
    assert np.float32(1e-30) * np.float32(1e-10) > 0  # a subnormal number
