"""Matching masks, label images and outlines to the pixels of a cube."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..errors import HsparafacError, warn
from ..io.regions import Outlines, read_regions
from ..kernels.algebra import Array
from ..labelled.names import made_unique
from ..schema import SPATIAL_NAMES, ModeSchema
from .pixels import pixel_dims


class Regions(NamedTuple):
    """Regions in a grid of pixels.

    Attributes
    ----------
    index
        Each one's name, and its level of any dimension such as time or position.
    members
        A sparse matrix of (pixel, region), compressed by columns.
    """

    index: pd.Index
    members: Any


@dataclass(frozen=True)
class PixelGrid:
    """The `sizes` of the input's pixel dimensions, and the part of them that the maps show.

    `crop` has the span that correcting the drift kept of some dimensions, before any `binning`.
    """

    sizes: dict[str, int]
    labels: dict[str, Array]
    binning: int = 1
    crop: dict[str, slice] = field(default_factory=dict)

    @classmethod
    def of(cls, schema: ModeSchema, option: str, binning: int = 1) -> PixelGrid:
        sizes = {dim: schema.sizes[dim] for dim in pixel_dims(schema, option)}
        labels = {
            dim: schema.coords[dim].values if dim in schema.coords else np.arange(size)
            for dim, size in sizes.items()
        }
        return cls(sizes, labels, binning)

    def cropped(self, values: Array) -> Array:
        return values[tuple(self.crop.get(dim, slice(None)) for dim in self.sizes)]

    def mask(self, given: Any) -> Array:
        """Whether each pixel of the input is inside a mask, which is where that is not zero."""
        mask = read_regions(given, "`mask`")
        if isinstance(mask, Outlines):
            plane = np.zeros(self._plane("`mask`"), bool)
            for _, pixels in mask.pixels(self._plane("`mask`")):
                plane.flat[pixels] = True
            mask = xr.DataArray(plane, dims=("y", "x"))
        elif "sample" in mask.dims and "sample" not in self.sizes:
            mask = mask.isel(sample=slice(3)).any("sample")
        inside = np.broadcast_to(self._aligned(mask != 0, "`mask`"), list(self.sizes.values()))
        if not inside.any():
            raise HsparafacError(
                "`mask` is zero everywhere, so no pixel is left. Make it true, or any number but "
                "zero, at the pixels to analyse."
            )
        return inside

    def regions(self, given: Any) -> Regions:
        """Find the regions of a label image or of outlines in the input's pixels."""
        from scipy.sparse import csc_array

        names, numbers, pixels, shape = self._listed(read_regions(given, "The regions"))
        sizes = list(self.sizes.values())
        along = np.unravel_index(pixels, shape)
        repeats = [size if length == 1 else 1 for size, length in zip(sizes, shape, strict=True)]
        offsets = np.ravel_multi_index(tuple(np.indices(repeats).reshape(len(sizes), -1)), sizes)
        pixels = np.add.outer(np.ravel_multi_index(along, sizes), offsets).ravel()
        levels, rows = {"region": names}, np.repeat(numbers, offsets.size)
        is_listed = np.ones(len(names), bool)
        for axis, (dim, size) in enumerate(self.sizes.items()):
            if dim not in SPATIAL_NAMES and size > 1 and {"y", "x"} <= set(self.sizes):
                levels[dim], is_listed = self.labels[dim], np.repeat(is_listed, size)
                rows = rows * size + pixels // math.prod(sizes[axis + 1 :]) % size
        if np.isin(np.arange(len(names)), numbers).all():
            is_listed = np.bincount(rows, minlength=len(is_listed)) > 0  # a label may come and go
        index: pd.Index = pd.MultiIndex.from_product(list(levels.values()), names=list(levels))
        index = index.get_level_values(0) if len(levels) == 1 else index
        members = csc_array(
            (np.ones(len(rows), bool), (pixels, rows)), (math.prod(sizes), len(index))
        )
        return Regions(index[is_listed], members[:, np.flatnonzero(is_listed)])

    def _listed(
        self, regions: xr.DataArray | Outlines
    ) -> tuple[Any, Array, Array, tuple[int, ...]]:
        """The names; each member's region and flat index; and the shape that is indexed."""
        if isinstance(regions, Outlines):
            if not regions.rois:
                raise HsparafacError("The file of regions has none. Add them in the ROI Manager.")
            plane = self._plane("An ROI")
            names, covered = zip(*regions.pixels(plane), strict=True)
            numbers = np.repeat(np.arange(len(names)), list(map(len, covered)))
            shape = tuple(size if dim in ("y", "x") else 1 for dim, size in self.sizes.items())
            along = dict(zip("yx", np.unravel_index(np.concatenate(covered), plane), strict=True))
            pixels = np.ravel_multi_index([along.get(dim, 0) for dim in self.sizes], shape)
            return made_unique(names), numbers, np.asarray(pixels), shape
        if "sample" in regions.dims and "sample" not in self.sizes:
            if not (regions[..., :3] == regions[..., 0]).all():
                raise HsparafacError(
                    "The regions are a picture in colour, not labels. Save the label layer "
                    "itself, in which each region has one number."
                )
            regions = regions.isel(sample=0)
        labels = self._aligned(regions, "The label image")
        values = labels.ravel()[pixels := np.flatnonzero(labels)]
        if not len(values) or (values % 1).any() or (values < 0).any():
            raise HsparafacError(
                "A label image has 0 for the background and 1, 2 and so on for its regions, but "
                f"this one has {'fractions or negative numbers' if len(values) else 'only zeros'}."
            )
        numbers, unique = pd.factorize(values.astype(np.int64), sort=True)
        return unique, numbers, pixels, labels.shape

    def _plane(self, subject: str) -> tuple[int, int]:
        if not {"y", "x"} <= set(self.sizes):
            raise HsparafacError(f"{subject} needs the dimensions y and x. Name them with `dims`.")
        return self.sizes["y"], self.sizes["x"]

    def _aligned(self, image: xr.DataArray, subject: str) -> Array:
        """An image of the input's or the maps' shape, as an array that broadcasts to the input."""
        spans = {dim: self.crop.get(dim, slice(0, size)) for dim, size in self.sizes.items()}
        steps = {dim: self.binning if dim in ("y", "x") else 1 for dim in self.sizes}
        of_maps = {dim: (span.stop - span.start) // steps[dim] for dim, span in spans.items()}
        image = image.squeeze(drop=True)
        for sizes in (self.sizes, of_maps):
            if (dims := _dims_of(image, sizes, subject)) is None:
                continue
            named = xr.Variable(dims, image.values)
            values = named.set_dims([*self.sizes]).transpose(*self.sizes).values
            for axis, dim in enumerate(self.sizes):
                if sizes is of_maps and dim in dims:
                    values, widths = values.repeat(steps[dim], axis), [(0, 0)] * values.ndim
                    start = spans[dim].start
                    widths[axis] = start, self.sizes[dim] - start - values.shape[axis]
                    values = np.pad(values, widths)
            return values
        raise HsparafacError(
            f"{subject} has the shape {image.shape}, but the image is {self.sizes}. Give one of "
            "the same size, drawn on this image."
        )


def _dims_of(image: xr.DataArray, sizes: dict[str, int], subject: str) -> list[str] | None:
    """Which dimensions an image's axes are: by their names, or else by their lengths."""
    long = [dim for dim, size in sizes.items() if size > 1]
    plane = [dim for dim in long if dim in ("y", "x")] or long
    names = [str(dim) for dim in image.dims]
    if set(plane) <= set(names) <= set(long):
        return names if all(image.sizes[dim] == sizes[dim] for dim in names) else None
    spatial = [dim for dim in long if dim in SPATIAL_NAMES]
    candidates = [long, spatial, [dim for dim in long if dim != "z"], plane]
    order = {"z": 1, "y": 2, "x": 3}
    as_in_maps = [sorted(dims, key=lambda dim: order.get(dim, 0)) for dims in candidates]
    is_named = names[-2:] == ["y", "x"]
    fitting = [
        dims
        for dims in (as_in_maps if is_named else candidates + as_in_maps)
        if image.shape == tuple(sizes[dim] for dim in dims) and dims
    ]
    if any(set(dims) == set(fitting[0]) and dims != fitting[0] for dims in fitting):
        warn(f"{subject} has no names for its axes, so they are taken as {fitting[0]}.")
    return fitting[0] if fitting else None
