"""Instrument responses, and what remains of a pulse's photons some time after it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import log_ndtr, ndtr

from ..algebra import Array
from ..constraints.parametric import Parameter
from .background import without_background
from .window import Window, rise_position

# A measured bin is divided into this many parts of constant height.
_PARTS = 4
# A fitted response of at most this many bins is kept as its parts.
_SHORT_RESPONSE = 64
# The noise of a measured response is modelled in at most this many stretches.
_STRETCHES = 24
# A response with fewer counts is a shape, and no measurement.
_MIN_PHOTONS = 30
# The response lies within this many widths of the rise.
_REACH = 12.0
# The distance between the 16 % and the 84 % point of a Gaussian's integral is two of its widths.
_QUANTILES = 0.16, 0.5, 0.84


@dataclass(frozen=True, eq=False)
class GaussianResponse:
    """A Gaussian of which a share is delayed exponentially, as by a detector's tail.

    It lies within `reach` of `centre`. Without a recorded rise it is an instant there.
    """

    centre: float
    width: float
    reach: float = 0.0

    @property
    def has_rise(self) -> bool:
        return self.reach > 0

    @classmethod
    def of(cls, decay: Array, window: Window, edges: Array) -> GaussianResponse:
        """Guess it from the rise, which is about its integral. `edges` are the bins' times."""
        step = float(edges[window.peak + 1] - edges[window.peak])
        if not window.has_rise:
            return cls(float(edges[window.first]), 1e-6 * step)
        rise = decay[window.first : window.peak + 1]
        positions = [window.first + 0.5 + rise_position(rise, share) for share in _QUANTILES]
        early, centre, late = np.interp(positions, np.arange(len(edges)), edges)
        width = max(float(late - early) / 2, step / 2)
        return cls(float(centre), width, _REACH * width)

    @property
    def parameters(self) -> list[Parameter]:
        centre, width, free = self.centre, self.width, float(self.has_rise)
        log_width, varies = np.log(width), {"per_detector": True, "is_optional": True}
        reach = self.reach
        return [
            Parameter("centre", centre, centre - reach, centre + reach, width, **varies),
            Parameter("log_width", log_width, log_width - 3 * free, log_width + 2 * free, **varies),
            Parameter("tail_share", 0.2 * free, 0.0, free, prior=1.0),
            Parameter("log_tail", log_width + 0.7, log_width - 1, log_width + 2.3, prior=1.0),
        ]

    def position_for(self, rises: Array) -> Array:
        """The first parameter of detectors that rise at these times."""
        return rises

    def as_fitted(self, parameters: Array) -> MeasuredResponse:
        """Each detector's response, sampled finely."""
        widths, tail = np.exp(parameters[:, 1]), np.exp(parameters[0, 3]) * (parameters[0, 2] > 0)
        start = float((parameters[:, 0] - 5 * widths).min())
        stop = float((parameters[:, 0] + 5 * widths).max() + 12 * tail)
        times = np.linspace(start, stop, min(int(2 * (stop - start) / widths.min()), 512) + 1)
        instant = np.full((1, 1, 1), 1e-4 * widths.min())
        light = -np.diff(self.remaining(times[None], instant, parameters)[..., 0]).clip(max=0)
        return MeasuredResponse(start, float(times[1] - times[0]), light, 0 * light)

    def exchanged(self, lifetimes: Array, parameters: Array) -> tuple[Array, Array] | None:
        """Exchange the tail with a shorter lifetime, if there is one.

        Delays add up in either order, so the data can hardly tell which is the instrument's.
        """
        shortest, share, tail = np.argmin(lifetimes), parameters[0, 2], np.exp(parameters[0, 3])
        if not (1 - share) * tail < lifetimes[shortest] < tail:
            return None
        lifetimes, parameters = lifetimes.copy(), parameters.copy()
        parameters[:, 2] = 1 - (1 - share) * tail / lifetimes[shortest]
        parameters[:, 3], lifetimes[shortest] = np.log(lifetimes[shortest]), tail
        return lifetimes, parameters

    def onset(self, parameters: Array) -> Array:
        """A time before all of its light."""
        return parameters[..., 0] - 8 * np.exp(parameters[..., 1])

    def remaining(self, times: Array, lifetimes: Array, parameters: Array) -> Array:
        """The share of a pulse's photons that arrive after the `times`, (..., detector, time).

        `lifetimes` are (..., 1, 1, component), and that is the result's last axis.
        """
        centre, log_width, share, log_tail = np.moveaxis(parameters, -1, 0)[..., None, None]
        width, tail = np.exp(log_width), np.exp(log_tail)
        scaled = (times[..., None] - centre) / width

        def excited(lifetime: Array) -> Array:
            ratio = width / lifetime
            return np.exp(ratio * (ratio / 2 - scaled) + log_ndtr(scaled - ratio))

        prompt, gap = excited(lifetimes), lifetimes - tail
        gap = np.where(np.abs(gap) > 1e-7 * tail, gap, np.inf)
        return ndtr(-scaled) + prompt + share * tail * (prompt - excited(tail)) / gap


