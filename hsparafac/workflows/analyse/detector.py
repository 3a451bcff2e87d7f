"""A calibration's measures as findings about the detector. What is known wins over them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from ...engine.assess.thresholds import SIGNIFICANT
from ...engine.calibrate.calibration import Calibration
from ...kernels.detector.defects import ZEROS
from ...kernels.detector.transfer import Transfer
from ...kernels.weighted.loss import LEAST_READ_NOISE
from ...labels.space import stated_number
from ...pretreatment import EMCCDNoise
from .findings import ESTIMATED, METADATA, Finding, Findings, estimated, given, unknown

# The attributes of a cube that state a finding. A camera's own gain setting is in other units.
_STATED = {"offset": "offset", "gain": "gain", "read_noise": "read_noise", "excess": "excess"}
_STATED |= {"ceiling": "saturation"}
# The most that the groups may stray from a line, and the largest relative error of a gain.
_STRAIGHT, _PRECISE = 0.15, 0.1
# Of the noise's skew: what parts the kinds of camera, its largest error, and log-odds that decide.
_MULTIPLIED, _TELLS, _ODDS = 1.25, 0.35, 3.0
# An EMCCD is not run with a read noise of more photons than this.
_DROWNED = 5.0
# Counts whose variance rises more steeply have been multiplied since.
_MULTIPLE = 1.7
# The share by which the data may differ from a known figure.
_APART = 0.15


def known_findings(options: Mapping[str, Any], attrs: Mapping[Any, Any]) -> Findings:
    """From the user's options, or else from the cube's attributes."""
    found = Findings()
    for name, key in _STATED.items():
        stated = stated_number(attrs, key)
        if options[key] is not None:
            found[name] = given(float(options[key]))
        elif stated is not None and (key == "offset" or stated > 0):
            found[name] = _stated(stated)
    return found


def _stated(value: Any) -> Finding:
    return Finding(value, METADATA, "From the file's metadata.")


def detector_findings(seen: Calibration, known: Findings, attrs: Mapping[Any, Any]) -> Findings:
    """Offset, counts, excess, gain, read noise, ceiling, bad channels, lost frames and spikes.

    `attrs` may have `photon_counting` and `bit_depth`, which count while the values bear them out.
    """
    found, line = Findings(), _line(seen)
    counts = _counts(seen, line, known, np.array_equal(attrs.get("photon_counting", 0), 1))
    found["offset"] = _over(known, "offset", _offset(seen, line, counts))
    found["photon_counts"] = counts
    found["excess"] = _over(known, "excess", _excess(line, found, known.value("gain")))
    found["gain"] = _over(known, "gain", _gain(seen, line, found))
    found["read_noise"] = _over(known, "read_noise", _read_noise(seen, line, found))
    found["ceiling"] = known.get("ceiling") or _ceiling(seen, attrs.get("bit_depth"))
    found["dead_channels"] = _channels(seen, "dead", "read one value, or see no light")
    found["hot_channels"] = _channels(seen, "hot", "stand above their neighbours in the dark")
    if seen.lost is not None:
        evidence = "This value fills whole spectra and lies far below all others, so it is missing."
        found["lost_frames"] = estimated(seen.lost, evidence)
    found["spikes"] = _spikes(seen)
    return found


def noise_of(found: Findings, seen: Calibration | None) -> EMCCDNoise | None:
    """The noise model that weighs the values, or None if nothing shows that their noise is uneven.

    Only the product of gain and excess matters, and that is the slope of the variance. A slope
    that is too vague to report as a gain still gives better weights than none.
    """
    gain, excess = found.value("gain"), found.value("excess", 2.0)
    slope, intercept = _variance_line(seen, found.value("spikes", False))
    if gain is None or (found["gain"].source == ESTIMATED and found.value("excess") is None):
        if not slope > 0:
            return None
        gain, excess = _rounded(slope), 1.0
    if (read := found.value("read_noise")) is None:
        if seen is None:
            return None
        read = _rounded(math.sqrt(max(intercept + slope * found.value("offset", 0.0), 0.0)))
    return EMCCDNoise(gain, max(read, _rounded(LEAST_READ_NOISE * gain * excess, 2)), excess)


def _variance_line(seen: Calibration | None, has_spikes: bool) -> tuple[float, float]:
    """Against the raw value. The slope is 0 if the noise seems even."""
    if seen is None or seen.transfer is None or seen.floor is None:
        is_counts = seen is not None and seen.whole and seen.lowest >= 0
        return (seen.rough_variance or (1.0, 0.0)) if seen and is_counts else (0.0, 0.0)
    slope, base, error, *_ = seen.transfer.variance
    if not slope > SIGNIFICANT * error:
        slope = error if has_spikes else 0.0  # spikes are told by the noise's level
    return slope, base - slope * seen.floor.level


def _rounded(value: float, digits: int = 3) -> float:
    return float(f"{value:.{digits}g}")


def _over(known: Findings, name: str, estimate: Finding) -> Finding:
    if (own := known.get(name)) is None or estimate.value is None:
        return own or estimate
    apart = abs(own.value - estimate.value) > _APART * max(abs(own.value), abs(estimate.value), 10)
    evidence = f"{own.evidence} The data suggest {estimate.shown}."
    return Finding(own.value, own.source, evidence, apart and not estimate.doubtful)


def _line(seen: Calibration) -> Transfer | None:
    """The transfer, if the variance rises along a line that is well measured."""
    if seen.transfer is None:
        return None
    slope, _, error, _, misfit = seen.transfer.variance
    return seen.transfer if 0 < error < _PRECISE * slope and misfit < _STRAIGHT else None


def _no_line(seen: Calibration) -> str:
    if seen.transfer is None:
        return "There are too few whole spectra, or too few channels, to part noise from signal."
    if seen.transfer.variance.misfit >= _STRAIGHT:
        return "The variance does not follow the mean along a line, as a detector's does."
    return "The variance rises too little with the mean."


def _counts(seen: Calibration, line: Transfer | None, known: Findings, stated: bool) -> Finding:
    if not seen.whole or seen.lowest < 0:
        return estimated(False, "Some values are fractions or below zero.")
    if known.value("offset", 0) != 0 or known.value("gain", 1) != 1 or "read_noise" in known:
        return estimated(False, "A camera's figures are known.")
    if stated and (line is None or line.variance.slope < _MULTIPLE):
        return _stated(True)
    if line is None or seen.floor is None:
        return unknown(_no_line(seen))
    slope, base, _, error, _ = line.variance
    through_zero = abs(base - slope * seen.floor.level) < 0.1 * base + SIGNIFICANT * error + 0.03
    if abs(slope - 1) < 0.12 and through_zero:
        return estimated(
            True, f"They are whole numbers, with {slope:.2f} times their mean as variance."
        )
    return estimated(False, "Their variance is not their mean.")


def _offset(seen: Calibration, line: Transfer | None, counts: Finding) -> Finding:
    if counts.value:
        return estimated(0.0, "Counted photons have none.")
    if (floor := seen.floor) is None:
        return unknown("There are too few whole spectra to find empty ones. None is subtracted.")
    if seen.lowest == 0 and seen.zeros > ZEROS:
        evidence = f"{100 * seen.zeros:.0f} % of the values are 0, and none is lower."
        if floor.level < 1 + 0.05 * seen.bright:
            return estimated(0.0, evidence)
        padded = f"If those are padding, give missing=0: dark pixels read {floor.level:.4g}."
        return estimated(0.0, f"{evidence} {padded}", True)
    if floor.level < -SIGNIFICANT * floor.error:
        return unknown("The darkest values are below zero, so a baseline was subtracted already.")
    level, share = floor.level, f"{100 * floor.share:.0f} %"
    darkest = f"The darkest {share} of the pixels read {level:.5g} in their darkest channels"
    if line is not None and line.pedestal.any():
        return _beneath(seen, level, f"{darkest}, under a dark signal with a shape")
    light, error = _light(line)
    light = min(light, level)  # no detector has an offset below zero
    if light > 2.5 * error and light > 0.3:
        value = 0.0 if abs(level - light) < 2 * error else round(level - light, 1)
        skew = f"the skew of their noise shows {light:.1f} ± {error:.1f} of light"
        return estimated(value, f"{darkest}, and {skew}.")
    spread = np.ptp(np.quantile(floor.spectrum, [0.1, 0.9]))
    if error < 1 or spread < max(0.03 * floor.contrast.max(), 5 * np.median(floor.errors)):
        value = round(level, 2) + 0.0 if seen.whole else _rounded(level, 5)
        return estimated(value, f"{darkest} (± {floor.error:.2g}).")
    if line is None:
        return unknown(f"No pixel is empty, so it is at most {level:.4g}. None is subtracted.")
    return estimated(round(level, 1), f"{darkest}. No pixel is empty, so it may be lower.", True)


def _beneath(seen: Calibration, level: float, darkest: str) -> Finding:
    assert seen.transfer is not None
    value, error = seen.beneath or (level, 0.0)
    if 2 * error < level - value < min(3 * np.ptp(seen.transfer.pedestal), level):
        evidence = f"{darkest}. Its strength varies, and extrapolates to this ± {error:.1f}."
        return estimated(round(value, 1), evidence, 2 * error > 1.5)
    return estimated(round(level, 1), f"{darkest}, so this is an upper bound.", True)


def _light(line: Transfer | None) -> tuple[float, float]:
    """How much of the floor is light, with its error. Read noise has no third moment."""
    if (
        line is None
        or line.third.slope < SIGNIFICANT * line.third.slope_error
        or not _is_shot_noise(line)
    ):
        return 0.0, math.inf
    most = max(line.variance.base, 0.0) / line.variance.slope
    light = line.third.base / line.third.slope
    error = math.hypot(line.third.base_error, light * line.third.slope_error) / line.third.slope
    return min(light, most), error


def _is_shot_noise(line: Transfer) -> bool:
    """Whether the skew is one that detected photons can have."""
    return 0.6 < line.skew[0] < 2


def _excess(line: Transfer | None, found: Findings, gain: float | None) -> Finding:
    """A camera multiplies its electrons or does not. A photomultiplier may lie in between."""
    if found.value("photon_counts"):
        return estimated(1.0, "Counting adds no noise.")
    if line is None:
        return unknown("That needs the gain.")
    ratio, error = line.skew
    skew = f"The noise has {ratio:.2f} ± {error:.2f} times the third moment of counted photons"
    is_measured = error < _TELLS and _is_shot_noise(line)
    if is_measured and found.value("offset") == 0 and not gain:
        excess = _rounded(1 / _gain_share(ratio))
        return estimated(excess, f"{skew}, and no offset, like a photomultiplier's.")
    drowned = ratio < _MULTIPLIED and line.variance.base > (_DROWNED * line.variance.slope / 2) ** 2
    if is_measured and drowned:
        skew += ", and multiplication would not leave so much read noise"
    if is_measured and (drowned or _odds(ratio, error) >= _ODDS):
        if ratio > _MULTIPLIED:
            return estimated(2.0, f"{skew}, like an EMCCD's.")
        return estimated(1.0, f"{skew}, like an sCMOS or CCD camera's.")
    if gain:
        rise = f"The variance rises by {line.variance.slope / gain:.2f} times the gain."
        return estimated(1.0 if line.variance.slope < math.sqrt(2) * gain else 2.0, rise)
    return unknown(f"{skew}, which does not tell an EMCCD's 1.5 from a plain camera's 1.")


def _gain_share(skew_ratio: float) -> float:
    """One over the excess, if a photon's counts have a gamma distribution."""
    return float(np.clip(2 - skew_ratio, 0.5, 1.0))


