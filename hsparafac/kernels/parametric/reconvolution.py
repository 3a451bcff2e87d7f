"""A fluorescence decay: an exponential, convolved with the response to a train of pulses."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from ...errors import HsparafacError
from ..algebra import Array
from ..constraints.parametric import Parameter, ParametricFactor
from .fitted import Timing
from .responses import GaussianResponse, MeasuredResponse
from .window import Window

# The shortest lifetime in bins, and the longest lifetime and period in lengths of the time axis.
_SHORTEST, _LONGEST, _LONGEST_PERIOD = 0.05, 10.0, 100.0
# A channel with a smaller share of the photons does not tell where its pulse is.
_DIM_CHANNEL = 0.01
_MIN_OPEN_BINS = 6


@dataclass(frozen=True, eq=False)
class Reconvolution(ParametricFactor):
    """The share of a component's photons in each bin. Over one period the shares sum to one.

    A constant in proportion to them is added, as a detector's afterpulses give.

    Attributes
    ----------
    times
        The bins' edges.
    period
        The time between two pulses. If it is unknown, it is the axis's length unless the data
        shows otherwise.
    response, window
        Without a measured response, `adapted` guesses a Gaussian one. It also finds the window.
    pulse
        The bins from the earliest detector's rise to the latest one's peak.
    rises, width
        The middle of each detector's rise, and the standard deviation of the quickest.
    """

    times: Array
    period: float | None = None
    response: MeasuredResponse | GaussianResponse | None = None
    has_background: bool = True
    unit: str = "ns"
    detector_mode: int | None = None
    known: Array | None = None
    window: Window | None = None
    pulse: tuple[int, int] = (0, 0)
    rises: Array | None = None
    width: float = 0.0

    name: ClassVar[str] = "exponential"
    needs_counts: ClassVar[bool] = True

    @property
    def length(self) -> int:
        return len(self.times) - 1

    @property
    def span(self) -> float:
        return float(self.times[-1] - self.times[0])

    @property
    def bin_width(self) -> float:
        return float(np.diff(self.times).min())

    def adapted(self, totals: Array) -> Reconvolution:
        window = Window.of(decay := totals.sum(axis=0))
        if window.stop - window.first < _MIN_OPEN_BINS:
            raise HsparafacError(
                f"Only {window.stop - window.first} time bins hold photons, which is too few for a "
                "lifetime. Check the file and its `dims`."
            )
        rows = [row if row.sum() > _DIM_CHANNEL * decay.sum() else decay for row in totals]
        windows = list(map(Window.of, rows))
        guesses = [
            GaussianResponse.of(*each, self.times) for each in zip(rows, windows, strict=True)
        ]
        guess = GaussianResponse.of(decay, window, self.times)
        rises = np.array([each.centre for each in guesses])
        reach = guess.reach + np.ptp(rises) * guess.has_rise
        guess = replace(guess, width=min(each.width for each in (guess, *guesses)), reach=reach)
        response = self.response
        return replace(
            self,
            response=response.aligned(guess) if isinstance(response, MeasuredResponse) else guess,
            window=window,
            pulse=(min(each.foot for each in windows), max(each.peak for each in windows)),
            rises=rises,
            width=guess.width,
        )

    def shared_start(self, detectors: int) -> Array:
        assert self.response is not None and self.rises is not None
        start = super().shared_start(detectors)
        start[:, 2] = self.response.position_for(self.rises)
        return start

    def timing(self, shared: Array, dropped: frozenset[str]) -> Timing:
        assert self.response is not None and self.window is not None
        is_measured = isinstance(self.response, MeasuredResponse)
        response_source = "fitted"
        period_source = "assumed" if "log_period" in dropped else "fitted"
        if not self.window.has_rise:
            response_source = period_source = "none"
        return Timing(
            times=self.times,
            unit=self.unit,
            response=self.response.as_fitted(shared[:, 2:]),
            response_source="measured" if is_measured else response_source,
            shifts=shared[:, 2] * is_measured,
            period=self.period or float(np.exp(shared[0, 0])),
            period_source="stated" if self.period else period_source,
            resolution=max(self.bin_width, self.width) / 2,
        )

    @cached_property
    def edges(self) -> Array:
        assert self.window is not None
        if self.period is not None and self.period < 0.9 * self.span:  # there are several pulses
            return self.window.merged_edges(self.window.first, self.window.stop)
        return self.window.merged_edges(*self.pulse)

    @property
    def own(self) -> list[Parameter]:
        limits = np.log([_SHORTEST * self.bin_width, _LONGEST * self.span])
        return [Parameter("log_lifetime", np.log(self.span / 5), *limits)]

    @cached_property
    def shared(self) -> list[Parameter]:
        assert self.response is not None and self.window is not None
        longest = _LONGEST_PERIOD * self.span
        # Without a rise, earlier pulses are in the amplitudes.
        stated = np.log(
            min(self.period or (self.span if self.window.has_rise else longest), longest)
        )
        period = Parameter("log_period", stated, stated, stated, 0.1)
        if self.period is None and self.window.has_rise:
            shortest = self.times[self.window.stop] - self.times[self.window.first]
            limits = {"lower": np.log(shortest), "upper": np.log(longest)}
            period = period._replace(**limits, prior=1.0, is_optional=True)
        afterpulsing = Parameter("afterpulsing", 0.0, 0.0, float(self.has_background), 0.01)
        return [period, afterpulsing, *self.response.parameters]

    @property
    def candidates(self) -> Array:
        return np.log(np.geomspace(self.bin_width, self.span, 8))[:, None]

    def preferred(self, own: Array, shared: Array) -> tuple[Array, Array] | None:
        """A fitted response's tail is taken to be shorter than the lifetimes."""
        if not isinstance(self.response, GaussianResponse):
            return None
        exchanged = self.response.exchanged(np.exp(own[:, 0]), shared[:, 2:])
        return exchanged and (np.log(exchanged[0])[:, None], np.c_[shared[:, :2], exchanged[1]])

    def curves(self, own: Array, shared: Array, edges: Array) -> Array:
        times, afterpulsing = self.times[edges], shared[..., 1, None, None]
        constant = afterpulsing * np.diff(times)[:, None] / self.span
        return self.decays(np.exp(own[..., 0]), shared, times) + constant

    def decays(self, lifetimes: Array, shared: Array, times: Array) -> Array:
        """The `curves` between any `times`, without their constant."""
        assert self.response is not None
        lifetimes, period = lifetimes[..., None, None, :], np.exp(shared[..., :1])
        onset = self.response.onset(shared[..., 2:])[..., None]
        pulses, phase = np.divmod(times - onset, period)
        both = np.concatenate([onset + phase, onset + phase + period], axis=-1)
        last, earlier = np.split(self.response.remaining(both, lifetimes, shared[..., 2:]), 2, -2)
        # The pulses before the last have only their exponentials left, which form a series.
        remaining = last - earlier / np.expm1(-period[..., None] / lifetimes)
        return (np.diff(pulses)[..., None] - np.diff(remaining, axis=-2)).clip(0)
