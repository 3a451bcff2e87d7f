"""`register`: undo the drift of a series."""

from __future__ import annotations

from typing import Any

import xarray as xr

from .. import checks
from ..errors import CodedWarning
from ..io.open import as_cube
from ..labels.drift import Registration, rounded
from ..labels.registered import usual_marks
from ..streaming.allocator import give_back
from ..streaming.progress import shown_as
from ..streaming.sources import source_of
from ..streaming.workers import learn_worker_size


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
    given = {"saturation": saturation, "missing": missing}
    marks = {name: checks.number(name, own) for name, own in given.items() if own is not None}
    registration = Registration.of(cube, along, marks.get("missing"))
    learn_worker_size()
    images, highest = registration.banding.read(source_of(cube.data))
    shifts, doubts = registration.shifts(images)
    del images
    give_back()
    shifts = rounded(shifts, whole_pixels)
    if highest == usual_marks(cube).saturation and saturation is None and (shifts % 1).any():
        text = (
            f"Some values are at {highest}, the largest that the data type holds, and are probably "
            "clipped. Their neighbours are set to it too. Pretreatment(saturation=...) treats "
            "them as missing."
        )
        doubts.append(CodedWarning("clipped", text))
    for doubt in doubts:
        doubt.issue()
    return registration.undone(shifts, marks)
