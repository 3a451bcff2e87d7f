"""The axes of the report's charts: where a value lies, and which ticks are labelled."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...kernels.algebra import Array

# So many labels fit side by side on a phone.
_TICKS = 6
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


class Axis(NamedTuple):
    """An axis from `start` to `end`, whose `scale` is "linear", "log" or "symlog"."""

    label: str
    start: float
    end: float
    ticks: dict[float, str]
    scale: str = "linear"

    def position(self, values: Any) -> Array:
        """Where values lie, from 0 at the start to 1 at the end."""
        start, end, scaled = (_scaled(each, self.scale) for each in (self.start, self.end, values))
        return (scaled - start) / (end - start)

    @classmethod
    def linear(
        cls, label: str, start: float, end: float, is_whole: bool = False, count: int = _TICKS
    ) -> Axis:
        """An axis with about `count` round ticks, which may have to be whole numbers."""
        end = end if end != start else start + (abs(start) or 1.0)
        low, high = sorted((start, end))
        decade = 10.0 ** math.floor(math.log10((high - low) / count))
        step = next(each * decade for each in (1, 2, 5, 10) if each * decade * count >= high - low)
        step = max(step, 1.0) if is_whole else step
        multiples = range(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)
        is_plain = 1e-3 <= max(-low, high) < 1e6
        return cls(label, start, end, {n * step: _text(n * step, is_plain) for n in multiples})

    @classmethod
    def around(
        cls, label: str, values: Any, scale: str = "linear", from_zero: bool = False
    ) -> Axis:
        """An axis that has all finite values, with a margin."""
        values = np.asarray(values, float)
        values = values[np.isfinite(values) & ((values > 0) | (scale != "log"))]
        values = np.append(values, 0) if scale == "symlog" else values
        low, high = _scaled([values.min(), values.max()] if values.size else [1, 1], scale)
        starts_at_zero = from_zero and low >= 0
        low = 0.0 if starts_at_zero else low
        margin = 0.05 * (high - low) or 0.5
        low, high = float(low if starts_at_zero else low - margin), float(high + margin)
        if scale == "log":
            return cls.logarithmic(label, 10**low, 10**high)
        if scale == "linear":
            return cls.linear(label, low, high)
        start, end = (math.copysign(10 ** abs(each) - 1, each) for each in (low, high))
        first = 1 if high - low < 3 else 10  # which keeps clear of the label of zero
        ticks = {0.0: "0"} | _decades(first, end)
        ticks |= {-value: f"−{text}" for value, text in _decades(first, -start).items()}
        return cls(label, start, end, ticks, scale)

    @classmethod
    def logarithmic(cls, label: str, start: float, end: float) -> Axis:
        if len(ticks := _decades(start, end)) < 2:
            ticks = cls.linear(label, start, end).ticks
        return cls(label, start, end, ticks, "log")

    @classmethod
    def along(cls, label: str, x: Any) -> Axis:
        """An axis for the positions of a curve, which may be dates."""
        numbers = as_numbers(x)
        low, high = (float(numbers.min()), float(numbers.max())) if len(x) else (0.0, 1.0)
        margin = 0.03 * (high - low) or 0.5
        if np.asarray(x).dtype.kind == "M":
            return cls(label, low - margin, high + margin, _date_ticks(x))
        return cls.linear(label, low - margin, high + margin, np.asarray(x).dtype.kind != "f")

    @classmethod
    def categories(cls, label: str, names: Sequence[str]) -> Axis:
        return cls(label, -0.6, len(names) - 0.4, dict(enumerate(names)))


def as_numbers(values: Any) -> Array:
    """Numbers as they are, and dates as seconds since 1970."""
    if (values := np.asarray(values)).dtype.kind == "M":
        return (values - np.datetime64(0, "s")) / np.timedelta64(1, "s")
    return values.astype(float)


def _scaled(values: Any, scale: str) -> Array:
    values = as_numbers(values)
    if scale == "log":
        return np.log10(values.clip(1e-300))
    return np.sign(values) * np.log10(1 + np.abs(values)) if scale == "symlog" else values


def _text(value: float, is_plain: bool) -> str:
    if value == 0 or is_plain:
        return f"{value:.10g}".replace("-", "−")
    mantissa, exponent = f"{value:.8e}".split("e")
    return f"{float(mantissa):.9g}e{int(exponent)}".replace("-", "−")


def _decades(low: float, high: float) -> dict[float, str]:
    if high <= low:
        return {}
    powers = range(math.ceil(math.log10(low)), math.floor(math.log10(high)) + 1)
    return {
        10.0**power: f"{10.0**power:g}"
        if abs(power) < 3
        else f"10{str(power).translate(_SUPERSCRIPTS)}"
        for power in powers[:: -(-len(powers) // _TICKS) or 1]
    }


def _date_ticks(dates: Any) -> dict[float, str]:
    """Up to three round dates, in the coarsest unit of which two lie among the `dates`."""
    first, last = dates.min(), dates.max()
    for unit in ("Y", "M", "D", "m", "s", "ms"):
        start, end = (each.astype(f"datetime64[{unit}]") for each in (first, last))
        start += int(start < first)
        if (count := int((end - start).astype(int))) >= 1 or unit == "ms":
            break
    step = max(-(-count // (4 if unit == "Y" else 2)), 1)
    ticks = start + np.arange(0, count + 1, step)
    return {
        float(as_numbers(tick)): str(tick)[11:] if unit in ("m", "s", "ms") else str(tick)
        for tick in ticks
    }
