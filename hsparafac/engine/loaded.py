"""The fit of rows that one task holds in memory: a small cube, or a sample of a large one."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import reduce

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
from ..kernels.detector.noise import Noise
from ..kernels.solvers.als import als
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
    values, summary = loaded.values, loaded.summary
    scales = summary.scales and [loaded.scale, *summary.scales]
    recipe = (recipe if loaded.whole else recipe.at_rows(loaded.rows)).scaled(scales)
    with single_thread() if values.size < _THREADED else nullcontext():
        outcome, weights, noise = noise.search(values, loaded.weights, recipe, noise)
        measures, total, weights = noise.assess(values, weights, outcome.best.factors)
        outcome.best.loss = outcome.best.history[-1] = measures.loss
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
    quick = replace(recipe, starts=min(recipe.starts, 3), stop=stop)
    return fit_pilot(replace(quick, method="auto", direct=False), noise, loaded)


def filled(loaded: Loaded, factors: Factors | None) -> Array:
    """The rows with a model in their gaps, given the factors of the other modes."""
    if loaded.weights is None or factors is None:
        return loaded.values
    model = [np.zeros((len(loaded.values), factors[0].shape[1])), *factors]
    model[0] = FREE.solve(*Weighted(loaded.values, loaded.weights).normal(model, 0), model[0], 1e-4)
    return np.where(loaded.weights > 0, loaded.values, reconstruct(model))


def choose_filling(most: int, loaded: Loaded) -> Pilot:
    """A PARAFAC model to fill missing values, of the rank that best predicts held-out ones."""
    if loaded.weights is None and not loaded.summary.counts.gaps:
        return Pilot(loaded.summary, None)
    values = loaded.values
    weights = np.ones(values.shape) if loaded.weights is None else loaded.weights
    held = (generator(0, 2).random(values.shape) < 0.1) & (weights > 0)
    problem, rules = Weighted(values, weights * ~held), [FREE] * values.ndim
    best: tuple[float, Factors] = (np.inf, [])
    with single_thread():
        for rank in range(1, most + 1):
            recipe = Recipe(rank=rank, rules=rules, stop=Stop(1e-5, 100), starts=2)
            recipe = replace(recipe, core=[max(2 * rank, 8)] * values.ndim)
            factors = recipe.solve(problem).best.factors
            error = float(((values - reconstruct(factors))[held] ** 2).sum())
            if error < 0.99 * best[0] or rank == 1:
                best = error, factors
            if rank >= best[1][0].shape[1] + 2 or error <= 1e-12 * problem.total:
                break
        factors = als(Weighted(values, weights), best[1], rules, Stop(1e-7, 200)).factors
    return Pilot(loaded.summary, zero_levels(factors, _empty_levels(loaded))[1:])
