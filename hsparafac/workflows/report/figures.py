"""Labelled arrays as the report's charts: curves, bars and maps."""

from __future__ import annotations

import base64
import io
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from PIL import Image

from ...display.axes import Curve, axis_label, broken_at_gaps, edges, in_seconds
from ...display.layers import rgb, value_range
from ...display.thinning import as_plane, binned, is_image, projection_label
from ...frontend.pixel_size import pixel_size
from ...kernels.algebra import Array
from .chart import INK, Chart, ColourBar, Series
from .scales import Axis

# The colour of pixels without data, and the ends and the middle of the scale for both signs.
NO_DATA, _DIVERGING = "#2B3340", ("#2166AC", "#F7F7F7", "#B2182B")
# The most pixels of a map that has no other copy in the page, and the most points of a curve.
MAP_POINTS, CURVE_POINTS = 400**2, 2**13
MOST_DOTS, _LONGEST_SIDE = 30, 3.0


def picture_url(values: Array, palette: Array | None = None, is_exact: bool = True) -> str:
    """Embed an image of (y, x, colour) from 0 to 1, or one of (y, x) with indices of a palette."""
    if palette is None:
        image = Image.fromarray(np.rint(255 * values).astype(np.uint8))
    else:
        image = Image.fromarray(values.astype(np.uint8))
        image.putpalette(np.rint(255 * palette).astype(np.uint8).tobytes())
    kind = "png" if is_exact else "jpeg"
    options: Any = {"compress_level": 3} if is_exact else {"quality": 88, "subsampling": 0}
    image.save(buffer := io.BytesIO(), kind, **options)
    return f"data:image/{kind};base64,{base64.b64encode(buffer.getvalue()).decode()}"


def colour_scale(colour: str, is_signed: bool) -> Sequence[str]:
    """The colours between which a map's scale runs."""
    return _DIVERGING if is_signed else ("#000000", colour)


def colour_bar(label: str, limits: Sequence[float], colours: Array) -> ColourBar:
    return ColourBar(Axis.linear(label, limits[0], limits[1]), picture_url(colours[::-1, None]))


def aspect_ratio(plane: xr.DataArray) -> float:
    """A plane's width over its height. Lengths and indices keep it right after uneven binning."""
    dims = plane.dims[:2]
    steps = [pixel_size(plane, dim) for dim in dims]
    if all(plane[dim].dtype.kind in "iu" and "units" not in plane[dim].attrs for dim in dims):
        steps = [np.ptp(edges(plane[dim])) / plane.sizes[dim] for dim in dims]
    down, across = steps
    return float(plane.shape[1] / plane.shape[0] * (across / down if across and down else 1.0))


def image_chart(name: str, plane: xr.DataArray, source: str, bar: ColourBar) -> Chart:
    """The picture at the URL `source`, with the coordinates of a plane."""
    plane = in_seconds(plane)
    down, across = plane.dims[:2]
    is_alike = plane[down].attrs.get("units") == plane[across].attrs.get("units")
    ratio = float(np.clip(aspect_ratio(plane), 1 / _LONGEST_SIDE, _LONGEST_SIDE)) if is_alike else 1
    x = Axis.linear(axis_label(plane, across), *edges(plane[across]), count=4 if ratio > 0.7 else 2)
    y = Axis.linear(axis_label(plane, down), *edges(plane[down])[::-1], count=5 if ratio < 2 else 3)
    return Chart(name, x, y, image=source, colour_bar=bar, ratio=ratio)


def map_chart(
    name: str,
    array: xr.DataArray,
    label: str,
    colour: str = "#FFFFFF",
    limits: tuple[float, float] | None = None,
    points: int = MAP_POINTS,
) -> Chart:
    """An image with its colour bar. A volume is shown as its maximum projection."""
    label = projection_label(label, array)
    plane = as_plane(binned(array, points))
    low, high, is_signed = value_range(plane.values, limits)
    stops = np.array(list(map(rgb, colour_scale(colour, is_signed))))
    along = np.linspace(0, len(stops) - 1, 255)
    palette = np.column_stack([np.interp(along, range(len(stops)), each) for each in stops.T])
    indices = np.rint(254 * ((plane.values - low) / (high - low)).clip(0, 1))
    source = picture_url(np.nan_to_num(indices, nan=255), np.vstack([palette, rgb(NO_DATA)]))
    return image_chart(name, plane, source, colour_bar(label, (low, high), palette))


def curve_chart(
    name: str,
    label: str,
    arrays: Sequence[tuple[str, xr.DataArray, str]],
    marks: Sequence[str] = (),
) -> Chart:
    """Curves along the same dimension, each with its name and its colour.

    Without `marks` they are lines, or bars if a single one has names or samples as its levels.
    """
    curves = [Curve.of(array) for _, array, _ in arrays]
    first = curves[0]
    usual = "line and dots" if len(first.x) <= MOST_DOTS else "line"
    usual = "bars" if first.has_bars and len(curves) == 1 else usual
    series = [
        Series(title, *broken_at_gaps(curve.x, curve.values), colour, mark)
        for (title, _, colour), curve, mark in zip(
            arrays, curves, [*marks, *[usual] * (len(curves) - len(marks))], strict=True
        )
    ]
    values = np.column_stack([curve.values for curve in curves])
    table = pd.DataFrame(
        values, pd.Index(first.levels, name=first.label), [each.name for each in series]
    )
    x = (
        Axis.categories(first.label, first.bar_labels)
        if first.has_bars
        else Axis.along(first.label, first.x)
    )
    y = Axis.around(label, np.append(values, [0] * first.has_bars), from_zero=True)
    return Chart(name, x, y, series, table, has_key=len(series) > 1)


def any_chart(name: str, array: xr.DataArray, label: str, colour: str | None = None) -> Chart:
    """A map or a curve, as suits the array."""
    if is_image(array):
        return map_chart(name, array, label, colour or "#FFFFFF")
    return curve_chart(name, label, [(label, binned(array, CURVE_POINTS), colour or INK)])


def numbered_chart(name: str, values: pd.Series, y: Axis, mark: str, **options: Any) -> Chart:
    """Values against whole numbers, such as ranks or iterations. Their index names the axis."""
    numbers = values.index.to_numpy()
    x = Axis.linear(
        str(values.index.name),
        min(numbers, default=1) - 0.5,
        max(numbers, default=1) + 0.5,
        True,
        8,
    )
    series = Series(y.label, numbers, values.to_numpy(), INK, mark)
    return Chart(name, x, y, [series], values.to_frame(y.label), **options)
