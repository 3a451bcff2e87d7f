"""Lifetimes: their accuracy and errors, the measured series, other methods, and speed."""

from __future__ import annotations

import importlib.util
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from scipy.optimize import least_squares

import hsparafac
from hsparafac import diagnostics

from . import decays
from .common import (
    DOCS,
    SHARED,
    Run,
    at_least,
    at_most,
    bare_read,
    check_target,
    in_child,
    peak_megabytes,
    publish_each,
    side_by_side,
    table,
    timed,
)
from .decays import Instrument
from .measured import BEADS

VOLTAGE = SHARED / "data/flim-voltage"
VOLTAGES = {f"cell_{f'{value:+}' if value else 0}mV": value for value in (-80, -40, 0, 40, 80)}
# The rules were developed on lower seeds.
_FIRST_SEED = 1000
_RESPONSES = {
    "Exact": lambda instrument, _: instrument.response(),
    "Measured with 100,000 photons": lambda instrument, seed: instrument.response(1e5, 5, seed),
    "Measured with 5,000 photons": lambda instrument, seed: instrument.response(5e3, 25, seed),
    "Not given": lambda *_: None,
    "Given without its tail": lambda instrument, _: replace(instrument, tail=0).response(),
    "Given 1.6 times too wide": lambda each, _: replace(each, width=1.6 * each.width).response(),
}


def _quietly(function: Any, *arguments: Any, **options: Any) -> Any:
    return timed(partial(function, *arguments, **options))[1]


def lifetime_accuracy(run: Run) -> str:
    rows, seeds = [], range(_FIRST_SEED, _FIRST_SEED + (4 if run.quick else 200))
    for name, response in _RESPONSES.items():
        errors, covered, is_right, warned = [], [], [], []
        for seed in seeds:
            instrument, truth, image = decays.random_case(seed)
            result = _quietly(hsparafac.analyse, image, irf=response(instrument, seed))
            is_right.append(result.model.rank == len(truth))
            warned.append("decay_misfit" in result.model.warning_codes)
            model = result.model
            if not is_right[-1]:
                options = {"irf": response(instrument, seed), "rank": len(truth)}
                model = _quietly(hsparafac.analyse, image, **options).model
            found = diagnostics.lifetimes(model)
            errors += list(np.abs(found["lifetime"].values / truth - 1))
            covered += list(
                ((found["lifetime_lower"] < truth) & (truth < found["lifetime_upper"])).values
            )
        median, coverage = 100 * np.median(errors), 100 * np.mean(covered)
        shares = (f"{100 * np.mean(each):.1f} %" for each in (covered, is_right, warned))
        rows.append(
            (name, f"**{median:.2f} %**", f"{100 * np.quantile(errors, 0.95):.1f} %", *shares)
        )
        if not name.startswith("Given"):
            at_most(f"{name}: the median error in %", median, 10 if name == "Not given" else 3)
            check_target(f"{name}: the coverage is {coverage:.1f} %", 90 <= coverage <= 98)
    header = (
        "Response",
        "Median error",
        "95th percentile",
        "Intervals cover",
        "Right number",
        "Misfit warning",
    )
    return table(header, rows)


def voltage_slope(study: hsparafac.Study) -> tuple[float, float, float]:
    """The membrane's mean lifetime at 0 mV in ns, its slope in ps/mV, and their correlation."""
    assert study.regions is not None
    means = study.regions["mean_lifetime"].droplevel(1)[list(VOLTAGES)].to_numpy()
    slope, intercept = np.polyfit(voltages := list(VOLTAGES.values()), means, 1)
    return intercept, 1e3 * slope, np.corrcoef(voltages, means)[0, 1]


