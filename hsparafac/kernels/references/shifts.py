"""How far library spectra seem shifted, from the second moments of the pixels.

A shifted spectrum and a dye without a reference both leave residuals. They differ in that a shift
removes them without adding a dimension to the model. So the shifts are fitted with no, one, two and
more further dimensions, until they explain most of what is left or nothing is left.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..algebra import Array

# The most further dimensions, and the most rounds in which each spectrum's shift is chosen in turn.
_MAX_FURTHER, _ROUNDS = 4, 8
# Shifts explain a direction of the residuals if they leave this share of its variance.
_EXPLAINED = 0.3


class BestShift(NamedTuple):
    """A spectrum's best copy, and what that gains in a pixel, in variances of the noise."""

    index_of_copy: int
    gain: float


def best_shifts(
    pixels: Array, noise: Array | None, spectra: Array, copies: Mapping[int, Array]
) -> dict[int, BestShift]:
    """Choose among the shifted `copies` of some of the `spectra`, which are (channel, shift).

    The `pixels` are scaled to about even noise, whose variance in each channel is `noise` if known.
    """
    moments, count = pixels.T @ pixels / len(pixels), spectra.shape[1]
    if noise is None:
        noise = np.full(
            len(moments), np.median(np.linalg.eigvalsh(moments)[: max(len(moments) - count, 1)])
        )
    unit = max(noise.max(), 1e-7 * np.trace(moments), 1e-300)
    eigenvalues, vectors = np.linalg.eigh((moments - np.diag(noise)) / unit)
    signal = (vectors * np.sqrt(eigenvalues.clip(0)))[:, -count - _MAX_FURTHER - 2 :]
    before = _residual_variances(signal, spectra, 0, spectra[:, :1])[0]
    best = dict[int, BestShift]()
    for further in range(min(_MAX_FURTHER + 1, len(moments) - count)):
        best, shifted = _fit(signal, spectra, copies, further)
        after = _residual_variances(signal, shifted, 0, shifted[:, :1])[0]
        if after[further] < max(_EXPLAINED * before[further], 1.0):
            break
    return best


def _fit(
    signal: Array, spectra: Array, copies: Mapping[int, Array], further: int
) -> tuple[dict[int, BestShift], Array]:
    current, best = spectra.copy(), dict[int, BestShift]()
    for _ in range(_ROUNDS):
        previous = current.copy()
        for column, shifted in copies.items():
            candidates = np.column_stack([spectra[:, column], shifted])
            left = _residual_variances(signal, current, column, candidates)[:, further:].sum(axis=1)
            index = int(left[1:].argmin())
            best[column] = BestShift(index, left[0] - left[1 + index])
            current[:, column] = shifted[:, index]
        if np.array_equal(current, previous):
            break
    return best, current


def _residual_variances(signal: Array, spectra: Array, column: int, candidates: Array) -> Array:
    """For each candidate in this column: the variances that the spectra leave, largest first."""
    others = np.delete(spectra, column, axis=1)
    both = np.hstack([signal, candidates])
    left, unique = np.split(
        both - others @ np.linalg.lstsq(others, both)[0], [signal.shape[1]], axis=1
    )
    squares = np.square(unique).sum(axis=0) + 1e-9 * np.square(candidates).sum(axis=0)
    along = unique.T @ left / np.sqrt(squares.clip(1e-300))[:, None]
    return np.linalg.eigvalsh(left.T @ left - along[:, :, None] * along[:, None])[:, ::-1]
