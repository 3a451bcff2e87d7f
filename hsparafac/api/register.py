"""`register`: undo the drift of a series."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from .. import checks
from ..errors import FitWarning, HsparafacError, warn
from ..io.open import as_cube
from ..kernels.algebra import Array
from ..kernels.blas import single_thread
from ..kernels.registration import Drift, find_drift, significant_shifts
from ..labels.registered import AXES, moved, usual_marks
from ..labels.space import SPECTRAL
from ..streaming.allocator import give_back
from ..streaming.passes.band_images import Banding
from ..streaming.progress import shown_as
from ..streaming.sources import source_of
from ..streaming.workers import learn_worker_size

_SHORTEST = {"z": 5, "y": 8, "x": 8}


@shown_as("Registering")
def register(
    data: Any,
    *,
    along: str = "time",
    whole_pixels: bool = False,
    saturation: float | None = None,
    missing: float | None = None,
) -> xr.DataArray:
    """Find each step's shift in one read, and return a lazy cube with the drift undone.

    It is cropped to what every step saw, in the first step's y and x (and z). The coordinates
    `shift_y` and `shift_x` (and `shift_z`) tell in pixels how far the sample had moved towards
    higher indices. A still cube keeps its values, type and size.

    along: the dimension of the steps.
    whole_pixels: round the shifts, so that counts stay counts. Otherwise values are interpolated
        linearly, as floats, and NaN spreads to the values that it would be mixed into.
    saturation, missing: as in `Pretreatment`. These spread likewise. A fit of the lazy cube sees to
        that itself; give them if the cube is to be converted, cut or loaded first.
    """
    cube = as_cube(data)
    image, given = _image_of(cube, along), {"saturation": saturation, "missing": missing}
    marks = {name: checks.number(name, own) for name, own in given.items() if own is not None}
    rest = [str(dim) for dim in cube.dims if dim not in (along, *image)]
    spectral = max(rest, key=lambda dim: (dim in SPECTRAL, cube.sizes[dim]), default=None)
    number, usual = cube.dims.index, usual_marks(cube)
    banding = Banding.choose(
        cube.shape, number(along), list(map(number, image)), number(spectral) if rest else None
    )
    learn_worker_size()
    images, highest = replace(banding, missing=marks.get("missing")).read(source_of(cube.data))
    with single_thread():
        drift = find_drift(images, despike=max(banding.bins) == 1)
    del images
    give_back()
    shifts = _trusted(Drift(*(own * banding.bins for own in drift)), image, along)
    shifts = np.round(shifts, 0 if whole_pixels else 3) + 0.0
    if highest == usual.saturation and saturation is None and (shifts % 1).any():
        warn(
            f"Some values are at {highest}, the largest that the data type holds, and are probably "
            "clipped. Their neighbours are set to it too. Pretreatment(saturation=...) treats "
            "them as missing.",
            FitWarning,
        )
    return moved(cube, along, dict(zip(image, shifts.T, strict=True)), usual._replace(**marks))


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


def _trusted(drift: Drift, image: list[str], along: str) -> Array:
    """The shifts, zero along an axis where they are within their errors. Warns of unknown ones."""
    unknown = np.isinf(drift.errors)
    if blind := [dim for dim, own in zip(image, unknown.T, strict=True) if own.all()]:
        warn(
            f"The images have nothing to hold on to along {' and '.join(blind)}, so no shift was "
            "applied there. If the sample is dim, bin its pixels or steps first.",
            FitWarning,
        )
    if len(steps := np.flatnonzero(unknown[:, ~unknown.all(axis=0)].any(axis=1))):
        named = ", ".join(map(str, steps[:8])) + ", …" * (len(steps) > 8)
        warn(
            f"{len(steps)} steps of {along!r} have too little to hold on to ({named}), so their "
            "shifts are taken from their neighbours'. Leave them out if the sample jumps.",
            FitWarning,
        )
    return significant_shifts(drift)
