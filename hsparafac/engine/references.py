"""Known spectra as a fit takes them, and what the fit finds out about them."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ..kernels.algebra import Array

# In nm. A library spectrum is tried at each of these shifts.
SHIFTS = np.arange(-25.0, 25.5, 0.5)


@dataclass(frozen=True, eq=False)
class KnownSpectra:
    """The fixed `spectra` of the first components, as (channel, reference) with unit norms.

    Attributes
    ----------
    shifted
        For each library spectrum's column, its copies at the `SHIFTS`, as (channel, shift).
    """

    spectra: Array
    shifted: dict[int, Array] = field(default_factory=dict)

    @property
    def count(self) -> int:
        return int(self.spectra.shape[1])


@dataclass(frozen=True, eq=False)
class ReferenceAssessment:
    """How the references suit the data. The keys are their columns.

    Attributes
    ----------
    shifts
        In nm, for the library spectra that fit clearly better when they are shifted.
    misfits
        The cosine with the spectrum that the data has in a reference's place.
    """

    shifts: dict[int, float]
    misfits: dict[int, float]
