import numpy as np
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

from hsparafac.kernels.algebra.products import Contractor
from hsparafac.kernels.solvers.accelerate import flatten, unflatten
from hsparafac.kernels.solvers.barrier import Penalty
from hsparafac.kernels.solvers.dgn import Linearisation
from hsparafac.kernels.solvers.normal_equations import NormalEquations

from ...helpers import outer

seeds = st.integers(0, 10**6)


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
