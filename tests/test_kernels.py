import itertools

import numpy as np
import pytest
import scipy.optimize
import tensorly
from hypothesis import given
from hypothesis import strategies as st

from hsparafac.kernels.algebra.products import Contractor
from hsparafac.kernels.blas import (
    add_cross_product,
    mirror_upper,
)
from hsparafac.kernels.constraints import isotonic
from hsparafac.kernels.constraints.nnls import nnls
from hsparafac.kernels.solvers.accelerate import flatten, unflatten
from hsparafac.kernels.solvers.barrier import Penalty
from hsparafac.kernels.solvers.dgn import Linearisation
from hsparafac.kernels.solvers.normal_equations import NormalEquations

from .helpers import outer

seeds = st.integers(0, 10**6)
shapes = st.lists(st.integers(1, 5), min_size=3, max_size=5)


def problem(shape, rank, seed):
    rng = np.random.default_rng(seed)
    return rng.standard_normal(shape), [rng.standard_normal((n, rank)) for n in shape], rng


def jacobian(factors):
    """By central differences, which are exact for a multilinear model."""
    point = flatten(factors)
    steps = np.eye(len(point))
    return np.array(
        [
            (outer(unflatten(point + s, factors)) - outer(unflatten(point - s, factors))).ravel()
            / 2
            for s in steps
        ]
    ).T


@given(shapes, st.integers(1, 4), seeds)
def test_contraction_matches_tensorly(shape, rank, seed):
    array, factors, _ = problem(shape, rank, seed)
    contract = Contractor(array)
    for mode in range(len(shape)):
        expected = tensorly.tenalg.unfolding_dot_khatri_rao(array, (None, factors), mode)
        np.testing.assert_allclose(contract(factors, mode), expected, atol=1e-10)


@given(st.integers(1, 9), st.sampled_from([1, 30, 200, 3000]), st.booleans(), st.booleans(), seeds)
def test_nnls_matches_scipy(rank, count, shared, warm, seed):
    rng = np.random.default_rng(seed)
    designs = rng.random((1 if shared else count, 12, rank)) * 10.0 ** rng.integers(-3, 3, rank)
    targets = rng.standard_normal((count, 12)) + 0.5
    grams, rhs = designs.mT @ designs, (targets[:, None] @ designs)[:, 0]
    found = nnls(
        grams[0] if shared else grams, rhs, rng.standard_normal(rhs.shape) if warm else None
    )
    for row in rng.integers(count, size=20):
        expected = scipy.optimize.nnls(designs[0 if shared else row], targets[row])[0]
        np.testing.assert_allclose(found[row], expected, rtol=1e-6, atol=1e-9)


@given(st.integers(1, 8), seeds)
def test_shapes_are_the_closest_of_their_kind(length, seed):
    rng = np.random.default_rng(seed)
    target, weights = rng.standard_normal(length) + 0.5, rng.uniform(0.1, 5, length)

    def closest(intervals):
        """Such vectors are the non-negative sums of nested intervals."""
        design = np.array(
            [(np.arange(length) >= a) & (np.arange(length) <= b) for a, b in intervals]
        ).T
        return (
            scipy.optimize.nnls(design * np.sqrt(weights)[:, None], target * np.sqrt(weights))[1]
            ** 2
        )

    falling = closest([(0, end) for end in range(length)])
    peaked = min(
        closest(list(itertools.product(range(p + 1), range(p, length)))) for p in range(length)
    )
    for project, expected in ((isotonic.decreasing, falling), (isotonic.unimodal, peaked)):
        assert weights @ (project(target, weights) - target) ** 2 == pytest.approx(
            expected, abs=1e-9
        )


@given(st.lists(st.integers(2, 4), min_size=3, max_size=4), st.integers(1, 3), seeds)
def test_dgn_step_solves_the_explicit_normal_equations(shape, rank, seed):
    array, factors, _ = problem(shape, rank, seed)
    contract, matrix = Contractor(array), jacobian(factors)
    point = Linearisation(
        [f[:, None] for f in factors], [contract(factors, m)[:, None] for m in range(len(shape))]
    )
    descent = matrix.T @ (array - outer(factors)).ravel()
    np.testing.assert_allclose(flatten(point.descent), descent, atol=1e-8)
    expected = np.linalg.solve(matrix.T @ matrix + 0.3 * np.eye(len(descent)), descent)
    np.testing.assert_allclose(flatten(point.step(np.array([0.3]))), expected, atol=1e-7)


@given(st.lists(st.integers(1, 4), min_size=2, max_size=4), st.integers(1, 3), seeds)
def test_weighted_equations_match_the_explicit_jacobian(shape, rank, seed):
    _, factors, rng = problem(shape, rank, seed)
    weights, matrix = rng.random(shape) * (rng.random(shape) > 0.2), jacobian(factors)
    addition, sides = ([rng.random(f.shape) + 0.1 for f in factors] for _ in range(2))
    full = matrix.T @ (weights.reshape(-1, 1) * matrix) + np.diag(flatten(addition))
    equations = NormalEquations(weights, factors)
    equations.factorise(addition)
    np.testing.assert_allclose(
        flatten(equations.solve(sides)), np.linalg.solve(full, flatten(sides)), atol=1e-8
    )
    np.testing.assert_allclose(
        flatten(equations.inverse_diagonal()), np.diag(np.linalg.inv(full)), atol=1e-8
    )


def test_penalty_gradient_matches_finite_differences_and_rescaling_lowers_it():
    rng = np.random.default_rng(0)
    factors = [rng.random((n, 2)) + 0.1 for n in (5, 3, 4)]
    penalty = Penalty([0.3, 0.0, 0.3], [rng.random((n, 1)) for n in (5, 3, 4)])
    numeric = scipy.optimize.approx_fprime(
        flatten(factors), lambda p: penalty.value(unflatten(p, factors))
    )
    slopes = [
        penalty.quadratic(factors, mode, 0 * factor)[1] for mode, factor in enumerate(factors)
    ]
    np.testing.assert_allclose(-2 * flatten(slopes), numeric, atol=1e-5)
    best = penalty.rescale(factors)
    np.testing.assert_allclose(outer(best), outer(factors))
    for scale in (0.99, 1.01):
        assert penalty.value([best[0] * scale, best[1] / scale, best[2]]) > penalty.value(best)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_blas_helpers_match_numpy(dtype):
    rng = np.random.default_rng(0)
    values = rng.random((700, 3, 600)).astype(dtype)
    for rows in (values[:, 1], values[:, 0, ::-1], values[:1, 2], np.asfortranarray(values[:, 0])):
        total = np.triu(np.ones((600, 600), dtype))
        add_cross_product(total, rows)
        np.testing.assert_allclose(mirror_upper(total), 1 + rows.T @ rows, rtol=1e-4)
