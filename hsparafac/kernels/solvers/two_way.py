"""The search for the best two-way model: several starts, then the steered rotation."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..algebra import Factors
from ..algebra.matching import distinct
from ..algebra.products import balance, reconstruct
from ..algebra.robust import noise_scale
from .als import als
from .multi_start import Outcome, Recipe, continued, zero_outcome
from .pmf2 import pmf2
from .problems import Dense, Weighted
from .rotation_penalty import Steered, Steering
from .starts import conform, generator
from .stopping import Fit, Stop

# At rotate=1 the steering lowers each loading by this many of its standard errors.
_STEERING = 0.7
_RACE = Stop(1e-5, 400)


def search_two_way(
    rotate: float, calibrated: bool, problem: Dense | Weighted, recipe: Recipe
) -> Outcome:
    """`rotate` > 0 favours subtractions in the problem's first mode. `calibrated` says that the
    weights are inverse variances, so that the noise level need not be estimated."""
    if problem.total == 0:
        return zero_outcome(recipe, problem.shape, 0.0)
    if recipe.method == "pmf2" and isinstance(problem, Dense):
        problem = Weighted(problem.array, np.ones(problem.shape))
    rng, race = (
        generator(recipe.seed),
        Stop(max(_RACE.tol, recipe.stop.tol), min(_RACE.max_iter, recipe.stop.max_iter)),
    )
    race = recipe.stop if recipe.method == "pmf2" else race  # its stages cannot be resumed
    fits = [
        _solve(problem, _start(problem, recipe, rng), recipe, race, None)
        for _ in range(recipe.starts)
    ]
    losses, solutions = [fit.loss for fit in fits], distinct(fits, problem.total)
    best, reached = solutions[0]
    solutions[0] = _finish(rotate, calibrated, problem, recipe, best), reached
    if rotate:  # solutions that differed only by a rotation end in the same place
        solutions[1:] = [
            pair for pair in solutions[1:] if pair[0].loss > 1.001 * solutions[0][0].loss
        ]
    return Outcome(solutions, losses, {"fit": len(solutions[0][0].history)})


def _finish(
    rotate: float, calibrated: bool, problem: Dense | Weighted, recipe: Recipe, fit: Fit
) -> Fit:
    """Take a solution to convergence, steering its rotation if asked."""
    if not rotate:
        finished = recipe.method == "pmf2"
        return (
            fit
            if finished
            else continued(fit, als(problem, fit.factors, recipe.rules, recipe.stop))
        )
    weights = np.ones(problem.shape) if isinstance(problem, Dense) else problem.base
    columns = weights.mean(axis=0)
    rows = (weights / np.where(columns > 0, columns, 1.0)).mean(axis=1)
    root = np.sqrt(weights)
    noise = noise_scale(
        ((problem.array - reconstruct(fit.factors)) * root)[weights > 0],
        1e2 * np.sqrt(problem.total / weights.size),
    )
    noise = 1.0 if calibrated else noise
    steering = Steering(
        int(rotate < 0), _STEERING * np.sqrt(abs(rotate)) * noise, [np.sqrt(rows), np.sqrt(columns)]
    )
    steered = _solve(problem, fit.factors, recipe, recipe.stop, steering)
    steered.loss = problem.loss(steered.factors)
    return steered


def _solve(
    problem: Dense | Weighted, start: Factors, recipe: Recipe, stop: Stop, steering: Steering | None
) -> Fit:
    if recipe.method == "pmf2":
        assert isinstance(problem, Weighted)
        return pmf2(problem, start, [rule.nonnegative for rule in recipe.rules], stop, steering)
    return als(
        problem if steering is None else Steered(problem, steering), start, recipe.rules, stop
    )


def _start(problem: Dense | Weighted, recipe: Recipe, rng: np.random.Generator) -> Factors:
    """Random loadings in proportion to each level's size, since columns often differ by decades."""
    size = np.abs(problem.array)
    levels = size.mean(axis=1) / (recipe.rank * size.mean()), size.mean(axis=0)
    factors = [
        (level + 1e-6 * level.mean())[:, None] * rng.exponential(size=(len(level), recipe.rank))
        for level in levels
    ]
    return conform(balance(factors), recipe.rules, False)


def improve_two_way(
    rotate: float, calibrated: bool, problem: Dense | Weighted, recipe: Recipe, factors: Factors
) -> Fit:
    """Take a solution to convergence under new weights."""
    fit = als(problem, factors, recipe.rules, Stop(_RACE.tol, 1 if rotate else _RACE.max_iter))
    return _finish(rotate, calibrated, problem, replace(recipe, method="auto"), fit)
