"""What a sample and the cube's extremes say about their detector."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from ...kernels.algebra import Array
from ...kernels.blas import single_thread
from ...kernels.detector import defects
from ...kernels.detector.floor import Floor, beneath_shape, find_floor, without_spikes
from ...kernels.detector.transfer import Transfer, photon_transfer, rough_variance
from ...streaming.passes.first_look import Extremes
from ...streaming.sampling import PixelSample
from ..job import Cube
from .spectra import PairedSpectra, neighbours

_FEWEST_ROWS, _ROUGH_VALUES = 16, 2**20
# Further portions are measured while the skew's error is above the first, unless it is past hope.
_MOST_PORTIONS, _SHARP, _HOPELESS = 8, 0.1, 0.8


@dataclass(frozen=True, kw_only=True)
class Calibration:
    """The floor, transfer and pedestal are of the channels that are not bad.

    whole: whether the values are whole numbers; `zeros` is the share of them that is 0.
    ceiling: the highest value, if `at_top` values are piled up there.
    lost: a value that stands for frames or lines that were lost.
    tall: how many steps' channels have a spike as their highest value.
    beneath: the constant beneath a pedestal, with its error.
    rough_variance: its slope and intercept from neighbouring pixels, if there is no transfer.
    bright: the mean value of the middle one of the pixels with light, above the darkest's.
    """

    whole: bool
    zeros: float
    lowest: float
    highest: float
    at_top: int
    ceiling: float | None = None
    dead: Sequence[int] = ()
    hot: Sequence[int] = ()
    lost: float | None = None
    floor: Floor | None = None
    transfer: Transfer | None = None
    beneath: tuple[float, float] | None = None
    rough_variance: tuple[float, float] | None = None
    tall: int = 0
    bright: float = 0.0


def calibrate(
    cube: Cube, sample: PixelSample, extremes: Extremes, left_out: Sequence[int], one_detector: bool
) -> Calibration:
    """The cube's treatment and the channels `left_out` are what is known already.

    The channels of `one_detector`, such as lifetime bins, cannot be dead or hot one by one.
    """
    found = _calibrated(cube, sample, extremes, left_out, one_detector)
    if found.transfer is not None:
        return found
    pairs = neighbours(sample)
    pairs = sample.raw[pairs[:: 1 + pairs.size * cube.layout.row_size // _ROUGH_VALUES]].astype(
        float
    )
    pairs[(pairs == cube.treatment.missing) | (pairs == found.lost) | np.isinf(pairs)] = np.nan
    return replace(found, rough_variance=rough_variance(pairs[:, 0], pairs[:, 1]))


def _calibrated(
    cube: Cube, sample: PixelSample, extremes: Extremes, left_out: Sequence[int], one_detector: bool
) -> Calibration:
    spectra, lost = PairedSpectra.of(sample, cube.block_of(sample).companions.get("dark")), None
    known, size = cube.treatment, math.prod(cube.layout.shape)
    with single_thread(), np.errstate(all="ignore"):
        if known.missing is None:
            lost = defects.lost_value(spectra.raw, extremes.lowest)
        if (missing := lost if known.missing is None else known.missing) is not None:
            spectra = spectra.without(spectra.raw == missing)
        found = _plain_facts(spectra, extremes, lost)
        if not 0 < found.highest - found.lowest < np.inf or len(spectra.raw) < _FEWEST_ROWS:
            return found
        if defects.filled_spectra(
            extremes.highest, found.highest
        ).any():  # as a flash of light does
            spectra = spectra.without(defects.filled_spectra(spectra.raw, found.highest)[..., None])
        usable = (finite := np.isfinite(means := spectra.means())).mean(axis=(0, 1)) > 0.5
        usable[list(left_out)] = False
        if np.count_nonzero((finite | ~usable).all(axis=(1, 2))) < _FEWEST_ROWS or not usable.any():
            return found
        means = without_spikes(means)
        if not one_detector:
            found = _with_defects(found, spectra, means, np.flatnonzero(usable))
            usable[[*found.dead, *found.hot]] = False
        found = replace(found, zeros=float(np.mean(next(spectra.portions())[0][..., usable] == 0)))
        if known.saturation is None:
            found = replace(found, ceiling=_ceiling(spectra, extremes, usable, size))
        ceiling = found.ceiling if known.saturation is None else known.saturation
        return _with_noise(found, spectra, means, extremes, usable, ceiling)


def _plain_facts(spectra: PairedSpectra, extremes: Extremes, lost: float | None) -> Calibration:
    pairs = next(spectra.portions())[0]
    observed, lowest = pairs[np.isfinite(pairs)], np.fmin.reduce(extremes.lowest, axis=None)
    return Calibration(
        whole=bool(observed.dtype.kind != "f" or (observed == np.rint(observed)).all()),
        zeros=float(np.mean(observed == 0)) if len(observed) else 0.0,
        lowest=float(observed.min() if lowest == lost and len(observed) else lowest),
        highest=extremes.top,
        at_top=extremes.at_top,
        lost=lost,
    )


def _with_defects(
    found: Calibration, spectra: PairedSpectra, means: Array, channels: Array
) -> Calibration:
    floor = find_floor(_complete(means, channels))
    stuck = defects.stuck(spectra.raw.reshape(-1, spectra.raw.shape[2]), channels)
    pairs = next(spectra.portions())[0][..., channels[~stuck]]
    blind, hot = defects.blind_and_hot(floor, stuck)
    # Without an offset the dark is silent, and a channel behind a notch filter has its few photons.
    blind &= not defects.is_clipped_at_zero(pairs)
    hot |= stuck & (floor.spectrum > np.median(floor.spectrum + floor.contrast))
    dead = (stuck | blind) & ~hot
    return replace(found, dead=channels[dead].tolist(), hot=channels[hot].tolist(), floor=floor)


def _ceiling(spectra: PairedSpectra, extremes: Extremes, usable: Array, size: int) -> float | None:
    top, dtype = float(np.nanmax(extremes.highest[:, usable])), extremes.highest.dtype
    if dtype.kind in "iu" and dtype.itemsize <= 2 and top == np.iinfo(dtype).max:
        return top
    pairs, at_top = next(spectra.portions())[0].compress(usable, axis=2), extremes.at_top
    if top != extremes.top:  # which is a hot channel's
        at_top = int(np.count_nonzero(pairs == top)) * size // pairs.size
    return top if defects.is_piled(pairs[np.isfinite(pairs)], top, at_top, size) else None


def _with_noise(
    found: Calibration,
    spectra: PairedSpectra,
    means: Array,
    extremes: Extremes,
    usable: Array,
    ceiling: float | None,
) -> Calibration:
    means = _complete(means, np.flatnonzero(usable))
    floor = find_floor(means) if found.dead or found.hot or not found.floor else found.floor
    totals = means.mean(axis=(1, 2), dtype=float)
    low, high = np.quantile(totals, [0.01, 0.99])
    lit = np.median(totals[totals >= low + 0.2 * (high - low)])
    found = replace(found, floor=floor, bright=float(lit - min(low, floor.spectrum.mean())))
    portions = (_usable_pairs(*portion, usable, ceiling) for portion in spectra.portions())
    if (transfer := photon_transfer(next(portions), floor.spectrum, floor.level)) is None:
        return found
    for pairs in islice(portions, _MOST_PORTIONS - 1):
        if not (transfer.variance.slope > 0 and _SHARP < transfer.skew[1] < _HOPELESS):
            break
        if more := photon_transfer(pairs, floor.spectrum, floor.level):
            transfer = transfer.pooled(more)
    beneath = beneath_shape(means, floor) if transfer.pedestal.any() else None
    highest = extremes.highest[:, usable].astype(float)
    highest[defects.filled_spectra(highest, ceiling)] = np.nan
    tall = defects.tall_columns(highest - floor.level, transfer)
    return replace(found, transfer=transfer, beneath=beneath, tall=tall)


def _usable_pairs(pairs: Array, dark: Array | None, usable: Array, ceiling: float | None) -> Array:
    pairs = pairs.compress(usable, axis=2)
    kept = (pairs < (np.inf if ceiling is None else ceiling)).all(axis=(1, 2))
    return pairs[kept] if dark is None else pairs[kept] - dark[kept][..., usable]


def _complete(spectra: Array, channels: Array) -> Array:
    """Unlike an index, `take` leaves each spectrum contiguous."""
    spectra = spectra.take(channels, axis=2) if len(channels) < spectra.shape[2] else spectra
    return spectra if (whole := np.isfinite(spectra).all(axis=(1, 2))).all() else spectra[whole]
