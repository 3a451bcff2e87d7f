"""Turning a calibration into findings about the detector. What is known overrides an estimate."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from ...engine.assess.thresholds import SIGNIFICANT
from ...engine.calibrate.calibration import Calibration
from ...frontend.messages import name_levels
from ...kernels.detector.defects import CLIPPED_ZERO_SHARE
from ...kernels.detector.transfer import PhotonTransfer
from ...kernels.weighted.loss import MIN_READ_NOISE
from ...phrases import counted
from ...pretreatment import EMCCDNoise
from ...schema import ModeSchema, stated_number
from ..findings import ESTIMATED, METADATA, Finding, Findings, estimated, given, unknown

# The attributes of a cube that state a finding. A camera's own gain setting is in other units.
_ATTRIBUTES = {"offset": "offset", "gain": "gain", "read_noise": "read_noise", "excess": "excess"}
_ATTRIBUTES |= {"ceiling": "saturation"}
# The largest relative misfit of the variance's line, and the largest relative error of a gain.
_MAX_LINE_MISFIT, _MAX_GAIN_ERROR = 0.15, 0.1
# The skew of the noise above which a camera is an EMCCD, the largest usable error of that skew, and
# the log-odds that decide between the two kinds of camera.
_EMCCD_SKEW, _MAX_SKEW_ERROR, _MIN_LOG_ODDS = 1.25, 0.35, 3.0
# An EMCCD is not run with a read noise of more photons than this.
_MAX_EMCCD_READ_NOISE = 5.0
# Counts whose variance rises more steeply than this were multiplied after they were counted.
_MAX_COUNTING_SLOPE = 1.7
# The share by which an estimate may differ from a known value.
_MAX_DISAGREEMENT = 0.15
# What is said of some faulty channels, and if there are none.
_DEAD = "There is no response to light in {}.", "No channel is stuck or blind."
_HOT = "The dark level is too high in {}.", "No channel reads too high in the dark."


def known_findings(options: Mapping[str, Any], attrs: Mapping[Any, Any]) -> Findings:
    """Collect what is known from the user's options, or else from the cube's attributes."""
    findings = Findings()
    for name, key in _ATTRIBUTES.items():
        stated = stated_number(attrs, key)
        if options[key] is not None:
            findings[name] = given(float(options[key]))
        elif stated is not None and (key == "offset" or stated > 0):
            findings[name] = _from_metadata(stated)
    return findings


def _from_metadata(value: Any) -> Finding:
    return Finding(value, METADATA, "From the file's metadata.")


def detector_findings(
    calibration: Calibration, known: Findings, attrs: Mapping[Any, Any], schema: ModeSchema
) -> Findings:
    """Find the offset, the noise, the saturation level, bad channels, lost frames and spikes.

    `attrs` may state `photon_counting` and `bit_depth`, which are used if the values agree.
    """
    findings, transfer = Findings(), _usable_transfer(calibration)
    counts = _photon_counts(
        calibration, transfer, known, np.array_equal(attrs.get("photon_counting", 0), 1)
    )
    findings["offset"] = _known_or(known, "offset", _offset(calibration, transfer, counts))
    findings["photon_counts"] = counts
    findings["excess"] = _known_or(
        known, "excess", _excess(transfer, findings, known.value("gain"))
    )
    findings["gain"] = _known_or(known, "gain", _gain(calibration, transfer, findings))
    findings["read_noise"] = _known_or(
        known, "read_noise", _read_noise(calibration, transfer, findings)
    )
    findings["ceiling"] = known.get("ceiling") or _saturation(calibration, attrs.get("bit_depth"))
    findings["dead_channels"] = _channels(calibration, calibration.dead, schema, *_DEAD)
    findings["hot_channels"] = _channels(calibration, calibration.hot, schema, *_HOT)
    if calibration.lost_frame_value is not None:
        evidence = (
            "This value fills whole spectra and lies far below all others, so it is taken to "
            "mark lost data, and is left out."
        )
        findings["lost_frames"] = estimated(calibration.lost_frame_value, evidence)
    findings["spikes"] = _spikes(calibration)
    return findings


def noise_of(
    findings: Findings, calibration: Calibration | None, binning: int = 1
) -> EMCCDNoise | None:
    """The noise model that weights the values, or None if their noise seems constant.

    Only the product of gain and excess matters, and that is the slope of the variance. A slope that
    is too uncertain to report as a gain still gives better weights than none. With `binning`, it is
    the noise of a sum of that many pixels squared.
    """
    gain, excess = findings.value("gain"), findings.value("excess", 2.0)
    slope, intercept = _variance_line(calibration, findings.value("spikes", False))
    if gain is None or (findings["gain"].source == ESTIMATED and findings.value("excess") is None):
        if not slope > 0:
            return None
        gain, excess = _rounded(slope), 1.0
    if (read := findings.value("read_noise")) is None:
        if calibration is None:
            return None
        read = _rounded(math.sqrt(max(intercept + slope * findings.value("offset", 0.0), 0.0)))
    return EMCCDNoise(
        gain, max(read * binning, _rounded(MIN_READ_NOISE * gain * excess, 2)), excess
    )


def _variance_line(calibration: Calibration | None, has_spikes: bool) -> tuple[float, float]:
    """The slope and intercept of the variance against the raw value. The slope may be 0."""
    if calibration is None or calibration.transfer is None or calibration.dark_level is None:
        is_counts = calibration is not None and calibration.is_integer and calibration.lowest >= 0
        return (
            (calibration.rough_variance or (1.0, 0.0)) if calibration and is_counts else (0.0, 0.0)
        )
    slope, base, error, *_ = calibration.transfer.variance
    if not slope > SIGNIFICANT * error:
        slope = error if has_spikes else 0.0  # recognising spikes needs a noise level
    return slope, base - slope * calibration.dark_level.level


def _rounded(value: float, digits: int = 3) -> float:
    return float(f"{value:.{digits}g}")


def _known_or(known: Findings, name: str, estimate: Finding) -> Finding:
    if (stated := known.get(name)) is None or estimate.value is None:
        return stated or estimate
    disagrees = abs(stated.value - estimate.value) > _MAX_DISAGREEMENT * max(
        abs(stated.value), abs(estimate.value), 10
    )
    evidence = f"{stated.evidence} The data suggest {estimate.shown}."
    return Finding(stated.value, stated.source, evidence, disagrees and not estimate.doubtful)


def _usable_transfer(calibration: Calibration) -> PhotonTransfer | None:
    """The photon transfer, if the variance rises along a line that is well measured."""
    if calibration.transfer is None:
        return None
    slope, _, error, _, misfit = calibration.transfer.variance
    return (
        calibration.transfer
        if 0 < error < _MAX_GAIN_ERROR * slope and misfit < _MAX_LINE_MISFIT
        else None
    )


def _why_no_transfer(calibration: Calibration) -> str:
    if calibration.transfer is None:
        return (
            "There are too few complete spectra, or too few channels, to separate the noise from "
            "the signal."
        )
    if calibration.transfer.variance.misfit >= _MAX_LINE_MISFIT:
        return "The noise does not grow with the signal in the way that a detector's does."
    return "The noise grows too little with the signal to measure this."


def _photon_counts(
    calibration: Calibration, transfer: PhotonTransfer | None, known: Findings, stated: bool
) -> Finding:
    if not calibration.is_integer or calibration.lowest < 0:
        return estimated(
            False, "Some values are fractions or below zero, so they are not counted photons."
        )
    if known.value("offset", 0) != 0 or known.value("gain", 1) != 1 or "read_noise" in known:
        return estimated(
            False,
            "An offset, a gain or a read noise is known, so the detector is not a photon counter.",
        )
    if stated and (transfer is None or transfer.variance.slope < _MAX_COUNTING_SLOPE):
        return _from_metadata(True)
    if transfer is None or calibration.dark_level is None:
        return unknown(_why_no_transfer(calibration))
    slope, base, _, error, _ = transfer.variance
    through_zero = (
        abs(base - slope * calibration.dark_level.level) < 0.1 * base + SIGNIFICANT * error + 0.03
    )
    if abs(slope - 1) < 0.12 and through_zero:
        return estimated(
            True,
            f"The values are whole numbers whose variance is {slope:.2f} times their mean, as for "
            "counted photons.",
        )
    return estimated(
        False,
        "The variance of the values differs from their mean, so they are not counted photons.",
    )


def _offset(calibration: Calibration, transfer: PhotonTransfer | None, counts: Finding) -> Finding:
    if counts.value:
        return estimated(0.0, "A photon counter has no offset.")
    if (dark_level := calibration.dark_level) is None:
        return unknown(
            "There are too few complete spectra to find the pixels without light. No offset is "
            "subtracted."
        )
    if calibration.lowest == 0 and calibration.zero_share > CLIPPED_ZERO_SHARE:
        evidence = (
            f"{100 * calibration.zero_share:.0f} % of the values are 0 and none is lower, so the "
            "detector adds nothing."
        )
        if dark_level.level < 1 + 0.05 * calibration.typical_signal:
            return estimated(0.0, evidence)
        padded = (
            f"But the dark pixels read {dark_level.level:.4g}. If the zeros only stand for "
            "missing data, give `missing=0`."
        )
        return estimated(0.0, f"{evidence} {padded}", True)
    if dark_level.level < -SIGNIFICANT * dark_level.error:
        return unknown(
            "The darkest values are below zero, so a baseline has been subtracted already."
        )
    level, share = dark_level.level, f"{100 * dark_level.share:.0f} %"
    darkest = f"The darkest {share} of the pixels read {level:.5g} in their darkest channels"
    if transfer is not None and transfer.pedestal.any():
        return _offset_beneath_pedestal(
            calibration,
            level,
            f"{darkest}, on top of which lies a dark signal that differs between channels",
        )
    light, error = _light_in_dark_level(transfer)
    light = min(light, level)  # no detector has an offset below zero
    if light > 2.5 * error and light > 0.3:
        value = 0.0 if abs(level - light) < 2 * error else round(level - light, 1)
        skew = f"their noise shows that {light:.1f} ± {error:.1f} of that is light"
        return estimated(value, f"{darkest}, and {skew}.")
    spread = np.ptp(np.quantile(dark_level.spectrum, [0.1, 0.9]))
    if error < 1 or spread < max(
        0.03 * dark_level.contrast.max(), 5 * np.median(dark_level.errors)
    ):
        value = round(level, 2) + 0.0 if calibration.is_integer else _rounded(level, 5)
        return estimated(value, f"{darkest} (± {dark_level.error:.2g}).")
    if transfer is None:
        return unknown(
            f"Every pixel has some light, so the offset is only known to be at most {level:.4g}. "
            "None is subtracted; give `offset` if you know it."
        )
    return estimated(
        round(level, 1),
        f"{darkest}. Every pixel has some light, so the offset may be lower; give `offset` if you "
        "know it.",
        True,
    )


def _offset_beneath_pedestal(calibration: Calibration, level: float, darkest: str) -> Finding:
    assert calibration.transfer is not None
    value, error = calibration.offset_beneath_pedestal or (level, 0.0)
    if 2 * error < level - value < min(3 * np.ptp(calibration.transfer.pedestal), level):
        evidence = (
            f"{darkest}. That signal varies between pixels, and extrapolating it to zero gives "
            f"this offset (± {error:.1f})."
        )
        return estimated(round(value, 1), evidence, 2 * error > 1.5)
    return estimated(round(level, 1), f"{darkest}. So the offset may be lower.", True)


def _light_in_dark_level(transfer: PhotonTransfer | None) -> tuple[float, float]:
    """The part of the dark level that is light, and its error. Read noise has no third moment."""
    if (
        transfer is None
        or transfer.third_moment.slope < SIGNIFICANT * transfer.third_moment.slope_error
        or not _is_shot_noise(transfer)
    ):
        return 0.0, math.inf
    upper_bound = max(transfer.variance.intercept, 0.0) / transfer.variance.slope
    light = transfer.third_moment.intercept / transfer.third_moment.slope
    error = (
        math.hypot(transfer.third_moment.intercept_error, light * transfer.third_moment.slope_error)
        / transfer.third_moment.slope
    )
    return min(light, upper_bound), error


def _is_shot_noise(transfer: PhotonTransfer) -> bool:
    """Whether the skew is one that detected photons can have."""
    return 0.6 < transfer.skew[0] < 2


def _excess(transfer: PhotonTransfer | None, findings: Findings, gain: float | None) -> Finding:
    """Estimate the excess noise: 1 or 2 for a camera, and maybe between for a photomultiplier."""
    if findings.value("photon_counts"):
        return estimated(1.0, "A photon counter adds no noise.")
    if transfer is None:
        return unknown("It cannot be measured without the gain.")
    ratio, error = transfer.skew
    evidence = f"The noise is {ratio:.2f} ± {error:.2f} times as skewed as that of counted photons"
    is_measured = error < _MAX_SKEW_ERROR and _is_shot_noise(transfer)
    if is_measured and findings.value("offset") == 0 and not gain:
        excess = _rounded(1 / _inverse_excess(ratio))
        return estimated(excess, f"{evidence}, and there is no offset, as with a photomultiplier.")
    has_high_read_noise = (
        ratio < _EMCCD_SKEW
        and transfer.variance.intercept > (_MAX_EMCCD_READ_NOISE * transfer.variance.slope / 2) ** 2
    )
    if is_measured and has_high_read_noise:
        evidence += ", and the read noise is too high for an EMCCD"
    if is_measured and (has_high_read_noise or _log_odds(ratio, error) >= _MIN_LOG_ODDS):
        if ratio > _EMCCD_SKEW:
            return estimated(2.0, f"{evidence}, as with an EMCCD.")
        return estimated(1.0, f"{evidence}, as with an sCMOS or CCD camera.")
    if gain:
        rise = (
            f"The variance grows with the signal by {transfer.variance.slope / gain:.2f} times "
            "the gain."
        )
        return estimated(1.0 if transfer.variance.slope < math.sqrt(2) * gain else 2.0, rise)
    return unknown(
        f"{evidence}. That does not tell an EMCCD (1.5) from an sCMOS or CCD camera (1)."
    )


def _inverse_excess(skew_ratio: float) -> float:
    """One over the excess, if a photon's counts have a gamma distribution."""
    return float(np.clip(2 - skew_ratio, 0.5, 1.0))


