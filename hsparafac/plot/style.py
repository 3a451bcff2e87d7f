"""What all pictures share: colours, labels, figures, and drawing one mode's values."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from ..errors import HsparafacError
from ..frontend.pixel_size import positions
from ..labelled.time_axis import LIFETIME
from .thinning import drawn_dims, stacked_axes

_MAX_LABELS = 50


# One Axes, or as many as a picture has panels, in any nesting.
Panels: TypeAlias = Axes | Sequence[Axes] | Sequence[Sequence[Axes]] | NDArray[np.object_] | None


def escape_math(text: Any) -> str:
    """Escape text so that matplotlib does not take it for mathematics."""
    return str(text).replace("$", r"\$")


def grid(axes: Any, rows: int, columns: int, cell: tuple[float, float]) -> tuple[Figure, Any]:
    """The given axes as a grid, or a new figure. Pyplot manages it only if it is in use."""
    if axes is not None:
        given = np.asarray(axes, object)
        if given.size != rows * columns:
            raise HsparafacError(f"This picture needs {rows} × {columns} axes, not {given.size}.")
        return given.flat[0].figure, given.reshape(rows, columns)
    pyplot = sys.modules.get("matplotlib.pyplot")
    make = _NotebookFigure if pyplot is None or "ipykernel" in sys.modules else pyplot.figure
    figure = make(figsize=(cell[0] * columns, cell[1] * rows + 0.35), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


class _NotebookFigure(Figure):
    """A figure that Jupyter shows once, as a cell's result, with or without pyplot."""

    def _repr_png_(self) -> bytes:
        import io

        self.savefig(buffer := io.BytesIO(), format="png")
        return buffer.getvalue()


def mark_if_simulated(figure: Figure, attrs: Any) -> None:
    """Say so in the figure's corner, if the data's attributes do."""
    if "simulated" in attrs:
        figure.suptitle("Simulated data", x=0.99, ha="right", fontsize=9, color="0.4")


def axis_label(array: xr.DataArray, dim: Any) -> str:
    """A dimension's name with its unit."""
    attrs = array[dim].attrs
    name = attrs.get("long_name", str(dim).replace("dim_", "axis "))
    name = "arrival time" if name == LIFETIME else name  # a position on it is no lifetime
    return escape_math(f"{name} ({attrs['units']})" if "units" in attrs else name)


def is_image(array: xr.DataArray) -> bool:
    """Whether the array has two or more long dimensions, its components aside."""
    return len(drawn_dims(array)) > 1 or bool(stacked_axes(array))


def as_plane(array: xr.DataArray) -> xr.DataArray:
    """An image as (y, x, ...). A volume becomes its maximum projection."""
    single = [dim for dim, size in array.sizes.items() if size == 1 and dim != "component"]
    dims = drawn_dims(array := array.squeeze(single))
    return (array.max(dims[:-2]) if len(dims) > 2 else array).transpose(*dims[-2:], ...)


def show_image(ax: Any, plane: xr.DataArray, values: Any = None, **options: Any) -> Any:
    """Draw a plane, or `values` in its place, with its coordinates on the axes."""
    edges, plane = [], in_seconds(plane)
    for dim in plane.dims[:2]:
        ticks = positions(plane[dim])
        half = (float(ticks[-1]) - float(ticks[0])) / (2 * (len(ticks) - 1))
        edges.append((float(ticks[0]) - half, float(ticks[-1]) + half))
    ax.set(xlabel=axis_label(plane, plane.dims[1]), ylabel=axis_label(plane, plane.dims[0]))
    extent = (*edges[1], *edges[0][::-1])
    units = [plane[dim].attrs.get("units") for dim in plane.dims[:2]]
    options = {"aspect": "equal" if units[0] == units[1] else "auto"} | options
    return ax.imshow(plane.values if values is None else values, extent=extent, **options)


