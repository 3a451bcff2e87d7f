"""Finding the purest spectra (endmembers): the corners of the simplex that their mixtures fill.

Dividing by brightness puts all mixtures on one plane. A pixel counts as pure only to the extent
that its noise allows, and a corner is the mean of the pixels that cannot be told from the purest.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ..errors import HsparafacError
from ..interrupts import poll
from .algebra import Array
from .algebra.products import leading_eigenvectors, pair_products, unpack_pairs
from .constraints.per_mode import UNCONSTRAINED
from .solvers.als import als
from .solvers.problems import WeightedProblem
from .solvers.stopping import StoppingRule

# A row is an outlier if its misfit is the first number times that of equally bright rows, or if its
# leverage exceeds the second number in a sample with the third number of rows for each component.
_OUTLIER_MISFIT, _OUTLIER_LEVERAGE, _ROWS_PER_COMPONENT = 5.0, 0.2, 40
_ROUNDS, _BINS, _KEPT_PER_DIRECTION = 4, 8, 256
# A pixel counts as pure within the first number of standard deviations of the purest one. Its
# weight falls over the second number of them.
_PURE_WITHIN, _SELECTION_WIDTH = 1.5, 0.5


class PixelScores(NamedTuple):
    """Rows' scores in a subspace, the variance of a score, and the rows' mean squared residuals."""

    rows: Array
    scores: Array
    variance: Array
    misfit: Array


def score_pixels(rows: Array, values: Array, weights: Array | None, basis: Array) -> PixelScores:
    """Project rows on a `basis` with orthonormal columns."""
    (width, rank), vectors = basis.shape, basis.astype(values.dtype)
    if weights is None:
        scores, counts, variance_factor = values @ vectors, width, 1.0
    else:
        grams = unpack_pairs(weights @ pair_products(basis), rank)
        counts = np.count_nonzero(weights, axis=1)
        ridge = 1e-9 * np.einsum("irr->i", grams) + (counts == 0)
        inverse = np.linalg.inv(grams + ridge[:, None, None] * np.eye(rank))
        scores = (inverse @ ((values * weights) @ vectors)[:, :, None])[:, :, 0].astype(
            vectors.dtype
        )
        variance_factor = np.einsum("irr->i", inverse) / rank
    squares = np.square(values - scores @ vectors.T)
    squares = squares if weights is None else squares * weights
    misfit = squares.sum(axis=1, dtype=float) / np.maximum(counts - rank, 1)
    leverage = np.square(vectors).sum(axis=1) * (width / rank / max(width - rank, 1))
    variance = np.maximum(squares @ leverage, misfit) * variance_factor
    return PixelScores(
        rows, scores.astype(float), np.where(counts < rank, np.inf, variance), misfit
    )


@dataclass(frozen=True, eq=False)
class SpectralSubspace:
    """The subspace of the spectra.

    Attributes
    ----------
    basis
        Its orthonormal basis.
    brightness
        The vector whose product with a pixel's scores is the pixel's brightness.
    typical_misfit
        The median misfit at some levels of brightness, as (2, level).
    """

    basis: Array
    brightness: Array
    typical_misfit: Array

    @classmethod
    def of(
        cls,
        values: Array,
        weights: Array | None,
        rank: int,
        basis_of: Callable[[Array], Array] | None = None,
    ) -> SpectralSubspace:
        """Estimate the subspace robustly: without outliers, and with the brightest rows damped.

        `basis_of` takes those rows, in place of their principal axes.
        """
        weighted = values if weights is None else values * np.sqrt(weights)
        norms, rows = np.linalg.norm(weighted, axis=1), np.arange(len(values))
        damping = 1 / np.maximum(norms, np.quantile(norms[norms > 0], 0.9))
        kept = norms > 0
        for _ in range(_ROUNDS):
            poll()
            kept_weights = None if weights is None else weights[kept]
            inlying = values[kept] * damping[kept, None]
            basis = basis_of(inlying) if basis_of else _basis(inlying, kept_weights, rank)
            pixels = score_pixels(rows, values, weights, basis)
            damped = pixels.scores * damping[:, None]
            brightness = damped[kept].sum(axis=0) / (
                np.linalg.norm(damped[kept].sum(axis=0)) or 1.0
            )
            subspace = cls(
                basis,
                brightness,
                _typical_misfit(pixels.scores[kept] @ brightness, pixels.misfit[kept]),
            )
            inverse = np.linalg.pinv(damped[kept].T @ damped[kept], 1e-12, hermitian=True)
            has_high_leverage = (
                np.einsum("ir,ir->i", damped @ inverse, damped) > _OUTLIER_LEVERAGE
            ) & kept
            inliers = (
                kept
                & subspace.is_inlier(pixels)
                & ~(has_high_leverage & (len(rows) > _ROWS_PER_COMPONENT * rank))
            )
            if (inliers == kept).all() or inliers.sum() < max(rank, len(rows) // 2):
                break
            kept = inliers
        return subspace

    def is_inlier(self, pixels: PixelScores) -> Array:
        (levels, misfits), brightness = self.typical_misfit, pixels.scores @ self.brightness
        typical = (
            np.interp(brightness, levels, misfits)
            * np.maximum(brightness / (levels[-1] or 1), 1) ** 2
        )
        # Few spare channels leave the misfit itself uncertain.
        limit = _OUTLIER_MISFIT * (1 + 8 / max(len(self.basis) - len(self.brightness), 1)) * typical
        return pixels.misfit <= limit + 1e-11 * brightness**2 / len(self.basis)


def _basis(values: Array, weights: Array | None, rank: int) -> Array:
    if weights is None and len(values) < values.shape[1]:
        return np.linalg.qr(values.T @ leading_eigenvectors(values @ values.T, rank)[1])[0]
    if weights is None:
        return leading_eigenvectors(values.T @ values, rank)[1]
    means = (values * weights).sum(axis=0) / weights.sum(axis=0).clip(1e-300)
    start = _basis(np.where(weights > 0, values, means), None, rank)
    fit = als(
        WeightedProblem(values, weights),
        [values @ start, start],
        [UNCONSTRAINED, UNCONSTRAINED],
        StoppingRule(1e-6, 100),
    )
    return np.linalg.qr(fit.factors[1])[0]


def _typical_misfit(brightness: Array, misfit: Array) -> Array:
    bins = np.array_split(np.argsort(brightness), int(np.clip(len(brightness) // 32, 1, _BINS)))
    return np.array(
        [(np.median(brightness[members]), np.median(misfit[members])) for members in bins]
    ).T


class _UnitPlane(NamedTuple):
    """Pixels at unit brightness, and the standard deviation of their coordinates."""

    coordinates: Array
    errors: Array
    brightness: Array

    def along(self, directions: Array) -> tuple[Array, Array]:
        """Each pixel's value in each direction, and its standard deviation."""
        values, along_brightness = self.coordinates @ directions, self.brightness @ directions
        variances = np.square(directions).sum(axis=0) - 2 * values * along_brightness + values**2
        return values, np.sqrt(variances.clip(0)) * self.errors[:, None]

    def covariances(self, direction: Array) -> Array:
        """The covariance of each pixel's coordinates with its value in a direction."""
        values = self.coordinates @ direction
        along_brightness = self.brightness @ direction - values
        gradients = direction - np.outer(values, self.brightness)
        variances = self.errors[:, None] ** 2
        return variances * (gradients - self.coordinates * along_brightness[:, None])


