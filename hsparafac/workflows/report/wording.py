"""What the report says of a model, in plain words."""

from __future__ import annotations

import platform
import re
from collections.abc import Iterator, Mapping
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from ... import __version__, interface
from ...diagnostics.decays import decay_fit, has_lifetimes
from ...display.rates import rate_lines
from ...kernels.algebra import Array
from ...labelled.normalisation import column_sums
from ...labelled.time_axis import follows_pulse
from ...model import Model, lazy_factors, likelihood_of_model, model_state
from ...phrases import listing, plural, with_error
from ..analysis_result import AnalysisResult
from ..findings import GIVEN

SCAN = (
    "The suggested rank is shaded, and more lightly any other plausible ones. A dotted line is the "
    "value that a rank should reach."
)
TOTALS = "Each step has its own maps. These are each component's counts in the whole image."
CROSSTALK = (
    "Noise makes a pixel with one dye seem to hold some of the others. Each row is a "
    "pixel of typical brightness with only that component, and shows the share of its"
    " counts that each is given. Dimmer pixels have more crosstalk, and the sums of "
    "regions far less."
)
_NUMBERS = "no one two three four five six seven eight nine ten eleven twelve".split()  # noqa: SIM905
_LIBRARIES = ("numpy", "scipy", "dask", "xarray", "zarr", "matplotlib")
_LEVELS = {"time": "time step", "lifetime": "time bin"}
_LEFT_OUT = ("missing", "saturated", "spikes")


def components(rank: int) -> str:
    return f"{_NUMBERS[rank] if rank < len(_NUMBERS) else rank} {plural('component', rank)}"


def title(model: Model) -> str:
    """The default heading, which names the data's file where that is known."""
    origins = model_state(model).schema.origins
    parts = re.split(r"[/\\]", str(origins[0])) if origins else []
    name = next((part for part in parts[:-3:-1] if "." in part), "")  # a store, not its array
    return f"The components of {name or 'the data'}"


def sizes(model: Model) -> str:
    return " × ".join(f"{dim} {size}" for dim, size in model_state(model).schema.sizes.items())


def is_simulated(model: Model) -> bool:
    return "simulated" in model_state(model).schema.attrs


def about(model: Model) -> str:
    return f"{'Simulated data' if is_simulated(model) else 'Data'}: {sizes(model)}"


def count(model: Model) -> str:
    return f"The model has {components(model.rank)}."


def comparison(other: Model, saved: Model) -> str:
    return (
        f"This fit with {components(other.rank)} is only for comparison. The results, with their "
        f"residuals and methods, are those with {components(saved.rank)}. To get those of this "
        f"fit, analyse the data again with rank {other.rank}."
    )


def rank_without_scan(analysis: AnalysisResult | None) -> str:
    if analysis is None or (finding := analysis.findings.get("rank")) is None:
        return interface.current().spell(
            "No other number of components was tried for this report. "
            "`analyse()` and `rank_scan()` compare them."
        )
    if finding.source == GIVEN and not finding.doubtful:
        return "The number of components was given."
    return f"The model has {components(analysis.model.rank)}. {finding.evidence}"


def residuals(model: Model) -> str:
    modes = listing(
        f"each {_LEVELS.get(mode, mode)}" if isinstance(mode, str) else f"each level of mode {mode}"
        for mode in model.modes
    )
    text = (
        f"The misfit between the data and the model, summed for {modes}. Noise gives sums that are "
        "flat, or that follow the signal. A missing component shows as a structure of its own."
    )
    return f"{text} Movement shows as outlines." if {"pixel", "time"} <= set(model.modes) else text


def totals(model: Model) -> list[Array]:
    """Each mode's loadings, summed."""
    return [column_sums(factor) for factor in lazy_factors(model)]


def peak_and_lifetime(model: Model, component: int) -> Iterator[str]:
    """A component's peak and its lifetime, as far as it has them."""
    schema = model_state(model).schema
    spectrum = model.loadings[schema.spectral_mode].isel(component=component, drop=True)
    is_spectrum = spectrum.ndim == 1 and not _is_after_pulse(spectrum)
    if is_spectrum and schema.spectral_mode != schema.size_mode and spectrum.notnull().any():
        yield peak(spectrum)
    if has_lifetimes(model):
        yield _lifetime_fact(model, component)


def peak(spectrum: xr.DataArray) -> str:
    axis = spectrum[spectrum.dims[0]]
    level = axis.to_index()[int(np.nanargmax(spectrum.values))]
    position = f"{level:.4g}" if isinstance(level, float) else str(level)
    unit = axis.attrs.get("units")
    numbered = "channel" if axis.name not in spectrum.coords else axis.name
    return f"Peak at {position} {unit}" if unit else f"Peak at {numbered} {position}"


def rates(model: Model, component: int, by_mode: Mapping[Any, xr.Dataset]) -> Iterator[str]:
    for mode, mode_rates in by_mode.items():
        kind = "Decay rate" if _is_after_pulse(model.loadings[mode]) else "Bleaching rate"
        yield f"{kind}: {' and '.join(rate_lines(mode_rates.isel(component=component)))}"


def _lifetime_fact(model: Model, component: int) -> str:
    curves, timing = decay_fit(model)
    if curves.is_prompt[component]:
        return f"Faster than {timing.resolution:.2g} {timing.unit}, like scattered light"
    if curves.is_flat[component]:
        return "No decay within the window"
    lifetime, error = curves.lifetimes[component], curves.lifetime_errors[component]
    return f"Lifetime {with_error(lifetime, error)} {timing.unit}"


def _is_after_pulse(loadings: xr.DataArray) -> bool:
    """Whether their axis is the time since a laser pulse, whose peak and fall are no dye's own."""
    return follows_pulse(loadings.dims[0], loadings[loadings.dims[0]].attrs)


def details(model: Model) -> dict[str, str]:
    stats, starts = model.stats, len(model.start_losses)
    rows = {
        "Left out": ", ".join(
            f"{stats[cause]:,} {cause}" for cause in _LEFT_OUT if stats.get(cause)
        )
    }
    if starts > 1 and likelihood_of_model(model).is_least_squares:
        agreeing = min(stats.get("starts_agreeing", 1), starts)
        rows["Starts"] = (
            f"{agreeing} of {starts} reached this solution (seed {model.settings.get('seed')})"
        )
    if core := model.settings.get("core"):
        rows["Compressed to"] = " × ".join(map(str, core))
    if model.settings.get("sigma") and "q" in stats:
        rows["Q"] = f"{stats['q']:.6g}, where {stats['q_expected']:.6g} is expected"
    software = [f"hsparafac {__version__}", f"Python {platform.python_version()}"]
    rows["Software"] = ", ".join([*software, *(f"{name} {version(name)}" for name in _LIBRARIES)])
    return {name: text for name, text in rows.items() if text}
