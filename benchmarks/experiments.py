"""Known dyes and whole experiments: accuracy on the measured fields, peers, and batches."""

from __future__ import annotations

import os
import shutil
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
import zarr
from scipy.ndimage import gaussian_filter
from scipy.optimize import nnls

import hsparafac

from .common import (
    SHARED,
    Run,
    at_least,
    at_most,
    bare_read,
    in_child,
    on_all_cores,
    peak_megabytes,
    publish_each,
    side_by_side,
    table,
    timed,
)
from .cubes import CUBES
from .measured import FIELD_38, FIVE_DYES
from .stains import Stains


def _unit(columns: Any) -> Any:
    return columns / np.linalg.norm(columns, axis=0)


def _brightest_tenth(path: Path) -> Any:
    """A control's spectrum as its source defines it, without this package's method."""
    pixels = tifffile.imread(path).reshape(28, -1).astype(float)
    totals = pixels.sum(axis=0)
    return _unit(pixels[:, totals >= np.quantile(totals, 0.9)].mean(axis=1))


def _spectra(result: hsparafac.Analysis) -> Any:
    return _unit(result.model.loadings["wavelength"].values)


def dye_controls(run: Run) -> str:
    controls = {path.stem: path for path in sorted(FIVE_DYES.glob("controls/*.lsm"))}
    fields, rows = [FIELD_38, *FIVE_DYES.glob("second-field/*.lsm")], []
    known = [hsparafac.analyse(field, references=controls) for field in fields]
    blind = _unit(timed(partial(hsparafac.batch, fields))[1].spectra.values)
    for name, path in list(controls.items())[: 1 if run.quick else None]:
        truth = _brightest_tenth(path)
        others = {dye: controls[dye] for dye in controls if dye != name}
        left_out = [
            timed(partial(hsparafac.analyse, field, references=others))[1] for field in fields
        ]
        cosines = [(truth @ _spectra(result)[:, 4:]).max(initial=0) for result in left_out]
        counts = [
            float(result.model.maps[4:].sum() / full.model.maps.sel(component=name).sum())
            for result, full in zip(left_out, known, strict=True)
        ]
        alone = timed(partial(hsparafac.analyse, path, references=controls))[1]
        summed = alone.measure(np.ones((256, 256), int))[alone.model.names].iloc[0]
        by_pixel = float(alone.model.maps.sel(component=name).sum() / alone.model.maps.sum())
        at_least(f"{name}: its share of its control", summed[name] / summed.sum(), 0.9)
        if name != "LysoTracker":
            at_least(f"{name}: the cosine without its control", min(cosines), 0.97)
            at_least(f"{name}: the cosine in a blind batch", (truth @ blind).max(), 0.98)
        rows.append(
            (
                name,
                ", ".join(f"{cosine:.3f}" for cosine in cosines) if min(cosines) else "not found",
                ", ".join(f"{share:.2f}" for share in counts) if min(cosines) else "",
                f"{(truth @ blind).max():.3f}",
                f"{100 * summed[name] / summed.sum():.1f} %",
                f"{100 * by_pixel:.1f} %",
            )
        )
    totals = [float(result.model.maps.sum() / result.cube.sum()) for result in known]
    at_most(
        "The maps' difference from the recorded counts", np.abs(np.subtract(totals, 1)).max(), 0.03
    )
    header = (
        "Dye",
        "Left out: cosine",
        "Left out: counts",
        "Blind batch: cosine",
        "Itself, summed",
        "Itself, by pixel",
    )
    shares = " and ".join(f"{100 * total:.1f}" for total in totals)
    sentence = f"With all controls, the maps hold {shares} % of the recorded counts."
    return f"{table(header, rows)}\n\n{sentence}"


def _by_nnls(counts: Any, spectra: Any) -> Any:
    pixels = np.ascontiguousarray(counts.reshape(len(spectra), -1).T, float)
    return np.array([nnls(spectra, pixel)[0] for pixel in pixels]).T.reshape(-1, *counts.shape[1:])


def _by_phasors(counts: Any, spectra: Any) -> Any:
    from phasorpy.component import phasor_component_fit
    from phasorpy.phasor import phasor_from_signal

    mean, real, imag = phasor_from_signal(counts, axis=0, harmonic=[1, 2])
    _, *components = phasor_from_signal(spectra, axis=0, harmonic=[1, 2])
    return np.nan_to_num(
        np.array(phasor_component_fit(mean, real, imag, *components)) * mean * len(spectra)
    )


def _by_analyse(image: Any, spectra: Any) -> Any:
    return hsparafac.analyse(image, references=spectra, rank=spectra.shape[1]).model.maps.values


