"""The speed targets, side by side in one run. A full run takes about 40 minutes on two cores."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import dask
import numpy as np
import scipy.io
import xarray as xr
import zarr

import hsparafac

from . import designs, peers
from .common import (
    MAIN_JOB,
    POISSON,
    SHARED,
    Run,
    bare_product,
    bare_read,
    in_child,
    measured_call,
    met,
    publish,
    side_by_side,
    table,
    timed,
)

Rows = Iterator[tuple[str, str, str, str]]

_PEER_LIMIT = 150
# Van Benthem & Keenan's Table I: shape, rank, and their ratio.
_TABLE_1 = (
    ((20, 1000, 1500), 5, 28.69),
    ((350, 350, 350), 5, 15.66),
    ((20, 1000, 1500), 15, 15.15),
    ((350, 350, 350), 15, 46.75),
)


def fit(path: Path, **options: Any) -> Any:
    return hsparafac.parafac(hsparafac.open_cube(path), 4, **{"sweeps": 0, **MAIN_JOB, **options})


def against_the_floor(run: Run) -> Rows:
    path = run.simulated()
    cube, model = hsparafac.open_cube(path), fit(path)
    hsparafac.compress(cube, 8, pretreatment=POISSON).save(
        saved := run.work / "small.zarr", overwrite=True
    )
    values = cube.values
    holed = hsparafac.Pretreatment(
        offset=100, scaling="poisson", saturation=np.quantile(values[:, ::7], 0.995)
    )
    gappy = timed(lambda: fit(path, pretreatment=holed))[1]
    times = side_by_side(
        run.rounds,
        read=bare_read(path),
        product=bare_product(values),
        fit=lambda: fit(path),
        rank=lambda: hsparafac.parafac(hsparafac.load(saved), 3, constraints="nonnegative"),
        same=lambda: hsparafac.parafac(hsparafac.load(saved), 4, constraints="nonnegative"),
        sweep=lambda: hsparafac.refine(model, cube, sweeps=1),
        one=lambda: hsparafac.refine(gappy, cube, sweeps=1, robust=4),
        five=lambda: hsparafac.refine(gappy, cube, sweeps=5, robust=4, tol=0),
    )
    read, floor = times["read"], 2 * times["read"] + times["product"]
    yield (
        "Floor",
        "",
        f"{floor:.2f} s: bare read {read:.2f} s, cross-product {times['product']:.2f} s",
        "",
    )
    cosine = designs.worst_cosine(hsparafac.simulate(run.shape).truth, model)
    yield (
        "Reference cube: rank 4, Poisson scaling, non-negative",
        "≤ 1.5 × floor",
        f"{times['fit'] / floor:.2f} × ({times['fit']:.2f} s)",
        met(times["fit"] <= 1.5 * floor),
    )
    yield "Its lowest cosine with the truth", "≥ 0.997", f"{cosine:.4f}", met(cosine >= 0.997)
    peak = in_child(measured_call, "parafac", (path, 4), {"sweeps": 0, **MAIN_JOB})[0][1]
    yield "Its peak memory, whole process", "≤ 500 MB", f"{peak:.0f} MB", met(peak <= 500)
    ratios = times["rank"] / floor, times["same"] / floor
    yield (
        "Ranks 3 and 4 from a saved compression, non-negative",
        "≤ 0.25 × floor",
        "{:.2f} ×, {:.2f} ×".format(*ratios),
        met(max(ratios) <= 0.25),
    )
    yield (
        "One sweep",
        "≤ 2.5 bare reads",
        f"{times['sweep'] / read:.2f}",
        met(times["sweep"] <= 2.5 * read),
    )
    each = (times["five"] - times["one"]) / 4 / read
    whole = (
        f"a call for just one, with its scale estimate and final loss: {times['one'] / read:.1f}"
    )
    yield (
        "Each sweep with gaps and Huber weights",
        "≤ 6 bare reads",
        f"{each:.2f} ({whole})",
        met(each <= 6),
    )
    layouts = {
        "One chunk a frame": ((1, *run.shape[1:]), zarr.open_array(path / "cube").compressors),
        "zarr's default codec": (cube.data.chunksize, "auto"),
    }
    for name, (chunks, codecs) in layouts.items():
        other = run.work / "other.zarr"
        zarr.create_group(other, overwrite=True).create_array(
            "cube", data=values, chunks=chunks, compressors=codecs, dimension_names=cube.dims
        )
        own = side_by_side(
            min(run.rounds, 3),
            read=bare_read(other),
            product=bare_product(values),
            fit=partial(fit, other),
        )
        ratio = own["fit"] / (2 * own["read"] + own["product"])
        yield name, "≤ 2.5 × its floor", f"{ratio:.2f} × ({own['fit']:.2f} s)", met(ratio <= 2.5)


def sketch(run: Run) -> Rows:
    steps, height, width, channels = run.shape
    for shape, target in (
        (run.shape, 0.5),
        ((steps, height // 2, width // 2, 2 * channels), None),
        ((steps, height // 2, width // 4, 8 * channels), 0.1),
    ):
        cube = hsparafac.open_cube(run.simulated(shape))
        calls = {
            m: partial(hsparafac.compress, cube, 8, pretreatment=POISSON, method=m)
            for m in ("tucker1", "sketch")
        }
        found = {method: call() for method, call in calls.items()}
        times = side_by_side(min(run.rounds, 1 if target == 0.1 else 5), **calls)
        cosine = designs.worst_cosine(
            *(
                timed(partial(hsparafac.parafac, small, 4, constraints="nonnegative"))[1]
                for small in found.values()
            )
        )
        ratio, goal = (
            times["sketch"] / times["tucker1"],
            f"≤ {target} × Eq. 42's time; cosines ≥ 0.999" if target else "",
        )
        yield (
            f"Sketch at {shape[3]} channels",
            goal,
            f"{ratio:.2f} × ({times['sketch']:.2f} s); {cosine:.4f}",
            met(ratio <= target and cosine >= 0.999) if target else "",
        )


def workers(run: Run) -> Rows:
    from distributed import Client, LocalCluster

    path = run.simulated()
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster, set_as_default=False) as client:

        def on_workers() -> None:
            with dask.config.set(scheduler=client):
                fit(path)

        on_workers()
        times = side_by_side(run.rounds, threads=lambda: fit(path), workers=on_workers)
    ratio = times["workers"] / times["threads"]
    yield "Two worker processes against threads", "≤ 1.3 ×", f"{ratio:.2f} ×", met(ratio <= 1.3)


def small_arrays(run: Run) -> Rows:
    import tensorly.datasets

    kinetic = tensorly.datasets.load_kinetic()
    problems = {
        "Kinetic data": [(np.where(kinetic.missing_values_position, np.nan, kinetic.tensor), 3)]
    }
    if (amino := SHARED / "data/nway/claus.mat").exists():
        problems["Amino acids"] = [(scipy.io.loadmat(amino)["X"], 3)]
    cases = designs.MONTE_CARLO[:: 18 if run.quick else 1]
    problems["Monte Carlo study, one array of each kind"] = [
        (designs.monte_carlo_array(case, 0)[0], case[0] + more) for case in cases for more in (0, 1)
    ]
    for name, arrays in problems.items():
        ours = theirs = short = 0.0
        for array, rank in arrays:
            runs = [
                timed(partial(hsparafac.parafac, array, rank))
                for _ in range(3 if len(arrays) == 1 else 1)
            ]
            seconds, reached = peers.tensorly_small(
                array, rank, runs[0][1].loss * (1 + 1e-6), 10 if run.quick else 10_000
            )
            ours, theirs, short = (
                ours + min(seconds for seconds, _ in runs),
                theirs + seconds,
                short + (not reached),
            )
        note = f"; TensorLy stopped short of our loss in {short:.0f} of {len(arrays)}" * bool(short)
        yield (
            f"{name}, against TensorLy to our loss",
            "≥ 3 × faster",
            f"{theirs / ours:.1f} × ({ours:.3f} s{note})",
            met(theirs >= 3 * ours),
        )


def _uncompressed(path: Path, rows: int, options: Any) -> Any:
    cube = hsparafac.open_cube(path).isel(y=slice(rows)).compute()
    yield None
    yield timed(lambda: hsparafac.parafac(cube, 4, core=None, **options))


def the_papers_ratios(run: Run) -> Rows:
    for shape, rank, papers in _TABLE_1:
        rng, shape = np.random.default_rng(0), [n // 10 + 18 for n in shape] if run.quick else shape
        array = designs.outer([rng.random((n, rank)) for n in shape])
        array += 0.001 * array.max() * rng.standard_normal(shape)
        call = partial(
            hsparafac.parafac, array, rank, method="als", starts=1, tol=0, max_iter=200, sweeps=0
        )
        slow, full = timed(partial(call, core=None))
        fast, small = min(
            (timed(partial(call, core=rank + 3)) for _ in range(3)), key=lambda pair: pair[0]
        )
        found = f"{slow / fast:.1f} × ({fast:.2f} s; loss {small.loss:.5g} against {full.loss:.5g})"
        yield (
            f"Table I: {' × '.join(map(str, shape))}, rank {rank}",
            f"≥ {papers} ×",
            found,
            met(slow / fast >= papers),
        )
    path, rows = run.simulated(), run.shape[1] * 4 // 5
    options = {
        "constraints": hsparafac.NonNegative(iterations=100),
        "pretreatment": POISSON,
        "method": "als",
        "starts": 1,
        "tol": 0,
        "max_iter": 110 if run.quick else 1000,
    }
    cube: xr.DataArray = hsparafac.open_cube(path).isel(y=slice(rows)).compute()
    fast, small = min(
        (timed(partial(hsparafac.parafac, cube, 4, core=8, sweeps=0, **options)) for _ in range(3)),
        key=lambda pair: pair[0],
    )
    found = in_child(_uncompressed, path, rows, options, limit=75 * fast)[-1]
    result = f"> 75 × ({fast:.2f} s; the uncompressed run was stopped)"
    if found:
        losses = f"loss {small.loss:.7g} against {found[1].loss:.7g}"
        result = f"{found[0] / fast:.0f} × ({fast:.2f} s; {losses})"
    yield "Their 1000-iteration run", "≥ 60 ×", result, met(not found or found[0] >= 60 * fast)


def against_peers(run: Run) -> Rows:
    path = run.simulated()
    contests = (
        ("TensorLy's HALS in memory", peers.tensorly_hals, "nonnegative", 100),
        ("pyttb's ALS in memory, against our unconstrained fit", peers.pyttb_als, None, 100),
        ("TensorLy's `tucker`, then `parafac`", peers.tensorly_tucker, "nonnegative", 25),
    )
    for name, peer, constraints, target in contests:
        ours, model = min(
            (timed(partial(fit, path, constraints=constraints)) for _ in range(3)),
            key=lambda pair: pair[0],
        )
        loss = float(hsparafac.diagnostics.residual_sums(model, path)["time"].sum())
        limit = (20 if run.quick else _PEER_LIMIT) * ours
        seconds, theirs = in_child(peer, path, loss * (1 + 1e-6), limit=limit)[-1]
        done = theirs <= loss * (1 + 1e-6) or (peer is peers.tensorly_tucker and seconds > 0)
        losses = f"its loss {theirs:.7g}{'' if done else ' when stopped'}, ours {loss:.7g}"
        found = f"{'' if done else '> '}{seconds / ours:.0f} × ({losses})"
        yield name, f"≥ {target} × faster", found, met(seconds >= target * ours)


PARTS = (against_the_floor, sketch, workers, small_arrays, the_papers_ratios, against_peers)


def main(run: Run) -> None:
    rows = []
    for part in PARTS:
        for row in part(run):
            rows.append((*row[:3], "" if run.quick else row[3]))
            print(" | ".join(rows[-1]), flush=True)
    publish(run, "speed", "speed", table(("Work", "Target", "Measured", "Met"), rows))
