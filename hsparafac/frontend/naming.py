"""Naming and colouring the components of an analysis."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..engine.assess.thresholds import FLAT_LOADING
from ..kernels.algebra.products import unit_columns
from ..kernels.parametric.fitted import FittedCurves
from ..labelled.colours import BACKGROUND_COLOUR, emission_colours, is_background
from ..labelled.names import emission_peaks, made_unique, peak_name
from ..schema import ModeSchema

# A map is judged on at most this many pixels.
_PIXELS = 2**12
BACKGROUND = "background"


@dataclass(frozen=True)
class Naming:
    """The `names` and `colours` of the first components. The others are described.

    Attributes
    ----------
    reference_count
        How many of the first components have spectra that the user gave.
    is_masked
        The maps lack the pixels around the sample, so a flat one may well be a dye's.
    """

    names: Sequence[str] = ()
    colours: Sequence[str] = ()
    reference_count: int = 0
    is_masked: bool = False

    def complete(
        self, schema: ModeSchema, factors: Sequence[Any], curves: FittedCurves | None = None
    ) -> tuple[list[str], list[str]]:
        """The names and the colours of all components of these factors, in the user's order."""
        spectra, count = factors[schema.spectral_mode], len(self.names)
        if count == (rank := spectra.shape[1]):
            return list(self.names), list(self.colours)
        is_flat, spectra = np.zeros(rank, bool), np.nan_to_num(np.asarray(spectra))
        if schema.pixel_mode is not None and rank > 1:
            maps = factors[schema.pixel_mode]
            rows = np.unique(np.linspace(0, len(maps) - 1, _PIXELS).astype(int))
            is_flat = is_background(np.asarray(maps[rows])[None])
        if self.is_masked:
            is_flat &= unit_columns(spectra).sum(axis=0) > FLAT_LOADING * len(spectra) ** 0.5
        described = [
            BACKGROUND
            if is_flat[index]
            else peak_name(schema, spectra[:, index]) or f"component {index}"
            for index in range(count, rank)
        ]
        if curves is not None and curves.timing is not None:
            peaks = (peak_name(schema, spectrum) for spectrum in spectra.T)
            described = list(map(partial(_lifetime_name, curves), range(rank), peaks))[count:]
        names = [*self.names, *made_unique(described, self.names)]
        chosen = [
            *self.colours,
            *(BACKGROUND_COLOUR if name == BACKGROUND else None for name in names[count:]),
        ]
        return names, emission_colours(emission_peaks(schema, spectra), chosen)


def _lifetime_name(curves: FittedCurves, component: int, peak: str | None) -> str:
    """Describe a component as in "2.4 ns" or "525 nm (2.4 ns)"."""
    assert curves.timing is not None
    if curves.is_flat[component]:
        return BACKGROUND
    lifetime = f"{float(f'{curves.lifetimes[component]:.2g}'):g} {curves.timing.unit}"
    decay = "scatter" if curves.is_prompt[component] else lifetime
    return f"{peak} ({decay})" if peak else decay
