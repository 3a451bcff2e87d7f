"""Each pixel's loadings under a `Loss`, with the sums that update the other modes.

A pixel starts from a projection, or from earlier loadings, and takes Newton steps until one gains
less than a tolerance. A *column* is one combination of the other modes' levels, such as one
channel at one time step.
"""

from __future__ import annotations

import ctypes
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..algebra import Array
from ..algebra.products import pair_products, unpack_pairs
from ..compiled import library
from ..compiled.library import call, can_run_compiled
from ..constraints.per_mode import ModeConstraint
from .loss import Loss, ResidualTerms

_MAX_COMPILED_RANK, _ALIGNMENT, _NUMPY_VALUES = 32, 64, 2**17
# With a share of one half, the steps at a lone photon would be twice too long and never settle.
_OBSERVED_CURVATURE = 2 / 3
_NOT_CLIPPED = np.zeros(0, np.int64), np.zeros(0)


class PixelData(NamedTuple):
    """Pixels' values as (pixel, column).

    Attributes
    ----------
    weights
        Zero in gaps, or None if all are one. Weights that are only zero or one are boolean, which
        takes a quarter of the memory traffic.
    clipped, bounds
        The increasing flat indices of the saturated values, which are gaps too, and their lower
        bounds.
    """

    values: Array
    weights: Array | None = None
    clipped: Array = _NOT_CLIPPED[0]
    bounds: Array = _NOT_CLIPPED[1]

    def take(self, indices: Array | slice) -> PixelData:
        """Select some of the pixels, in increasing order."""
        count, width = self.values.shape
        weights = None if self.weights is None else self.weights[indices]
        if not len(self.clipped):
            return PixelData(self.values[indices], weights)
        new_indices = np.full(count, -1)
        new_indices[indices] = np.arange(len(new_indices[indices]))
        pixel, column = np.divmod(self.clipped, width)
        kept = new_indices[pixel] >= 0
        clipped = new_indices[pixel[kept]] * width + column[kept]
        return PixelData(self.values[indices], weights, clipped, self.bounds[kept])

    @classmethod
    def joined(cls, parts: list[PixelData]) -> PixelData:
        values, weights = np.concatenate([part.values for part in parts]), None
        if any(part.weights is not None for part in parts):
            weights = np.concatenate([part.weights_or_ones() for part in parts])
        origins = np.cumsum([0, *(part.values.size for part in parts[:-1])])
        clipped = [part.clipped + origin for part, origin in zip(parts, origins, strict=True)]
        bounds = np.concatenate([part.bounds for part in parts])
        return cls(values, weights, np.concatenate(clipped), bounds)

    def weights_or_ones(self) -> Array:
        return np.ones(self.values.shape, bool) if self.weights is None else self.weights


class PixelFit(NamedTuple):
    """The fit of each pixel.

    Attributes
    ----------
    squares, totals
        The weighted sums of squares of its residuals and of its values.
    outliers
        The number of its values that are outliers.
    """

    loadings: Array
    deviances: Array
    squares: Array
    totals: Array
    outliers: Array


class ColumnSums(NamedTuple):
    """Sums over the pixels, with the columns as the last axis.

    Attributes
    ----------
    squares
        The weighted squared residuals.
    residual_products
        Each component's loadings times the weighted residuals.
    curvatures
        The loadings' `pair_products` times the curvatures.
    """

    squares: Array
    residual_products: Array
    curvatures: Array


class RunningSums(NamedTuple):
    """`ColumnSums` in the layout and precision in which they are accumulated, and a work buffer."""

    packed: Array
    scratch: Array


