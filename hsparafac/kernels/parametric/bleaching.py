"""A bleaching curve: one exponential, which may end in a plateau."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product
from typing import ClassVar

import numpy as np

from ..algebra import Array
from ..constraints.parametric import Parameter, ParametricFactor


@dataclass(frozen=True, eq=False)
class BleachingCurve(ParametricFactor):
    """(1 - plateau) exp(-rate t) + plateau, with t counted from the first of the `times`."""

    times: Array
    has_plateau: bool = True

    name: ClassVar[str] = "exponential"

    @property
    def length(self) -> int:
        return len(self.times)

    @property
    def own(self) -> list[Parameter]:
        slowest, fastest = 1 / np.ptp(self.times), 1 / np.diff(np.unique(self.times)).min()
        return [
            Parameter("rate", slowest, 0.0, 20 * fastest, slowest),
            Parameter("plateau", 0.0, 0.0, float(self.has_plateau)),
        ]

    @property
    def candidates(self) -> Array:
        rate = self.own[0]
        rates = np.geomspace(rate.start / 8, rate.upper / 8, 12)
        return np.array(list(product(rates, (0.0, 0.3) if self.has_plateau else (0.0,))))

    def curves(self, own: Array, shared: Array, edges: Array) -> Array:
        rates, plateaus = (own[..., None, None, :, index] for index in range(2))
        elapsed = (self.times - self.times.min())[edges[:-1], None]
        return (1 - plateaus) * np.exp(-rates * elapsed) + plateaus
