"""A cube's drift: which images it is measured on, and which of their shifts are trusted."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from ..errors import CodedWarning, HsparafacError
from ..kernels.algebra import Array
from ..kernels.registration import Drift, find_drift, significant_shifts
from ..streaming.passes.band_images import Banding
from ..streaming.resources import in_threads
from .registered import AXES, moved, usual_marks
from .space import SPECTRAL

_SHORTEST = {"z": 5, "y": 8, "x": 8}


class Shifts(NamedTuple):
    """Each step's shift in pixels, as (step, axis), and warnings about those that are unknown."""

    pixels: Array
    warnings: list[CodedWarning]


@dataclass(frozen=True, eq=False)
class Registration:
    """Of a `cube` with the steps `along` one dimension, and the dimensions of an `image`."""

    cube: xr.DataArray
    along: str
    image: list[str]
    banding: Banding

    @classmethod
    def of(cls, cube: xr.DataArray, along: str, missing: float | None) -> Registration:
        """Refuses a cube that is no series of images."""
        image = _image_of(cube, along)
        rest = [str(dim) for dim in cube.dims if dim not in (along, *image)]
        spectral = max(rest, key=lambda dim: (dim in SPECTRAL, cube.sizes[dim]), default=None)
        number = cube.dims.index
        banding = Banding.choose(
            cube.shape, number(along), list(map(number, image)), number(spectral) if rest else None
        )
        return cls(cube, along, image, replace(banding, missing=missing))

    def shifts(self, images: Array) -> Shifts:
        """From the banding's images. They are zero along an axis where they are only noise."""
        with in_threads() as each:
            drift = find_drift(images, despike=max(self.banding.bins) == 1, each=each)
        drift = Drift(*(part * self.banding.bins for part in drift))
        return Shifts(significant_shifts(drift), self._warnings(np.isinf(drift.errors)))

    def _warnings(self, unknown: Array) -> list[CodedWarning]:
        texts = []
        if blind := [dim for dim, axis in zip(self.image, unknown.T, strict=True) if axis.all()]:
            texts.append(
                f"The images have nothing to hold on to along {' and '.join(blind)}, so no shift "
                "was applied there. If the sample is dim, bin its pixels or steps first."
            )
        if len(steps := np.flatnonzero(unknown[:, ~unknown.all(axis=0)].any(axis=1))):
            named = ", ".join([*map(str, steps[:8]), *(["…"] if len(steps) > 8 else [])])
            texts.append(
                f"{len(steps)} steps of {self.along!r} have too little to hold on to ({named}), so "
                "their shifts are taken from their neighbours'. Leave them out if the sample jumps."
            )
        return [CodedWarning("unknown_shifts", text) for text in texts]

    def undone(self, shifts: Array, marks: dict[str, float]) -> xr.DataArray:
        """The lazy cube with its steps moved back. `marks` are its saturation and missing value."""
        each = dict(zip(self.image, shifts.T, strict=True))
        return moved(self.cube, self.along, each, usual_marks(self.cube)._replace(**marks))


def rounded(shifts: Array, whole_pixels: bool) -> Array:
    return np.round(shifts, 0 if whole_pixels else 3) + 0.0


def _image_of(cube: xr.DataArray, along: str) -> list[str]:
    if not {along, "y", "x"} <= set(cube.dims) or along in AXES:
        raise HsparafacError(
            f"register needs the dimensions {along!r}, 'y' and 'x', but this cube has "
            f"{list(cube.dims)}. Name them with `dims=` or xarray, or choose the steps with along=."
        )
    image = [dim for dim in AXES if cube.sizes.get(dim, 0) >= _SHORTEST[dim]]
    if cube.sizes[along] < 2 or not {"y", "x"} <= set(image):
        raise HsparafacError(
            f"register needs two steps or more, of at least 8 × 8 pixels, but this cube is "
            f"{dict(cube.sizes)}. Fit it as it is."
        )
    return image
