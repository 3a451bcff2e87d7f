"""Library spectra, as an instrument records them: in bands, and behind its filters."""

from __future__ import annotations

import numpy as np

from ..algebra import Array
from ..constraints.per_mode import nonnegative_amounts

# In nm: the widest notch that shows as a dip, and the distance over which a filter's edge falls.
_NOTCH_WIDTH, _EDGE_WIDTH = 35.0, 10.0
# A channel with less than the first share of the light around it may lie in a notch. No dye's
# spectrum falls to the second share as quickly as a filter's edge does.
_DIP, _EDGE = 0.7, 0.1
# Channels with less than this share of the brightest one's light tell nothing about a filter.
_FAINT = 0.01


def band_means(axis: Array, values: Array, centres: Array, widths: Array) -> Array:
    """Average a piecewise linear spectrum over bands. It is constant beyond its rising `axis`."""
    from scipy.integrate import cumulative_trapezoid

    low, high = centres - widths / 2, centres + widths / 2
    grid = np.unique(np.concatenate([axis, low.ravel(), high.ravel()]))
    integral = cumulative_trapezoid(np.interp(grid, axis, values), grid, initial=0)
    return (np.interp(high, grid, integral) - np.interp(low, grid, integral)) / widths


def band_widths(centres: Array) -> Array:
    """Each band's width: the distance to its nearer neighbour, so that gaps stay gaps."""
    order = np.argsort(centres)
    steps, widths = np.diff(centres[order]), np.empty(len(centres))
    widths[order] = np.minimum(np.r_[np.inf, steps], np.r_[steps, np.inf])
    return widths.clip(1e-6 * np.abs(centres).max(), np.ptp(centres) or 1.0)


def filter_factors(wavelengths: Array, mean: Array, spectra: Array, is_known: Array) -> Array:
    """Find the channels that the instrument blocks, and the factor that each spectrum needs there.

    A channel is blocked if the data's `mean` spectrum has a dip or an edge that no mixture of the
    `spectra` has. Only the channels that are `is_known` count. A spectrum that has the dip already
    gets a factor near one.
    """
    factors, used = np.ones(spectra.shape), np.flatnonzero(is_known)
    used = used[np.argsort(wavelengths[used])]
    if len(used) < 5 or (spacing := np.median(np.diff(wavelengths[used]))) > _NOTCH_WIDTH:
        return factors
    mean, spectra = mean[used].clip(0), spectra[used]
    in_notch, past_edge = _dips(mean, spacing), _past_edges(mean, spacing)
    in_notch = np.convolve(in_notch, np.ones(2 * _channels(_EDGE_WIDTH, spacing) + 1))
    in_notch = in_notch[(len(in_notch) - len(mean)) // 2 :][: len(mean)] > 0
    is_open = ~(in_notch | past_edge)
    if is_open.all() or not (mean[is_open] > _FAINT * mean.max()).any():
        return factors
    unfiltered = np.column_stack(
        [np.where(_dips(column, spacing), _closed(column, spacing), column) for column in spectra.T]
    )
    expected = unfiltered @ _amounts(mean[None, is_open], unfiltered[is_open])[0]
    is_lit = expected > _FAINT * mean.max()
    if not (is_open & is_lit).any():
        return factors
    ratio, anchors = mean / expected.clip(1e-300), np.flatnonzero(is_open & is_lit)
    # A dye without a reference raises the ratio on its side, so the lower side limits the level.
    sides = np.searchsorted(anchors, np.arange(len(mean))) + np.array([[-1], [0]])
    level = np.interp(np.arange(len(mean)), anchors, ratio[anchors])
    level = np.minimum(level, ratio[anchors.take(sides, mode="clip")].min(axis=0) / _DIP)
    transmission = ratio / level.clip(1e-9)
    is_blocked = is_lit & ((in_notch & (transmission < _DIP)) | past_edge & (transmission < _EDGE))
    filtered = transmission[is_blocked, None] * unfiltered[is_blocked]
    factors[used[is_blocked]] = np.minimum(filtered / spectra[is_blocked].clip(1e-300), 1)
    return factors


def _channels(width: float, spacing: float) -> int:
    return max(round(width / spacing), 1)


def _closed(spectrum: Array, spacing: float) -> Array:
    """A spectrum with its narrow dips filled."""
    from scipy.ndimage import grey_closing

    window = _channels(_NOTCH_WIDTH, spacing) + 1
    return grey_closing(np.pad(spectrum, window), window)[window:-window]


def _dips(spectrum: Array, spacing: float) -> Array:
    closed = _closed(spectrum, spacing)
    return (spectrum < _DIP * closed) & (closed > _FAINT * spectrum.max())


def _past_edges(mean: Array, spacing: float) -> Array:
    """Mark the runs of dark channels that begin with a steep fall, in either direction."""
    marks, reach = np.zeros(len(mean), bool), _channels(_EDGE_WIDTH, spacing)
    for values, marked in ((mean, marks), (mean[::-1], marks[::-1])):
        level = 0.0
        for index in range(1, len(values)):
            level = max(level, values[max(index - reach, 0) : index].max())
            if level > _FAINT * mean.max() and values[index] < _EDGE * level:
                marked[index] = True
            else:
                level = 0.0
    return marks


def _amounts(pixels: Array, spectra: Array) -> Array:
    """Non-negative amounts of the spectra, with the weights of shot noise."""
    mean = pixels.mean(axis=0)
    weighted = spectra / np.maximum(mean, 0.05 * np.abs(mean).max() + 1e-300)[:, None]
    rhs = pixels @ weighted
    return nonnegative_amounts(weighted.T @ spectra, rhs)


def tail_factors(pixels: Array, spectra: Array, is_cut: Array, is_usable: Array) -> Array:
    """Estimate the values that a table lacks because it ends before a dye's emission does.

    `is_cut` marks them in the `spectra`, which continue at their last value there. Returns factors
    of at most one, from a regression of those channels on the dyes' amounts in the others.
    """
    factors, is_known = np.ones(spectra.shape), is_usable & ~is_cut.any(axis=1)
    amounts = _amounts(pixels[:, is_known], spectra[is_known])
    for channel in np.flatnonzero(is_usable & ~is_known):
        cut = is_cut[channel]
        rest = pixels[:, channel] - amounts[:, ~cut] @ spectra[channel, ~cut]
        design = amounts[:, cut] * spectra[channel, cut]
        rhs = (rest @ design)[None]
        solved = nonnegative_amounts(design.T @ design, rhs)
        factors[channel, cut] = solved[0].clip(0, 1)
    return factors
