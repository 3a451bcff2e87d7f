"""The report's sections on how the fit was checked: residuals, ranks, drift and convergence."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ... import diagnostics, interface
from ...compression import Compression
from ...diagnostics.scan import RankScan
from ...display.checks import (
    DRIFT_LABEL,
    drift_curves,
    excess_losses,
    leading_eigenvalues,
    scan_panels,
)
from ...display.thinning import summed_over_planes
from ...labelled.registered import describe_deformation, describe_drift, recorded_shifts
from ...model import Model, likelihood_of_model, model_state
from ..analysis_result import AnalysisResult
from . import wording
from .chart import INK, Band, charts
from .figures import CURVE_POINTS, any_chart, curve_chart, numbered_chart
from .markup import paragraph
from .scales import Axis

_DRIFT_COLOURS = INK, "#3B8ED0", "#D55E00"


def residuals_section(model: Model, data: Any, analysis: AnalysisResult | None) -> str:
    if data is None or isinstance(data, Compression):
        text = interface.current().spell("To see them, give the data to the report with `data`.")
        return f"<h2>Residuals</h2>{paragraph(text)}"
    sums = analysis.residual_sums if analysis and data is analysis.cube else None
    sums, figures = sums or diagnostics.residual_sums(model, data), []
    for mode in sorted(sums, key=lambda mode: mode != "pixel"):
        values, label = summed_over_planes(sums[mode]), likelihood_of_model(model).loss_name
        figures.append(any_chart(f"Residuals, {mode}", values, label).html())
    return f"<h2>Residuals</h2>{paragraph(wording.residuals(model))}{charts(figures)}"


def rank_section(model: Model, data: Any, analysis: AnalysisResult | None) -> Iterator[str]:
    yield "<h2>Rank evidence</h2>"
    if analysis and analysis.scan:
        yield paragraph(analysis.scan.reason) + charts(_scan_charts(analysis.scan))
        yield paragraph(wording.SCAN, "aside")
        return
    yield paragraph(wording.rank_without_scan(analysis))
    is_free = model.shifts is None and model_state(model).parametric is None
    if data is not None and is_free and len(model.modes) > 2 and model.rank > 1:
        value = diagnostics.core_consistency(model, data)
        yield paragraph(
            f"The core consistency is {value:.2f} %. Below 50, the rank may be too high."
        )
    if isinstance(data, Compression):
        yield charts(_eigenvalue_charts(data))


def _scan_charts(scan: RankScan) -> Iterator[str]:
    spans = {
        (scan.suggested,) * 2,
        (min(scan.plausible, default=scan.suggested), max(scan.plausible, default=scan.suggested)),
    }
    shading = [Band(first - 0.3, last + 0.3, True) for first, last in sorted(spans)]
    for values, label, threshold, scale, span in scan_panels(scan):
        if values.isna().all():
            continue
        lines = [] if threshold is None else [threshold]
        y = Axis.linear(label, *span) if span else Axis.around(label, [*values, *lines], scale)
        bands = [*shading, *(Band(line, line) for line in lines)]
        name = f"Rank evidence, {str(values.name).replace('_', ' ')}"
        chart = numbered_chart(name, values, y, "line and dots", bands=bands)
        yield replace(chart, table=scan.table[[values.name]]).html()


def _eigenvalue_charts(compression: Compression) -> Iterator[str]:
    for mode, (values, noise) in leading_eigenvalues(compression).items():
        y = Axis.around(f"eigenvalue, {mode}", [*values, noise], "log")
        bands = [Band(noise, noise, name="noise level")]
        yield numbered_chart(
            f"Eigenvalues, {mode}", _numbered(values, "number"), y, "dots", bands=bands
        ).html()


def convergence_charts(model: Model) -> str:
    figures = []
    for (excess, counted, label), mark in zip(excess_losses(model), ("line", "dots"), strict=True):
        if len(excess):
            values = _numbered(excess, counted).iloc[:: -(-len(excess) // CURVE_POINTS)]
            y = Axis.around(label, excess, "log")
            figures.append(numbered_chart(f"Convergence, {counted}", values, y, mark).html())
    return charts(figures)


def _numbered(values: np.ndarray, name: str) -> pd.Series:
    return pd.Series(values, pd.RangeIndex(1, len(values) + 1, name=name))


def drift_section(model: Model) -> Iterator[str]:
    schema = model_state(model).schema
    if not (shifts := recorded_shifts(schema.coords)):
        return
    curves = zip(drift_curves(model).items(), _DRIFT_COLOURS, strict=False)
    named = [(dim, curve, colour) for (dim, curve), colour in curves]
    chart = curve_chart("Drift", DRIFT_LABEL, named, ["line and dots"] * len(named))
    yield "<h2>Drift</h2>" + paragraph(f"Corrected before the fit: {describe_drift(shifts)}.")
    yield replace(chart, has_key=True).html()
    if deformation := schema.deformation:
        yield paragraph(f"The steps were also warped, by {describe_deformation(deformation)}.")
