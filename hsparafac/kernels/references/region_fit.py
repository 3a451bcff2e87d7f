"""Each component's counts in a region, from the sum of its pixels.

Noise can only raise a non-negative amount that is truly zero, so a sum of solved pixels is
biased. The sum of its data has far less noise, and so has its fit.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..algebra import Array
from ..algebra.products import pair_products, unpack_pairs
from ..weighted.loss import Loss
from ..weighted.pixels import PixelData, PixelSolver


class RegionFit(NamedTuple):
    """The counts as (region, component), and their covariances. NaN for an empty region."""

    counts: Array
    covariances: Array

    @property
    def errors(self) -> Array:
        return np.sqrt(np.diagonal(self.covariances, axis1=1, axis2=2))


def fit_regions(
    totals: Array,
    pixels: Array,
    profiles: Array,
    loss: Loss,
    has_known_level: bool,
    nuisance: Array | None = None,
) -> RegionFit:
    """Fit the `totals` of regions with this many `pixels`, under the `loss` of one pixel.

    The errors come from the Fisher information. They grow with a region's residuals where those
    exceed the noise, and follow from them alone if the noise has no known level. They allow for
    any `nuisance`: further columns whose amounts were fitted to the same data beforehand.
    """
    used, rank = profiles.any(axis=1), profiles.shape[1]
    profiles, sizes = profiles[used], np.maximum(pixels, 1)[:, None].astype(float)
    means = totals[:, used] / sizes
    typical = means.mean(axis=0)
    solver = PixelSolver(loss, profiles, np.dtype(float), typical=typical, tolerance=1e-6)
    weights = np.broadcast_to(sizes, means.shape)
    fit = solver.fit(PixelData(means, weights), solver.new_sums(), steps=50)
    precisions = weights / loss.variance(fit.loadings @ profiles.T)
    columns = profiles if nuisance is None else np.hstack([profiles, nuisance[used]])
    information = unpack_pairs(precisions @ pair_products(columns), columns.shape[1])
    diagonal = np.diagonal(information, axis1=1, axis2=2)
    ridge = np.where(diagonal > 0, 1e-12 * diagonal, 1.0)[:, :, None] * np.eye(columns.shape[1])
    spare_values = len(profiles) - rank
    dispersion = fit.squares / spare_values if spare_values > 0 else np.full(len(means), np.nan)
    dispersion = np.fmax(dispersion, 1.0) if has_known_level else dispersion
    in_counts = np.where(pixels[:, None] > 0, sizes * profiles.sum(axis=0), np.nan)
    scales = dispersion[:, None, None] * in_counts[:, :, None] * in_counts[:, None]
    return RegionFit(
        fit.loadings * in_counts, scales * np.linalg.inv(information + ridge)[:, :rank, :rank]
    )
