"""`analyse`: from the data alone to a model, with the evidence for each choice."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from ... import checks
from ...diagnostics.scan import LazyModels, scan_of
from ...engine.assess.verdict import Verdict
from ...engine.job import Job
from ...engine.routes.reweighted import resolve
from ...errors import HsparafacError
from ...io.open import open_cube
from ...io.tables import read_table
from ...labels.any_job import any_job, any_settings
from ...labels.border import Border
from ...labels.data import Labelled, read_data, side_array
from ...labels.likelihood import likelihood_named
from ...labels.options import Options
from ...labels.pmf_job import is_two_way
from ...labels.results import model_of, residual_sums_of, to_model
from ...labels.space import Modes
from ...model import Model
from ...pretreatment import Pretreatment
from ...streaming.lazy_rows import Room
from ...streaming.progress import shown_as
from .advice import advice
from .analysis import Analysis
from .calls import Call
from .detector import detector_findings, known_findings
from .findings import GIVEN, Finding, Findings, estimated, given, unknown
from .first_look import first_look, registration_of, undo_drift
from .loading import read_once
from .options import fit_options
from .reading import read
from .transmitted import fluorescence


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
        likelihood_named(likelihood)
    whole = read(data, modes, opening)
    origins = read_data(whole.cube, modes).space.origins
    whole = whole._replace(cube=read_once(whole.cube))
    source, modes, dark, bad_channels = fluorescence(
        whole, drop_channels, modes, dark, bad_channels
    )
    cube, space = labelled = read_data(source.cube, modes)
    if sum(length > 1 for length in space.lengths) < 2:
        raise HsparafacError(
            f"There is nothing to resolve in data of {dict(cube.sizes)}. It takes a spectrum for "
            "each of several pixels or samples."
        )
    findings, known = Findings(source.findings), known_findings(stated, cube.attrs)
    pretreatment = Pretreatment(
        dark=None if dark is None else side_array(dark, cube),
        saturation=known.value("ceiling"),
        missing=missing,
        bad_channels=() if bad_channels is None else bad_channels,
    )
    registration, drift = registration_of(labelled, register, missing)
    look = first_look(labelled, pretreatment, registration, seed)
    if look.calibration:
        findings |= detector_findings(look.calibration, known, cube.attrs)
    else:
        findings["detector"] = unknown("This is no image, so it has no empty pixels to measure.")
        findings |= known
    if despike is not None:
        findings["spikes"] = given(bool(despike))
    if bad_channels is not None:
        findings.pop("dead_channels", None)
        findings.pop("hot_channels", None)
        findings["bad_channels"] = given(tuple(pretreatment.bad_channels))
    options = fit_options(space, pretreatment, look.calibration, findings, likelihood)
    options |= {name: value for name, value in (("modes", modes), ("seed", seed)) if value}

    steady, registering = None, None
    if registration and look.shifts:
        whole_pixels = likelihood_named(findings.value("likelihood")).needs_whole_numbers
        steady, marks, drift = undo_drift(
            registration, look.shifts, options["pretreatment"], whole_pixels
        )
        registering = None if steady is None else marks
    if drift:
        findings["drift"] = drift
    fitted = cube if steady is None else steady
    keywords = {name: value for name, value in options.items() if name != "rotate"}
    border, job = any_job(
        Labelled(fitted, space), rank or 1, Options(**keywords), options.get("rotate", 0.0)
    )
    border = replace(border, space=replace(border.space, origins=(*border.space.origins, *origins)))
    sample = look.sample if steady is None and job.cube.layout == look.layout else None
    job = replace(
        job,
        drift_is_known=look.shifts is not None and not look.shifts.warnings,
        offset_is_known=findings.value("photon_counts", False),
    )
    del look
    with job.cube.blocks() as blocks:
        solution = resolve(job, blocks, rank, sample)
    assert solution.verdict is not None
    job = job.at_rank(rank or solution.verdict.suggested)
    model = to_model(border, job, solution, any_settings(border, job))
    for note in (notes := advice(cube, space)):
        note.issue()
    findings["rank"] = _rank_finding(solution.verdict, rank, has_advice=bool(notes))
    scan = None
    if rank is None:
        models = LazyModels(len(solution.verdict.evidence), partial(_model_at, border, job), model)
        scan = scan_of(solution.verdict, models, None)
    function = "pmf" if is_two_way(space) else "parafac"
    call = Call(source, space, function, model.rank, options, registering, dark)
    texts, residuals = [text for _, text in notes], residual_sums_of(border, solution)
    return Analysis(model, scan, findings, texts, call.command(), call.code(), fitted, residuals)


def _rank_finding(verdict: Verdict, rank: int | None, has_advice: bool) -> Finding:
    if rank is None and has_advice:
        caveat = "That holds only for this model, which does not suit the data: see the advice."
        return estimated(verdict.suggested, f"{verdict.summary} {caveat}", doubtful=True)
    if rank is None:
        return estimated(verdict.suggested, verdict.summary, doubtful=bool(verdict.doubt))
    if rank in verdict.plausible:
        return given(rank)
    return Finding(rank, GIVEN, f"As given. The data suggest {verdict.suggested}.", doubtful=True)


def _model_at(border: Border, job: Job, rank: int) -> Model:
    job = job.at_rank(rank)
    with job.cube.blocks() as blocks:
        return model_of(border, job, resolve(job, blocks, rank), any_settings(border, job), Room())


analyze = analyse
