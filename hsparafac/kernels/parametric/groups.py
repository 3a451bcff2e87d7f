"""Summing pixels of similar composition, so that shared parameters can be fitted without bias.

Each pixel has its own amounts. With few photons, fitting those together with the shared parameters
biases the latter, however many pixels there are (Neyman and Scott 1948). The sum of some pixels is
a mixture of the same components, and has many photons. But pixels that were grouped by their own
noise would carry that noise into the sum. So the intervals of the parametric mode are dealt into
two halves, and each half is summed in groups that were formed from the other.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..algebra import Array
from ..poisson.events import SparseCounts

# The most groups of one half, the most sums in all, and the fewest photons of a split group.
_MAX_GROUPS, _MAX_SUMS, _MIN_PHOTONS = 24, 2**15, 4000.0
# A pixel is described by its photons in this many parts of the curve, and of its channels.
_CURVE_FEATURES, _CHANNEL_FEATURES = 4, 8
# Before that, pixels are sorted by these shares of a typical pixel's photons. The darkest show
# the background.
_BRIGHTNESS_CLASSES = 1 / 30, 1 / 4
# A sum is left out if less than this share of its light was observed.
_MIN_OBSERVED = 0.5
# The noise of values that are no photons is measured on this many. Without any, a photon is this
# share of their mean.
_NOISE_VALUES, _EXACT = 2**20, 1e-3


class Groups(NamedTuple):
    """The sums as (channel, half, group, interval), in photons.

    A *channel* is one combination of the levels of all modes but the pixels and the parametric one.

    Attributes
    ----------
    weights
        The share of each sum that was observed, or zero if it is left out.
    values
        How many values of one channel a sum has, as (half, group, interval).
    floor
        The variance of a value without light.
    unit
        The size of a photon in the values that were summed.
    """

    counts: Array
    weights: Array
    values: Array
    floor: float
    unit: float


def in_halves(array: Array) -> Array:
    """Deal the last axis into (half, interval). A zero fills the second half if it is short."""
    if array.shape[-1] % 2:
        array = np.concatenate([array, np.zeros((*array.shape[:-1], 1))], axis=-1)
    return array.reshape(*array.shape[:-1], -1, 2).swapaxes(-1, -2)


def group_pixels(
    events: SparseCounts, columns: Array, edges: Array, floor: float, finds_unit: bool = False
) -> Groups:
    """Sum some pixels' counts, which include the `floor`.

    `columns` has the column of each (channel, level). With `finds_unit`, the values are not
    photons, and are divided by what their noise says one is.
    """
    channels, intervals = len(columns), len(edges) - 1
    widths = in_halves(np.diff(edges).astype(float))
    interval = np.searchsorted(edges, np.arange(columns.shape[1]), "right") - 1
    is_open = np.broadcast_to((interval >= 0) & (interval < intervals), columns.shape)
    is_gap = np.isnan(events.counts)
    counts = events.matrix(np.where(is_gap, 0, events.counts), columns.size)
    unit = _photon_size(counts, columns[:, edges[0] : edges[-1]]) if finds_unit else 1.0
    counts = counts / unit if finds_unit else counts
    gaps = events.matrix(is_gap.astype(np.float32), columns.size) if is_gap.any() else None
    totals = np.asarray(counts.sum(axis=0, dtype=float))[columns]
    limit = int(np.clip(_MAX_SUMS // (channels * intervals), 4, _MAX_GROUPS))
    sums, observed = np.zeros((2, channels, 2, limit, widths.shape[1]))
    pixels = np.zeros((2, limit))

    def summed(matrix: Array, labels: Array, factors: Array) -> Array:
        from scipy.sparse import csr_array

        members = csr_array((factors, (labels, np.arange(len(labels)))), (limit, len(labels)))
        return (members @ matrix).toarray()[:, columns].swapaxes(0, 1)

    for half in range(2):
        features = _feature_columns(totals * (is_open & (interval % 2 != half)), columns)
        described = counts @ features.astype(counts.dtype) - floor * features.sum(axis=0)
        photons = described[:, :_CURVE_FEATURES].sum(axis=1).clip(0)
        labels = _labels(described, photons, limit)
        pixels[half] = np.bincount(labels, minlength=limit)
        fine, share = summed(counts, labels, np.ones(len(labels))), np.ones((1, 1, len(interval)))
        if gaps is not None:
            light = photons + 1e-3 * (photons.mean() or 1.0)
            share = 1 - summed(gaps, labels, light) / np.bincount(labels, light, limit).clip(
                1e-300
            ).reshape(-1, 1)
        share = np.where(share < _MIN_OBSERVED, 0.0, share)[..., : edges[-1]]
        fine = fine[..., : edges[-1]] / np.where(share, share, np.inf)
        sums[:, half] = in_halves(np.add.reduceat(fine, edges[:-1], axis=-1))[..., half, :]
        observed[:, half] = in_halves(np.minimum.reduceat(share, edges[:-1], -1))[..., half, :]
    used = slice(np.flatnonzero(pixels.any(axis=0))[-1] + 1)
    values = pixels[:, used, None] * widths[:, None]
    return Groups(
        sums[:, :, used] - floor * values, observed[:, :, used] * (values > 0), values, floor, unit
    )


def _photon_size(counts: Any, columns: Array) -> float:
    """Variance over mean, from second differences in the smooth second half of some curves."""
    rows = counts[:: 1 + counts.shape[0] * columns.size // _NOISE_VALUES].toarray().astype(float)
    late = rows[:, columns[:, min(columns.shape[1] // 2, columns.shape[1] - 3) :]]
    variance, mean = np.mean(np.diff(late, 2) ** 2) / 6, np.abs(late).mean()
    return float(max(variance / mean, _EXACT * rows.mean())) if mean else 1.0


def _feature_columns(totals: Array, columns: Array) -> Array:
    """As (column, feature), the parts of the curve and of the channels that have equal light."""
    features = []
    for axis, count in ((0, _CURVE_FEATURES), (1, _CHANNEL_FEATURES * (len(columns) > 1))):
        light = totals.clip(0).sum(axis=axis, keepdims=True)
        before = (light.cumsum(axis=1 - axis) - light / 2) / (light.sum() or 1.0)
        part = np.minimum(before * count, count - 1).astype(int)
        features += [(part == index) & (totals > 0) for index in range(count)]
    matrix = np.zeros((columns.size, len(features)))
    matrix[columns] = np.stack(features, axis=-1)
    return matrix


def _labels(described: Array, photons: Array, limit: int) -> Array:
    """Split the most varied group along its principal direction, and repeat (Boley 1998)."""
    typical = photons @ photons / (photons.sum() or 1.0)
    classes = np.searchsorted(typical * np.array(_BRIGHTNESS_CLASSES), photons)
    mean = np.abs(described).sum(axis=0) / (photons.sum() or 1.0)
    shares = described / np.sqrt(np.where(mean, mean, 1.0)) / photons.clip(1e-300)[:, None]
    shares[photons == 0] = 0

    def with_split(members: Array) -> tuple[float, Array, Array]:
        weights = photons[members]
        if weights.sum() < _MIN_PHOTONS or len(members) < 2:
            return 0.0, members, members
        centred = shares[members] - weights @ shares[members] / weights.sum()
        scatter, directions = np.linalg.eigh((centred.T * weights) @ centred)
        side = centred @ directions[:, -1] > 0
        return float(scatter[-1]) * (side.any() and not side.all()), members, side

    groups = [with_split(np.flatnonzero(classes == each)) for each in np.unique(classes)]
    while len(groups) < limit:
        if not groups[widest := int(np.argmax([group[0] for group in groups]))][0] > 0:
            break
        _, members, side = groups.pop(widest)
        groups += [with_split(members[side]), with_split(members[~side])]
    labels = np.zeros(len(photons), int)
    for label, (_, members, _) in enumerate(groups):
        labels[members] = label
    return labels
