"""Fits of each cube and other calls on the reference cube, in bare reads and peak memory."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import dask
import numpy as np
import zarr

import hsparafac
from hsparafac import diagnostics

from .common import (
    DOCS,
    MAIN_JOB,
    POISSON,
    Run,
    bare_read,
    in_child,
    met,
    peak_megabytes,
    side_by_side,
    table,
    timed,
)
from .cubes import CUBES, Case, lowest_match

# The most bare reads and megabytes. The other cubes are there for their match alone.
TARGETS = {
    "Reference": (3.5, 400),
    "Confocal": (6, 700),
    "Dim lifetime": (6, 500),
    "Dim long series": (6, 500),
    "Twelve dyes": (12, 600),
    "Damaged": (8, 600),
}


class Fresh(NamedTuple):
    """A fit in a fresh process. `peak` and `planned` are megabytes."""

    seconds: float
    peak: float
    planned: float
    match: float


def fit(case: Case, **options: Any) -> hsparafac.Model:
    return hsparafac.parafac(case.path, case.rank, **case.options | options)


def _fresh_fit(path: Path, rank: int, options: Any, memory: Any, saved: Path) -> Any:
    with dask.config.set({"hsparafac.memory": memory}):
        planned = hsparafac.plan(path, rank, **options).peak_bytes / 1e6
        seconds, model = timed(lambda: hsparafac.parafac(path, rank, **options))
        model.save(saved, overwrite=True)
    yield seconds, peak_megabytes(), planned


def fresh_fit(run: Run, case: Case, memory: str | None = None, **options: Any) -> Fresh:
    """The peak includes saving the model."""
    arguments = case.path, case.rank, case.options | options, memory, run.work / "model.zarr"
    figures = in_child(_fresh_fit, *arguments)[0]
    return Fresh(*figures, lowest_match(case, hsparafac.load(arguments[-1]).factors))


class _Result(NamedTuple):
    read: float
    ours: Fresh
    whole: Fresh


def _measure(run: Run, case: Case) -> _Result:
    times = side_by_side(run.rounds, read=bare_read(case.path), fit=partial(fit, case))
    ours = fresh_fit(run, case)._replace(seconds=times["fit"])
    return _Result(times["read"], ours, fresh_fit(run, case, core=max(2 * case.rank, 8)))


def cubes(run: Run) -> str:
    names = ["Reference", "Twelve dyes", "Damaged"] if run.quick else CUBES
    found, rows = {name: _measure(run, CUBES[name](run)) for name in names}, []
    for name, (read, ours, whole) in found.items():
        most_reads, most_bytes = TARGETS.get(name, (None, None))
        kept = ours.match >= whole.match - 0.001 and abs(ours.planned / ours.peak - 1) <= 0.3
        quick = not most_reads or (ours.seconds <= most_reads * read and ours.peak <= most_bytes)
        rows.append(
            (
                name,
                f"{ours.seconds:.2f} s",
                f"**{ours.seconds / read:.1f}**" + f" (≤ {most_reads})" * bool(most_reads),
                f"**{ours.peak:.0f}**" + f" (≤ {most_bytes})" * bool(most_bytes),
                f"{ours.planned / ours.peak - 1:+.0%}",
                f"{ours.match:.4f}",
                f"{whole.seconds / read:.0f}, {whole.peak:.0f} MB, {whole.match:.4f}",
                met(kept and quick),
            )
        )
    _picture(found).savefig((run.work if run.quick else DOCS / "images") / "speed.png", dpi=130)
    header = "Cube", "Time", "Bare reads", "Peak MB", "Plan", "Match", "By Eq. 42", "Met"
    return table(header, rows)


def _picture(found: dict[str, _Result]) -> Any:
    from matplotlib.figure import Figure

    names = [name for name in found if name in TARGETS]
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    places = np.arange(len(names))
    routes = {"ours": ("Default route", "#0072B2", -0.2), "whole": ("Eq. 42", "#BBBBBB", 0.2)}
    for field, (label, colour, shift) in routes.items():
        fits = [(getattr(found[name], field), found[name].read) for name in names]
        reads = [own.seconds / read for own, read in fits]
        for axes, values in ((left, reads), (right, [own.peak for own, _ in fits])):
            bars = axes.barh(places + shift, values, 0.38, color=colour, label=label)
            words = [f"{value:.1f}" if value < 10 else f"{value:.0f}" for value in values]
            axes.bar_label(bars, words, padding=3, fontsize=8)
    left.set(xscale="log", xlabel="Time of the fit (bare reads, logarithmic)")
    left.set_xlim(1, 1.8 * left.get_xlim()[1])
    left.xaxis.set_major_formatter("{x:g}")
    left.set_yticks(places, names)
    left.invert_yaxis()
    right.set(xlabel="Peak memory of the process (MB)", xlim=(0, 1.1 * right.get_xlim()[1]))
    right.legend(frameon=False, loc="lower right")
    for axes in (left, right):
        axes.spines[["top", "right"]].set_visible(False)
    figure.suptitle("Non-negative PARAFAC of simulated cubes", fontsize=11)
    return figure


def calls(run: Run) -> str:
    case = CUBES["Reference"](run)
    cube, model = hsparafac.open_cube(case.path), fit(case)
    small = hsparafac.compress(cube, 8, pretreatment=POISSON)
    ceiling = np.quantile(cube[:, ::7].values, 0.995)
    holed = hsparafac.Pretreatment(offset=100, scaling="poisson", saturation=ceiling)
    gappy = timed(partial(fit, case, pretreatment=holed, sweeps=0))[1]
    spectra = {"row": ("time", "y", "x"), "wavelength": ("wavelength",)}
    work = {
        "`rank_scan`, ranks 1 to 6": (partial(hsparafac.rank_scan, cube, pretreatment=POISSON), 10),
        "The same, non-negative": (partial(hsparafac.rank_scan, cube, **MAIN_JOB), 10),
        "`compress`": (partial(hsparafac.compress, cube, 8, pretreatment=POISSON), None),
        "A fit of that compression": (
            partial(hsparafac.parafac, small, 4, constraints="nonnegative"),
            None,
        ),
        "`transform`": (partial(hsparafac.transform, model, cube), None),
        "`pmf` of all spectra, rank 4": (
            partial(hsparafac.pmf, cube, 4, modes=spectra, pretreatment=POISSON),
            None,
        ),
        "`core_consistency`": (partial(diagnostics.core_consistency, model, cube), None),
        "`residual_sums`": (partial(diagnostics.residual_sums, model, cube), None),
        "`split_half`": (partial(diagnostics.split_half, model, cube), None),
        "One sweep": (partial(hsparafac.refine, model, cube, sweeps=1), 2.5),
    }
    huber = partial(hsparafac.refine, gappy, cube, robust=4, tol=0)
    times = side_by_side(
        min(run.rounds, 3),
        read=bare_read(case.path),
        one=partial(huber, sweeps=1),
        five=partial(huber, sweeps=5),
        **{name: call for name, (call, _) in work.items()},
    )
    found = [(name, times[name] / times["read"], most) for name, (_, most) in work.items()]
    each = (times["five"] - times["one"]) / 4 / times["read"]
    found += [("Each further sweep with gaps and Huber weights", each, 6)]
    found += [(name, ratio, None) for name, ratio in _other_stores(run, case, cube)]
    rows = [
        (name, f"{ratio:.1f}", *((f"≤ {most}", met(ratio <= most)) if most else ("", "")))
        for name, ratio, most in found
    ]
    return table(("On the reference cube", "Bare reads", "Target", "Met"), rows)


def _other_stores(run: Run, case: Case, cube: Any) -> Any:
    """Each against its own bare read."""
    layouts = {
        "one chunk a frame": ((1, *run.shape[1:]), zarr.open_array(case.path / "cube").compressors),
        "zarr's default codec": (cube.data.chunksize, "auto"),
    }
    values, other = cube.values, case._replace(path=run.work / "other.zarr")
    for name, (chunks, codecs) in layouts.items():
        zarr.create_group(other.path, overwrite=True).create_array(
            "cube", data=values, chunks=chunks, compressors=codecs, dimension_names=cube.dims
        )
        own = side_by_side(min(run.rounds, 3), read=bare_read(other.path), fit=partial(fit, other))
        yield f"The fit, stored with {name}", own["fit"] / own["read"]
