"""Each component's one colour, and the maps as layers of light in those colours."""

from __future__ import annotations

import colorsys
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.colors import Colormap, LinearSegmentedColormap, to_hex, to_rgb

from ..kernels.algebra import Array
from ..labels.pixel_size import pixel_size

# They stand out on white and add up on black. Green and magenta, then blue and orange, are the
# pairs that people with any colour vision tell apart.
_COLOURS = ("#00B050", "#E619C8", "#2478FF", "#F59000", "#00B9CC", "#EB3223", "#8C5AFF", "#B4AA00")
# For curves that are no component's.
INK, ACCENT = "#3C4650", "#8C510A"
# A map whose low values have this share of its high ones is a background, and is drawn so faint.
_EVEN, _FAINT = 0.5, 0.15


def colour(component: int) -> str:
    if component < len(_COLOURS):
        return _COLOURS[component]
    hue = component * 0.6180339887498949 % 1
    return to_hex(colorsys.hsv_to_rgb(hue, 0.55, 0.8 - 0.15 * (component % 2)))


def shades(component: int) -> Colormap:
    """From black to its colour."""
    return LinearSegmentedColormap.from_list(f"component {component}", ["k", colour(component)])


class Layers(NamedTuple):
    """`values` are (y, x, component), not below zero. Each has its full colour at its `tops`."""

    values: Array
    tops: Array

    @classmethod
    def of(cls, plane: xr.DataArray, shown: list[int] | None = None) -> Layers:
        """The tops are the 99.5th percentiles, but an even background stays faint. They are raised
        together until the sum of those `shown` is seldom too bright to tell its colours."""
        values = np.clip(np.nan_to_num(plane.values), 0, None)
        high, highest = np.percentile(values, 99.5, axis=(0, 1)), values.max(axis=(0, 1))
        tops = np.where(high > 0.02 * highest, high, 0.5 * highest)  # else it is a rare one
        even = is_even(values)
        tops = np.where(tops > 0, tops, 1.0) / np.where(even & ~even.all(), _FAINT, 1)
        light = cls(values, tops).light(shown or list(range(len(tops)))).max(axis=2)
        return cls(values, tops * max(float(np.percentile(light, 99)), 1.0))

    def light(self, components: list[int]) -> Array:
        light = np.clip(self.values[..., components] / self.tops[components], 0, 1)
        return light @ np.array([to_rgb(colour(at)) for at in components])

    def added(self, components: list[int]) -> Array:
        """As (y, x, colour)."""
        return np.clip(self.light(components), 0, 1)


def is_even(maps: Array) -> Array:
    """Marks the backgrounds among maps of (y, x, component)."""
    low, high = np.percentile(np.nan_to_num(maps), [2, 99.5], axis=(0, 1))
    return low > _EVEN * high.clip(0)


def scale_bar(plane: xr.DataArray) -> tuple[float, str] | None:
    """A round length as a share of the plane's width, and in words. None without a pixel size."""
    if not (size := pixel_size(plane, plane.dims[1])):
        return None
    width = size * plane.shape[1]
    decade = 10.0 ** np.floor(np.log10(width / 4))
    length = decade * max(step for step in (1, 2, 5) if step * decade <= width / 4 * (1 + 1e-9))
    unit, name = (1e3, "mm") if length >= 1e3 else (1e-3, "nm") if length < 1 else (1, "µm")
    return float(length / width), f"{length / unit:g} {name}"
