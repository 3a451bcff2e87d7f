"""What the noise is: one object that gives values their weights and their loss.

`Noise` itself is even noise, which plain least squares fits. Each other model overrides what it
does differently, and has an entry in `models.NOISE_MODELS`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, TypeAlias

import numpy as np

from ..algebra import Array, Factors
from ..compiled import loops
from ..compiled.loops import Measures, Residuals
from ..solvers.multi_start import Recipe
from ..solvers.outcome import Outcome
from ..solvers.problems import Dense, Weighted
from ..weighted.loss import Loss

# The flat indices of a piece's saturated values, and the least that each can be.
Bounds: TypeAlias = tuple[Array, Array]


class Known(NamedTuple):
    """What the user says about the noise. `camera` has the variance as (slope, floor)."""

    sigma: bool = False
    camera: tuple[float, float] | None = None
    ceiling: bool = False
    alpha: float | None = None
    likelihood: str = "gaussian"


class Cues(NamedTuple):
    """What a noise model may use of a piece. The two functions cost nothing unless called.

    weights: from gaps and from a sigma array, or None if all are one.
    out: room for the final weights.
    signal: a preliminary model of the values, which may be overwritten.
    """

    values: Array
    weights: Array | None
    out: Array
    signal: Callable[[], Array]
    clipped: Callable[[], Bounds] | None


class Extra(NamedTuple):
    """Single values of a piece, by rising row: their weights and weighted residuals, and loss."""

    rows: Array
    columns: Array
    weights: Array
    pulls: Array
    loss: float


@dataclass(frozen=True, eq=False)
class Weights:
    """A piece's weights, and the distance beyond which its residuals count linearly."""

    base: Array | None
    cutoff: float | None = None

    def extra(self, loadings: Array, lines: Array) -> Extra | None:
        """A few values that `base` leaves out, as least squares should take them at this model."""
        return None

    def residuals(self, values: Array, loadings: Array, lines: Array, buffers: Array) -> Residuals:
        return loops.residuals(values, self.base, loadings, lines, buffers, cutoff=self.cutoff)


class Settled(NamedTuple):
    """A fit in memory, with the weights and the noise that it ended with."""

    outcome: Outcome
    weights: Array | None
    noise: Noise


class Assessment(NamedTuple):
    """How a model fits, the data's own weighted sum of squares, and the weights in effect."""

    measures: Measures
    total: float
    weights: Array | None


@dataclass(frozen=True)
class Noise:
    """Even noise.

    weighted: a core knows nothing of it, so the full data must be fitted.
    absolute: weights are inverse variances, so the noise's level is known.
    iterative: a least-squares step only lowers an upper bound of the loss.
    takes_bounds: sweeps count saturated values as lower bounds.
    lacks_scale: `measure` must find its level before a sweep, and `at_scale` take it.
    likelihood: the name of the one under which it is fitted.
    counts_photons: the values are a counter's, which has no offset.
    """

    likelihood: ClassVar[str] = "gaussian"

    weighted = absolute = iterative = takes_bounds = lacks_scale = counts_photons = False

    @classmethod
    def asked(cls, known: Known, noise: Noise) -> Noise:
        """This model if `known` asks for it, and otherwise `noise`, the choice so far."""
        return noise

    def loss(self) -> Loss:
        """As the weighted pass takes it. A sigma array comes with the values."""
        return Loss()

    def weigh(self, cues: Cues) -> Weights:
        """The weights of a piece in a sweep."""
        return Weights(cues.weights)

    @property
    def photon(self) -> float | None:
        """The height of one photon, if single ones are to be expected in the dark."""
        return None

    def variances(self, cues: Cues, seen: Array) -> Array:
        """In proportion to those of the values. They are zero where `seen` is."""
        weights = self.at_scale(1.0).weigh(cues).base
        return seen if weights is None else seen / np.where(weights > 0, weights, 1.0)

    def problem(self, values: Array, weights: Array | None) -> Dense | Weighted:
        """The loss of an array in memory."""
        return Dense(values) if weights is None else Weighted(values, weights)

    def search(self, values: Array, weights: Array | None, recipe: Recipe, loss: Noise) -> Settled:
        """Fit an array in memory under the `loss` of this model, or of one that wraps it."""
        return Settled(recipe.solve(loss.problem(values, weights)), weights, loss)

    def assess(self, values: Array, weights: Array | None, factors: Factors) -> Assessment:
        problem = self.problem(values, weights)
        loss = problem.loss(factors)
        return Assessment(Measures(loss, loss, 0), problem.total, weights)

    def influence(self, squares: Array, pulls: Array, weights: Array) -> tuple[Array, Array]:
        """The loss's slope and curvature, given weighted residuals and their squares."""
        return pulls, weights

    def measure(self, values: Array, weights: Array | None, factors: Factors) -> float | None:
        """The noise's level in rows whose other modes have these factors, if it needs one."""
        return None

    def at_scale(self, scale: float | None) -> Noise:
        return self

    def stats(self, measures: Measures) -> dict[str, float]:
        """What a model's `stats` tell about this noise."""
        return {}


@dataclass(frozen=True)
class Sigma(Noise):
    """A standard deviation for each value. It is read with the data, and comes as the weights."""

    weighted = absolute = True

    @classmethod
    def asked(cls, known: Known, noise: Noise) -> Noise:
        return cls() if known.sigma else noise


EVEN = Noise()
