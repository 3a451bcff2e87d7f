"""The family of curves that `Exponential` stands for on a given mode."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..errors import HsparafacError, warn
from ..kernels.constraints.parametric import ParametricFactor
from ..kernels.parametric.bleaching import BleachingCurve
from ..kernels.parametric.reconvolution import Reconvolution
from ..schema import ModeSchema
from .responses import matched_response
from .time_axis import LIFETIME, MIN_BINS, ArrivalTimes, follows_pulse, series_times

_MIN_STEPS = 3


def exponential_family(
    schema: ModeSchema, mode: int, irf: Any, period: float | None, background: bool
) -> ParametricFactor:
    """Decays after a pulse, if the options or the mode's name or unit say so; else bleaching."""
    name, length = schema.names[mode], schema.lengths[mode]
    axis = schema.coords.get(dim := schema.modes[name][0])
    is_after_pulse = name == LIFETIME or follows_pulse(dim, {} if axis is None else axis.attrs)
    if irf is None and period is None and not is_after_pulse:
        times = series_times(schema.label(mode, np.zeros(length))[dim])[0]
        if len(np.unique(times)) < _MIN_STEPS or not np.isfinite(times).all():
            raise HsparafacError(
                f"An exponential needs {_MIN_STEPS} or more different times, but mode {name!r} has "
                f"{len(np.unique(times[np.isfinite(times)]))}. Leave that constraint out."
            )
        return BleachingCurve(times, background)
    arrivals, response, detector_mode = ArrivalTimes.of(axis, length), None, None
    arrivals.check()
    arrivals = arrivals._replace(period=period or arrivals.period)
    if arrivals.period is not None and arrivals.period < MIN_BINS * arrivals.bin_width:
        raise HsparafacError(
            f"A `period` of {arrivals.period:g} spans only a few bins of {arrivals.bin_width:.3g} "
            f"{arrivals.unit}. Give the time between two pulses in that unit: 12.5 ns for 80 MHz."
        )
    if irf is not None:
        response, detector_mode, arrivals = matched_response(irf, schema, mode, arrivals)
    if not arrivals.is_stated and arrivals.unit != "bins":
        warn(
            f"The axis {dim!r} states no unit, so its bins are taken to be "
            f'{arrivals.bin_width:.3g} ns wide. If that is wrong, give it the attribute "units".'
        )
    return Reconvolution(
        arrivals.edges, arrivals.period, response, background, arrivals.unit, detector_mode
    )
