"""The counts that noise moves from one dye to another."""

from __future__ import annotations

import numpy as np

from ..algebra import Array
from ..constraints.per_mode import nonnegative_amounts
from ..weighted.loss import Loss

_DRAWS = 2048


def typical_counts(totals: Array) -> float:
    """The counts of the pixel in which a photon lies, on average, given each pixel's total."""
    totals = totals.clip(0)
    return float(totals @ totals / (totals.sum() or 1.0))


def noise_crosstalk(
    profiles: Array, loss: Loss, counts: float, noise_scale: float, rng: np.random.Generator
) -> Array:
    """The share of a pure pixel's counts that each component is given, as (true, given).

    The pixel has this many `counts`, and the variance of the `loss` times `noise_scale`. Its noise
    is drawn in the space of the amounts, from their Fisher information, and each draw is solved
    with non-negative amounts. `profiles` are (column, component).
    """
    profiles = profiles / profiles.sum(axis=0).clip(1e-300)
    rank, rows = profiles.shape[1], []
    draws = rng.standard_normal((_DRAWS, rank))
    for profile in profiles.T:
        weighted = profiles / loss.variance(counts * profile)[:, None]
        information = weighted.T @ profiles
        eigenvalues, vectors = np.linalg.eigh(noise_scale * information)
        rhs = counts * profile @ weighted + draws * np.sqrt(eigenvalues.clip(0)) @ vectors.T
        amounts = nonnegative_amounts(information, rhs)
        rows.append(amounts.sum(axis=0) / (amounts.sum() or 1.0))
    return np.array(rows)
