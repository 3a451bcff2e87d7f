"""Labelled arrays as napari's layer data: triples of an array, its keywords and its kind."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from ..diagnostics.decays import has_lifetimes, lifetimes
from ..display.layers import Layers, rgb
from ..display.lifetimes import lifetime_range
from ..display.thinning import is_image, unstacked
from ..frontend.axis_mapping import TIME_NAMES
from ..frontend.pixel_size import micrometres_per_unit, pixel_size, positions
from ..kernels.algebra import Array
from ..model import Model
from ..schema import FIELD_NAMES, SPATIAL_NAMES

LayerData: TypeAlias = tuple[Any, dict[str, Any], str]
# An image with the keywords and the kind of its layer, before it is given its place.
Unplaced: TypeAlias = tuple[xr.DataArray, dict[str, Any], str]

# In a layer's metadata: how its file was opened, or else that it is a result.
METADATA_KEY, RESULT = "hsparafac", "result"
# napari aligns layers by their last axes, so those that the maps can have come last.
_LAST_DIMS = (*TIME_NAMES, *FIELD_NAMES, "z", "y", "x")
# The contrast is set from at most this many planes, with this many pixels on a side.
_PLANES, _SIDE = 16, 256


def model_layers(model: Model) -> Iterator[Unplaced]:
    """A layer for each dye, and any of the mean lifetime and of the labels."""
    if not is_image(maps := model.maps):
        return
    yield from dye_layers(unstacked(maps), model.names, model.colours)
    if has_lifetimes(model):
        result = lifetimes(model)
        yield lifetime_layer(*(unstacked(result[name]) for name in ("mean_lifetime", "counts")))
    if (labels := model.labels) is not None:
        yield labels_layer(labels)


def dye_layers(
    maps: xr.DataArray, names: Sequence[str], colours: Sequence[str]
) -> Iterator[Unplaced]:
    """The layers of maps that have the dimension "component". They add up as in the report."""
    sample = _sample(maps).transpose(..., "component").values.reshape(-1, 1, len(names))
    limits = Layers.of(xr.DataArray(sample), colours).limits
    for index, (name, colour) in enumerate(zip(names, colours, strict=True)):
        colormap = {"name": colour, "colors": [[0, 0, 0, 1], [*rgb(colour), 1]]}
        keywords = {
            "name": name,
            "colormap": colormap,
            "blending": "additive",
            "metadata": {METADATA_KEY: RESULT},
            **_grey_levels(0.0, float(limits[index])),
        }
        yield maps.isel(component=index, drop=True), keywords, "image"


def lifetime_layer(means: xr.DataArray, counts: xr.DataArray) -> Unplaced:
    low, high = lifetime_range(_sample(means).values, _sample(counts).values)
    keywords = {
        "name": "mean lifetime",
        "colormap": "turbo",
        "visible": False,
        "metadata": {METADATA_KEY: RESULT},
    }
    return means, keywords | _grey_levels(low, high), "image"


def labels_layer(labels: xr.DataArray) -> Unplaced:
    return labels, {"name": "dye labels", "visible": False}, "labels"


def cube_layer(cube: xr.DataArray, name: str) -> Unplaced:
    """One grey layer. Only the middle of the image is read for its contrast."""
    spans = {
        dim: slice(max(size - _SIDE // 2, 0) // 2, (size + _SIDE // 2) // 2)
        for dim, size in cube.sizes.items()
        if dim in in_layer_order(cube).dims[-2:]
    }
    values: Array = _sample(cube.isel(spans)).values.astype(float)
    finite = values[np.isfinite(values)]
    low, high = np.percentile(finite, [0, 99.9]).tolist() if finite.size else (0.0, 1.0)
    return cube, {"name": name, **_grey_levels(low, high)}, "image"


def _grey_levels(low: float, high: float) -> dict[str, Any]:
    """The keywords of an image between two values. Its last axis is never taken for colours."""
    return {"contrast_limits": (low, high if high > low else low + 1), "rgb": False}


def in_layer_order(image: xr.DataArray) -> xr.DataArray:
    return image.transpose(..., *(dim for dim in _LAST_DIMS if dim in image.dims))


def by_coordinates(layer: Unplaced) -> LayerData:
    """Place a layer where its coordinates say, in micrometres if they are lengths."""
    image, placement = in_layer_order(layer[0]), []
    for dim in image.dims:
        if dim not in SPATIAL_NAMES:
            placement.append((1.0, 0.0, "pixel"))
            continue
        centres = positions(image[dim], micrometres_per_unit(image[dim]))
        step = float(centres[-1] - centres[0]) / max(len(centres) - 1, 1)
        placement.append(
            (step or 1.0, float(centres[0]), "um" if pixel_size(image, dim) else "pixel")
        )
    keywords = dict(zip(("scale", "translate", "units"), zip(*placement, strict=True), strict=True))
    return image.data, layer[1] | keywords | {"axis_labels": tuple(map(str, image.dims))}, layer[2]


def _sample(image: xr.DataArray) -> xr.DataArray:
    """Some evenly spread planes and pixels, in memory."""
    *outer, down, across = (dim for dim in in_layer_order(image).dims if dim != "component")
    steps = {dim: -(-image.sizes[dim] // _SIDE) for dim in (down, across)}
    count = math.floor(_PLANES ** (1 / max(len(outer), 1)))
    steps |= {dim: -(-image.sizes[dim] // count) for dim in outer}
    return image.isel({dim: slice(step // 2, None, step) for dim, step in steps.items()}).compute()