@dataclass(frozen=True, eq=False)
class MeasuredResponse:
    """Responses without their background, as (detector, bin), from the time `start` on.

    `variances` has their noise. Their delay in the data is within `reach` of `shift`.
    """

    start: float
    bin_width: float
    light: Array
    variances: Array
    shift: float = 0.0
    reach: float = 0.0

    @classmethod
    def of(cls, start: float, bin_width: float, recorded: Array) -> MeasuredResponse | None:
        """Clean recorded responses, or return None if one has no pulse.

        Whole numbers are taken to be counted photons.
        """
        if not (recorded.max(axis=1) > np.maximum(recorded.min(axis=1), 0)).all():
            return None
        is_whole = (recorded == np.rint(recorded)).all() and recorded.min() >= 0
        is_counts = bool(is_whole and recorded.sum() >= _MIN_PHOTONS)
        cleaned = [without_background(row, is_counts) for row in recorded]
        light, is_lit = map(np.array, zip(*cleaned, strict=True))
        if not (light.sum(axis=1) > 0).all():
            return None
        variances = np.maximum(recorded, 0.5) * is_lit * is_counts
        # Light at the end of a period continues at its beginning.
        is_wrapped = is_lit[:, 0].any() and is_lit[:, -1].any()
        turn = (int(np.argmax(light.sum(axis=0))) - light.shape[1] // 4) * bool(is_wrapped)
        light, variances, is_lit = (np.roll(each, -turn, 1) for each in (light, variances, is_lit))
        first, last = np.flatnonzero(is_lit.any(axis=0))[[0, -1]]
        span, start = slice(first, last + 1), start + (first + turn) * bin_width
        return cls(start, bin_width, light[:, span], variances[:, span])

    def aligned(self, guess: GaussianResponse) -> MeasuredResponse:
        """With the shift that puts its peak at the data's rise."""
        if not guess.has_rise:
            return self
        return replace(self, shift=guess.centre - float(self.peaks.mean()), reach=guess.reach)

    @property
    def peaks(self) -> Array:
        return self.start + (np.argmax(self.light, axis=1) + 0.5) * self.bin_width

    @property
    def full_width(self) -> float:
        """The median detector's full width at half its maximum."""
        parts = self._shapes[0]
        counts = np.count_nonzero(parts > parts.max(axis=1, keepdims=True) / 2, axis=1)
        return float(np.median(counts)) * self.bin_width / _PARTS

    def position_for(self, rises: Array) -> Array:
        return rises - self.peaks

    def as_fitted(self, parameters: Array) -> MeasuredResponse:
        """Each detector's response with its fitted noise and shift."""
        step = self.bin_width / (_PARTS if self.light.shape[1] <= _SHORT_RESPONSE else 1)
        length = self.light.shape[1] * self.bin_width + np.ptp(parameters[:, 0])
        start = self.start + float(parameters[:, 0].min())
        light = self.between(start + step * np.arange(np.ceil(length / step) + 1), parameters)
        return MeasuredResponse(start, step, light, 0 * light)

    def between(self, times: Array, parameters: Array | None = None) -> Array:
        """Each detector's share of the light between some times."""
        if parameters is None:
            parameters = np.zeros((len(self.light), len(self.parameters)))
        instant = np.full((1, 1, 1), 1e-6 * self.bin_width)
        return -np.diff(self.remaining(times[None], instant, parameters)[..., 0]).clip(max=0)

    @cached_property
    def _shapes(self) -> tuple[Array, Array]:
        """The light in each part, and as (detector, error, part) the ways in which it may be off.

        The first is a blur by one bin, since the bins do not tell the width within them. The others
        are each stretch's noise. For those, the parts take a shape that is positive wherever there
        may be light, and each stretch is scaled to its measured sum.
        """
        sigmas = np.sqrt(self.variances)
        shapes = np.maximum(self.light, sigmas / 2)
        parts, noise = np.array([_subdivided(row) for row in shapes]), []
        if sigmas.any():
            before = (sigmas.cumsum(axis=1) - sigmas / 2) / sigmas.sum(axis=1, keepdims=True)
            stretches = (before * _STRETCHES).astype(int).clip(max=_STRETCHES - 1)
            members = stretches[:, None] == np.unique(stretches)[:, None]
            light, variances, sizes = (
                (members * each[:, None]).sum(axis=2, keepdims=True)
                for each in (self.light, self.variances, shapes)
            )
            units = np.repeat(members, _PARTS, 2) * parts[:, None] / np.where(sizes, sizes, 1.0)
            parts, noise = (units * light.clip(0)).sum(axis=1), [units * np.sqrt(variances)]
        box = np.convolve(np.ones(_PARTS), [0.5, 0.5]) / _PARTS
        blur = np.array([np.convolve(row, box)[_PARTS // 2 : -_PARTS // 2] - row for row in parts])
        return parts, np.concatenate([blur[:, None], *noise], axis=1)

    @property
    def parameters(self) -> list[Parameter]:
        """The shift, the blur, and each stretch's noise as far as that leaves it some light."""
        shift, reach, varies = self.shift, self.reach, {"per_detector": len(self.light) > 1}
        parts, noise = self._shapes[0], self._shapes[1][:, 1:]
        heights = np.divide(parts[:, None], noise, np.full(noise.shape, 8.0), where=noise > 0)
        return [
            Parameter("shift", shift, shift - reach, shift + reach, self.bin_width)._replace(
                per_detector=True, is_optional=True
            ),
            Parameter("blur", 0.0, -2.0, 2.0, prior=1.0, **varies),
            *(
                Parameter("noise", 0.0, -min(height, 8.0), 8.0, prior=1.0, **varies)
                for height in heights.min(axis=(0, 2))
            ),
        ]

    def onset(self, parameters: Array) -> Array:
        return self.start + parameters[..., 0]

    def remaining(self, times: Array, lifetimes: Array, parameters: Array) -> Array:
        """As for `GaussianResponse`. It is exact for a response that is constant in each part."""
        step, (parts, noise) = self.bin_width / _PARTS, self._shapes
        parts = parts + (parameters[..., : len(parts), None, 1:] @ noise)[..., 0, :]
        parts = parts / parts.sum(axis=-1, keepdims=True)
        zero = np.zeros((*parts.shape[:-1], 1))
        parts = np.concatenate([parts, zero], axis=-1)
        to_come = np.flip(np.flip(parts, -1).cumsum(axis=-1), -1)
        # The excited share at the start of each part, by a recurrence that doubles its reach.
        excited = np.roll(parts, 1, axis=-1)[..., None] * (
            -np.expm1(-step / lifetimes) * lifetimes / step
        )
        for reach in 2 ** np.arange(int(np.ceil(np.log2(parts.shape[-1])))):
            excited[..., reach:, :] += np.exp(-reach * step / lifetimes) * excited[..., :-reach, :]
        elapsed = np.maximum(times - self.onset(parameters)[..., None], 0.0)
        index = np.minimum(elapsed / step, parts.shape[-1] - 1).astype(int)
        within = (elapsed - index * step)[..., None]
        rate, later = (np.take_along_axis(each, index, -1)[..., None] for each in (parts, to_come))
        decayed, rate = np.exp(-within / lifetimes), rate / step
        earlier = np.take_along_axis(excited, index[..., None], -2)
        return later - rate * within + earlier * decayed + rate * lifetimes * (1 - decayed)


def _subdivided(light: Array) -> Array:
    """Divide each bin smoothly and keep its sum, by a quadratic spline of the logarithm.

    That is exact for a Gaussian and for an exponential tail, and is never negative.
    """
    offsets, floor = (np.arange(_PARTS) + 0.5) / _PARTS - 0.5, 1e-4 * light.max()
    basis = np.array([(0.5 - offsets) ** 2 / 2, 0.75 - offsets**2, (0.5 + offsets) ** 2 / 2])
    aim = np.log(np.pad(light, 1) + floor)
    knots, neighbours = aim.copy(), np.arange(len(light))[:, None] + np.arange(3)
    for _ in range(30):
        parts = np.exp(knots[neighbours] @ basis)
        knots[1:-1] += aim[1:-1] - np.log(parts.mean(axis=1))
    return (parts * (light / parts.sum(axis=1))[:, None]).ravel()
