"""The spectra of a sample's purest pixels, which fix the rotation of a two-way model."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from ...kernels.algebra import Array
from ...kernels.algebra.products import unit_columns
from ...kernels.purest import EndmemberSearch, SpectralSubspace, score_pixels
from ...kernels.weighted.descent import SampleProblem
from ...kernels.weighted.starts import ScaledSample


def purest_spectra(problem: SampleProblem, fitted: Array, known_count: int = 0) -> Array | None:
    """The purest spectra as (channel, component), or None if too few pixels are above the noise.

    The `fitted` spectra of a weighted fit span about the same space. Their first `known_count`
    stay.
    """
    has_gaps = problem.pixels.weights is not None
    sample = ScaledSample.of(problem, problem.solve([fitted]) if has_gaps else None)
    values, rank = sample.values.astype(float), fitted.shape[1]
    if np.count_nonzero(values.any(axis=1)) < rank:
        return None
    scale = sample.scales[1][:, None]
    scaled = fitted * scale
    # The scales suit the mean spectrum. A rare dye has far more noise than they assume, in channels
    # that are dark elsewhere, and its pixels would seem to be outliers.
    signal = values @ scale[:, 0] / sample.scales[0] / np.square(scale).sum()
    variance = problem.loss.variance(np.maximum(signal, 0.1 * signal.mean()))
    values /= (sample.scales[0] * np.sqrt(variance))[:, None]
    subspace = SpectralSubspace.of(
        values, None, rank, partial(_improved_basis, scaled, known_count)
    )
    search = EndmemberSearch(subspace, math.sqrt(2 * math.log(len(values) + 1)))
    pixels = search.usable(score_pixels(np.arange(len(values)), values, None, subspace.basis))
    if len(pixels.rows) < rank:
        return None
    corners = search.corners(
        pixels, subspace.basis.T @ scaled[:, :known_count] if known_count else None
    )
    return unit_columns(subspace.basis @ corners / scale)


def _improved_basis(fitted: Array, known_count: int, values: Array) -> Array:
    """Take one step of subspace iteration from the fitted spectra, keeping the known ones.

    That settles the directions that many pixels have. It keeps that of a rare dye, which further
    steps would trade for noise.
    """
    known, free = np.split(np.linalg.qr(fitted)[0], [known_count], axis=1)
    return np.linalg.qr(np.hstack([known, values.T @ (values @ free)]))[0]
