"""What the inspection of a fit found. A checkpoint stores it by its fields' names."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from .assess.thresholds import SAME_COMPONENT


@dataclass(frozen=True, kw_only=True)
class Findings:
    """Lists have an item for each component. The defaults say that nothing was found.

    match: the product of a component's cosines with the truth that noise leaves one to expect.
    photons: so many counted photons would make a bright row as noisy as it is.
    photonic: whether the values seem to come from a detector of photons.
    heights: of the components' peaks, in what one photon adds.
    coverage: how well the observed values cover each, where an even component has 1.
    spiked: the share of the loss that is in lone, high values.
    moving: the misfit that has the components' own spectra, as a share of the weakest's part.
    drift: how far the images move, in pixels, or 0 if no shift was found.
    drift_match: the lowest cosine that a map would keep under that drift.
    offset: the constant that is left in the data after the `given_offset`.
    offset_match: the lowest congruence between the fits with and without that constant.
    rotation: the angles in degrees by which the spectra of a two-way model can turn, at least.
    variance: of the rows that are no outliers, where the fit has left those out.
    impure: the misfit of rows beyond the purest, as a share of the weakest component's part.
    """

    match: Sequence[float] = ()
    photons: float = 0.0
    photonic: bool = False
    heights: Sequence[float] = ()
    coverage: Sequence[float] = ()
    spiked: float = 0.0
    moving: float = 0.0
    drift: float = 0.0
    drift_match: float = 1.0
    given_offset: float = 0.0
    offset: float = 0.0
    offset_match: float = 1.0
    rotation: Sequence[float] = ()
    variance: float = math.inf
    impure: float = 0.0

    @property
    def is_mostly_spikes(self) -> bool:
        return self.spiked > 0.5

    @property
    def spoiled(self) -> bool:
        """Whether the right offset gives other components."""
        return self.offset_match < SAME_COMPONENT