def lifetime_measured(run: Run) -> str:
    if not VOLTAGE.is_dir():
        return "The measured files are absent."
    rows, files = [], [VOLTAGE / f"{name}.sdt" for name in VOLTAGES]
    irf, membrane = VOLTAGE / "irf.sdt", VOLTAGE / "membrane.tif"
    cases: dict[str, dict[str, Any]] = {
        "With the response": {"irf": irf},
        "Only the membrane's pixels": {"irf": irf, "mask": membrane},
        "Without the response": {},
        "With `rank=3`": {"irf": irf, "rank": 3},
    }
    for name, options in cases.items():
        study = _quietly(hsparafac.batch, files, regions=membrane, **options)
        mean, slope, correlation = voltage_slope(study)
        found = study.findings["lifetimes"].value
        rows.append((name, found, f"{mean:.2f}", f"**{slope:.2f}**", f"{correlation:.4f}"))
        if name == "With the response":
            at_least("The correlation with the voltage", correlation, 0.99)
            check_target(f"The slope is {slope:.2f} ps/mV", 2.8 <= slope <= 3.8)
    header = "Voltage series", "Lifetimes", "Mean at 0 mV, ns", "Slope, ps/mV", "r"
    beads, model = [], _quietly(hsparafac.analyse, files[2], irf=irf).model
    figure = hsparafac.plot.lifetimes(model, files[2])
    figure.savefig((run.work if run.quick else DOCS / "images") / "lifetimes.png", dpi=85)
    for name, options in {"As they are": {}, "With `period=12.5`": {"period": 12.5}}.items():
        result = _quietly(hsparafac.analyse, BEADS, **options)
        found, codes = diagnostics.lifetimes(result.model), result.model.warning_codes
        mean = float((found["lifetime"] * found["intensity_share"]).sum())
        quoted = ", ".join(f"`{code}`" for code in codes)
        beads.append((name, result.findings["lifetimes"].value, f"**{mean:.2f}**", quoted))
        check_target(
            f"The beads have {mean:.2f} ns", abs(mean / 2.1 - 1) < 0.1 or "decay_misfit" in codes
        )
    return f"{table(header, rows)}\n\n" + table(
        ("Beads", "Lifetimes", "Mean, ns", "Warnings"), beads
    )


def _pixel_by_pixel(
    counts: Any, response: Any, bin_width: float, has_background: bool = False
) -> Any:
    """Each pixel's mean from its own fit of two exponentials, by the Poisson deviance.

    The fit knows the response's position, and starts at 0.5 and 2.5 ns.
    """
    spectrum = np.fft.rfft(response / response.sum())
    frequencies = 2j * np.pi * np.fft.rfftfreq(len(response), bin_width)

    def residuals(parameters: Any, decay: Any) -> Any:
        shapes = spectrum / (1 + parameters[2:4, None] * frequencies)
        model = np.fft.irfft(parameters[:2] @ shapes, len(decay)).clip(1e-9)
        model += parameters[4:].sum() / len(decay)
        deviance = 2 * (model - decay + decay * np.log(np.maximum(decay, 1e-9) / model))
        return np.sign(decay - model) * np.sqrt(deviance.clip(0))

    count, means = 4 + has_background, []
    bounds = [0, 0, 0.05, 0.05, 0][:count], [np.inf, np.inf, 12.5, 12.5, np.inf][:count]
    for decay in counts.reshape(-1, counts.shape[-1]).astype(float):
        start = [decay.sum() / 2, decay.sum() / 2, 0.5, 2.5, 1.0][:count]
        options = {"bounds": bounds, "x_scale": start, "args": (decay,), "ftol": 1e-5}
        found = least_squares(residuals, start, **options).x
        means.append(decays.mean_lifetime(found[2:4], found[:2]))
    return np.reshape(means, counts.shape[:-1])


def _phasors(counts: Any, response: Any, frequency: float, lifetimes: Any = None) -> Any:
    """The phase lifetime or, with the true `lifetimes`, the mean from their fractions."""
    from phasorpy import component, lifetime, phasor

    _, real, imag = phasor.phasor_from_signal(counts, axis=-1)
    reference = phasor.phasor_from_signal(response)
    real, imag = lifetime.phasor_calibrate(real, imag, *reference, frequency, 0.0)
    if lifetimes is None:
        return lifetime.phasor_to_apparent_lifetime(real, imag, frequency)[0]
    ends = lifetime.phasor_from_lifetime(frequency, lifetimes)
    share = component.phasor_component_fraction(real, imag, *ends)
    return decays.mean_lifetime(lifetimes, np.stack([share, 1 - share], axis=-1))


