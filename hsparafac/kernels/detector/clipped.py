"""Saturated values as lower bounds, where the noise is known (Tobin 1958).

Near the detector's ceiling only values with upward noise are clipped, so leaving them out biases
the rest downwards. Counting the chance of each clipping under normal noise removes that bias.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import erfcx

from ..algebra import Array
from .camera import Camera
from .noise import Cues, Extra, Known, Noise, Weights

# In standard deviations. A signal further above the ceiling is always clipped, which biases
# nothing; a clipped value whose signal is further below it is a spike. Both stay missing.
_REACH = 5.0


@dataclass(frozen=True)
class Clipped(Camera):
    """Only sweeps take the bounds. In memory the saturated values stay missing."""

    iterative = takes_bounds = True

    @classmethod
    def asked(cls, known: Known, noise: Noise) -> Noise:
        return cls(*known.camera) if known.camera and known.ceiling else noise

    def weigh(self, cues: Cues) -> Weights:
        if cues.clipped is None:
            return super().weigh(cues)
        signal, (index, bounds) = cues.signal(), cues.clipped()
        expected = signal.ravel()[index]
        precision = self.variance(expected) ** -0.5
        near = np.abs(bounds - expected) * precision < _REACH
        weights = super().weigh(cues._replace(signal=lambda: signal))
        if not near.any():
            return weights
        places = np.divmod(index[near], signal.shape[1])
        return _Bounded(weights.base, places=places, bounds=bounds[near], precision=precision[near])


@dataclass(frozen=True, eq=False, kw_only=True)
class _Bounded(Weights):
    """The values at `places` are at least `bounds`. `precision` is one over their sigma."""

    places: tuple[Array, Array]
    bounds: Array
    precision: Array

    def extra(self, loadings: Array, lines: Array) -> Extra:
        """A clipped value's loss is -2 log(chance of clipping).

        Its residual is the one expected given clipping, so that a least-squares step cannot raise
        the loss.
        """
        fitted = np.einsum("ir,ri->i", loadings[self.places[0]], lines[:, self.places[1]])
        # A signal further above its bound adds nothing, and `erfcx` would overflow.
        short = np.maximum((self.bounds - fitted) * self.precision, -20.0)
        tail = erfcx(short / np.sqrt(2))
        pulls = np.sqrt(2 / np.pi) / tail * self.precision
        loss = float((short**2 - 2 * np.log(tail / 2)).sum())
        return Extra(*self.places, self.precision**2, pulls, loss)
