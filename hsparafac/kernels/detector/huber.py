"""Outliers: residuals beyond α standard deviations count linearly (Paatero 1997, two-way)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..algebra import Array, Factors
from ..algebra.products import reconstruct
from ..algebra.robust import huber, noise_scale
from ..compiled.loops import Measures
from ..constraints.per_mode import FREE
from ..solvers.multi_start import Recipe
from ..solvers.problems import Weighted
from ..weighted.loss import Loss
from .noise import Assessment, Cues, Known, Noise, Settled, Weights


@dataclass(frozen=True)
class Huber(Noise):
    """`inner` is the other values' noise, and `scale` the size of their weighted residuals."""

    inner: Noise
    alpha: float
    scale: float | None

    weighted = iterative = True

    @classmethod
    def asked(cls, known: Known, noise: Noise) -> Noise:
        scale = 1.0 if noise.absolute else None
        return noise if known.alpha is None else cls(noise, known.alpha, scale)

    @property
    def absolute(self) -> bool:  # type: ignore[override]
        return self.inner.absolute

    @property
    def takes_bounds(self) -> bool:  # type: ignore[override]
        return self.inner.takes_bounds

    @property
    def lacks_scale(self) -> bool:  # type: ignore[override]
        return self.scale is None

    @property
    def cutoff(self) -> float:
        assert self.scale is not None
        return self.alpha * self.scale

    def loss(self) -> Loss:
        return replace(self.inner.loss(), cutoff=self.scale and self.cutoff)

    def weigh(self, cues: Cues) -> Weights:
        return replace(self.inner.weigh(cues), cutoff=self.cutoff)

    def problem(self, values: Array, weights: Array | None) -> Weighted:
        return Weighted(values, np.ones(values.shape) if weights is None else weights, self.cutoff)

    def search(self, values: Array, weights: Array | None, recipe: Recipe, loss: Noise) -> Settled:
        """Without a known scale, it and the fit are found in turns."""
        if not self.lacks_scale:
            return self.inner.search(values, weights, recipe, loss)
        first = recipe.solve(self.inner.problem(values, weights)).best.factors
        noise = self.at_scale(scale := _estimate_scale(values, weights, first))
        outcome = recipe.solve(noise.problem(values, weights))
        rival = recipe.improve(noise.problem(values, weights), first)
        if rival.loss < outcome.best.loss:
            outcome.adopt(rival)
        for _ in range(30):
            new = _estimate_scale(values, weights, outcome.best.factors)
            if abs(new - scale) <= 0.01 * scale:
                break
            noise = self.at_scale(scale := new)
            del outcome.solutions[1:]  # their losses belong to another scale
            outcome.adopt(recipe.improve(noise.problem(values, weights), outcome.best.factors))
        return Settled(outcome, weights, noise)

    def assess(self, values: Array, weights: Array | None, factors: Factors) -> Assessment:
        plain = self.inner.problem(values, weights).weighted()
        loss, factor = huber(np.abs(plain.residuals(factors)) * np.sqrt(plain.base), self.cutoff)
        measures = Measures(loss, plain.loss(factors), int((factor < 1).sum()))
        return Assessment(measures, plain.total, plain.base * factor)

    def influence(self, squares: Array, pulls: Array, weights: Array) -> tuple[Array, Array]:
        factor = huber(np.sqrt(squares), self.cutoff)[1]
        return pulls * factor, weights * (factor == 1)

    def measure(self, values: Array, weights: Array | None, factors: Factors) -> float:
        model = [np.zeros((len(values), factors[0].shape[1])), *factors]
        problem = self.inner.problem(values, weights)
        for _ in range(4):  # outliers distort a row's first, plain solution
            model = [FREE.solve(*problem.normal(model, 0), model[0]), *factors]
            scale = _estimate_scale(values, weights, model)
            problem = self.at_scale(scale).problem(values, weights)
            problem.reweight(model)
        return scale

    def at_scale(self, scale: float | None) -> Noise:
        return replace(self, scale=self.scale or scale)

    def stats(self, measures: Measures) -> dict[str, float]:
        assert self.scale is not None
        return {"q_robust": measures.loss, "outliers": measures.outliers, "scale": self.scale}


def _estimate_scale(values: Array, weights: Array | None, factors: Factors) -> float:
    """The noise level from the residuals' median, allowing for the fitted parameters."""
    observed = np.ones(values.shape, bool) if weights is None else weights > 0
    errors = (values - reconstruct(factors))[observed]
    free = max(errors.size - sum(factor.size for factor in factors), 0.25 * errors.size, 1)
    rms = float(np.sqrt(np.vdot(values, values) / max(errors.size, 1)))
    return noise_scale(errors * np.sqrt(errors.size / free), rms)
