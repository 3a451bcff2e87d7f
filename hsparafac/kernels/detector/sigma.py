"""A standard deviation for each value. It is read with the data, and comes as the weights."""

from __future__ import annotations

from dataclasses import dataclass

from .noise import Known, Noise


@dataclass(frozen=True)
class Sigma(Noise):
    weighted = absolute = True

    @classmethod
    def asked(cls, known: Known, noise: Noise) -> Noise:
        return cls() if known.sigma else noise
