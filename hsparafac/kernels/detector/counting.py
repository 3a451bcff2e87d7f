"""Counted photons, which are fitted by their likelihood and not by weights."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

from ..algebra import Array
from ..weighted.loss import LEAST_READ_NOISE, Loss
from .noise import Cues, Known, Noise


@dataclass(frozen=True)
class Counting(Noise):
    """A value over `unit`, plus `background`, has Poisson noise.

    For a camera, the unit is an effective photon, whose variance equals its mean, and the
    background is the number of them that has the read noise's variance.
    """

    unit: float = 1.0
    background: float = 0.0

    likelihood: ClassVar[str] = "poisson"
    weighted = absolute = True

    @classmethod
    def asked(cls, known: Known, noise: Noise) -> Noise:
        if known.likelihood != cls.likelihood:
            return noise
        slope, floor = known.camera or (1.0, 0.0)
        return cls(slope, floor / slope**2)

    @property
    def counts_photons(self) -> bool:  # type: ignore[override]
        return not self.background

    @property
    def photon(self) -> float:
        return self.unit

    def variances(self, cues: Cues, seen: Array) -> Array:
        return (cues.signal().clip(0) / self.unit + self.background) * seen

    def loss(self) -> Loss:
        return Loss(self.unit, self.unit**2 * max(self.background, LEAST_READ_NOISE**2))