def draw_map(
    ax: Any,
    array: xr.DataArray,
    label: str,
    limits: tuple[float, float] | None = None,
    colours: Any = "gray",
) -> None:
    """An image with a colour bar. Values of both signs get a diverging scale."""
    plane = as_plane(array)
    finite = plane.values[np.isfinite(plane.values)]
    low, high = limits or (np.percentile(finite, [0.1, 99.9]) if finite.size else (0, 1))
    signed = low < -0.2 * high
    if signed:
        low, high = -max(high, -low), max(high, -low)
    elif not limits:
        low = min(low, 0)
    ax.set_facecolor("0.8")
    colours, high = "RdBu_r" if signed else colours, high if high > low else low + 1
    image = show_image(ax, plane, cmap=colours, vmin=low, vmax=high)
    if len(projected_dims := drawn_dims(array)[:-2]) or "projected" in array.attrs:
        along = array.attrs.get("projected") or ", ".join(map(str, projected_dims))
        label = f"{label}, max along {along}"
    ax.figure.colorbar(image, cax=ax.inset_axes((1.04, 0, 0.05, 1)), label=escape_math(label))


def in_seconds(array: xr.DataArray) -> xr.DataArray:
    """Convert the coordinates that are durations to numbers of seconds."""
    durations = {dim: array[dim] for dim in array.dims if array[dim].dtype.kind == "m"}
    return array.assign_coords(
        {
            dim: (dim, coord.values / np.timedelta64(1, "s"), {**coord.attrs, "units": "s"})
            for dim, coord in durations.items()
        }
    )


def draw_curve(ax: Any, array: xr.DataArray, colour: str, band: xr.Dataset | None = None) -> None:
    """Values along one dimension: a line, or bars where the levels are names or samples."""
    array, dim = in_seconds(array), max(array.dims, key=lambda name: array.sizes[name])
    ticks, values = _ticks(array, dim), array.values.ravel()
    numeric = ticks.dtype.kind in "iufM"
    ordered = numeric and ((ticks[1:] > ticks[:-1]).all() or (ticks[1:] < ticks[:-1]).all())
    samples = "sample" in str(dim) or (len(values) <= 8 and dim not in array.coords)
    separate = len(values) <= _MAX_LABELS and (samples or not ordered)
    x = ticks if ordered and not separate else np.arange(len(values))
    if separate:
        ax.bar(x, values, color=colour)
        crowded = len(values) > 8 or max(len(str(tick)) for tick in ticks) > 5
        labels = [
            escape_math(f"{tick:g}" if ticks.dtype.kind == "f" else str(tick)[:18])
            for tick in ticks
        ]
        ax.set_xticks(
            x, labels, rotation=90 if crowded else 0, fontsize=6 if len(values) > 20 else 8
        )
    else:
        width, mark = 1.4 if len(values) < 600 else 0.7, "o" if len(values) <= 30 else None
        ax.plot(
            *_broken_at_gaps(x, values), color=colour, linewidth=width, marker=mark, markersize=3
        )
        set_tick_format(ax, x)
    if band is not None:
        lower, upper = (band[side].values.ravel() for side in ("lower", "upper"))
        ax.fill_between(x, lower, upper, color=colour, alpha=0.3, linewidth=0)
    if not (values < 0).any():
        ax.set_ylim(0, 1.04 * ax.get_ylim()[1])
    ax.set_xlabel(axis_label(array, dim))
    hide_frame(ax)


def _ticks(array: xr.DataArray, dim: Any) -> Any:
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


def _broken_at_gaps(x: Any, values: Any) -> tuple[Any, Any]:
    """A line is not drawn across a step of the axis that is 20 times the usual one or more."""
    steps = np.abs(np.diff(x).astype(float))
    usual = np.median(steps) if len(steps) > 10 else 0.0
    gaps = 1 + np.flatnonzero((steps > 20 * usual) & (usual > 0) & (steps > steps.sum() / 50))
    return np.insert(x, gaps, x[gaps]), np.insert(values.astype(float), gaps, np.nan)


def set_tick_format(ax: Any, x: Any) -> None:
    """Use short dates for an axis of dates, and whole numbers for an axis of integers."""
    if x.dtype.kind == "M":
        from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

        ax.xaxis.set_major_locator(locator := AutoDateLocator(minticks=2, maxticks=6))
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    elif x.dtype.kind != "f":
        integer_ticks(ax)


def integer_ticks(ax: Any) -> None:
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))


def hide_frame(ax: Any) -> None:
    ax.spines[["top", "right"]].set_visible(False)
