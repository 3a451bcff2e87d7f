"""Where the levels of a dimension lie in a picture, and how its axis is labelled."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..frontend.pixel_size import positions
from ..labelled.time_axis import LIFETIME
from ..model import Model

_MAX_LABELS = 50
_MODE_ORDER = {"pixel": 0, "wavelength": 1, "time": 2}


def shown_modes(model: Model) -> list[Any]:
    """The modes from left to right. An image's begin with the map and the spectrum."""
    if "pixel" not in model.modes:
        return list(model.modes)
    return sorted(model.modes, key=lambda mode: _MODE_ORDER.get(str(mode), 3))


def axis_label(array: xr.DataArray, dim: Any) -> str:
    """A dimension's name with its unit."""
    attrs = array[dim].attrs
    name = attrs.get("long_name", str(dim).replace("dim_", "axis "))
    name = "arrival time" if name == LIFETIME else name  # a position on it is no lifetime
    return f"{name} ({attrs['units']})" if "units" in attrs else str(name)


def in_seconds(array: xr.DataArray) -> xr.DataArray:
    """Convert the coordinates that are durations to numbers of seconds."""
    durations = {dim: array[dim] for dim in array.dims if array[dim].dtype.kind == "m"}
    return array.assign_coords(
        {
            dim: (dim, coord.values / np.timedelta64(1, "s"), {**coord.attrs, "units": "s"})
            for dim, coord in durations.items()
        }
    )


def edges(axis: xr.DataArray) -> tuple[float, float]:
    """The outer edges of an image's first and last pixel."""
    centres = positions(axis)
    half = (float(centres[-1]) - float(centres[0])) / (2 * max(len(centres) - 1, 1)) or 0.5
    return float(centres[0]) - half, float(centres[-1]) + half


class Curve(NamedTuple):
    """Values along one dimension.

    Attributes
    ----------
    levels, x
        The coordinate, and where each level is drawn: at its coordinate, or else at its index.
    has_bars
        The levels are a few names or samples, which a line should not join.
    """

    label: str
    levels: Any
    x: Any
    values: Any
    has_bars: bool

    @classmethod
    def of(cls, array: xr.DataArray) -> Curve:
        array, dim = in_seconds(array), max(array.dims, key=lambda name: array.sizes[name])
        levels, values = _levels(array, dim), array.values.ravel()
        is_ordered = levels.dtype.kind in "iufM" and (
            (levels[1:] > levels[:-1]).all() or (levels[1:] < levels[:-1]).all()
        )
        are_samples = "sample" in str(dim) or (len(values) <= 8 and dim not in array.coords)
        has_bars = len(values) <= _MAX_LABELS and (are_samples or not is_ordered)
        x = levels if is_ordered and not has_bars else np.arange(len(values))
        return cls(axis_label(array, dim), levels, x, values, has_bars)

    @property
    def bar_labels(self) -> list[str]:
        is_float = self.levels.dtype.kind == "f"
        return [f"{level:g}" if is_float else str(level)[:18] for level in self.levels]


def _levels(array: xr.DataArray, dim: Any) -> Any:
    """A dimension without a coordinate of its own may have a MultiIndex's levels."""
    levels = [
        coord for coord in array.coords.values() if coord.dims == (dim,) and coord.name != dim
    ]
    if (
        dim in array.coords
        or len(levels) < 2
        or any(str(level.name).startswith("shift_") for level in levels)
    ):
        return array[dim].values
    combinations = zip(*(level.to_index().astype(str) for level in levels), strict=True)
    return np.array([", ".join(labels) for labels in combinations])


def broken_at_gaps(x: Any, values: Any) -> tuple[Any, Any]:
    """A line is not drawn across a step of the axis that is 20 times the usual one or more."""
    steps = np.abs(np.diff(x).astype(float))
    usual = np.median(steps) if len(steps) > 10 else 0.0
    gaps = 1 + np.flatnonzero((steps > 20 * usual) & (usual > 0) & (steps > steps.sum() / 50))
    return np.insert(x, gaps, x[gaps]), np.insert(values.astype(float), gaps, np.nan)
