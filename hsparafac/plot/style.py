"""What all pictures share: colours, labels, figures, and drawing one mode's values."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from ..display.axes import Curve, axis_label, broken_at_gaps, edges, in_seconds
from ..display.layers import value_range
from ..display.thinning import as_plane, projection_label
from ..errors import HsparafacError

# The colours of curves that belong to no component.
INK, ACCENT = "#3C4650", "#8C510A"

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


def axis_text(array: xr.DataArray, dim: Any) -> str:
    """A dimension's name with its unit, for matplotlib."""
    return escape_math(axis_label(array, dim))


def shades(colour: str) -> Colormap:
    """A colour map from black to this colour."""
    return LinearSegmentedColormap.from_list(colour, ["k", colour])


def show_image(ax: Any, plane: xr.DataArray, values: Any = None, **options: Any) -> Any:
    """Draw a plane, or `values` in its place, with its coordinates on the axes."""
    plane = in_seconds(plane)
    down, across = plane.dims[:2]
    ax.set(xlabel=axis_text(plane, across), ylabel=axis_text(plane, down))
    extent = (*edges(plane[across]), *edges(plane[down])[::-1])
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
    low, high, is_signed = value_range(plane.values, limits)
    ax.set_facecolor("0.8")
    colours = "RdBu_r" if is_signed else colours
    image = show_image(ax, plane, cmap=colours, vmin=low, vmax=high)
    label = projection_label(label, array)
    ax.figure.colorbar(image, cax=ax.inset_axes((1.04, 0, 0.05, 1)), label=escape_math(label))


def draw_curve(
    ax: Any, array: xr.DataArray, colour: str, band: xr.Dataset | None = None, as_line: bool = False
) -> None:
    """Values along one dimension: a line, or bars where the levels are names or samples.

    Several curves in one plot are drawn `as_line`, since their bars would hide each other.
    """
    curve = Curve.of(array)
    x, values = curve.x, curve.values
    if curve.has_bars:
        if as_line:
            ax.plot(x, values, "o-", color=colour)
        else:
            ax.bar(x, values, color=colour)
        labels = list(map(escape_math, curve.bar_labels))
        crowded = len(values) > 8 or max(map(len, labels)) > 5
        ax.set_xticks(
            x, labels, rotation=90 if crowded else 0, fontsize=6 if len(values) > 20 else 8
        )
    else:
        width, mark = 1.4 if len(values) < 600 else 0.7, "o" if len(values) <= 30 else None
        ax.plot(
            *broken_at_gaps(x, values), color=colour, linewidth=width, marker=mark, markersize=3
        )
        set_tick_format(ax, x)
    if band is not None:
        lower, upper = (band[side].values.ravel() for side in ("lower", "upper"))
        ax.fill_between(x, lower, upper, color=colour, alpha=0.3, linewidth=0)
    if not (values < 0).any():
        ax.set_ylim(0, 1.04 * ax.get_ylim()[1])
    ax.set_xlabel(escape_math(curve.label))
    hide_frame(ax)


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
