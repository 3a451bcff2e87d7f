"""How far the residuals of a fit exceed the noise, and what that means for its errors."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..algebra import Array
from .descent import GroupFit, GroupProblem

# Noise alone exceeds this many standard deviations in about one fit of a thousand.
_SIGNIFICANT = 4.0
# A response is interpolated within its bins, so the curves are exact only to this share.
_ACCURACY = 5e-4
# The noise of values that are no counts is known only roughly, and may be this much lower.
_LOWEST_DISPERSION = 0.25


class Misfit(NamedTuple):
    """The residuals of the groups and of their total, against what noise would leave.

    Attributes
    ----------
    dispersion
        The variance of the groups' residuals, in units of that of counted photons.
    excess
        How much the χ² of the total's residuals exceeds that of such noise.
    reduced_chi_square
        That of the total's residuals, for the noise of counted photons.
    relative_size
        The root mean square of the groups' residuals beyond the noise, as a share of the signal.
    is_significant
        Either the dispersion or the excess is more than chance.
    """

    dispersion: float
    excess: float
    reduced_chi_square: float
    relative_size: float
    is_significant: bool

    @property
    def variance_factor(self) -> float:
        """What the covariance is multiplied by.

        A systematic error does not average out over the bins. The parameters absorb a part of it,
        which is taken to be as large as the part that remains to be seen.
        """
        return self.dispersion * (1 + self.excess)

    @property
    def error_factor(self) -> float:
        """What the standard errors are multiplied by."""
        return float(self.variance_factor**0.5)


def misfit_of(problem: GroupProblem, fit: GroupFit, is_counts: bool) -> Misfit:
    """Measure the residuals. Unless the data `is_counts`, they alone give the noise's level."""
    groups, model, amounts = problem.groups, fit.model, np.count_nonzero(fit.amounts)
    is_used = groups.weights > 0
    if any(known is not None for known in problem.structure.fixed):
        # Known spectra have errors and checks of their own, so only the curves' shapes are judged.
        counts, fitted = (
            (each * is_used).sum(-1, keepdims=True) for each in (groups.counts, model)
        )
        model = model * np.divide(counts, fitted, np.ones(fitted.shape), where=fitted > 1)
        amounts = np.count_nonzero(fitted > 1)
    residuals = (groups.counts - model) * is_used
    expected = (np.maximum(model, 0.0) + groups.floor * groups.values) * is_used
    variances = expected / np.where(groups.weights, groups.weights, 1.0)
    shared = np.count_nonzero(problem.unknowns.is_free & (problem.unknowns.precisions == 0))
    squares, noise, spread = _chi_square(residuals, variances, int(shared + amounts))
    totals = (
        residuals.sum(axis=(0, 2)),
        variances.sum(axis=(0, 2)) + (_ACCURACY * model.sum(axis=(0, 2))) ** 2,
    )
    in_total = problem.rank * (1 + len(problem.structure.family.own)) + 1
    total_squares, total_noise, total_spread = _chi_square(*totals, in_total)
    # The total's residuals are part of the groups', and must not count as their noise.
    between = (squares - total_squares) / max(noise - total_noise, 1.0)
    is_uneven = (
        between > 1 and squares - total_squares > noise - total_noise + _SIGNIFICANT * spread
    )
    dispersion = between if is_uneven else 1.0
    if not is_counts:
        dispersion = max(between, _LOWEST_DISPERSION)
    excess = total_squares / dispersion - total_noise
    excess = excess if excess > _SIGNIFICANT * total_spread else 0.0
    relative_size = np.sqrt(max(squares - noise * min(dispersion, 1), 0.0) / expected.sum())
    is_significant = bool(excess > 0 or (is_counts and is_uneven))
    reduced = total_squares / total_noise / (1.0 if is_counts else dispersion)
    return Misfit(float(dispersion), float(excess), reduced, float(relative_size), is_significant)


def _chi_square(residuals: Array, variances: Array, parameters: int) -> tuple[float, float, float]:
    """Pearson's χ², with the mean and the standard deviation that it has for Poisson noise.

    One photon is added to each variance, so that a stray photon does not decide it.
    """
    scales = variances + 1
    shares = variances / scales
    mean = max(float(shares.sum() - parameters * np.sum(shares**2) / (shares.sum() or 1.0)), 1.0)
    spread = float(np.sum((2 * variances**2 + variances) / scales**2)) ** 0.5
    return float(np.sum(residuals**2 / scales)), mean, spread
