"""Fitting exponential decays to a loading, allowing for the errors of a multilinear fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.optimize import least_squares
from scipy.special import exprel, fdtrc

from .algebra import Array

MIN_TIME_POINTS = 4
# The significance levels at which a curve is taken to decay, to need a second exponential, and to
# be still rising.
_DECAY_P_VALUE, _SECOND_EXPONENTIAL_P_VALUE, _RISE_P_VALUE = 1e-3, 1e-3, 0.1
# Differences below this share of a curve are the fit's rounding.
_ROUNDING = 1e-6
# A curve with little noise has a small gradient far from its best rates, so the search stops on the
# gradient only when nothing is left of it. That is so for a constant, which fits at every rate.
_VANISHED_GRADIENT = float(np.finfo(float).eps)


def mixing_errors(factor: Array, grams: Sequence[Array]) -> list[Array]:
    """Model the correlated errors that arise when a fit trades one component for another.

    Returns, for each column of `factor`, a matrix L such that the column's covariance is
    proportional to I + L L.T, under noise of constant variance. `grams` are the other modes' Gram
    matrices. Only errors within each mode's span couple the modes, so their normal equations
    (Tomasi & Bro 2006, Sect. 2.2) are small.
    """
    rank, (span, inner) = factor.shape[1], np.linalg.qr(factor)
    all_grams = [inner.T @ inner, *grams]
    norms = [np.sqrt(np.diagonal(gram)).clip(1e-300) for gram in all_grams]
    all_grams = [gram / np.outer(norm, norm) for gram, norm in zip(all_grams, norms, strict=True)]
    roots = [inner / norms[0], *(_psd_root(gram) for gram in all_grams[1:])]

    def block(first_mode: int, second_mode: int) -> Array:
        others = (
            gram for mode, gram in enumerate(all_grams) if mode not in (first_mode, second_mode)
        )
        other_grams = np.prod([np.ones((rank, rank)), *others], axis=0)
        if first_mode == second_mode:
            return np.kron(other_grams, np.eye(len(roots[first_mode])))
        products = np.einsum("rs,is,jr->risj", other_grams, roots[first_mode], roots[second_mode])
        return products.reshape(roots[first_mode].size, -1)

    modes, span_size = range(len(all_grams)), len(inner)
    inverse = np.linalg.pinv(np.block([[block(a, b) for b in modes] for a in modes]), 1e-10, True)
    independent_variances, error_factors = (
        np.diagonal(np.linalg.pinv(np.prod(all_grams[1:], axis=0), hermitian=True)),
        [],
    )
    for column in range(rank):
        relative_covariance = inverse[column * span_size :, column * span_size :][
            :span_size, :span_size
        ] / independent_variances[column].clip(1e-300)
        error_factors.append(span @ _psd_root(relative_covariance - np.eye(span_size)).T)
    return error_factors


def _psd_root(matrix: Array) -> Array:
    """A square root of a symmetric matrix's positive semi-definite part."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(np.maximum(values, 0.0))).T


@dataclass(frozen=True, eq=False)
class Decay:
    """Exponentials that were fitted from the level `first` on.

    Attributes
    ----------
    rates
        In increasing order, per unit of time.
    amplitudes, plateau
        Fractions of the value at `first`, which add up to one.
    """

    first: int
    curve: Array
    residual_squares: float
    degrees_of_freedom: int
    rates: Array
    rate_errors: Array
    amplitudes: Array
    plateau: float
    plateau_error: float

    def is_significantly_better(self, simpler: Decay, p_value: float) -> bool:
        """Compare with a simpler fit by the F test."""
        extra_parameters = simpler.degrees_of_freedom - self.degrees_of_freedom
        ratio = (
            max(simpler.residual_squares - self.residual_squares, 0)
            / extra_parameters
            / (self.residual_squares / self.degrees_of_freedom)
        )
        return bool(fdtrc(extra_parameters, self.degrees_of_freedom, ratio) < p_value)


