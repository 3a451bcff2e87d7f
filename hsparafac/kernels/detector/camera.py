"""A camera's noise, whose variance rises with the signal."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..algebra import Array
from ..algebra.products import reconstruct
from ..compiled.loops import over_variance
from ..solvers.multi_start import Recipe
from ..weighted.loss import Loss
from .noise import Cues, Known, Noise, Settled, Weights


@dataclass(frozen=True)
class Camera(Noise):
    """The signal is a preliminary model's: the noisy values would bias dim pixels downwards."""

    slope: float
    floor: float

    weighted = absolute = True

    @classmethod
    def asked(cls, known: Known, noise: Noise) -> Noise:
        return noise if known.camera is None else cls(*known.camera)

    def variance(self, signal: Array) -> Array:
        return self.slope * np.maximum(signal, 0.0) + self.floor

    def loss(self) -> Loss:
        return Loss(self.slope, self.floor)

    def weigh(self, cues: Cues) -> Weights:
        return Weights(over_variance(cues.weights, cues.signal(), self.slope, self.floor, cues.out))

    def search(self, values: Array, weights: Array | None, recipe: Recipe, loss: Noise) -> Settled:
        outcome = recipe.solve(self.problem(values, weights))
        signal = reconstruct(outcome.best.factors)
        weights = self.weigh(Cues(values, weights, signal, lambda: signal, None)).base
        del outcome.solutions[1:]  # their losses are unweighted
        outcome.adopt(recipe.improve(loss.problem(values, weights), outcome.best.factors))
        return Settled(outcome, weights, loss)