def _flimlib(counts: Any, response: Any, bin_width: float) -> Any:
    """FLIMLib's fit of two exponentials to each pixel. It has no light of earlier pulses."""
    import flimlib

    first = int(np.argmax(response > 1e-3 * response.max()))
    values = counts.reshape(-1, counts.shape[-1])[:, first:].astype(np.float32)
    kernel = (response / response.sum())[first : first + 48].astype(np.float32)
    start = np.zeros((len(values), 5), np.float32)
    start[:, [1, 3]] = values.sum(axis=1, keepdims=True) / 2 * bin_width / np.array([0.5, 2.5])
    start[:, [2, 4]] = 0.5, 2.5
    options = {"instr": kernel, "noise_type": "NOISE_MLE", "paramfree": [False, *[True] * 4]}
    found = flimlib.GCI_marquardt_fitting_engine(bin_width, values, start, **options).param
    amplitudes, lifetimes = found[:, [1, 3]], found[:, [2, 4]]
    return ((amplitudes * lifetimes).sum(axis=1) / amplitudes.sum(axis=1)).reshape(
        counts.shape[:-1]
    )


def lifetime_peers(run: Run) -> str:
    instrument, truth = Instrument(), np.array([0.6, 2.8])
    maps = decays.photon_maps(16 if run.quick else 128, 2, 200, _FIRST_SEED)
    image, response = instrument.image(truth, maps, seed=_FIRST_SEED), instrument.response()
    arguments, bin_width = (image.values, response.values), instrument.window / instrument.bins

    def ours() -> Any:
        model = hsparafac.analyse(image, irf=response).model
        return diagnostics.lifetimes(model)["mean_lifetime"].values

    methods = {
        "`analyse`": ours,
        "Two exponentials in each pixel, by scipy": partial(_pixel_by_pixel, *arguments, bin_width),
        "The same with a free background": partial(_pixel_by_pixel, *arguments, bin_width, True),
        "phasorpy's phase lifetime": partial(_phasors, *arguments, 80.0),
        "phasorpy's fractions, given the true lifetimes": partial(
            _phasors, *arguments, 80.0, truth
        ),
    }
    if importlib.util.find_spec("flimlib"):
        methods["Two exponentials in each pixel, by FLIMLib"] = partial(
            _flimlib, *arguments, bin_width
        )
    expected, rows, measures = decays.mean_lifetime(truth, maps), [], []
    for name, method in methods.items():
        seconds, means = timed(method)
        seconds = (
            min(seconds, *side_by_side(run.rounds, it=method).values()) if seconds < 5 else seconds
        )
        errors = np.abs(means - expected)[np.isfinite(means)]
        measures.append((seconds, np.sqrt(np.mean(errors**2)), np.median(errors)))
        sizes = (f"{1e3 * error:,.0f}" for error in measures[-1][1:])
        rows.append((name, f"{seconds:.3g}", *sizes, f"{100 * np.mean(~np.isfinite(means)):.1f} %"))
    time_share, rms_share, median_share = np.divide(*measures[:2])
    at_most("The time as a share of the free fit's", time_share, 1 / 50)
    at_most("The root mean square error as a share of the free fit's", rms_share, 0.5)
    at_most("The median error as a share of the free fit's", median_share, 0.5)
    return table(
        ("Method", "Seconds", "Root mean square error, ps", "Median error, ps", "Failed"), rows
    )


_SPECTRAL_LIFETIMES = 0.5, 1.6, 3.6