@dataclass(frozen=True, eq=False)
class EndmemberSearch:
    """The search for the corners. Noise may move the noisiest pixel by `z_margin` sigmas."""

    subspace: SpectralSubspace
    z_margin: float

    def _plane(self, pixels: PixelScores) -> _UnitPlane:
        brightness = pixels.scores @ self.subspace.brightness
        return _UnitPlane(
            pixels.scores / brightness[:, None],
            pixels.variance**0.5 / brightness,
            self.subspace.brightness,
        )

    def usable(self, pixels: PixelScores) -> PixelScores:
        """Drop the outliers, and the pixels that are too dim to have a position on the plane."""
        brightness = pixels.scores @ self.subspace.brightness
        min_brightness = np.maximum(
            self.z_margin * np.sqrt(pixels.variance), 1e-6 * self.subspace.typical_misfit[0, -1]
        )
        kept = self.subspace.is_inlier(pixels) & (brightness > min_brightness)
        return PixelScores(*(field[kept] for field in pixels))

    def outermost(self, pixels: PixelScores, directions: Array) -> PixelScores:
        """Keep the pixels that lie furthest in some direction, allowing for their noise."""
        if len(pixels.rows) <= _KEPT_PER_DIRECTION:
            return pixels
        values, errors = self._plane(pixels).along(directions)
        lower_bounds = np.ascontiguousarray((values - self.z_margin * errors).T)
        kept = (
            lower_bounds
            >= np.partition(lower_bounds, -_KEPT_PER_DIRECTION)[:, -_KEPT_PER_DIRECTION, None]
        ).any(axis=0)
        return PixelScores(*(field[kept] for field in pixels))

    def corners(self, pixels: PixelScores, known: Array | None = None) -> Array:
        """The corners' scores as columns, from one or more usable pixels.

        The first corners are the scores of any `known` spectra.
        """
        plane, rank = self._plane(pixels), len(self.subspace.brightness)
        corners, residuals = np.zeros((rank, rank)), plane.coordinates
        free = range(0 if known is None else known.shape[1], rank)
        if known is not None:
            corners[:, : free.start], span = known, np.linalg.qr(known)[0]
            residuals = residuals - residuals @ span @ span.T
        for corner in free:  # successive projection (Araújo and others 2001)
            norms = np.linalg.norm(residuals, axis=1)
            best = (norms - (self.z_margin + rank**0.5) * plane.errors).argmax()
            corners[:, corner], direction = (
                plane.coordinates[best],
                residuals[best] / (norms[best] or 1.0),
            )
            residuals = residuals - np.outer(residuals @ direction, direction)
        for corner in [*free] * _ROUNDS:
            corners[:, corner] = self._mean_of_purest(plane, np.linalg.pinv(corners)[corner])
        return corners

    def _mean_of_purest(self, plane: _UnitPlane, direction: Array) -> Array:
        """The mean position of the pixels that lie furthest in a direction.

        Those pixels are selected partly for their noise, which would move their mean outwards. The
        selection is a smooth function of the position, so Stein's lemma gives the mean noise of the
        selected pixels from its slope, and that is subtracted.
        """
        shares, errors = (column[:, 0] for column in plane.along(direction[:, None]))
        errors = np.maximum(errors, 1e-12)
        best = (shares - self.z_margin * errors).argmax()
        threshold = shares[best] - _PURE_WITHIN * np.hypot(errors, errors[best])
        widths = _SELECTION_WIDTH * errors
        z_scores = (shares - threshold) / widths
        precisions = (plane.errors <= 2 * plane.errors[best]) / np.maximum(plane.errors, 1e-9) ** 2
        weights = precisions * ndtr(z_scores)
        slopes = precisions * np.exp(-0.5 * z_scores**2) / (np.sqrt(2 * np.pi) * widths)
        selected_noise = slopes @ plane.covariances(direction)
        return (weights @ plane.coordinates - selected_noise) / weights.sum()


def directions_around(corners: Array, rng: np.random.Generator) -> Array:
    """Where purer pixels may lie: towards each corner, beyond each face, and at random."""
    rank = len(corners)
    mixtures = np.hstack([np.eye(rank), -np.eye(rank), rng.standard_normal((rank, 2 * rank))])
    return np.linalg.pinv(corners).T @ mixtures


def no_pure_pixels(rank: int) -> HsparafacError:
    return HsparafacError(
        f'`rotate="pure"` needs at least {rank} pixels or samples whose spectra are clearly '
        "above the noise, and this data has fewer. Bin the pixels, lower the `rank`, or leave "
        "out `rotate`."
    )