def _odds(ratio: float, error: float) -> float:
    """The logarithm of how much likelier the nearer kind of camera makes this ratio."""
    return abs((ratio - 1.5) ** 2 - (ratio - 1) ** 2) / max(2 * error**2, 1e-12)


def _gain(seen: Calibration, line: Transfer | None, found: Findings) -> Finding:
    """Its error is of 95 %, and holds that of an excess that was not chosen between two cameras."""
    if found.value("photon_counts"):
        return estimated(1.0, "A count is a photon.")
    if line is None:
        return unknown(_no_line(seen))
    (slope, _, error, *_), (ratio, ratio_error) = line.variance, line.skew
    excess, share_error = found["excess"], 0.0
    if excess.value is None:
        share, share_error = 0.75, 0.25
    elif (share := 1 / excess.value) and excess.source == ESTIMATED and found.value("offset") == 0:
        share_error = max(abs(_gain_share(ratio + way * ratio_error) - share) for way in (-2, 2))
    reach = math.hypot(2 * error * share, slope * share_error)
    evidence = (
        f"That is ± {reach:.2g}. The variance rises by {slope:.3g} ± {2 * error:.2g} for each "
        "count, which is the gain times the excess. The fit needs only that product."
    )
    return Finding(_rounded(slope * share), ESTIMATED, evidence, excess.value is None, reach)


