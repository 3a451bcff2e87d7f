"""The result of a parametric Poisson fit, in plain numbers that need no formula to be used."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..algebra import Array
from .misfit import Misfit
from .responses import MeasuredResponse

# A lifetime of more lengths of the time axis than this is a constant.
_FLAT = 3.0


class Columns(NamedTuple):
    """For each column of a row: the components, the constant, and whether it is open."""

    profiles: Array
    background: Array
    is_open: Array


@dataclass(frozen=True, eq=False)
class Timing:
    """What a reconvolution found of the instrument. Times are in the `unit`.

    Attributes
    ----------
    times
        The bins' edges.
    response
        As it was fitted, at its place in the data.
    response_source, period_source
        "measured" or "fitted"; and "stated", "assumed" or "fitted". Each is "none" if it was not
        given and no rise was recorded.
    shifts
        Each detector's delay behind a measured response.
    resolution
        Shorter lifetimes cannot be told from the response itself.
    """

    times: Array
    unit: str
    response: MeasuredResponse
    response_source: str
    shifts: Array
    period: float
    period_source: str
    resolution: float

    @property
    def phasor_period(self) -> float:
        """The laser's period if that is known, and otherwise the length of the time axis."""
        return self.period if self.period_source == "stated" else float(np.ptp(self.times))


@dataclass(frozen=True, eq=False)
class FittedCurves:
    """The curves of a model's parametric `mode`. It and `detector_mode` index a list of modes.

    Where the detectors differ, the model's loadings are their mean, and only these are exact.

    Attributes
    ----------
    curves, background
        As (detector, level, component) and (detector, level), in the data's units for each pixel.
        Both are zero at the levels that are not open.
    parameters, errors
        The components' own parameters, as (component, parameter).
    observed, fitted
        The data and the model summed over all pixels, as (detector, level).
    """

    mode: int
    detector_mode: int | None
    is_open: Array
    curves: Array
    background: Array
    parameters: Array
    errors: Array
    observed: Array
    fitted: Array
    misfit: Misfit
    timing: Timing | None

    def in_order(self, modes: Sequence[int]) -> FittedCurves:
        """The same for a list of modes in which mode i has the index `modes[i]`."""
        detector_mode = None if self.detector_mode is None else int(modes[self.detector_mode])
        return replace(self, mode=int(modes[self.mode]), detector_mode=detector_mode)

    def mean_curves(self, factors: Sequence[Any]) -> Array:
        """The curves, averaged over the detectors with each component's spectrum."""
        if self.detector_mode is None:
            return np.asarray(self.curves[0])
        spectra = np.nan_to_num(np.asarray(factors[self.detector_mode])) + 1e-300
        return np.asarray(np.einsum("dr,dtr->tr", spectra / spectra.sum(axis=0), self.curves))

    def spread(self, values: Array, modes: Sequence[int]) -> Array:
        """Give (detector, level, ...) an axis for each of these modes, of length one elsewhere."""
        axes = [modes.index(self.mode)]
        if self.detector_mode is None:
            values = values[0]
        else:
            axes.insert(0, modes.index(self.detector_mode))
        spare = (1,) * (len(modes) - len(axes))
        shaped = values.reshape(*values.shape[: len(axes)], *spare, *values.shape[len(axes) :])
        return np.moveaxis(shaped, range(len(axes)), axes)

    def profiles(self, factors: Sequence[Any], modes: Sequence[int]) -> Array:
        """The product of these `modes` of the factors, with an axis for each and the components."""
        sizes = np.nansum(factors[self.mode], axis=0) / self.mean_curves(factors).sum(axis=0)
        product = self.spread(self.curves * sizes, modes)
        for axis, mode in enumerate(modes):
            if mode != self.mode:
                others = [other for other in range(len(modes)) if other != axis]
                product = product * np.expand_dims(np.nan_to_num(factors[mode]), others)
        return product

    def in_columns(self, factors: Sequence[Any], modes: Sequence[int]) -> Columns:
        """The model of a row whose columns run through these `modes`."""
        profiles = self.profiles(factors, modes)
        lengths, is_open = profiles.shape[:-1], np.tile(self.is_open, (len(self.curves), 1))
        return Columns(
            profiles.reshape(-1, profiles.shape[-1]),
            self.per_column(self.background, modes, lengths),
            self.per_column(is_open, modes, lengths),
        )

    def per_column(self, values: Array, modes: Sequence[int], lengths: Sequence[int]) -> Array:
        """Repeat values of (detector, level) for a row whose columns run through these `modes`."""
        return np.broadcast_to(self.spread(values, modes), lengths).ravel()

    @property
    def lifetimes(self) -> Array:
        return np.exp(self.parameters[:, 0])

    @property
    def lifetime_errors(self) -> Array:
        return self.lifetimes * self.errors[:, 0]

    @property
    def is_decay(self) -> Array:
        """Marks the components whose lifetimes can be measured."""
        return ~(self.is_prompt | self.is_flat)

    @property
    def is_prompt(self) -> Array:
        """Marks the components that are no wider than the response, as scattered light is."""
        assert self.timing is not None
        return self.lifetimes < self.timing.resolution

    @property
    def is_flat(self) -> Array:
        assert self.timing is not None
        return self.lifetimes > _FLAT * np.ptp(self.timing.times)
