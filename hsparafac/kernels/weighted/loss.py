"""The loss of a detector's values: its weights, its deviance, and how clipped values count.

A value with the expected signal m has the variance ``slope * m + floor``. The quasi-likelihood of
that variance (Wedderburn 1974) is least squares for a slope of zero, and the Poisson likelihood
for a slope of one without a floor.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ..algebra import Array

# In photons. With less, one stray photon where the model is dark would outweigh all others.
LEAST_READ_NOISE = 0.15
# In standard deviations. A signal further above the ceiling is always clipped, which tells nothing
# more. A clipped value whose signal is further below it is a spike.
_CLIPPING_REACH = 5.0
# Below this relative residual the deviance's logarithm loses its digits, and a series stands in.
_SERIES_LIMIT = 0.005


class Residuals(NamedTuple):
    """What each value adds to a fit.

    `pulls` and `curvatures` are half the deviance's negative slope and half its curvature in the
    model. `squares` are the weighted squared residuals.
    """

    deviances: Array
    pulls: Array
    curvatures: Array
    squares: Array
    outliers: Array


@dataclass(frozen=True)
class Loss:
    """The quasi-likelihood of a variance, with Huber's loss beyond `cutoff` standard deviations."""

    slope: float = 0.0
    floor: float = 1.0
    cutoff: float | None = None

    def variance(self, model: Array) -> Array:
        return self.slope * np.maximum(model, 0.0) + self.floor

    def deviance(self, values: Array, model: Array) -> Array:
        """Twice the negative log-likelihood ratio of each value. It is quadratic below zero."""
        negative, variance = np.minimum(model, 0.0), self.variance(model)
        errors = values - (model - negative)
        relative = self.slope * errors / variance
        deviance = errors**2 / variance * np.polyval([1 / 15, -1 / 10, 1 / 6, -1 / 3, 1], relative)
        if self.slope:
            ratio = 1 + relative
            logs = np.log(np.where(ratio > 0, ratio, self.floor / variance))
            exact = 2 * variance / self.slope**2 * (ratio * logs - relative)
            deviance = np.where(np.abs(relative) > _SERIES_LIMIT, exact, deviance)
        return deviance + negative * (negative - 2 * values) / self.floor

    def residuals(
        self, values: Array, weights: Array, model: Array, observed: float, exact: bool = True
    ) -> Residuals:
        """`observed` is the share of the observed curvature, beside the expected one.

        Fisher scoring takes only the expected curvature, and oscillates at a lone photon in the
        dark. Newton's method takes only the observed one, which is zero where nothing was counted.
        Unless `exact`, the weighted squares stand in for the deviances.
        """
        variance, errors = self.variance(model), values - model
        pulls, deviances = weights * errors / variance, weights * self.deviance(values, model)
        steepness = np.maximum(1 + observed * self.slope * errors / variance, 1 - observed)
        curvatures, squares = weights / variance * steepness, pulls * errors
        losses = deviances if exact else squares.copy()
        if self.cutoff is None:
            return Residuals(losses, pulls, curvatures, squares, np.zeros(values.shape, bool))
        outliers = np.minimum(deviances, squares) > self.cutoff**2
        distances = np.sqrt(np.where(outliers, deviances, self.cutoff**2))
        factors, losses = self.cutoff / distances, losses - (distances - self.cutoff) ** 2
        return Residuals(losses, pulls * factors, curvatures * factors, squares, outliers)

    def censored(self, bounds: Array, model: Array) -> tuple[Array, Array, Array]:
        """The deviances, pulls and curvatures of values that are at least `bounds` (Tobin 1958).

        The noise is taken as normal on the scale that makes its variance even.
        """
        sigma = np.sqrt(self.variance(model))
        above = 2 * (model - bounds) / (sigma + np.sqrt(self.variance(bounds)))
        near = np.clip(above, -_CLIPPING_REACH, _CLIPPING_REACH)
        chance = ndtr(near)
        hazard = (near == above) * np.exp(-(near**2) / 2) / np.sqrt(2 * np.pi) / chance
        return -2 * np.log(chance), hazard / sigma, hazard * (hazard + near) / sigma**2
