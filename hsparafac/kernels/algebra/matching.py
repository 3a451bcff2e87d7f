"""Comparing components within and between solutions (Tomasi & Bro 2006, Eq. D.2)."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from . import Array
from .products import gram_product, unit_columns

DEGENERATE = -0.8
SAME = 0.97


def cosines(first: Sequence[Array], second: Sequence[Array]) -> Array:
    """Cosines between all pairs of loadings: (mode, component of first, component of second)."""
    pairs = zip(first, second, strict=True)
    return np.array([unit_columns(a).T @ unit_columns(b) for a, b in pairs])


def congruence(first: Sequence[Array], second: Sequence[Array]) -> Array:
    """The product over the modes of `cosines`."""
    return cosines(first, second).prod(axis=0)


def assign(scores: Array) -> tuple[Array, Array]:
    """Pair rows with columns so that the sum of the scores is highest."""
    best = scores.argmax(axis=1)
    if len(set(best.tolist())) == len(best):  # spares the import in the usual case
        return np.arange(len(best)), best
    from scipy.optimize import linear_sum_assignment

    return linear_sum_assignment(scores, maximize=True)


def agreement(first: Sequence[Array], second: Sequence[Array]) -> float:
    """The congruence of the worst-matched component."""
    scores = congruence(first, second)
    return float(scores[assign(scores)].min())


def repeats(own: Sequence[Array], first: Sequence[Array], second: Sequence[Array]) -> Array:
    """For each component of a fit, the congruence of its counterparts in two other fits.

    One mode alone is free to rotate, so there it is the cosines of the angles between their spans.
    """
    if len(own) == 1:
        bases = [np.linalg.qr(each[0])[0] * each[0].any(axis=0) for each in (first, second)]
        return np.linalg.svd(bases[0].T @ bases[1], compute_uv=False)
    between = np.abs(congruence(first, second))
    return between[assign(between)][assign(np.abs(congruence(own, first)))[1]]


def most_opposed(factors: Sequence[Array]) -> tuple[float, int, int]:
    """The lowest congruence between two components of one solution, and which they are."""
    scores = congruence(factors, factors)
    first, second = sorted(np.unravel_index(scores.argmin(), scores.shape))
    return float(scores.min()), int(first), int(second)


def unique_contributions(factors: Sequence[Array]) -> Array:
    """How much the loss would rise without each component, if one mode made up for it."""
    rises = []
    for mode, factor in enumerate(factors):
        gram = gram_product(factors, mode)
        scale = np.sqrt(np.where(np.diagonal(gram) > 0, np.diagonal(gram), 1.0))
        inverse = np.linalg.inv(gram / np.outer(scale, scale) + 1e-13 * np.eye(len(gram)))
        rises.append((factor**2).sum(axis=0) * scale**2 / np.diagonal(inverse))
    return np.min(rises, axis=0)


def weakest_direction(factors: Sequence[Array]) -> float:
    """The model's rank-th eigenvalue in the mode where that is largest, of those long enough."""
    rank, found = factors[0].shape[1], []
    for mode, factor in enumerate(factors):
        if len(factor) >= rank:
            values, vectors = np.linalg.eigh(factor.T @ factor)
            root = vectors * np.sqrt(np.maximum(values, 0.0))
            found.append(float(np.linalg.eigvalsh(root.T @ gram_product(factors, mode) @ root)[0]))
    return max(found, default=np.inf)


def weakest_part(factors: Sequence[Array]) -> float:
    """The least of the `unique_contributions`, kept clear of zero so that it can be a unit."""
    parts = unique_contributions(factors)
    return float(max(parts.min(), 1e-7 * parts.max()))


def noise_gain(lengths: Sequence[int] | Array) -> float:
    """By how much one component lowers the loss of pure noise of unit variance."""
    return float(np.sqrt(lengths).sum() ** 2)