def _scenes(run: Run) -> Iterator[tuple[str, Any, Any, Any]]:
    """Each scene's name, image, spectra and true maps."""
    stains, shape = Stains(photons=25), (64, 64) if run.quick else (1024, 1024)
    maps = stains.maps(shape, 0)
    yield (
        "Four simulated dyes, 1024 × 1024",
        stains.image(maps, 0),
        stains.spectra().to_numpy(),
        maps,
    )
    if (SHARED / "data").is_dir():
        result = hsparafac.analyse(FIELD_38, references=FIVE_DYES / "controls")
        spectra = _spectra(result) / _spectra(result).sum(axis=0)
        maps = gaussian_filter(result.model.maps.values, (0, 1.5, 1.5)) / 5.65  # in photons
        counts = np.random.default_rng(0).poisson(np.tensordot(spectra, maps, 1)).astype(np.uint16)
        yield (
            "Simulated from the five-dye field, 256 × 256",
            result.cube.copy(data=counts),
            spectra,
            maps,
        )


def unmixing_peers(run: Run) -> str:
    rows = []
    for name, image, spectra, maps in _scenes(run):
        methods = {
            "`analyse`": partial(_by_analyse, image, spectra),
            "scipy's `nnls`": partial(_by_nnls, image.values, spectra),
            "phasorpy": partial(_by_phasors, image.values, spectra),
        }
        for method, seconds in side_by_side(min(run.rounds, 3), **methods).items():
            error = np.linalg.norm(timed(methods[method])[1] - maps) / np.linalg.norm(maps)
            rows.append((name, method, f"{seconds:.2f}", f"{100 * error:.1f} %"))
    return table(("Image", "Method", "Seconds", "Error of the maps"), rows)


def known_speed(run: Run) -> str:
    case = CUBES["Confocal"](run)
    calls = {
        "With `rank`": partial(
            hsparafac.analyse, case.path, references=case.truth[1], rank=case.rank
        ),
        "Without `rank`": partial(hsparafac.analyse, case.path, references=case.truth[1]),
        "Blind": partial(hsparafac.analyse, case.path),
    }
    times = side_by_side(run.rounds, read=bare_read(case.path), **calls)
    for name in list(calls)[:2]:
        at_most(f"{name}: the time in bare reads", times[name] / times["read"], 4)
    rows = [
        (name, f"{times[name]:.1f}", f"**{times[name] / times['read']:.1f}**") for name in calls
    ]
    return table(("The confocal cube", "Seconds", "Bare reads"), rows)


# The number of steps, of channels, and of pixels along each side of a file of 20 MB.
_PLATES = {"Lambda stacks": (1, 32, 560), "Bleaching series": (10, 64, 125)}
_DISTINCT_FILES = 8


def _plate(run: Run, kind: str, count: int) -> list[Path]:
    """Files that repeat a few distinct ones by hard links, so that they take little disk."""
    steps, channels, side = _PLATES[kind]
    stains, side = Stains(photons=25.0 * steps, channels=channels), side // (4 if run.quick else 1)
    (folder := run.work / f"plate-{steps}-{side}").mkdir(exist_ok=True)
    paths = [folder / f"well{number}.zarr" for number in range(count)]
    for number, path in enumerate(paths):
        if not path.exists() and number < _DISTINCT_FILES:
            rates = [0.05, 0.4, 0.15, 0.25] if steps > 1 else None
            hsparafac.convert(
                stains.image(stains.maps((side, side), number), number, rates, steps), path
            )
        elif not path.exists():
            shutil.copytree(paths[number % _DISTINCT_FILES], path, copy_function=os.link)
    return paths


def _read_all(paths: list[Path]) -> None:
    """Open every file and decode its chunks with zarr, on all cores."""

    def read(path: Path) -> None:
        array = zarr.open_array(path / "cube", mode="r")
        for index in np.ndindex(array.cdata_shape):
            array.blocks[index]

    on_all_cores(read, paths)


def _fresh_batch(paths: list[Path]) -> Iterator[Any]:
    study = timed(partial(hsparafac.batch, paths))[1]
    yield peak_megabytes(), study.spectra.values


def batch_speed(run: Run) -> str:
    rows = []
    for kind, (_, channels, _) in _PLATES.items():
        for count in (4,) if run.quick else (20, 200):
            paths = _plate(run, kind, count)
            times = side_by_side(
                min(run.rounds, 2),
                read=partial(_read_all, paths),
                batch=partial(hsparafac.batch, paths),
            )
            ((peak, spectra),) = in_child(_fresh_batch, paths)
            reads = times["batch"] / times["read"]
            cosine = (
                (_unit(Stains(channels=channels).spectra().to_numpy()).T @ _unit(spectra))
                .max(axis=1)
                .min()
            )
            rows.append(
                (
                    kind,
                    count,
                    f"{times['batch']:.1f}",
                    f"**{reads:.1f}**",
                    f"{peak:.0f}",
                    f"{cosine:.3f}",
                )
            )
        at_most(f"{kind}: the time in bare reads", reads, 8)
        at_most(f"{kind}: the peak in MB", peak, 600)
    return table(
        ("Files of 20 MB", "Number", "Seconds", "Bare reads", "Peak MB", "Lowest cosine"), rows
    )


def main(run: Run) -> None:
    parts = {
        "known_speed": known_speed,
        "unmixing_peers": unmixing_peers,
        "batch_speed": batch_speed,
    }
    publish_each(
        run,
        "experiments",
        parts | ({"dye_controls": dye_controls} if (SHARED / "data").is_dir() else {}),
    )