class PixelSolver:
    """Fits pixels to `profiles`, which are (column, component).

    Parameters
    ----------
    typical : ndarray, optional
        A typical pixel's values, whose variance weighs the projection that starts a fit. It is
        needed only for pixels without earlier loadings.
    tolerance : float
        A Newton step whose squared length in standard errors is shorter is a pixel's last.
        The default leaves a pixel's deviance about 0.02 above its minimum.
    relative_tolerance : float
        The last step's squared length must also be below this share of the loadings' own. In a
        dim pixel a step of a few standard errors is a large part of its counts.
    exact_deviance : bool
        Without it the weighted squares stand in for the deviance, which spares a logarithm.
    """

    def __init__(
        self,
        loss: Loss,
        profiles: Array,
        dtype: np.dtype[Any],
        *,
        nonnegative: bool = True,
        typical: Array | None = None,
        tolerance: float = 16.0,
        relative_tolerance: float = np.inf,
        exact_deviance: bool = True,
    ) -> None:
        self.loss, self.profiles, self.dtype = loss, profiles, dtype
        self.nonnegative, self.tolerance = nonnegative, tolerance
        self.relative_tolerance = min(relative_tolerance, 1e200)
        self.exact_deviance, self.projection = exact_deviance and loss.slope > 0, None
        if typical is not None:
            weighted = profiles / loss.variance(typical)[:, None]
            self.projection = weighted @ np.linalg.pinv(weighted.T @ profiles, 1e-6, hermitian=True)
        self._is_compiled = can_run_compiled() and profiles.shape[1] <= _MAX_COMPILED_RANK
        self._lanes = (
            int(getattr(library.library(), f"lanes_{dtype}")()) if self._is_compiled else 1
        )
        if self._is_compiled:
            self._packed = self._pack_for_simd(profiles), self._pack_for_simd(self.projection)

    def new_sums(self) -> RunningSums:
        """Zeros for `fit` to add to. Each thread needs its own."""
        (width, rank), lanes = self.profiles.shape, self._lanes
        padded, sum_count = width + -width % lanes, rank + rank * (rank + 1) // 2
        if not self._is_compiled:
            return RunningSums(np.zeros((1 + sum_count) * width), np.zeros(0))
        scratch = getattr(library.library(), f"scratch_size_{self.dtype}")(ctypes.c_int64(rank))
        return RunningSums(
            self._aligned_zeros((1 + sum_count) * padded), self._aligned_zeros(scratch)
        )

    def column_sums(self, sums: Sequence[RunningSums]) -> ColumnSums:
        """Add up some running sums."""
        (width, rank), lanes = self.profiles.shape, self._lanes
        total, padded = sums[0].packed.astype(float), width + -width % lanes
        for part in sums[1:]:
            total += part.packed
        squares, residual_products, curvatures = (
            part.reshape(padded // lanes, -1, lanes).swapaxes(0, 1).reshape(-1, padded)[:, :width]
            for part in np.split(total, [padded, (1 + rank) * padded])
        )
        return ColumnSums(squares[0], residual_products, curvatures)

    def fit(
        self, pixels: PixelData, sums: RunningSums, start: Array | None = None, steps: int = 20
    ) -> PixelFit:
        """Solve the pixels and add them to the `sums`. With no `steps` the `start` is measured."""
        count, rank = len(pixels.values), self.profiles.shape[1]
        loadings = np.zeros((count, rank)) if start is None else np.array(start, float, order="C")
        is_linear = not (self.loss.slope or self.loss.cutoff or len(pixels.clipped))
        steps = min(steps, 2) if is_linear else steps  # the second removes float32's rounding
        method = self._compiled if self._is_compiled else self._in_numpy
        return PixelFit(loadings, *method(pixels, sums, loadings, start is None, steps).T)

    def _aligned_zeros(self, size: int) -> Array:
        buffer = np.zeros(size + _ALIGNMENT, self.dtype)
        first = -buffer.ctypes.data % _ALIGNMENT // self.dtype.itemsize
        return buffer[first : first + size]

    def _pack_for_simd(self, matrix: Array | None) -> Array | None:
        if matrix is None:
            return None
        (width, rank), lanes = matrix.shape, self._lanes
        packed = self._aligned_zeros((width + -width % lanes) * rank).reshape(-1, rank, lanes)
        full_vectors = width // lanes
        packed[:full_vectors] = (
            matrix[: full_vectors * lanes].reshape(full_vectors, lanes, rank).swapaxes(1, 2)
        )
        packed[full_vectors:, :, : width % lanes] = matrix[full_vectors * lanes :].T
        return packed

    def _compiled(
        self, pixels: PixelData, sums: RunningSums, loadings: Array, is_new: bool, steps: int
    ) -> Array:
        (count, rank), width, loss = loadings.shape, len(self.profiles), self.loss
        values = np.ascontiguousarray(pixels.values, self.dtype).reshape(count, width)
        weights: list[Array | None] = [None, None]  # as floats, or as a mask
        if pixels.weights is not None:
            is_mask = pixels.weights.dtype == bool
            contiguous = np.ascontiguousarray(pixels.weights, bool if is_mask else self.dtype)
            weights[is_mask] = contiguous.reshape(count, width)
        model = rank, self._packed[0], self._packed[1] if is_new else None
        settings = np.array(
            [loss.slope, loss.floor, loss.cutoff or 0.0, self.tolerance, self.relative_tolerance]
        )
        flags = np.array([self.nonnegative, steps, self.exact_deviance], np.int64)
        clipped = np.ascontiguousarray(pixels.clipped, np.int64), pixels.bounds.astype(float)
        options, measures = (settings, flags, len(pixels.clipped), *clipped), np.zeros((count, 4))
        results = loadings, measures, *sums
        call(f"weighted_{self.dtype}", values, *weights, count, width, *model, *options, *results)
        return measures

    def _in_numpy(
        self, pixels: PixelData, sums: RunningSums, loadings: Array, is_new: bool, steps: int
    ) -> Array:
        count, width = len(loadings), len(self.profiles)
        measures, batch_rows = np.zeros((count, 4)), max(_NUMPY_VALUES // width, 1)
        for rows in (slice(first, first + batch_rows) for first in range(0, count, batch_rows)):
            part = pixels.take(rows)
            loadings[rows] = solved = self._newton_steps(part, loadings[rows], is_new, steps)
            terms = self._residuals(part, solved, _OBSERVED_CURVATURE)
            weights = part.weights_or_ones() / self.loss.variance(solved @ self.profiles.T)
            per_value = terms.deviances, terms.squares, weights * part.values**2, terms.outliers
            measures[rows] = np.column_stack([values.sum(axis=1) for values in per_value])
            curvatures = terms.curvatures.T @ pair_products(solved)
            columns = terms.squares.sum(axis=0), terms.weighted_residuals.T @ solved, curvatures
            sums.packed[:] += np.concatenate([column_sums.ravel() for column_sums in columns])
        return measures

    def _newton_steps(self, pixels: PixelData, loadings: Array, is_new: bool, steps: int) -> Array:
        constraint, active, rank = (
            ModeConstraint(self.nonnegative),
            np.arange(len(loadings)),
            loadings.shape[1],
        )
        if is_new:
            loadings = pixels.values @ self.projection
        damping = 2e-6 if self.dtype == np.float32 else 1e-12
        for step in range(steps):
            observed_share = 0.0 if is_new and not step else _OBSERVED_CURVATURE
            before = loadings[active]
            terms = self._residuals(pixels.take(active), before, observed_share)
            grams = unpack_pairs(terms.curvatures @ pair_products(self.profiles), rank)
            before = np.where(np.diagonal(grams, axis1=1, axis2=2) > 0, before, 0.0)
            descent = terms.weighted_residuals @ self.profiles
            rhs = descent + (grams @ before[:, :, None])[:, :, 0]
            loadings[active] = after = constraint.solve(grams, rhs, before, damping)
            lengths = np.einsum("ir,irs,is->i", after - before, grams, after - before)
            sizes = np.einsum("ir,irs,is->i", after, grams, after)
            active = active[
                (lengths >= self.tolerance)
                | ((sizes > 0) & (lengths > self.relative_tolerance * sizes))
            ]
            if not len(active):
                break
        return loadings

    def _residuals(
        self, pixels: PixelData, loadings: Array, observed_share: float
    ) -> ResidualTerms:
        model = loadings @ self.profiles.T
        weights = pixels.weights_or_ones()
        terms = self.loss.residuals(
            pixels.values, weights, model, observed_share, self.exact_deviance
        )
        censored = self.loss.censored(pixels.bounds, model.ravel()[pixels.clipped])
        for all_terms, censored_terms in zip(terms[:3], censored, strict=True):
            all_terms.ravel()[pixels.clipped] = censored_terms
        return terms
