"""Ten times the reference cube, one worker against two, and a damaged cube."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from distributed import Client, LocalCluster

import hsparafac

from .common import (
    MAIN_JOB,
    POISSON,
    Run,
    in_child,
    met,
    peak_megabytes,
    publish,
    side_by_side,
    table,
    timed,
)
from .designs import worst_cosine
from .speed import fit


def _planned_and_measured(path: Path) -> Any:
    predicted = hsparafac.plan(path, 4, sweeps=0, **MAIN_JOB).peak_bytes / 1e6
    seconds = timed(partial(fit, path))[0]
    yield seconds, peak_megabytes(), predicted


def sizes(run: Run) -> str:
    steps, height, width, channels = run.shape
    paths = run.simulated(), run.simulated((steps, 5 * height, 2 * width, channels))
    found = np.array(
        [
            [in_child(_planned_and_measured, path)[0] for path in paths]
            for _ in range(min(run.rounds, 3))
        ]
    )
    seconds, peaks, predicted = (
        found[..., 0].min(axis=0),
        found[..., 1].max(axis=0),
        found[..., 2].mean(axis=0),
    )
    on_workers = []
    for count in (1, 2):
        cluster = LocalCluster(
            n_workers=count, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        )
        with cluster, Client(cluster):
            on_workers.append(side_by_side(min(run.rounds, 3), fit=partial(fit, paths[0]))["fit"])
    off = predicted / peaks - 1
    rows = [
        (
            "Time at ten times the size",
            "≤ 12 ×",
            f"{seconds[1] / seconds[0]:.1f} × ({seconds[0]:.1f} s, {seconds[1]:.1f} s)",
            met(seconds[1] <= 12 * seconds[0]),
        ),
        (
            "Peak memory at both sizes",
            "≤ 1 GB",
            f"{peaks[0]:.0f} MB, {peaks[1]:.0f} MB",
            met(peaks.max() <= 1000),
        ),
        (
            "The dry run's prediction",
            "within 30 %",
            f"{off[0]:+.0%}, {off[1]:+.0%}",
            met(abs(off).max() <= 0.3),
        ),
        (
            "Two workers of one thread against one",
            "",
            "{:.2f} × as fast ({:.1f} s, {:.1f} s)".format(
                on_workers[0] / on_workers[1], *on_workers[::-1]
            ),
            "",
        ),
    ]
    return table(("Main job", "Target", "Measured", "Met"), rows)


def damage(run: Run) -> str:
    clean = hsparafac.open_cube(run.simulated())
    truth, ceiling = (
        hsparafac.simulate(run.shape).truth,
        int(np.quantile(clean[:, ::7].values, 0.995)),
    )
    if not (path := run.work / f"damaged-{clean.size}.zarr").exists():
        spiked = hsparafac.simulate(run.shape, spikes=1e-4, saturation=ceiling).cube
        alive = ~clean["wavelength"].isin(
            clean["wavelength"][[run.shape[3] * n // 512 for n in (40, 150, 400)]]
        )
        hsparafac.convert(spiked.where(alive, 0).astype(np.uint16), path)
    rows = []
    treated = hsparafac.Pretreatment(
        offset=100, scaling="poisson", saturation=ceiling, despike=True, missing=0
    )
    fits = {
        "Plain": {"pretreatment": POISSON},
        "`robust=4`": {"robust": 4, "sweeps": 5},
        "`saturation`, `despike`, `missing=0`": {"pretreatment": treated, "sweeps": "auto"},
        "The same with `sigma=EMCCDNoise`": {
            "pretreatment": treated,
            "sweeps": "auto",
            "sigma": hsparafac.simulate(run.shape).noise,
        },
    }
    for name, options in fits.items():
        seconds, model = timed(partial(fit, path, **options))
        counts = ", ".join(
            f"{model.stats[key] / clean.size:.4%} {key}"
            for key in ("saturated", "spikes", "missing")
            if model.stats[key]
        )
        rows.append(
            (
                name,
                f"{worst_cosine(truth, model):.4f}",
                counts or "none",
                model.stats["reads"],
                f"{seconds:.0f}",
                len(model.warnings),
            )
        )
    start = fit(run.simulated())
    three, converged = (
        hsparafac.refine(start, clean, sweeps=count, tol=0).loss for count in (3, 15)
    )
    note = (
        "On the undamaged cube, three sweeps from the compressed fit end "
        f"{three / converged - 1:.1e} above the loss after fifteen."
    )
    return (
        table(("Fit", "Lowest cosine", "Left out", "Reads", "Seconds", "Warnings"), rows)
        + f"\n\n{note}"
    )


def main(run: Run) -> None:
    publish(run, "scale", "scale", sizes(run))
    publish(run, "scale", "damage", damage(run))