@dataclass(frozen=True, eq=False)
class DecayCurve:
    """A loading's `values` at increasing `times`.

    Multiplied by `scale`, the values have a covariance proportional to I + L L.T, where L is
    `mixing`.
    """

    times: Array
    values: Array
    scale: Array
    mixing: Array

    def fit(self, first: int, count: int) -> Decay:
        """Fit `count` exponentials from the level `first` on, by generalised least squares."""
        span = self.times[-1] - self.times[first]
        times, values = (self.times[first:] - self.times[first]) / span, self.values[first:]
        left, singular_values, _ = np.linalg.svd(self.mixing[first:], full_matrices=False)

        def whitened(matrix: Array) -> Array:
            scaled = matrix * self.scale[first:, None]
            return scaled + left * (1 / np.hypot(1, singular_values) - 1) @ (left.T @ scaled)

        # At a rate of zero a term becomes a straight line, so the design is smooth there.
        def design(rates: Array) -> Array:
            return np.column_stack([times**0, *(-times * exprel(-k * times) for k in rates)])

        def solved(rates: Array) -> tuple[Array, Array]:
            coefficients = np.linalg.lstsq(matrix := whitened(design(rates)), target)[0]
            return coefficients, target - matrix @ coefficients

        target, fastest = whitened(values[:, None])[:, 0], 10 / np.diff(times).min()
        trials = map(np.array, combinations(np.geomspace(0.05, fastest / 3, 12), count))
        rates = min(trials, key=lambda trial: np.square(solved(trial)[1]).sum())
        if count:
            size, bounds = np.linalg.norm(target) or 1.0, (-3.0, fastest)
            search = least_squares(
                lambda k: solved(k)[1] / size, rates, bounds=bounds, gtol=_VANISHED_GRADIENT
            )
            rates = np.sort(search.x)
        coefficients, errors = solved(rates)
        rate_derivatives = (
            (design(rates + 1e-5) - design(rates - 1e-5))[:, 1:] * coefficients[1:] / 2e-5
        )
        jacobian, degrees_of_freedom = (
            whitened(np.hstack([design(rates), rate_derivatives])),
            len(times) - 1 - 2 * count,
        )
        squares = max(float(errors @ errors), _ROUNDING**2 * float(target @ target), 1e-300)
        norms = np.linalg.norm(jacobian, axis=0).clip(1e-300)
        covariance_root = np.linalg.pinv(jacobian / norms, 1e-12) / norms[:, None]
        covariance_root *= np.sqrt(squares / degrees_of_freedom)
        amplitudes = coefficients[1:] / rates / (coefficients[0] or 1.0)
        slopes = np.r_[amplitudes.sum(), -1 / rates, coefficients[1:] / rates**2] / (
            coefficients[0] or 1.0
        )
        return Decay(
            first=first,
            curve=design(rates) @ coefficients,
            residual_squares=squares,
            degrees_of_freedom=degrees_of_freedom,
            rates=rates / span,
            rate_errors=np.linalg.norm(covariance_root[1 + count :], axis=1) / span,
            amplitudes=amplitudes,
            plateau=1 - amplitudes.sum(),
            plateau_error=float(np.linalg.norm(slopes @ covariance_root)) if count else 0.0,
        )

    def simplest(self, first: int) -> Decay:
        """Fit a constant, one exponential or two, whichever the F tests support."""
        if not self.values[first:].any():
            return self.fit(first, 0)
        constant, single = self.fit(first, 0), self.fit(first, 1)
        if single.degrees_of_freedom > 3 and (double := self.fit(first, 2)).is_significantly_better(
            single, _SECOND_EXPONENTIAL_P_VALUE
        ):
            is_plausible = double.amplitudes.prod() > 0 and double.rates[1] > 0
            if is_plausible and double.is_significantly_better(constant, _DECAY_P_VALUE):
                return double
        return (
            single
            if single.is_significantly_better(
                constant, _DECAY_P_VALUE if single.degrees_of_freedom > 2 else 0.1
            )
            else constant
        )

    def decay(self) -> Decay:
        """Fit the decay, from the first level or from where an initial rise has ended."""
        peak, last = int(self.values.argmax()), len(self.values) - MIN_TIME_POINTS - 1
        second_differences = np.abs(np.diff(self.values, 2)) * self.scale[1:-1]
        noise = 0.6 * np.median(second_differences) * np.hypot(*1 / self.scale[[0, peak]])
        rise, fall = self.values[peak] - self.values[[0, -1]]
        if peak > last or min(rise, fall) <= 4 * noise + _ROUNDING * abs(self.values[peak]):
            return self.simplest(0)
        first, step = peak, max(peak // 10, 1)
        while first + step <= min(last, 2 * peak + 1):
            current, later = self.simplest(first), self.simplest(first + step)
            current = self.fit(first, len(later.rates))
            first += step
            if not later.is_significantly_better(current, _RISE_P_VALUE):
                break
        return self.simplest(first)

    def slope_error(self, first: int) -> float:
        """The standard error of the relative slope of a constant."""
        times, scale = self.times[first:], self.scale[first:]
        constant, ramp = self.fit(first, 0), (times - np.average(times, weights=scale**2)) * scale
        spread = np.hypot(np.linalg.norm(ramp), np.linalg.norm(ramp @ self.mixing[first:]))
        level = np.sqrt(constant.residual_squares / constant.degrees_of_freedom) / (
            abs(constant.curve[0]) or np.inf
        )
        return float(level * spread / (ramp @ ramp))
