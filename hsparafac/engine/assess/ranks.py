"""The measures of one rank's fit, which the scan, the warnings and the report all use."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...kernels.algebra import Array, Factors
from ...kernels.algebra.concentration import concentration
from ...kernels.algebra.matching import congruence, most_negative_congruence
from ...kernels.algebra.products import column_norms, unit_columns
from ...kernels.constraints.per_mode import nonnegative_amounts
from ...kernels.inspection.consistency import consistency_of_core, residual_core
from ...kernels.weighted.descent import SampleFit
from . import thresholds as limits

# A larger core takes longer than the fit, and its consistency is far below zero for real dyes too.
_MAX_CORE_ELEMENTS = 8**3


@dataclass(frozen=True, kw_only=True)
class RankEvidence:
    """The measures of one rank. A measure that was not taken is NaN.

    Gains are falls in the loss from the previous rank, in units of the gain of a component of pure
    noise.

    Attributes
    ----------
    explained
        The explained fraction of the weighted sum of squares.
    gain, held_out_gain
        The gain in the values that were fitted, and in those that were held out.
    needed_gain
        The gain below which a component is noise, where no values were held out.
    split_half
        The lowest congruence of a component between two halves of the pixels.
    degeneracy
        The lowest congruence between two components.
    concentration
        The largest share of a component that lies in a single column.
    redundant
        The number of components whose spectra repeat or mix those of the others.
    has_split_peak
        Whether two components may be one dye whose peak shifts.
    """

    rank: int
    gain: float
    needed_gain: float = limits.CLEAR_GAIN
    explained: float = np.nan
    held_out_gain: float = np.nan
    core_consistency: float = np.nan
    split_half: float = np.nan
    starts_agreeing: float = np.nan
    degeneracy: float = 0.0
    concentration: float = 0.0
    redundant: int = 0
    has_split_peak: bool = False

    @property
    def gain_threshold(self) -> float:
        """The gain that the last component must reach."""
        return self.needed_gain if np.isnan(self.held_out_gain) else limits.NOISE_GAIN

    @property
    def is_noise(self) -> bool:
        """Whether the last component gains too little, or fails to predict unseen values."""
        return self.gain < self.gain_threshold or self.held_out_gain <= 0


def shape_measures(factors: Factors) -> dict[str, Any]:
    """The `degeneracy` and the `concentration`, from loadings with the pixels' first."""
    return {
        "degeneracy": most_negative_congruence(factors)[0],
        "concentration": float(concentration(factors[1:]).max()),
    }


def dye_measures(factors: Factors, steps: int | None) -> dict[str, Any]:
    """The measures `redundant` and `has_split_peak`.

    Movement, drifting focus and uneven bleaching repeat a spectrum or mix those of others. A
    shifting peak is split into two spectra that are similar and bleach alike.

    Parameters
    ----------
    factors : list of ndarray
        The loadings of all modes but the pixels. All but those along time tell dyes apart.
    steps : int or None
        The mode of time, where the pixels are mode 0.
    """
    spectra = list(factors)
    decays = spectra.pop(steps - 1) if steps and len(spectra) > 1 else None
    if np.prod([len(factor) for factor in spectra]) < limits.MIN_CHANNELS:
        return {"redundant": 0, "has_split_peak": False}
    cosines, has_split_peak = np.abs(congruence(spectra, spectra)), False
    dyes = list(range(len(cosines)))
    for component in reversed(range(len(cosines))):
        others = [other for other in dyes if other != component]
        if others and repeats_others(cosines, component, others):
            dyes.remove(component)
    if decays is not None and len(decays) >= limits.MIN_CHANNELS:
        bleach_alike = np.abs(congruence([decays], [decays])) > limits.SAME_DECAY
        pairs = np.triu(bleach_alike & (cosines > limits.SIMILAR_SPECTRUM), 1)
        has_split_peak = bool(pairs.any() and not bleach_alike.all())
    return {"redundant": len(cosines) - len(dyes), "has_split_peak": has_split_peak}


def repeats_others(cosines: Array, component: int, others: list[int]) -> bool:
    """Whether a component's spectrum is that of one of the `others`, or a mixture of theirs."""
    if (cosines[component, others] > limits.SAME_DYE).any():
        return True
    gram, rhs = cosines[np.ix_(others, others)], cosines[[component]][:, others]
    shares = nonnegative_amounts(gram, rhs)
    return bool(np.vdot(shares, rhs) > limits.MIXTURE**2)


def count_baselines(factors: Factors, read_noise: float) -> int:
    """Count the components that are flat in every mode and fainter than the read noise.

    They absorb what a single offset misses, such as a sensor's fixed pattern.
    """
    factors = [factor[factor.any(axis=1)] for factor in factors]
    if not all(map(len, factors)):
        return 0
    flatness = [np.abs(unit_columns(factor).sum(axis=0)) / len(factor) ** 0.5 for factor in factors]
    levels = np.abs(np.prod([factor.mean(axis=0) for factor in factors], axis=0))
    is_flat = np.min(flatness, axis=0) > limits.FLAT_LOADING
    return int(np.count_nonzero(is_flat & (levels < read_noise)))


def weighted_consistency(fit: SampleFit, size_mode: int) -> float:
    """The core consistency under the fit's weights, with each component's size in one mode."""
    factors, rank = fit.all_factors, fit.rank
    if sum(len(factor) > 1 for factor in factors) < 3 or rank ** len(factors) > _MAX_CORE_ELEMENTS:
        return np.nan
    norms = np.array([column_norms(factor) for factor in factors])
    norms = np.where(norms.all(axis=0), norms, 1.0)
    norms[size_mode] /= norms.prod(axis=0)
    first, second = np.triu_indices(rank)
    residual_products = fit.column_sums.residual_products.T / norms[0]
    curvatures = fit.column_sums.curvatures.T / (norms[0][first] * norms[0][second])
    others = [factor / norm for factor, norm in zip(factors[1:], norms[1:], strict=True)]
    return consistency_of_core(residual_core(residual_products, curvatures, others))
