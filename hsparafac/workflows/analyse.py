"""`analyse`: from the data alone to a model, with the evidence for each choice."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from .. import checks
from ..api.parafac import parafac
from ..api.pmf import pmf
from ..api.register import register as register_cube
from ..diagnostics.scan import RankScan
from ..engine.calibration import Calibration, calibrate
from ..errors import FitWarning, HsparafacError, warn
from ..io.open import open_cube
from ..io.tables import read_table
from ..kernels.detector.despike import MIN_CHANNELS, MIN_STEPS
from ..labels.border import check_bad_channels, cube_in
from ..labels.data import Labelled, read_data, side_array
from ..labels.likelihood import POISSON, is_poisson
from ..labels.pmf_job import is_two_way
from ..labels.registered import in_words, recorded_shifts
from ..labels.space import Modes, Space
from ..model import Model, workings
from ..pretreatment import Pretreatment
from ..streaming.progress import shown_as
from .advice import advice
from .analysis import Analysis
from .calls import Call
from .detector import detector_findings, known_findings
from .findings import Findings, estimated, given, unknown
from .losses import ROBUST, Losses, scanned
from .reading import read
from .transmitted import fluorescence

# So many rows of whole numbers are taken for a detector's, and so many rows have pure ones.
_PIXELS, _PURE = 256, 1000


@shown_as("Analysing")
def analyse(
    data: Any,
    *,
    rank: int | None = None,
    offset: float | None = None,
    gain: float | None = None,
    read_noise: float | None = None,
    excess: float | None = None,
    saturation: float | None = None,
    missing: float | None = None,
    dark: Any = None,
    bad_channels: Sequence[int] | None = None,
    drop_channels: Sequence[int] | None = None,
    despike: bool | None = None,
    register: bool | None = None,
    likelihood: str | None = None,
    modes: Modes = None,
    seed: int = 0,
    **opening: Any,
) -> Analysis:
    """Find the detector's figures, its defects, the drift and the rank, and fit non-negatively.

    data: a path, several, a table or any array. A single image or a table goes to `pmf`.
    opening: for a file, the options of `open_cube` or `read_table`.
    drop_channels: positions, from 0, of channels to leave out. By default those of transmitted
        light. `bad_channels` counts the channels before any is left out.

    Any other option, as in `Pretreatment`, `EMCCDNoise` and `parafac`, wins over the file's
    metadata, and that wins over an estimate. Print the result to see each finding's evidence and
    the explicit call; `save` writes the model, the report, the maps and the tables.
    """
    checks.option_names(analyse, opening, open_cube, read_table)
    rank, seed = None if rank is None else checks.count("rank", rank), checks.count("seed", seed, 0)
    stated = {"offset": offset, "gain": gain, "read_noise": read_noise, "excess": excess}
    for name, own in (stated := stated | {"saturation": saturation}).items():
        if own is not None:
            checks.number(name, own, *(() if name in ("offset", "saturation") else (0, True)))
    if likelihood is not None:
        is_poisson(likelihood)
    whole = read(data, modes, opening)
    source, modes, dark, bad_channels = fluorescence(
        whole, drop_channels, modes, dark, bad_channels
    )
    cube, space = read_data(source.cube, modes)
    if sum(length > 1 for length in space.lengths) < 2:
        raise HsparafacError(
            f"There is nothing to resolve in data of {dict(cube.sizes)}. It takes a spectrum for "
            "each of several pixels or samples."
        )
    known = known_findings(stated, cube.attrs)
    pre = Pretreatment(
        dark=None if dark is None else side_array(dark, cube),
        saturation=known.value("ceiling"),
        missing=missing,
        bad_channels=() if bad_channels is None else bad_channels,
    )
    found = Findings(source.findings)
    seen = _look(Labelled(cube, space), pre, known, found)
    if despike is not None:
        found["spikes"] = given(bool(despike))
    options = _options(space, pre, seen, found, bad_channels is None)
    options |= {name: own for name, own in (("modes", modes), ("seed", seed)) if own}
    losses = Losses.of(space, options, seen, found, likelihood)
    steady, registering = _steadied(cube, space, losses.final, found, register)
    notes, scan = advice(cube, space), None
    if rank is None:
        # Data that does not suit the model would go on gaining from any number of components.
        scan, losses = scanned(steady, losses, further=not notes)
    found["likelihood"], options = given(likelihood) if likelihood else losses.finding, losses.final
    fit = pmf if is_two_way(space) else parafac
    if fit is pmf and ("pixel" in space.modes or space.lengths[0] >= _PURE):
        options |= {} if options.get("likelihood") == POISSON else {"rotate": "pure"}
    model, scan = _fitted(partial(fit, steady, **options), rank, scan)
    found["rank"] = estimated(model.rank, scan.reason) if scan else given(rank)
    for text in (*model.warnings, *notes):
        warn(text, FitWarning)
    call = Call(source, space, fit.__name__, model.rank, options, registering, dark)
    return Analysis(model, scan, found, notes, call.command(), call.code(), steady)


def _look(
    data: Labelled, pre: Pretreatment, known: Findings, found: Findings
) -> Calibration | None:
    """Add the detector's findings. None if the data is not from one that saw many pixels."""
    space, lengths = data.space, data.space.lengths
    rows = space.carrier if "pixel" in space.modes else int(np.argmax(lengths))
    counts = data.array.dtype.kind in "iu" and lengths[rows] >= _PIXELS and rows != space.channels
    if "pixel" in space.modes or counts:
        plain = replace(pre, bad_channels=())
        check_bad_channels(space, pre.bad_channels)
        # Without its labels, so that only the fit gives the notice about transmitted light.
        values = Labelled(data.array.drop_vars(list(data.array.coords)), space)
        cube = cube_in(values, plain, rows=rows, wide=space.channels)[1]
        seen = calibrate(cube, pre.bad_channels)
        if seen.lowest == seen.highest:
            raise HsparafacError(
                f"Every value is {seen.lowest:g}, so there is nothing to resolve. Check the file "
                "and the selection."
            )
        found.update(detector_findings(seen, known, data.array.attrs))
        return seen
    found["detector"] = unknown("This is no image, so it has no empty pixels to measure.")
    found.update(known)
    return None