def _read_noise(seen: Calibration, line: Transfer | None, found: Findings) -> Finding:
    if found.value("photon_counts"):
        return estimated(0.0, "A counter has none.")
    if line is None or seen.floor is None or (offset := found.value("offset")) is None:
        return unknown("That needs the gain and the offset.")
    light = 0.0 if line.pedestal.any() else max(seen.floor.level - offset, 0.0)
    variance = line.variance.base - line.variance.slope * light
    if line.variance.slope * light > max(10 * variance, 1.0):
        return estimated(0.0, "The noise of the darkest values is nearly all the light's.")
    return estimated(
        _rounded(math.sqrt(max(variance, 0.0))), "The noise that is left at the offset."
    )


def _ceiling(seen: Calibration, bits: Any) -> Finding:
    if (
        isinstance(bits, Real)
        and bits in range(8, 33)
        and seen.highest == 2 ** int(float(bits)) - 1
    ):
        return Finding(seen.highest, METADATA, f"{seen.at_top} values fill all {bits} bits.")
    if seen.ceiling is None:
        return estimated(None, f"No values pile up at the highest, {seen.highest:g}.")
    count = f"{seen.at_top} values" if seen.ceiling == seen.highest else "Values"
    return estimated(seen.ceiling, f"{count} are clipped there, and are left out.")


def _channels(seen: Calibration, kind: str, sign: str) -> Finding:
    if seen.floor is None:
        return unknown("There are too few whole spectra to compare the channels.")
    if own := tuple(getattr(seen, kind)):
        return estimated(own, f"Counted from 0. They {sign}, and are left out.")
    return estimated((), f"No channels {sign}.")


def _spikes(seen: Calibration) -> Finding:
    if seen.transfer is None:
        return unknown(_no_line(seen))
    if not (seen.transfer.spikes or seen.tall):
        return estimated(False, "No lone value is higher than the noise allows.")
    many = (
        f"About {_rounded(1e6 * seen.transfer.spikes, 2):g} in a million"
        if seen.transfer.spikes
        else "A few"
    )
    return estimated(True, f"{many} values are lone and higher than the noise allows.")
