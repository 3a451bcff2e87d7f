"""The fit of rows that one task holds in memory: a small cube, or a sample of a large one."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from ..kernels.algebra import Array, Factors
from ..kernels.algebra.products import (
    count_parameters,
    reconstruct,
    unfold,
    unscale_levels,
    zero_levels,
)
from ..kernels.blas import single_thread
from ..kernels.constraints.per_mode import FREE
from ..kernels.constraints.scale_sign_order import standardise
from ..kernels.detector.noise import Noise, Settled
from ..kernels.solvers.als import als
from ..kernels.solvers.ladder import next_rung
from ..kernels.solvers.multi_start import Recipe
from ..kernels.solvers.normal_equations import standard_errors
from ..kernels.solvers.problems import Weighted
from ..kernels.solvers.starts import generator
from ..kernels.solvers.stopping import Stop
from ..streaming.passes.survey import Loaded
from ..streaming.tally import Summary
from .job import Seen, Solution

# Below this many values BLAS threads cost more than they gain.
_THREADED = 2**21
# A filling's weight on its gaps, and how many times the observed mean square it may have there.
_PULL, _RUNAWAY = 1e-4, 10.0
# For a filling: if it may be the start of sweeps over the cube, and if a larger sample comes first.
FINE, ROUGH = Stop(1e-6, 300), Stop(1e-4, 100)


@dataclass(frozen=True, eq=False)
class Pilot:
    """What a sample tells. `factors` are all modes' but the rows'; `scale` is the noise's."""

    summary: Summary
    factors: Factors | None
    scale: float | None = None
    start_losses: Sequence[float] = ()
    starts_agreeing: int = 1
    rows: Sequence[int] = ()


def fit_loaded(recipe: Recipe, noise: Noise, carrier: int | None, loaded: Loaded) -> Solution:
    """Fit to convergence. With `carrier`, the mode that holds the size, add standard errors."""
    with threads_for(loaded):
        settled = noise.search(loaded.values, loaded.weights, recipe_for(recipe, loaded), noise)
        return solution_of(settled, loaded, carrier)


def threads_for(loaded: Loaded) -> AbstractContextManager[Any]:
    return single_thread() if loaded.values.size < _THREADED else nullcontext()


def recipe_for(recipe: Recipe, loaded: Loaded) -> Recipe:
    """The recipe for these rows, in their scaled units."""
    scales = loaded.summary.scales and [loaded.scale, *loaded.summary.scales]
    return (recipe if loaded.whole else recipe.at_rows(loaded.rows)).scaled(scales)


def solution_of(settled: Settled, loaded: Loaded, carrier: int | None = None) -> Solution:
    (outcome, weights, noise), summary = settled, loaded.summary
    measures, total, weights = noise.assess(loaded.values, weights, outcome.best.factors)
    outcome.best.loss = outcome.best.history[-1] = measures.loss
    scales = summary.scales and [loaded.scale, *summary.scales]
    seen = Seen(summary, total, scales, _empty_levels(loaded))
    solution = Solution(outcome, seen, measures.q, noise.stats(measures))
    if carrier is not None and total > 0:
        solution.errors = _errors(solution, weights, carrier, noise.absolute)
    return solution


def _empty_levels(loaded: Loaded) -> list[Array]:
    shape = loaded.values.shape
    if loaded.weights is None:
        return [np.zeros(length, bool) for length in shape]
    return [~unfold(loaded.weights > 0, mode).max(axis=1) for mode in range(len(shape))]


