"""Fits in memory whose weights depend on the model: Huber's scale and detector noise."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..algebra import Array, Factors
from ..algebra.products import reconstruct
from ..algebra.robust import noise_scale
from ..solvers.outcome import Outcome
from ..solvers.problems import Dense, Weighted
from ..solvers.stopping import Fit


@dataclass(frozen=True)
class Weighting:
    """`alpha` is Huber's. The variance of `noise` is `noise[0] * signal + noise[1]`.

    `scale` is the standard deviation of the weighted residuals, or None to estimate it. With
    `censored`, sweeps take saturated values as lower bounds.
    """

    alpha: float | None = None
    scale: float | None = None
    noise: tuple[float, float] | None = None
    censored: bool = False

    @property
    def iterative(self) -> bool:
        """Whether a least-squares step only lowers an upper bound of the loss."""
        return self.cutoff is not None or self.censored

    @property
    def cutoff(self) -> float | None:
        return None if self.alpha is None or self.scale is None else self.alpha * self.scale


def noise_weights(signal: Array, noise: tuple[float, float]) -> Array:
    """Inverse variances for a modelled signal. Overwrites `signal`."""
    np.clip(signal, 0.0, None, out=signal)
    signal *= noise[0]
    signal += noise[1]
    return np.reciprocal(signal, out=signal)


def estimate_scale(values: Array, weights: Array | None, factors: Factors) -> float:
    """The noise level from the residuals' median, allowing for the fitted parameters."""
    observed = np.ones(values.shape, bool) if weights is None else weights > 0
    errors = (values - reconstruct(factors))[observed]
    free = max(errors.size - sum(factor.size for factor in factors), 0.25 * errors.size, 1)
    rms = float(np.sqrt(np.vdot(values, values) / max(errors.size, 1)))
    return noise_scale(errors * np.sqrt(errors.size / free), rms)


def fit_weighted(
    values: Array,
    weights: Array | None,
    weighting: Weighting,
    search: Callable[[Dense | Weighted], Outcome],
    improve: Callable[[Dense | Weighted, Factors], Fit],
) -> tuple[Outcome, Array | None, Weighting]:
    """Find a solution with `search`, then settle the weights that depend on it with `improve`.

    Returns the outcome, the weights before Huber's, and the weighting with its scale.
    """

    def problem(cutoff: float | None) -> Dense | Weighted:
        if weights is None and cutoff is None:
            return Dense(values)
        return Weighted(values, np.ones(values.shape) if weights is None else weights, cutoff)

    def adopt(fit: Fit) -> None:
        outcome.solutions[0] = fit, outcome.solutions[0][1]

    if weighting.noise is not None:
        outcome = search(problem(None))
        factor = noise_weights(reconstruct(outcome.best.factors), weighting.noise)
        weights = factor if weights is None else factor * weights
        del outcome.solutions[1:]
        adopt(improve(problem(weighting.cutoff), outcome.best.factors))
    elif weighting.alpha is None or weighting.scale is not None:
        outcome = search(problem(weighting.cutoff))
    else:
        first = search(problem(None)).best.factors
        scale = estimate_scale(values, weights, first)
        outcome = search(problem(weighting.alpha * scale))
        rival = improve(problem(weighting.alpha * scale), first)
        if rival.loss < outcome.best.loss:
            adopt(rival)
        for _ in range(30):
            new = estimate_scale(values, weights, outcome.best.factors)
            if abs(new - scale) <= 0.01 * scale:
                break
            scale = new
            del outcome.solutions[1:]  # their losses belong to another scale
            adopt(improve(problem(weighting.alpha * scale), outcome.best.factors))
        weighting = Weighting(weighting.alpha, scale)
    return outcome, weights, weighting
