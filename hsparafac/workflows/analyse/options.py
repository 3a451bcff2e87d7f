"""The options of the fit, as they follow from the findings. The loss is chosen here, once."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

from ...engine.calibrate.calibration import Calibration
from ...engine.likelihoods import GAUSSIAN, POISSON
from ...kernels.detector.despike import MIN_CHANNELS, MIN_STEPS
from ...kernels.solvers.methods import IRLS
from ...labels.pmf_job import is_two_way
from ...labels.space import Space
from ...pretreatment import EMCCDNoise, Pretreatment
from .detector import noise_of
from .findings import Findings, estimated, given

# Below so many photons in a pixel with light, least squares loses to the Poisson likelihood.
_FEW_PHOTONS = 300.0
# Huber's α, as Paatero 1997 advises.
_ROBUST = 4.0
# A table of so many lines is likely to have pure ones, as an image has.
_PURE_LINES = 1000


def fit_options(
    space: Space,
    known: Pretreatment,
    calibration: Calibration | None,
    findings: Findings,
    likelihood: str | None,
) -> dict[str, Any]:
    """The keywords for `parafac` or `pmf`. The finding `likelihood` is added."""
    noise, has_spikes = noise_of(findings, calibration), findings.value("spikes", False)
    channels = space.lengths[space.channels]
    steps = math.prod(space.lengths) // channels // space.lengths[space.carrier]
    can_despike = steps >= MIN_STEPS and channels >= MIN_CHANNELS
    pretreatment = replace(
        known,
        offset=findings.value("offset", 0.0),
        saturation=findings.value("ceiling"),
        missing=findings.value("lost_frames", known.missing),
        bad_channels=findings.value("bad_channels")
        or findings.value("dead_channels", ()) + findings.value("hot_channels", ()),
        despike=has_spikes and can_despike,
    )
    options: dict[str, Any] = {
        "method": IRLS,
        "constraints": "nonnegative",
        "pretreatment": pretreatment,
    }
    photons = _photons(space, calibration, noise, findings)
    is_dim = (
        noise is not None
        and photons < _FEW_PHOTONS
        and noise.read_noise < noise.gain * noise.excess
    )
    suits_counts = is_dim and not is_two_way(space) and (can_despike or not has_spikes)
    light = (
        f"A pixel with light has about {float(f'{photons:.2g}'):.0f} photons. "
        if math.isfinite(photons)
        else ""
    )
    if likelihood == POISSON.name or (likelihood is None and suits_counts):
        finding = estimated(POISSON.name, f"{light}That is too few for least squares.")
        options["likelihood"] = POISSON.name
        if noise and findings.value("gain") and not findings.value("photon_counts"):
            options["sigma"] = noise
    else:
        how = "Nothing shows that the noise is uneven, so all values weigh the same."
        if noise:
            how, options["sigma"] = "Each value is weighted by the detector's noise.", noise
        if noise and has_spikes:
            how, options["robust"] = f"{how} Outliers are damped.", _ROBUST
        if is_two_way(space) and ("pixel" in space.modes or space.lengths[0] >= _PURE_LINES):
            options["rotate"] = "pure"
        finding = estimated(GAUSSIAN.name, light + how)
    findings["likelihood"] = given(likelihood) if likelihood else finding
    return options


def _photons(
    space: Space, calibration: Calibration | None, noise: EMCCDNoise | None, findings: Findings
) -> float:
    """Of a pixel with light. They are infinite where they cannot be counted."""
    if not (noise and calibration and calibration.floor) or findings.value("gain") is None:
        return math.inf
    values = math.prod(space.lengths) / space.lengths[space.map_mode]
    return calibration.bright * values / (noise.gain * noise.excess)
