"""Saturated values as lower bounds, where the noise is known (Tobin 1958).

Near the detector's ceiling only values with upward noise are clipped, so leaving them out biases
the rest downwards. Counting the chance of each clipping under normal noise removes that bias.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import erfcx, log_ndtr

from ..algebra import Array

# In standard deviations. A signal further above the ceiling is always clipped, which biases
# nothing; a clipped value whose signal is further below it is a spike. Both stay missing.
_REACH = 5.0


@dataclass(frozen=True, eq=False)
class Censored:
    """Values of a matrix that are at least `bounds`, with one over their standard deviations."""

    rows: Array
    columns: Array
    bounds: Array
    precision: Array

    @classmethod
    def near(cls, index: Array, bounds: Array, signal: Array, variance: Array) -> Censored:
        """Those at flat `index` that noise may have clipped. `signal` is the whole matrix's."""
        precision = variance**-0.5
        keep = np.abs(bounds - signal.ravel()[index]) * precision < _REACH
        rows, columns = np.divmod(index[keep], signal.shape[1])
        return cls(rows, columns, bounds[keep], precision[keep])

    def add(self, loadings: Array, lines: Array, pulls: Array, weights: Array) -> float:
        """Enter their weighted residuals and weights for `loadings @ lines`; return their loss.

        The loss is -2 log(chance of clipping). The residual is the one expected given clipping,
        so that a least-squares step cannot raise the loss.
        """
        fitted = np.einsum("ir,ri->i", loadings[self.rows], lines[:, self.columns])
        short = (self.bounds - fitted) * self.precision
        expected = np.sqrt(2 / np.pi) / erfcx(short / np.sqrt(2))
        pulls[self.rows, self.columns] = expected * self.precision
        weights[self.rows, self.columns] = self.precision**2
        return float(-2 * log_ndtr(-short).sum())
