"""Arrays cut down to what can be drawn within the memory budget."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ..io.stores.large_variables import chunks_with_boxes
from ..streaming.layout import quasi_random
from ..streaming.lazy.rows import in_memory
from ..streaming.runtime.resources import check_memory, client_budget

# The memory that matplotlib takes for one point, with a margin for several pictures.
_POINT_BYTES, _MIN_POINTS = 512, 2**18
# A picture in a row of several is a few hundred points wide, so it need not draw more.
CELL_POINTS = 2**20
# The number of suspects that are labelled with their index.
LABELLED_SUSPECTS = 12


def _max_points() -> int:
    return max(client_budget() // _POINT_BYTES, _MIN_POINTS)


def drawn_dims(array: xr.DataArray) -> list[Any]:
    """The long dimensions but the components', ending with the two of an image's plane."""
    dims = [dim for dim, size in array.sizes.items() if size > 1 and dim != "component"]
    return sorted(dims, key=lambda dim: {"y": 1, "x": 2}.get(str(dim), 0))


def stacked_axes(array: xr.DataArray) -> list[Any]:
    """The coordinates of an image whose pixels are listed along one dimension, as by `stack`."""
    dims = drawn_dims(array)
    if len(dims) != 1 or not all(
        name in array.coords and array[name].dims == (dims[0],) for name in "yx"
    ):
        return []
    axes = [name for name in "zyx" if name in array.coords and array[name].dims == (dims[0],)]
    counts = [len(np.unique(array[axis])) for axis in axes]
    return axes if min(counts[-2:]) > 1 and math.prod(counts) <= 50 * array.sizes[dims[0]] else []


def is_image(array: xr.DataArray) -> bool:
    """Whether the array has two or more long dimensions, its components aside."""
    return len(drawn_dims(array)) > 1 or bool(stacked_axes(array))


def as_plane(array: xr.DataArray) -> xr.DataArray:
    """An image as (y, x, ...). A volume becomes its maximum projection."""
    single = [dim for dim, size in array.sizes.items() if size == 1 and dim != "component"]
    dims = drawn_dims(array := array.squeeze(single))
    return (array.max(dims[:-2]) if len(dims) > 2 else array).transpose(*dims[-2:], ...)


def unstacked(array: xr.DataArray) -> xr.DataArray:
    """Convert listed pixels to an image. Anything else stays as it is."""
    return _unstacked(array, axes) if (axes := stacked_axes(array)) else array


def _unstacked(array: xr.DataArray, axes: list[Any]) -> xr.DataArray:
    """Convert listed pixels to an image, with NaN for those that are not listed."""
    listed = array.transpose(dim := array[axes[0]].dims[0], ...)
    ticks, indices = zip(
        *(np.unique(array[axis], return_inverse=True) for axis in axes), strict=True
    )
    shape = *map(len, ticks), *listed.shape[1:]
    remedy = "Unstack the pixels before the fit, or draw a selection of the loadings."
    check_memory(8 * (math.prod(shape) + listed.size), "Drawing listed pixels", remedy)
    values = np.full(shape, np.nan)
    values[indices] = in_memory(listed.data)
    coords = {name: coord for name, coord in array.coords.items() if dim not in coord.dims}
    coords |= {
        axis: (axis, axis_ticks, array[axis].attrs)
        for axis, axis_ticks in zip(axes, ticks, strict=True)
    }
    return xr.DataArray(values, coords, (*axes, *listed.dims[1:]), array.name, array.attrs)


def summed_over_planes(array: xr.DataArray) -> xr.DataArray:
    """A volume's sum projection. Anything else stays as it is.

    Unlike the maxima, which lie in different planes, it keeps the proportions of the components.
    """
    array = unstacked(array)
    if not (dims := drawn_dims(array)[:-2]):
        return array
    return array.sum(dims, min_count=1).assign_attrs(summed=", ".join(map(str, dims)))


def projection_label(label: str, array: xr.DataArray) -> str:
    """Add how an array's planes have become one, or will in `as_plane`."""
    if "summed" in array.attrs:
        return f"{label}, all {array.attrs['summed']}"
    along = array.attrs.get("projected") or ", ".join(map(str, drawn_dims(array)[:-2]))
    return f"{label}, max along {along}" if along else label


