"""An axis of time as plain numbers: that of a series, and that of a photon's arrival."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..errors import HsparafacError
from ..kernels.algebra import Array
from ..schema import stated_number

LIFETIME = "lifetime"
NANOSECONDS = {
    "fs": 1e-6,
    "ps": 1e-3,
    "ns": 1.0,
    "us": 1e3,
    "µs": 1e3,
    "μs": 1e3,
    "ms": 1e6,
    "s": 1e9,
}
# Fewer bins, such as the gates of some cameras, do not determine a response and a lifetime.
MIN_BINS = 8


def follows_pulse(dim: Hashable, attrs: Mapping[Any, Any]) -> bool:
    """Whether an axis is the time since a laser pulse, by its name or its unit."""
    return dim == LIFETIME or attrs.get("units") in ("fs", "ps", "ns")


def series_times(axis: xr.DataArray) -> tuple[Array, str]:
    """The times of a series and their unit. Durations are taken in seconds."""
    if axis.dtype.kind in "mM":
        return (axis.values - axis.values[0]) / np.timedelta64(1, "s"), "s"
    if axis.dtype.kind not in "iuf":
        return np.arange(float(len(axis))), "step"
    times = axis.values.astype(float)
    unnamed = "step" if (np.abs(np.diff(times)) == 1).all() else f"unit of {axis.name}"
    return times, str(axis.attrs.get("units", unnamed))


class ArrivalTimes(NamedTuple):
    """The start of each bin, and the laser's `period` if the axis states it.

    The `unit` is "ns", or "bins" for an axis that only counts. `is_stated` is false if it is
    guessed.
    """

    starts: Array
    unit: str
    period: float | None
    is_stated: bool

    @classmethod
    def of(cls, axis: xr.Variable | None, length: int) -> ArrivalTimes:
        """Without a unit, numbers are taken in ns, or in seconds if they are that small."""
        if axis is not None and axis.dtype.kind == "m":
            return cls(axis.values / np.timedelta64(1, "ns"), "ns", None, True)
        if axis is None or axis.dtype.kind not in "iuf":
            return cls(np.arange(float(length)), "bins", None, False)
        values, stated = axis.values.astype(float), str(axis.attrs.get("units", "")).lower()
        if stated not in NANOSECONDS and (np.diff(values) == 1).all():
            return cls(values, "bins", None, False)
        factor = NANOSECONDS.get(stated, 1e9 if np.ptp(values) < 1e-3 else 1.0)
        period = stated_number(axis.attrs, "period")
        return cls(factor * values, "ns", period and factor * period, stated in NANOSECONDS)

    @property
    def is_usable(self) -> bool:
        return len(self.starts) >= MIN_BINS and bool((np.diff(self.starts) > 0).all())

    def check(self) -> None:
        if not self.is_usable:
            raise HsparafacError(
                f"Fitting lifetimes needs at least {MIN_BINS} time bins in increasing order, but "
                f"this axis has {len(self.starts)}, from {self.starts[0]:g} to "
                f"{self.starts[-1]:g}. Sort it, or fit the decays without a formula."
            )

    @property
    def edges(self) -> Array:
        return np.r_[self.starts, 2 * self.starts[-1] - self.starts[-2]]

    @property
    def bin_width(self) -> float:
        return float(np.ptp(self.starts)) / (len(self.starts) - 1)