def _errors(solution: Solution, weights: Array | None, carrier: int, absolute: bool) -> Factors:
    """They depend on how loadings are normalised, so they are taken as users will see those."""
    seen, free = solution.seen, [FREE] * len(solution.seen.empty)
    factors, order = standardise(unscale_levels(solution.factors, seen.scales), free, carrier)
    weights = np.ones([len(factor) for factor in factors]) if weights is None else weights
    if seen.scales is not None:
        weights = weights * reduce(np.multiply.outer, seen.scales) ** 2
    freedom = max(seen.summary.observed - count_parameters(factors), 1)
    noise = 1.0 if absolute else np.sqrt(solution.outcome.best.loss / freedom)
    try:
        errors = standard_errors(weights, factors, carrier)
    except np.linalg.LinAlgError:  # some combination of loadings is not determined at all
        return [np.full(factor.shape, np.inf) for factor in factors]
    return [noise * error[:, np.argsort(order)] for error in errors]


def fit_pilot(recipe: Recipe, noise: Noise, loaded: Loaded) -> Pilot:
    """A quick fit of a sample."""
    found = fit_loaded(replace(recipe, stop=recipe.stop.loosened(1e-6)), noise, None, loaded)
    scale, outcome = found.stats.get("scale"), found.outcome
    starts = outcome.start_losses, outcome.agreeing
    return Pilot(loaded.summary, found.factors[1:], scale, *starts, loaded.rows.tolist())


def fit_filling(recipe: Recipe, noise: Noise, stop: Stop, loaded: Loaded) -> Pilot:
    """The recipe's model of a sample, roughly: it fills the gaps, and is a start for sweeps."""
    if loaded.weights is not None:
        recipe.solver.check_weights("missing values", True)
    quick = replace(recipe, starts=min(recipe.starts, 3), stop=stop, persistent=False)
    return fit_pilot(replace(quick, method="auto", direct=False), noise, loaded)


def filled(loaded: Loaded, factors: Factors | None) -> Array:
    """The rows with a model in their gaps, given the factors of the other modes."""
    if loaded.weights is None or factors is None:
        return loaded.values
    model = [np.zeros((len(loaded.values), factors[0].shape[1])), *factors]
    model[0] = FREE.solve(*Weighted(loaded.values, loaded.weights).normal(model, 0), model[0], 1e-4)
    return np.where(loaded.weights > 0, loaded.values, reconstruct(model))


def choose_filling(most: int, loaded: Loaded) -> Pilot:
    """A PARAFAC model to fill missing values, of the rank that best predicts held-out ones.

    Those cannot tell what a model does far inside a gap. So there each is drawn a little towards
    the one before it, and one that still runs away is passed over.
    """
    if loaded.weights is None and not loaded.summary.counts.gaps:
        return Pilot(loaded.summary, None)
    values, rules = loaded.values, [FREE] * loaded.values.ndim
    seen = np.ones(values.shape, bool) if loaded.weights is None else loaded.weights > 0
    held = (generator(0, 2).random(values.shape) < 0.1) & seen
    weights, room = np.where(seen & ~held, 1.0, _PULL), _RUNAWAY * np.square(values[seen]).mean()
    best, last, errors, filling = list[Array](), None, np.square(values[held]), 0 * values
    with single_thread():
        for rank in range(1, most + 1):
            problem = Weighted(np.where(weights == 1, values, filling), weights)
            recipe = Recipe(rank=rank, rules=rules, stop=Stop(1e-5, 60), starts=2)
            fitted = reconstruct(last := next_rung(problem, recipe, last).best.factors)
            gains = errors - np.square((values - fitted)[held])
            size = np.square(fitted[~seen]).mean() if not seen.all() else 0.0
            room = max(room, _RUNAWAY * size * (rank == 1))
            if rank == 1 or (gains.sum() > 2 * np.linalg.norm(gains) and size <= room):
                best, errors, filling = last, errors - gains, fitted
            if rank >= best[0].shape[1] + 2 or errors.sum() <= 1e-12 * problem.total:
                break
        for _ in range(2):
            problem = Weighted(np.where(seen, values, filling), np.where(seen, 1.0, _PULL))
            filling = reconstruct(best := als(problem, best, rules, Stop(1e-7, 100)).factors)
    return Pilot(loaded.summary, zero_levels(best, _empty_levels(loaded))[1:])