def _log_odds(ratio: float, error: float) -> float:
    """The logarithm of how much likelier the nearer kind of camera makes this ratio."""
    return abs((ratio - 1.5) ** 2 - (ratio - 1) ** 2) / max(2 * error**2, 1e-12)


def _gain(calibration: Calibration, transfer: PhotonTransfer | None, findings: Findings) -> Finding:
    """Estimate the gain. Its 95 % error includes that of the excess, where that is estimated."""
    if findings.value("photon_counts"):
        return estimated(1.0, "One count is one photon.")
    if transfer is None:
        return unknown(_why_no_transfer(calibration))
    (slope, _, error, *_), (ratio, ratio_error) = transfer.variance, transfer.skew
    excess, share_error = findings["excess"], 0.0
    if excess.value is None:
        share, share_error = 0.75, 0.25
    elif (
        (share := 1 / excess.value) and excess.source == ESTIMATED and findings.value("offset") == 0
    ):
        share_error = max(
            abs(_inverse_excess(ratio + side * ratio_error) - share) for side in (-2, 2)
        )
    half_width = math.hypot(2 * error * share, slope * share_error)
    evidence = (
        f"It is known to ± {half_width:.2g}. The variance grows by {slope:.3g} ± {2 * error:.2g} "
        "for each count of signal. That is the gain times the excess noise, and the fit needs "
        "only this product."
    )
    return Finding(_rounded(slope * share), ESTIMATED, evidence, excess.value is None, half_width)


