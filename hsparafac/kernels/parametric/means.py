"""Mean lifetimes from the counts of components with known lifetimes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..algebra import Array
from .fitted import FittedCurves

# The amplitude-weighted mean, and the intensity-weighted one.
MEAN_NAMES = "mean_lifetime", "intensity_mean_lifetime"
MEAN_COLUMNS = [heading for name in MEAN_NAMES for heading in (name, f"{name} error")]


class MeanLifetimes(NamedTuple):
    """The components' `lifetimes`, and the `photons` in a period for each count in the window.

    A component that is no decay has no photons here.
    """

    lifetimes: Array
    photons: Array

    @classmethod
    def of(cls, curves: FittedCurves, factors: Sequence[Any]) -> MeanLifetimes:
        return cls(curves.lifetimes, curves.is_decay / curves.mean_curves(factors).sum(axis=0))

    def weights(self) -> list[tuple[Array, Array]]:
        """For each of `MEAN_NAMES`, the counts' weights in its numerator and its denominator."""
        photons = self.photons
        return [(photons, photons / self.lifetimes), (photons * self.lifetimes, photons)]

    def shares(self, counts: Array) -> list[Array]:
        """Each component's share of the amplitude, and of the photons."""
        return [counts * below / (counts @ below or np.nan) for _, below in self.weights()]

    def amplitude_weighted(self, counts: Array) -> Array:
        """The mean of counts whose last axis has the components. NaN without photons."""
        above, below = (counts @ weights for weights in self.weights()[0])
        return np.asarray(above / np.where(below > 0, below, np.nan))

    def with_errors(self, counts: Array, covariances: Array) -> Array:
        """Each mean followed by its standard error, for rows of counts with their covariances."""
        columns = []
        for above, below in self.weights():
            totals = np.where(counts @ below > 0, counts @ below, np.nan)
            means = counts @ above / totals
            slopes = (above - means[:, None] * below) / totals[:, None]
            variances = np.einsum("ir,irs,is->i", slopes, covariances, slopes)
            columns += [means, np.sqrt(variances.clip(0))]
        return np.column_stack(columns)