def binned(array: xr.DataArray, points: float = math.inf) -> xr.DataArray:
    """Load an array, binned if it is too large to draw or has more than this many `points`.

    The bins of an image or a curve are averaged. A volume is drawn as its maximum projection, so it
    is reduced to that at once.
    """
    array = unstacked(array)
    dims, max_points = drawn_dims(array), min(_max_points(), points)
    if math.prod(array.sizes[dim] for dim in dims) <= max_points:
        return array.copy(data=in_memory(array.data))
    steps = dict.fromkeys(array.dims, 1) | {dim: array.sizes[dim] for dim in dims[:-2]}
    while math.prod(lengths := [array.sizes[dim] / steps[dim] for dim in dims[-2:]]) > max_points:
        steps[dims[-2:][int(np.argmax(lengths))]] += 1
    if len(dims) <= 2:
        return bin_means(array, steps)
    template = _first_of_bins(array, steps)
    maxima = np.full(template.shape, np.nan)
    for box, values in chunks_with_boxes(array.data):
        _add(np.fmax, maxima, box, values, list(steps.values()))
    return template.copy(data=maxima).assign_attrs(projected=", ".join(map(str, dims[:-2])))


def bin_means(array: xr.DataArray, steps: Mapping[Any, int]) -> xr.DataArray:
    """Load the means of bins that are this long in some dimensions, leaving out NaN."""
    template, bin_sizes = _first_of_bins(array, steps), [steps.get(dim, 1) for dim in array.dims]
    if max(bin_sizes) == 1:
        return template.copy(data=in_memory(array.data))
    sums, counts = np.zeros((2, *template.shape))
    for box, values in chunks_with_boxes(array.data):
        is_known = ~np.isnan(values)
        _add(np.add, sums, box, values if is_known.all() else np.nan_to_num(values), bin_sizes)
        _add(np.add, counts, box, is_known, bin_sizes)
    return template.copy(data=sums / np.where(counts > 0, counts, np.nan))


def _first_of_bins(array: xr.DataArray, steps: Mapping[Any, int]) -> xr.DataArray:
    """Each bin's first value. A dimension without coordinates gets its indices."""
    numbered = array.assign_coords({dim: array[dim].variable for dim in drawn_dims(array)})
    return numbered.isel({dim: slice(None, None, step) for dim, step in steps.items()})


def _add(operation: np.ufunc, out: Any, box: Any, values: Any, steps: list[int]) -> None:
    target = []
    for axis, (span, step) in enumerate(zip(box, steps, strict=True)):
        bins = np.arange(span.start, span.stop) // step
        target.append(slice(bins[0], bins[-1] + 1))
        if step > 1:
            values = operation.reduceat(
                values, np.flatnonzero(np.diff(bins, prepend=-1)), axis, float
            )
    out[tuple(target)] = operation(out[tuple(target)], values)


def drawable_levels(influence: xr.Dataset) -> list[Any]:
    """The index, leverage, residual and suspicion of as many levels as can be drawn.

    They are evenly spread, but the worst suspects are always among them.
    """
    arrays = [influence[name].data for name in ("leverage", "residual", "suspect")]
    share, parts, end = _max_points() / arrays[0].size, [], 0
    for box, first in chunks_with_boxes(arrays[0]):
        leverage, residual, suspect = (
            first.ravel(),
            *(in_memory(array[box]).ravel() for array in arrays[1:]),
        )
        positions = np.arange(end, end := end + len(leverage))
        kept, suspects = quasi_random(positions) < share, np.flatnonzero(suspect)
        kept[suspects[np.argsort(-residual[suspects])[:LABELLED_SUSPECTS]]] = True
        parts.append([column[kept] for column in (positions, leverage, residual, suspect)])
    return [np.concatenate(column) for column in zip(*parts, strict=True)]
