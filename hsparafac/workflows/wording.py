"""What the report says of a model, in plain words."""

from __future__ import annotations

import platform
import re
from collections.abc import Iterator, Mapping
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from .. import __version__
from ..diagnostics.scan import RankScan
from ..kernels.algebra import Array
from ..labels.counts import column_sums
from ..model import Model, held_factors, likelihood_of_model, workings
from ..plot.components import rate_lines
from .analyse.analysis import Analysis

RESIDUALS = (
    "What the model leaves, summed along each mode. Noise leaves it even, or as bright as the "
    "signal. A missing component leaves a structure of its own, and movement leaves outlines."
)
_NUMBERS = "no one two three four five six seven eight nine ten eleven twelve".split()  # noqa: SIM905
_LIBRARIES = ("numpy", "scipy", "dask", "xarray", "zarr", "matplotlib")
_LEFT_OUT = ("missing", "saturated", "spikes")


def components(rank: int) -> str:
    return f"{_NUMBERS[rank] if rank < len(_NUMBERS) else rank} component{'s' * (rank != 1)}"


def title(model: Model) -> str:
    """By the data's file, where that is known."""
    origins = workings(model).space.origins
    parts = re.split(r"[/\\]", str(origins[0])) if origins else []
    name = next((part for part in parts[:-3:-1] if "." in part), "")  # a store, not its array
    return f"The components of {name or 'the data'}"


def sizes(model: Model) -> str:
    return " × ".join(f"{dim} {size}" for dim, size in workings(model).space.sizes.items())


def about(model: Model) -> str:
    simulated = "simulated" in workings(model).space.attrs
    return f"{'Simulated data' if simulated else 'Data'}: {sizes(model)}"


def count(model: Model) -> str:
    return f"The model has {components(model.rank)}."


def why(model: Model, scan: RankScan | None) -> str:
    if scan is None:
        return "That number was given. It was not tested against others for this report."
    return scan.reason.removesuffix(scan.doubt).strip() or "This is only the simplest model."


def doubts(model: Model, analysis: Analysis | None) -> list[str]:
    if analysis is None:
        return list(model.warnings)
    found, scan = [*analysis.advice, *model.warnings], analysis.scan
    if scan and scan.doubt:
        found.append(scan.doubt)
    if model.settings.get("rotate") == "pure":
        found.append(
            "One image does not determine its components. These spectra are the purest pixels', "
            "and one is a mixture if its component is nowhere alone."
        )
    for name in ("offset", "drift", *([] if scan else ["rank"])):
        own = analysis.findings.get(name)
        if own and own.doubtful:
            found.append(f"The {name}: {own}")
    return found


def undoubted(model: Model) -> str:
    if np.isnan(model.loss):
        return "These loadings were given, and have not been checked against data."
    return "The fit's own checks raised no warning. They cannot tell a component that is missing."


def totals(model: Model) -> list[Array]:
    """Each mode's loadings, summed."""
    return [column_sums(factor) for factor in held_factors(model)]


def shares(model: Model) -> Array | None:
    """Of the whole signal. None if some are negative."""
    each = np.prod(totals(model), axis=0)
    return each / each.sum() if (each >= 0).all() and each.any() else None


def figures(
    model: Model, component: int, signal: Array | None, rates: Mapping[Any, xr.Dataset]
) -> Iterator[str]:
    """Its peak, its rates and its share."""
    space = workings(model).space
    spectrum = model.loadings[space.channels].isel(component=component, drop=True)
    if spectrum.ndim == 1 and space.channels != space.carrier and spectrum.notnull().any():
        axis = spectrum[spectrum.dims[0]]
        peak = axis.to_index()[int(np.nanargmax(spectrum.values))]
        place = f"{peak:.4g}" if isinstance(peak, float) else str(peak)
        unit = axis.attrs.get("units")
        numbered = "channel" if axis.name not in spectrum.coords else axis.name
        yield f"Peak at {place} {unit}" if unit else f"Peak at {numbered} {place}"
    for mode, found in rates.items():
        kind = "Bleaching rate" if mode == "time" else "Decay rate"
        yield f"{kind}: {' and '.join(rate_lines(found.isel(component=component)))}"
    if signal is not None:
        yield f"{100 * signal[component]:.3g} % of the signal"


def details(model: Model) -> dict[str, str]:
    stats, starts = model.stats, len(model.start_losses)
    found = {"Left out": ", ".join(f"{stats[k]:,} {k}" for k in _LEFT_OUT if stats.get(k))}
    if starts > 1 and likelihood_of_model(model).is_least_squares:
        agreeing = min(stats.get("starts_agreeing", 1), starts)
        found["Starts"] = (
            f"{agreeing} of {starts} reached this solution (seed {model.settings.get('seed')})"
        )
    if core := model.settings.get("core"):
        found["Compressed to"] = " × ".join(map(str, core))
    if model.settings.get("sigma") and "q" in stats:
        found["Q"] = f"{stats['q']:.6g}, where {stats['q_expected']:.6g} is expected"
    software = [f"hsparafac {__version__}", f"Python {platform.python_version()}"]
    found["Software"] = ", ".join([*software, *(f"{name} {version(name)}" for name in _LIBRARIES)])
    return {name: own for name, own in found.items() if own}
