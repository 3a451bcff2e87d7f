"""The first read of `analyse`, and what follows from it: the detector's figures and the drift."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ...engine.assess.thresholds import FEWEST_PIXELS
from ...engine.calibrate.calibration import Calibration, calibrate
from ...errors import HsparafacError
from ...labels.border import check_bad_channels, cube_in, pixel_modes
from ...labels.data import Labelled
from ...labels.drift import Registration, Shifts, rounded
from ...labels.pmf_job import is_two_way
from ...labels.registered import in_words, recorded_shifts
from ...pretreatment import Pretreatment
from ...streaming.allocator import give_back
from ...streaming.layout import Layout
from ...streaming.passes.first_look import Extremes, read_sample
from ...streaming.progress import stage
from ...streaming.resources import in_threads
from ...streaming.sampling import PixelSample
from .findings import Finding, estimated, given, unknown
from .loading import copy_nearby


@dataclass(frozen=True, eq=False)
class FirstLook:
    """The `sample` is of the cube in this `layout`. There is no `calibration` unless a detector saw
    many pixels, and there are no `shifts` unless the cube was to be registered."""

    layout: Layout
    sample: PixelSample
    calibration: Calibration | None
    shifts: Shifts | None


def registration_of(
    data: Labelled, asked: bool | None, missing: float | None
) -> tuple[Registration | None, Finding | None]:
    """How the drift is to be found, or else the finding that says why it is not."""
    cube, space = data
    is_series = {"y", "x"} <= set(space.modes.get("pixel", ())) and "time" in space.modes
    if asked is False:
        return None, given(None) if is_series else None
    if not (asked or (is_series and not is_two_way(space))):
        return None, None
    try:
        return Registration.of(cube, "time", missing), None
    except HsparafacError as error:
        if asked:
            raise
        return None, unknown(str(error))


def first_look(
    data: Labelled, known: Pretreatment, registration: Registration | None, seed: int
) -> FirstLook:
    """One read. A lost frame that it finds takes another, for the images without that frame."""
    space, modes = data.space, pixel_modes(data.space)
    check_bad_channels(space, known.bad_channels)
    cube = cube_in(data, replace(known, bad_channels=()), **modes, notices=False)[1]
    notes: list[Callable[..., Any]] = [partial(Extremes.of, missing=cube.treatment.missing)]
    if registration:
        notes.append(partial(registration.banding.note, cube.layout))
    with cube.blocks() as blocks:
        sample, (extremes, *band_sums) = read_sample(blocks, seed, notes)
    if extremes.top == np.fmin.reduce(extremes.lowest, axis=None):
        raise HsparafacError(
            f"Every value is {extremes.top:g}, so there is nothing to resolve. Check the file and "
            "the selection."
        )
    is_counts = data.array.dtype.kind in "iu" and cube.layout.lengths[0] >= FEWEST_PIXELS
    is_detector = "pixel" in space.modes or (is_counts and modes["wide"] is not None)

    def detector() -> Calibration | None:
        if not is_detector:
            return None
        is_lifetime = space.names[space.channels] == "lifetime"
        return calibrate(cube, sample, extremes, known.bad_channels, one_detector=is_lifetime)

    def drift() -> Shifts | None:
        if registration is None:
            return None
        return registration.shifts(registration.banding.images(*band_sums))

    give_back()
    with stage("Measuring the detector and the drift"), in_threads() as each:
        calibration, shifts = each(lambda measure: measure(), [detector, drift])
    give_back()
    if registration and calibration and calibration.lost is not None:
        banding = replace(registration.banding, missing=calibration.lost)
        shifts = registration.shifts(banding.read(cube.source)[0])
    return FirstLook(cube.layout, sample, calibration, shifts)


def undo_drift(
    registration: Registration, shifts: Shifts, pretreatment: Pretreatment, whole_pixels: bool
) -> tuple[xr.DataArray | None, dict[str, Any], Finding]:
    """The registered cube, or None if it is still; the options of `register`; and the finding."""
    pixels, notes = rounded(shifts.pixels, whole_pixels), [text for _, text in shifts.warnings]
    if not pixels.any():
        still = "No drift was found: every shift is within its standard error."
        still = "No drift was found: no shift reaches half a pixel." if whole_pixels else still
        return None, {}, unknown(" ".join(notes)) if notes else estimated(0.0, still)
    given_marks = {"saturation": pretreatment.saturation, "missing": pretreatment.missing}
    marks = {name: value for name, value in given_marks.items() if value is not None}
    steady = replace(registration, cube=copy_nearby(registration.cube)).undone(pixels, marks)
    total = recorded_shifts(steady.coords)
    reach = float(np.linalg.norm(np.column_stack(list(total.values())), axis=1).max())
    evidence = " ".join(
        [f"Pixels from the first step. The range of {in_words(total)} is undone.", *notes]
    )
    return (
        steady,
        marks | ({"whole_pixels": True} if whole_pixels else {}),
        estimated(round(reach, 1), evidence),
    )
