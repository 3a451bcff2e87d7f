"""Huber's loss and its reweighting (Paatero 1997, two-way, Eqs. 22-28)."""

from __future__ import annotations

import numpy as np

from . import Array


def huber(distance: Array, cutoff: float) -> tuple[float, Array]:
    """The loss of absolute scaled residuals, and the factors 1/h^2 for their weights.

    The loss is quadratic up to `cutoff` and linear beyond.
    """
    clipped = np.minimum(distance, cutoff)
    loss = 2 * float(np.vdot(clipped, distance)) - float(np.vdot(clipped, clipped))
    return loss, cutoff / np.maximum(distance, cutoff)


def noise_scale(residuals: Array, data_rms: float) -> float:
    """The standard deviation of normal noise with these residuals' median size."""
    median = float(np.median(np.abs(residuals))) if residuals.size else 0.0
    return max(1.4826 * median, 1e-7 * data_rms) or 1.0
