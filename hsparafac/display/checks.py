"""The curves that show how a fit was checked."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from .. import diagnostics
from ..compression import Compression
from ..diagnostics.scan import RankScan, rank_choice
from ..engine.assess import thresholds as limits
from ..kernels.algebra import Array
from ..labelled.registered import recorded_shifts
from ..model import Model, model_state
from .axes import in_seconds
from .thinning import binned

DRIFT_LABEL = "the sample's shift (pixels)"


class ScanPanel(NamedTuple):
    """One measure of each rank, and the `threshold` that the verdict held it against."""

    values: pd.Series
    label: str
    threshold: float | None
    scale: str = "linear"
    span: tuple[float, float] | None = None


def scan_panels(scan: RankScan) -> list[ScanPanel]:
    """Four measures of a scan. Those that were not taken are NaN."""
    table, choice, share = scan.table, rank_choice(scan), (-0.05, 1.05)
    needed = choice.evidence[0].gain_threshold if choice else limits.CLEAR_GAIN
    panels = [
        ScanPanel(table["gain"].clip(lower=0.1), "gain in fit / gain from noise", needed, "log"),
        ScanPanel(
            table["core_consistency"].clip(lower=0),
            "core consistency (%), cut at 0",
            limits.GOOD_CONSISTENCY,
            span=(-5, 105),
        ),
        ScanPanel(
            table["split_half"], "split-half agreement", limits.SIMILAR_COMPONENT, span=share
        ),
        ScanPanel(table["starts_agreeing"], "share of starts agreeing", None, span=share),
    ]
    if (held_out := table.get("held_out_gain")) is not None and held_out.notna().any():
        return [ScanPanel(held_out, "held-out gain / gain from noise", 0.0, "symlog"), *panels[:3]]
    return panels


def leading_eigenvalues(compression: Compression) -> dict[Any, tuple[Array, float]]:
    """Each mode's first eigenvalues, all above zero, and its noise level."""
    count, by_mode = max(2 * max(compression.core.shape), 12), {}
    for mode, result in diagnostics.eigenvalues(compression).items():
        values = result["eigenvalue"].values[:count]
        by_mode[mode] = np.maximum(values, 1e-16 * values[0]), float(result["noise"])
    return by_mode


def excess_losses(model: Model) -> list[tuple[Array, str, str]]:
    """The relative losses of the iterations and of the starts, with the labels of their axes."""

    def excess(losses: Array, reference: Array) -> Array:
        lowest = reference.min(initial=np.inf)
        return np.maximum(np.abs(losses - lowest) / (lowest or 1.0), 1e-12)

    history, starts = model.history, np.sort(model.start_losses)
    iterations = excess(history[:-1], history[-1:])
    return [
        (iterations, "iteration of the last stage", "loss above the last (relative)"),
        (excess(starts, starts), "start, best first", "loss above the best (relative)"),
    ]


def drift_curves(model: Model) -> dict[str, xr.DataArray]:
    """The shifts that were corrected along each axis, against time. It is empty without any."""
    coords = model_state(model).schema.coords
    return {
        dim: in_seconds(
            xr.DataArray(
                shifts, {name: coords[str(name)] for name in shifts.dims if name in coords}
            )
        )
        for dim, shifts in recorded_shifts(coords).items()
    }


def shown_shifts(model: Model) -> Iterator[tuple[xr.DataArray, float]]:
    """Each component's shifts where it has a tenth of its maximum, and the end of their scale."""
    assert model.shifts is not None
    weights, shifts = abs(binned(model.loadings[model.settings["across"]])), binned(model.shifts)
    for component in range(model.rank):
        weight = weights.isel(component=component, drop=True)
        is_strong = weight >= 0.1 * weight.quantile(0.99).item()
        shown = shifts.isel(component=component, drop=True).where(is_strong)
        yield shown, max(abs(shown).quantile(0.995).item(), 0.1)
