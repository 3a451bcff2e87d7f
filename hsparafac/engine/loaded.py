"""The fit of rows that one task holds in memory: a small cube, or a sample of a large one."""

from __future__ import annotations

from contextlib import nullcontext
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from ..kernels.algebra import Array, Factors
from ..kernels.algebra.products import reconstruct, unfold
from ..kernels.algebra.robust import huber
from ..kernels.blas import single_thread
from ..kernels.constraints.per_mode import FREE
from ..kernels.constraints.scale_sign_order import standardise
from ..kernels.detector.noise import Weighting, fit_weighted
from ..kernels.solvers.als import als
from ..kernels.solvers.multi_start import Recipe
from ..kernels.solvers.normal_equations import standard_errors
from ..kernels.solvers.problems import Dense, Weighted
from ..kernels.solvers.starts import generator
from ..kernels.solvers.stopping import Stop
from ..labels.options import for_engine
from ..labels.results import Solved, unscaled
from ..streaming.layout import Layout
from ..streaming.passes.survey import Loaded

# Below this many values BLAS threads cost more than they gain.
_THREADED = 2**21


def fit_loaded(
    recipe: Recipe,
    layout: Layout,
    weighting: Weighting,
    carrier: int | None,
    loaded: Loaded,
) -> Solved:
    """Fit to convergence. With `carrier`, the mode that holds the size, add standard errors."""
    small = loaded.summary["scales"]
    scales = None if small is None else [loaded.scale, *small]
    recipe = for_engine(recipe, layout, scales, loaded.rows)

    with single_thread() if loaded.values.size < _THREADED else nullcontext():
        outcome, weights, weighting = fit_weighted(
            loaded.values,
            loaded.weights,
            weighting,
            recipe.solve,
            recipe.improve,
        )
        best, stats = outcome.best, dict[str, Any]()
        if weights is None and weighting.cutoff is None:
            plain: Dense | Weighted = Dense(loaded.values)
        else:
            plain = Weighted(
                loaded.values, np.ones(loaded.values.shape) if weights is None else weights
            )
        q = best.loss = plain.loss(best.factors)
        if isinstance(plain, Weighted) and weighting.cutoff is not None:
            distance = np.abs(plain.residuals(best.factors)) * np.sqrt(plain.base)
            best.loss, factor = huber(distance, weighting.cutoff)
            weights = plain.base * factor
            stats = {
                "q_robust": best.loss,
                "outliers": int((factor < 1).sum()),
                "scale": weighting.scale,
            }
        best.history[-1] = best.loss
        empty = _empty_levels(loaded)
        solved = Solved(outcome, plain.total, q, scales, empty, loaded.summary, stats)
        if carrier is not None and plain.total > 0:
            solved.errors = _errors(solved, weights, carrier, known=weighting.scale == 1.0)
    return solved


def _empty_levels(loaded: Loaded) -> list[Array]:
    shape = loaded.values.shape
    if loaded.weights is None:
        return [np.zeros(length, bool) for length in shape]
    return [~unfold(loaded.weights > 0, mode).max(axis=1) for mode in range(len(shape))]


def _errors(solved: Solved, weights: Array | None, carrier: int, known: bool) -> Factors:
    """Standard errors in the data's units. Unless `known`, the noise is estimated."""
    best = solved.outcome.best
    factors = unscaled(best.factors, solved.scales)
    factors = [
        np.where(mask[:, None], 0.0, f) for f, mask in zip(factors, solved.empty, strict=True)
    ]
    factors, order = standardise(factors, [FREE] * len(factors), carrier)
    weights = np.ones([len(factor) for factor in factors]) if weights is None else weights
    if solved.scales is not None:
        weights = weights * reduce(np.multiply.outer, solved.scales) ** 2
    parameters = sum(factor.size for factor in factors) - (len(factors) - 1) * len(order)
    noise = 1.0 if known else np.sqrt(best.loss / max(solved.summary["observed"] - parameters, 1))
    try:
        errors = standard_errors(weights, factors, carrier)
    except np.linalg.LinAlgError:  # some combination of loadings is not determined at all
        return [np.full(factor.shape, np.inf) for factor in factors]
    return [noise * error[:, np.argsort(order)] for error in errors]


def pilot(recipe: Recipe, layout: Layout, weighting: Weighting, loaded: Loaded) -> dict[str, Any]:
    """A quick fit of a sample: a start for sweeps, a filling for gaps, and the noise scale."""
    quick = replace(recipe, stop=recipe.stop.loosened(1e-6))
    solved = fit_loaded(quick, layout, weighting, None, loaded)
    return {
        **loaded.summary,
        "factors": observed_factors(solved.outcome.best.factors, solved.empty)[1:],
        "scale": solved.stats.get("scale"),
        "start_losses": solved.outcome.start_losses,
        "starts_agreeing": solved.outcome.solutions[0][1],
    }


def observed_factors(factors: Factors, empty: list[Array]) -> Factors:
    """Zero in place of the loadings that no data determine."""
    return [
        np.where(mask[:, None], 0.0, factor) for factor, mask in zip(factors, empty, strict=True)
    ]


def choose_filling(most: int, loaded: Loaded) -> dict[str, Any]:
    """A PARAFAC model to fill missing values, of the rank that best predicts held-out ones."""
    if loaded.weights is None and not any(
        loaded.summary["counts"][k] for k in ("missing", "saturated", "spikes")
    ):
        return {**loaded.summary, "factors": None}
    values = loaded.values
    weights = np.ones(values.shape) if loaded.weights is None else loaded.weights
    held = (generator(0, 2).random(values.shape) < 0.1) & (weights > 0)
    problem, rules = Weighted(values, weights * ~held), [FREE] * values.ndim
    best: tuple[float, Factors] = (np.inf, [])
    with single_thread():
        for rank in range(1, most + 1):
            recipe = Recipe(rank=rank, rules=rules, stop=Stop(1e-5, 100), starts=2)
            factors = (
                replace(recipe, core=[max(2 * rank, 8)] * values.ndim).solve(problem).best.factors
            )
            error = float(((values - reconstruct(factors))[held] ** 2).sum())
            if error < 0.99 * best[0] or rank == 1:
                best = error, factors
            if rank >= best[1][0].shape[1] + 2 or error <= 1e-12 * problem.total:
                break
        factors = als(Weighted(values, weights), best[1], rules, Stop(1e-7, 200)).factors
    return {**loaded.summary, "factors": observed_factors(factors, _empty_levels(loaded))[1:]}