def spectral_cube(run: Run, photons: int) -> Path:
    """Three dyes in 16 channels and 256 bins, with this many photons in a mean pixel."""
    side, instrument = 32 if run.quick else 512, Instrument(closed=(8, 10))
    if not (path := run.work / f"spectral-lifetimes-{side}-{photons}.zarr").exists():
        maps, spectra = decays.photon_maps(side, 3, photons), decays.emission(16, 3)
        line = partial(
            instrument.image, _SPECTRAL_LIFETIMES, spectra=spectra, background=photons * 2e-6
        )

        def values(block_id: tuple[int, ...]) -> Any:
            return line(maps[block_id[0], None], seed=block_id[0]).values

        chunks, like = ((1,) * side, (side,), (16,), (256,)), line(maps[:1, :1])
        counts = da.map_blocks(values, chunks=chunks, meta=like.values[:0])
        hsparafac.convert(xr.DataArray(counts, like.coords, like.dims, attrs=like.attrs), path)
    return path


def _saved(path: Path, irf: Any, folder: Path) -> Iterator[float]:
    """For `in_child`: the peak memory of an analysis that is saved."""
    _quietly(_quietly(hsparafac.analyse, path, irf=irf).save, folder, overwrite=True)
    yield peak_megabytes()


def lifetime_speed(run: Run) -> str:
    rows, response = [], Instrument().response(1e5, 5)
    for photons, irf in ((50, response), (500, response), (500, None), (2000, response)):
        analyse = partial(hsparafac.analyse, path := spectral_cube(run, photons), irf=irf)
        model = timed(analyse)[1].model
        times = side_by_side(min(run.rounds, 3), read=bare_read(path), analyse=analyse)
        (peak,) = in_child(_saved, path, irf, run.work / "results")
        reads, found = times["analyse"] / times["read"], diagnostics.lifetimes(model)["lifetime"]
        label = f"{photons:,}{', without the response' * (irf is None)}"
        lifetimes = ", ".join(f"{value:.3f}" for value in found.values)
        rows.append(
            (label, f"{times['analyse']:.1f}", f"**{reads:.1f}**", f"{peak:.0f}", lifetimes)
        )
        at_most(f"{label} photons: the time in bare reads", reads, 8)
        at_most(f"{label} photons: the peak in MB", peak, 800)
    return table(("Photons a pixel", "Seconds", "Bare reads", "Peak MB", "Lifetimes, ns"), rows)


def photon_file(run: Run) -> Path:
    """A PTU of 16 frames of 256 × 256 pixels and 1,024 bins, with 300 photons in a mean pixel."""
    import ptufile

    side, instrument = 16 if run.quick else 256, Instrument(bins=1024)
    if not (path := run.work / f"photons-{side}.ptu").exists():
        maps, bin_width = decays.photon_maps(side, 2, 300 / 16), 1e-9 * instrument.window / 1024
        shape = (side, side, 1, 1024)
        with ptufile.PtuWriter(path, shape, 1e-9 * instrument.period, bin_width, 1e-5) as writer:
            for frame in range(16):
                writer.write(instrument.image([0.6, 2.8], maps, seed=frame).values[:, :, None])
    return path


def lifetime_ptu(run: Run) -> str:
    path, response = photon_file(run), Instrument(bins=1024).response()
    cube = hsparafac.open_cube(path)
    analyse = partial(hsparafac.analyse, path, irf=response)
    corners = cube.data.map_blocks(lambda block: block[:1, :1, :1, :1].copy())
    result, times = timed(analyse)[1], side_by_side(run.rounds, read=corners.compute, ours=analyse)
    read, seconds = times.values()
    (peak,) = in_child(_saved, path, response, run.work / "results")
    at_most("The peak in MB", peak, 800)
    return (
        f"A simulated PTU of {path.stat().st_size / 1e6:.0f} MB has a histogram of "
        f"{cube.nbytes / 1e9:.1f} GB. It is analysed in {seconds:.1f} s, which is "
        f"{seconds / read:.1f} times as long as counting that histogram, with a peak of "
        f"**{peak:.0f} MB**. Its lifetimes of 0.6 and 2.8 ns are found as "
        f"{result.findings['lifetimes'].value}."
    )


def main(run: Run) -> None:
    parts = lifetime_accuracy, lifetime_measured, lifetime_peers, lifetime_speed, lifetime_ptu
    publish_each(run, "lifetimes", {part.__name__: part for part in parts})
