"""Starts for the fit of one more component."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..algebra import Array, Factors
from ..algebra.matching import SAME, agreement, unique_contributions
from ..algebra.products import (
    khatri_rao,
    multiply_mode,
    unit_columns,
    unscale_levels,
)
from ..algebra.tucker import Tucker, mode_basis
from ..constraints.per_mode import Rule
from ..solvers.als import als
from ..solvers.multi_start import Recipe, fit_core
from ..solvers.problems import Dense, Expanded
from ..solvers.starts import conform, generator, random_start
from ..solvers.stopping import Fit, Stop
from .descent import SampleFit, SampleProblem

# A core has so many vectors more than the rank.
_SPARE_VECTORS = 2
# An iteration on a core costs a tenth of one on the sample, so the slow convergence of overlapping
# dyes takes place there. A table has no one solution to converge to.
_ON_CORE, _ON_TABLE, _TO_CONVERGENCE = Stop(2e-7, 200), Stop(1e-5, 30), Stop(1e-8, 400)
_POWER_ITERATIONS = 6
# A residual counts for a start up to so many times the usual size, so that no spike takes it.
_MOST_RESIDUAL = 5.0


@dataclass(frozen=True, eq=False)
class Whitened:
    """A sample as (pixel, ...) with a model in its gaps, times a scale for each level of each mode
    that makes its noise about even (Van Benthem & Keenan 2008, Sect. 6)."""

    values: Array
    scales: list[Array]

    @classmethod
    def of(cls, problem: SampleProblem, fit: SampleFit | None) -> Whitened:
        """The `fit` fills the gaps, and is needed only if there are any."""
        values, weights = problem.pixels[:2]
        if weights is not None and fit is not None:
            values = np.where(weights > 0, values, _model(problem, fit))
        shaped, scales = values.reshape(-1, *problem.lengths), []
        columns = problem.typical.reshape(problem.lengths)
        means = [values.mean(axis=1, dtype=float)]
        for axis in range(columns.ndim):
            means.append(
                np.moveaxis(columns, axis, 0).reshape(columns.shape[axis], -1).mean(axis=1)
            )
        for mean in means:  # the dimmest levels would otherwise weigh most, for their read noise
            variance = problem.loss.variance(np.maximum(mean, 0.1 * mean.mean()))
            scales.append(np.sqrt(variance.mean() / variance))
        by_column = khatri_rao([scale[:, None] for scale in scales[1:]])[:, 0]
        scaled = values * scales[0][:, None].astype(values.dtype) * by_column.astype(values.dtype)
        return cls(scaled.reshape(shaped.shape), scales)

    def compressed(self, size: int) -> Tucker:
        """Tucker1 with `size` vectors for each mode."""
        core = self.values / (np.abs(self.values).max() or 1)
        bases, eigenvalues = list[Array](), list[Array]()
        total = float(np.vdot(core, core))
        for mode in reversed(range(core.ndim)):
            values, basis = mode_basis(core, mode, size)
            core = multiply_mode(core, basis, mode).astype(float, copy=False)
            bases.insert(0, basis.astype(float))
            eigenvalues.insert(0, values)
        return Tucker(core, bases, eigenvalues, max(total, float(np.vdot(core, core))))


def core_start(
    tucker: Tucker,
    scales: list[Array],
    rules: Sequence[Rule],
    rank: int,
    seed: int,
    starts: int = 1,
) -> Factors:
    """The other modes' loadings of a fit to the whitened sample's core.

    With several `starts` each is taken to convergence, until two have reached the lowest loss.
    """
    small = tucker.truncated([rank + _SPARE_VECTORS] * tucker.core.ndim)
    signs, is_table = [Rule(rule.nonnegative) for rule in rules], small.core.ndim == 2
    if not (is_table or any(rule.active for rule in signs)):
        recipe = Recipe(rank=rank, rules=signs, stop=Stop(1e-6, 50), starts=starts + 2, seed=seed)
        return _unscaled(fit_core(small, recipe).best.factors, scales)
    problem, rng, fits = Expanded(small), generator(seed, rank + 100 * starts), list[Fit]()
    stop = _TO_CONVERGENCE if starts > 1 else _ON_TABLE if is_table else _ON_CORE
    for _ in range(starts):
        fits.append(
            als(problem, conform(random_start(problem, rank, rng, False), signs), signs, stop)
        )
        fits.sort(key=lambda fit: fit.loss)
        if len(fits) > 1 and agreement(fits[0].factors[1:], fits[1].factors[1:]) >= SAME:
            break
    return _unscaled(fits[0].factors, scales)


def _unscaled(factors: Factors, scales: list[Array]) -> Factors:
    return list(map(unit_columns, unscale_levels(factors, scales)[1:]))


def grown_start(problem: SampleProblem, fit: SampleFit) -> Factors:
    """A fit's factors, and a further component for the leading direction of its residuals."""
    values, weights = problem.pixels[:2]
    model = _model(problem, fit)
    deviations = np.sqrt(problem.loss.variance(model))
    residuals = np.subtract(values, model, out=model)
    residuals /= deviations
    if weights is not None:
        residuals *= weights if weights.dtype == bool else np.sqrt(weights)
    most = _MOST_RESIDUAL * np.sqrt(fit.noise_squares / max(problem.observed, 1)) or 1.0
    np.clip(residuals, -most, most, out=residuals)
    residuals /= most
    by_pixel = np.einsum("ij,ij->i", residuals, residuals)
    for _ in range(_POWER_ITERATIONS):
        direction = _unit(by_pixel) @ residuals
        by_pixel = residuals @ _unit(direction)
    # A missing dye is bright in some pixels and absent from most, so its residuals are skewed.
    sign = 1 if np.sum(_unit(by_pixel) ** 3) > 0 else -1
    profile = sign * direction * (np.square(_unit(by_pixel)) @ deviations)
    return [
        np.column_stack(pair)
        for pair in zip(fit.factors, _outer_product(problem, profile), strict=True)
    ]


def pruned_start(fit: SampleFit) -> Factors:
    """A fit's factors without the component that the others could best make up for."""
    weakest = int(np.argmin(unique_contributions(fit.all_factors)))
    return [np.delete(factor, weakest, axis=1) for factor in fit.factors]


def mean_start(problem: SampleProblem) -> Factors:
    """One component with the shape of the typical pixel."""
    return _outer_product(problem, problem.typical)


def _outer_product(problem: SampleProblem, profile: Array) -> Factors:
    """The loadings whose product is nearest to a profile, with none that could not grow."""
    rules = [Rule(rule.nonnegative) for rule in problem.rules[1:]]
    profile = _unit(profile.astype(float)).reshape(problem.lengths)
    factors = [np.ones((length, 1)) for length in problem.lengths]
    if any(rule.nonnegative for rule in rules):
        profile = np.maximum(profile, 0) + 1e-3 * np.abs(profile).mean() + 1e-30
    if len(factors) == 1:
        return [unit_columns(profile[:, None])]
    return list(map(unit_columns, als(Dense(profile), factors, rules, Stop(1e-3, 5), None).factors))


def _model(problem: SampleProblem, fit: SampleFit) -> Array:
    dtype = problem.pixels.values.dtype
    return fit.pixels.loadings.astype(dtype) @ khatri_rao(fit.factors).T.astype(dtype)


def _unit(vector: Array) -> Array:
    return vector / (np.linalg.norm(vector) or 1)
