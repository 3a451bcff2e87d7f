"""The maps as layers of light in their components' colours."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from ..frontend.pixel_size import pixel_size
from ..kernels.algebra import Array
from ..labelled.colours import is_background

# A background is drawn with this share of the full brightness.
_BACKGROUND_BRIGHTNESS = 0.15


def rgb(colour: str) -> Array:
    """The red, green and blue of "#RRGGBB", from 0 to 1."""
    return np.array(list(bytes.fromhex(colour[1:]))) / 255


def value_range(
    values: Array, limits: tuple[float, float] | None = None
) -> tuple[float, float, bool]:
    """The ends of a map's colour scale, and whether it is symmetric for values of both signs."""
    finite = values[np.isfinite(values)]
    low, high = limits or (np.percentile(finite, [0.1, 99.9]) if finite.size else (0, 1))
    if is_signed := bool(low < -0.2 * high):
        low, high = -max(high, -low), max(high, -low)
    elif not limits:
        low = min(low, 0)
    return float(low), float(high if high > low else low + 1), is_signed


def backgrounds(values: Array) -> Array:
    """Marks the flat maps among those of (y, x, component), unless all are flat."""
    is_flat = is_background(values)
    return is_flat & ~is_flat.all()


class Layers(NamedTuple):
    """Maps as (y, x, component), not below zero. Each reaches its full colour at its limit."""

    values: Array
    limits: Array
    colours: Sequence[str]

    @classmethod
    def of(
        cls, plane: xr.DataArray, colours: Sequence[str], shown: list[int] | None = None
    ) -> Layers:
        """Set the limits to the 99.5th percentiles, but keep a flat background faint.

        They are raised together until the sum of the `shown` maps seldom saturates.
        """
        values = np.clip(np.nan_to_num(plane.values), 0, None)
        high, highest = np.percentile(values, 99.5, axis=(0, 1)), values.max(axis=(0, 1))
        # Otherwise the dye is rare.
        limits = np.where(high > 0.02 * highest, high, 0.5 * highest)
        limits = np.where(limits > 0, limits, 1.0)
        limits /= np.where(backgrounds(values), _BACKGROUND_BRIGHTNESS, 1)
        brightness = (
            cls(values, limits, colours).additive_rgb(shown or list(range(len(limits)))).max(axis=2)
        )
        return cls(values, limits * max(float(np.percentile(brightness, 99)), 1.0), colours)

    def additive_rgb(self, components: list[int]) -> Array:
        light = np.clip(self.values[..., components] / self.limits[components], 0, 1)
        return light @ np.array([rgb(self.colours[component]) for component in components])

    def to_rgb(self, components: list[int]) -> Array:
        """The sum of some components' colours, as (y, x, colour)."""
        return np.clip(self.additive_rgb(components), 0, 1)


def scale_bar(plane: xr.DataArray) -> tuple[float, str] | None:
    """A round length as a share of the plane's width, and in words. None without a pixel size."""
    if not (size := pixel_size(plane, plane.dims[1])):
        return None
    width = size * plane.shape[1]
    decade = 10.0 ** np.floor(np.log10(width / 4))
    length = decade * max(step for step in (1, 2, 5) if step * decade <= width / 4 * (1 + 1e-9))
    unit, name = (1e3, "mm") if length >= 1e3 else (1e-3, "nm") if length < 1 else (1, "µm")
    return float(length / width), f"{length / unit:g} {name}"