def _options(
    space: Space, pre: Pretreatment, seen: Calibration | None, found: Findings, finds_bad: bool
) -> dict[str, Any]:
    bad = found.value("dead_channels", ()) + found.value("hot_channels", ())
    if not finds_bad:
        for name in ("dead_channels", "hot_channels"):
            found.pop(name, None)
        found["bad_channels"] = given(bad := tuple(pre.bad_channels))
    channels, spikes = space.lengths[space.channels], found.value("spikes", False)
    steps = np.prod(space.lengths) // channels // space.lengths[space.carrier]
    removable = bool(steps >= MIN_STEPS and channels >= MIN_CHANNELS)
    pre = replace(
        pre,
        offset=found.value("offset", 0.0),
        saturation=found.value("ceiling"),
        missing=found.value("lost_frames", pre.missing),
        bad_channels=bad,
        despike=spikes and removable,
    )
    damped = {"robust": ROBUST} if spikes and not removable else {}
    return {"constraints": "nonnegative", "pretreatment": pre, **damped}


def _steadied(
    cube: xr.DataArray, space: Space, options: dict[str, Any], found: Findings, asked: bool | None
) -> tuple[xr.DataArray, dict[str, Any] | None]:
    """The cube to fit, and the options of `register` if that has moved it."""
    image = {"y", "x"} <= set(space.modes.get("pixel", ())) and "time" in space.modes
    if asked is False or not (asked or (image and not is_two_way(space))):
        if image and asked is False:
            found["drift"] = given(None)
        return cube, None
    pre, counted = options["pretreatment"], options.get("likelihood") == POISSON or None
    each = ("saturation", pre.saturation), ("missing", pre.missing), ("whole_pixels", counted)
    marks: dict[str, Any] = {name: own for name, own in each if own is not None}
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always", FitWarning)
        try:
            steady = register_cube(cube, **marks)
        except HsparafacError as error:
            if asked or min(cube.sizes["y"], cube.sizes["x"]) >= 8:
                raise
            found["drift"] = unknown(str(error))
            return cube, None
    shifts, notes = recorded_shifts(steady.coords), " ".join(str(own.message) for own in doubts)
    before = recorded_shifts(cube.coords)
    if all(np.array_equal(own, before.get(dim, 0 * own)) for dim, own in shifts.items()):
        still = "No shift reaches half a pixel." if counted else "No shift passes its errors."
        found["drift"] = unknown(notes) if notes else estimated(0.0, still)
        return cube, None
    reach = float(np.linalg.norm(np.column_stack(list(shifts.values())), axis=1).max())
    evidence = f"Pixels from the first step. The range of {in_words(shifts)} is undone. {notes}"
    found["drift"] = estimated(round(reach, 1), evidence.strip())
    return steady, marks


def _fitted(
    fit: Callable[[int], Model], rank: int | None, scan: RankScan | None
) -> tuple[Model, RankScan | None]:
    """A weak direction of an image may be real, and yet have no pixels that are its own."""
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        model = fit(scan.suggested if scan else rank or 1)
        while scan and model.settings.get("rotate") and model.rank > 1:
            if "surplus" not in workings(model).causes:
                break
            model = fit(model.rank - 1)
    if scan is None or model.rank == scan.suggested:
        return model, scan
    reason = (
        f"Up to {scan.suggested} gain more than noise would, but the purest pixels tell only "
        f"{model.rank} apart."
    )
    plausible = range(model.rank, scan.plausible[-1] + 1)
    return model, replace(scan, suggested=model.rank, reason=reason, plausible=plausible)


analyze = analyse
