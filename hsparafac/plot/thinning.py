"""Arrays cut down to what can be drawn within the memory budget."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import xarray as xr

from ..io.large_variables import in_boxes
from ..streaming.layout import scatter
from ..streaming.lazy_rows import in_memory
from ..streaming.resources import client_budget

# What matplotlib takes for a point of a picture, with room for several pictures.
_POINT_BYTES, _FEWEST = 512, 2**18
# How many suspects show their position.
NAMED = 12


def _most_points() -> int:
    return max(client_budget() // _POINT_BYTES, _FEWEST)


def drawn_dims(array: xr.DataArray) -> list[Any]:
    """The long dimensions but the components', ending with the two of an image's plane."""
    dims = [dim for dim, size in array.sizes.items() if size > 1 and dim != "component"]
    return sorted(dims, key=lambda dim: {"y": 1, "x": 2}.get(str(dim), 0))


def binned(array: xr.DataArray) -> xr.DataArray:
    """In memory, and in blocks if it is too large to draw. Those of an image or a curve are
    averaged. A volume is drawn by its maxima, so it is reduced to them at once."""
    dims, most = drawn_dims(array), _most_points()
    if math.prod(array.sizes[dim] for dim in dims) <= most:
        return array.copy(data=in_memory(array.data))
    steps = dict.fromkeys(array.dims, 1) | {dim: array.sizes[dim] for dim in dims[:-2]}
    while math.prod(lengths := [array.sizes[dim] / steps[dim] for dim in dims[-2:]]) > most:
        steps[dims[-2:][int(np.argmax(lengths))]] += 1
    numbered = array.assign_coords({dim: array[dim].variable for dim in dims})
    firsts = numbered.isel({dim: slice(None, None, step) for dim, step in steps.items()})
    each = list(steps.values())
    if len(dims) > 2:
        found = np.full(firsts.shape, np.nan)
        for box, values in in_boxes(array.data):
            _add(np.fmax, found, box, values, each)
        return firsts.copy(data=found)
    sums, counts = np.zeros((2, *firsts.shape))
    for box, values in in_boxes(array.data):
        _add(np.add, sums, box, np.nan_to_num(values), each)
        _add(np.add, counts, box, ~np.isnan(values), each)
    return firsts.copy(data=sums / np.where(counts > 0, counts, np.nan))


def _add(how: np.ufunc, out: Any, box: Any, values: Any, steps: list[int]) -> None:
    place = []
    for axis, (span, step) in enumerate(zip(box, steps, strict=True)):
        bins = np.arange(span.start, span.stop) // step
        place.append(slice(bins[0], bins[-1] + 1))
        if step > 1:
            values = how.reduceat(values, np.flatnonzero(np.diff(bins, prepend=-1)), axis, float)
    out[tuple(place)] = how(out[tuple(place)], values)


def some_levels(influence: xr.Dataset) -> list[Any]:
    """The position, leverage, residual and verdict of as many levels as can be drawn. They are
    evenly spread, but the worst suspects are always among them."""
    arrays = [influence[name].data for name in ("leverage", "residual", "suspect")]
    share, parts, end = _most_points() / arrays[0].size, [], 0
    for box, first in in_boxes(arrays[0]):
        pull, residual, suspect = first.ravel(), *(in_memory(a[box]).ravel() for a in arrays[1:])
        positions = np.arange(end, end := end + len(pull))
        kept, suspects = scatter(positions) < share, np.flatnonzero(suspect)
        kept[suspects[np.argsort(-residual[suspects])[:NAMED]]] = True
        parts.append([own[kept] for own in (positions, pull, residual, suspect)])
    return [np.concatenate(own) for own in zip(*parts, strict=True)]
