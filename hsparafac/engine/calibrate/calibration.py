"""What a sample and the cube's extremes say about their detector."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from ...kernels.algebra import Array
from ...kernels.blas import single_thread
from ...kernels.detector import defects
from ...kernels.detector.dark_level import (
    DarkLevel,
    find_dark_level,
    offset_beneath_pattern,
    without_spikes,
)
from ...kernels.detector.transfer import PhotonTransfer, photon_transfer, rough_variance
from ...streaming.passes.sample import Extremes
from ...streaming.sampling import PixelSample
from ..job import Cube
from .spectra import PairedSpectra, neighbours

_MIN_PIXELS, _ROUGH_VALUES = 16, 2**20
# Further batches are measured while the skew's error lies between the two limits. Above the second,
# more values would not help.
_MAX_BATCHES, _PRECISE_SKEW, _UNUSABLE_SKEW = 8, 0.1, 0.8


@dataclass(frozen=True, kw_only=True)
class Calibration:
    """What was measured. The dark level and the photon transfer leave out the bad channels.

    Attributes
    ----------
    is_integer
        Whether the values are whole numbers.
    zero_share
        The share of the values that is 0.
    saturation
        The highest value, if values pile up there.
    lost_frame_value
        A value that stands for frames or lines that were lost.
    offset_beneath_pedestal
        The constant beneath a dark signal with a pattern, and its error.
    rough_variance
        The variance's slope and intercept from neighbouring pixels, if there is no photon transfer.
    spiked_maxima
        The number of (step, channel) pairs whose highest value is a spike.
    typical_signal
        The mean value of the median pixel with light, above that of the darkest pixels.
    """

    is_integer: bool
    zero_share: float
    lowest: float
    highest: float
    count_at_maximum: int
    saturation: float | None = None
    dead: Sequence[int] = ()
    hot: Sequence[int] = ()
    lost_frame_value: float | None = None
    dark_level: DarkLevel | None = None
    transfer: PhotonTransfer | None = None
    offset_beneath_pedestal: tuple[float, float] | None = None
    rough_variance: tuple[float, float] | None = None
    spiked_maxima: int = 0
    typical_signal: float = 0.0


def calibrate(
    cube: Cube,
    sample: PixelSample,
    extremes: Extremes,
    left_out: Sequence[int],
    one_detector: bool,
    size: int,
) -> Calibration:
    """Calibrate the detector. The cube's preprocessing and the channels `left_out` are known.

    If all channels come from `one_detector`, as lifetime bins do, none can be dead or hot alone.
    The extremes are those of `size` values.
    """
    calibration = _calibrated(cube, sample, extremes, left_out, one_detector, size)
    if calibration.transfer is not None:
        return calibration
    pairs = neighbours(sample)
    pairs = sample.raw[pairs[:: 1 + pairs.size * cube.layout.row_size // _ROUGH_VALUES]].astype(
        float
    )
    pairs[
        (pairs == cube.preprocessing.missing)
        | (pairs == calibration.lost_frame_value)
        | np.isinf(pairs)
    ] = np.nan
    return replace(calibration, rough_variance=rough_variance(pairs[:, 0], pairs[:, 1]))


def _calibrated(
    cube: Cube,
    sample: PixelSample,
    extremes: Extremes,
    left_out: Sequence[int],
    one_detector: bool,
    size: int,
) -> Calibration:
    spectra, lost = PairedSpectra.of(sample, cube.block_of(sample).companions.get("dark")), None
    preprocessing = cube.preprocessing
    with single_thread(), np.errstate(all="ignore"):
        if preprocessing.missing is None:
            lost = defects.find_lost_frame_value(spectra.raw, extremes.lowest)
        if (
            missing := lost if preprocessing.missing is None else preprocessing.missing
        ) is not None:
            spectra = spectra.without(spectra.raw == missing)
        calibration = _basic_statistics(spectra, extremes, lost)
        if (
            not 0 < calibration.highest - calibration.lowest < np.inf
            or len(spectra.raw) < _MIN_PIXELS
        ):
            return calibration
        # A flash of light saturates whole spectra.
        if defects.filled_spectra(extremes.highest, calibration.highest).any():
            spectra = spectra.without(
                defects.filled_spectra(spectra.raw, calibration.highest)[..., None]
            )
        usable = (finite := np.isfinite(means := spectra.means())).mean(axis=(0, 1)) > 0.5
        usable[list(left_out)] = False
        if np.count_nonzero((finite | ~usable).all(axis=(1, 2))) < _MIN_PIXELS or not usable.any():
            return calibration
        means = without_spikes(means)
        if not one_detector:
            calibration = _with_defects(calibration, spectra, means, np.flatnonzero(usable))
            usable[[*calibration.dead, *calibration.hot]] = False
        calibration = replace(
            calibration, zero_share=float(np.mean(next(spectra.batches())[0][..., usable] == 0))
        )
        if preprocessing.saturation is None:
            calibration = replace(
                calibration, saturation=_find_saturation(spectra, extremes, usable, size)
            )
        saturation = (
            calibration.saturation if preprocessing.saturation is None else preprocessing.saturation
        )
        return _with_noise(calibration, spectra, means, extremes, usable, saturation)


def _basic_statistics(
    spectra: PairedSpectra, extremes: Extremes, lost: float | None
) -> Calibration:
    pairs = next(spectra.batches())[0]
    observed, lowest = pairs[np.isfinite(pairs)], np.fmin.reduce(extremes.lowest, axis=None)
    return Calibration(
        is_integer=bool(observed.dtype.kind != "f" or (observed == np.rint(observed)).all()),
        zero_share=float(np.mean(observed == 0)) if len(observed) else 0.0,
        lowest=float(observed.min() if lowest == lost and len(observed) else lowest),
        highest=extremes.maximum,
        count_at_maximum=extremes.count_at_maximum,
        lost_frame_value=lost,
    )


def _with_defects(
    calibration: Calibration, spectra: PairedSpectra, means: Array, channels: Array
) -> Calibration:
    dark_level = find_dark_level(_complete_spectra(means, channels))
    stuck = defects.find_stuck_channels(spectra.raw.reshape(-1, spectra.raw.shape[2]), channels)
    pairs = next(spectra.batches())[0][..., channels[~stuck]]
    sees_no_light, hot = defects.find_dead_and_hot_channels(dark_level, stuck)
    # Without an offset the dark is silent, and a channel behind a notch filter has its few photons.
    sees_no_light &= not defects.is_clipped_at_zero(pairs)
    hot |= stuck & (dark_level.spectrum > np.median(dark_level.spectrum + dark_level.contrast))
    dead = (stuck | sees_no_light) & ~hot
    return replace(
        calibration, dead=channels[dead].tolist(), hot=channels[hot].tolist(), dark_level=dark_level
    )


def _find_saturation(
    spectra: PairedSpectra, extremes: Extremes, usable: Array, size: int
) -> float | None:
    maximum, dtype = float(np.nanmax(extremes.highest[:, usable])), extremes.highest.dtype
    if dtype.kind in "iu" and dtype.itemsize <= 2 and maximum == np.iinfo(dtype).max:
        return maximum
    pairs, count_at_maximum = (
        next(spectra.batches())[0].compress(usable, axis=2),
        extremes.count_at_maximum,
    )
    if maximum != extremes.maximum:  # the cube's maximum is in a hot channel
        count_at_maximum = int(np.count_nonzero(pairs == maximum)) * size // pairs.size
    return (
        maximum
        if defects.piles_up_at_maximum(pairs[np.isfinite(pairs)], maximum, count_at_maximum, size)
        else None
    )


def _with_noise(
    calibration: Calibration,
    spectra: PairedSpectra,
    means: Array,
    extremes: Extremes,
    usable: Array,
    saturation: float | None,
) -> Calibration:
    means = _complete_spectra(means, np.flatnonzero(usable))
    dark_level = (
        find_dark_level(means)
        if calibration.dead or calibration.hot or not calibration.dark_level
        else calibration.dark_level
    )
    totals = means.mean(axis=(1, 2), dtype=float)
    low, high = np.quantile(totals, [0.01, 0.99])
    lit = np.median(totals[totals >= low + 0.2 * (high - low)])
    calibration = replace(
        calibration,
        dark_level=dark_level,
        typical_signal=float(lit - min(low, dark_level.spectrum.mean())),
    )
    batches = (_usable_pairs(*batch, usable, saturation) for batch in spectra.batches())
    if (transfer := photon_transfer(next(batches), dark_level.spectrum, dark_level.level)) is None:
        return calibration
    for pairs in islice(batches, _MAX_BATCHES - 1):
        if not (transfer.variance.slope > 0 and _PRECISE_SKEW < transfer.skew[1] < _UNUSABLE_SKEW):
            break
        if more := photon_transfer(pairs, dark_level.spectrum, dark_level.level):
            transfer = transfer.pooled(more)
    beneath = offset_beneath_pattern(means, dark_level) if transfer.pedestal.any() else None
    highest = extremes.highest[:, usable].astype(float)
    highest[defects.filled_spectra(highest, saturation)] = np.nan
    spiked_maxima = defects.count_spiked_maxima(highest - dark_level.level, transfer)
    return replace(
        calibration, transfer=transfer, offset_beneath_pedestal=beneath, spiked_maxima=spiked_maxima
    )


def _usable_pairs(
    pairs: Array, dark: Array | None, usable: Array, saturation: float | None
) -> Array:
    pairs = pairs.compress(usable, axis=2)
    kept = (pairs < (np.inf if saturation is None else saturation)).all(axis=(1, 2))
    return pairs[kept] if dark is None else pairs[kept] - dark[kept][..., usable]


def _complete_spectra(spectra: Array, channels: Array) -> Array:
    """Keep some channels, and the pixels without gaps. `take` leaves each spectrum contiguous."""
    spectra = spectra.take(channels, axis=2) if len(channels) < spectra.shape[2] else spectra
    return (
        spectra
        if (is_complete := np.isfinite(spectra).all(axis=(1, 2))).all()
        else spectra[is_complete]
    )