def _read_noise(
    calibration: Calibration, transfer: PhotonTransfer | None, findings: Findings
) -> Finding:
    if findings.value("photon_counts"):
        return estimated(0.0, "A photon counter has no read noise.")
    if (
        transfer is None
        or calibration.dark_level is None
        or (offset := findings.value("offset")) is None
    ):
        return unknown("It cannot be measured without the gain and the offset.")
    light = 0.0 if transfer.pedestal.any() else max(calibration.dark_level.level - offset, 0.0)
    variance = transfer.variance.intercept - transfer.variance.slope * light
    if transfer.variance.slope * light > max(10 * variance, 1.0):
        return estimated(
            0.0, "Even in the darkest values, nearly all of the noise comes from the light."
        )
    return estimated(
        _rounded(math.sqrt(max(variance, 0.0))), "This is the noise of a value without light."
    )


def _saturation(calibration: Calibration, bits: Any) -> Finding:
    if (
        isinstance(bits, Real)
        and bits in range(8, 33)
        and calibration.highest == 2 ** int(float(bits)) - 1
    ):
        return Finding(
            calibration.highest,
            METADATA,
            f"The highest value of {bits} bits occurs "
            f"{counted(calibration.count_at_maximum, 'time')}. Those values are left out.",
        )
    if calibration.saturation is None:
        return estimated(
            None,
            "Nothing is saturated: values do not pile up at the highest one, "
            f"{calibration.highest:g}.",
        )
    count = (
        f"{calibration.count_at_maximum:,} values"
        if calibration.saturation == calibration.highest
        else "Values"
    )
    return estimated(
        calibration.saturation, f"{count} are saturated at this level, and are left out."
    )


def _channels(
    calibration: Calibration, channels: Sequence[int], schema: ModeSchema, fault: str, no_fault: str
) -> Finding:
    if calibration.dark_level is None:
        return unknown("There are too few complete spectra to compare the channels.")
    if not channels:
        return estimated((), no_fault)
    is_faulty = np.isin(np.arange(schema.lengths[schema.spectral_mode]), channels)
    names = name_levels(schema, schema.spectral_mode, is_faulty)
    return estimated(tuple(channels), f"{fault.format(names)} The fit leaves that out.")


def _spikes(calibration: Calibration) -> Finding:
    if calibration.transfer is None:
        return unknown(_why_no_transfer(calibration))
    if not (calibration.transfer.spikes or calibration.spiked_maxima):
        return estimated(False, "No single value is higher than the noise allows.")
    many = (
        f"About {_rounded(1e6 * calibration.transfer.spikes, 2):g} in a million"
        if calibration.transfer.spikes
        else "A few"
    )
    return estimated(
        True, f"{many} values are isolated and higher than the noise allows, like cosmic spikes."
    )
