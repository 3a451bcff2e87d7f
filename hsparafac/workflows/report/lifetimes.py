"""What the report says of fitted lifetimes: their section, and their part of the methods."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ... import diagnostics
from ...diagnostics.decays import component_phasors
from ...display import lifetimes as shown
from ...display.thinning import is_image
from ...kernels.parametric.fitted import Timing
from ...model import Model
from ...phrases import listing, rounded, with_error
from .chart import MUTED, Band, Chart, Series, charts
from .figures import MAP_POINTS, any_chart, colour_bar, image_chart, picture_url
from .markup import number_table, paragraph
from .scales import Axis

_DECAY = "A good fit leaves residuals without a pattern, mostly within the grey band."
_PICTURES = (
    "The mean lifetime is weighted by the amplitudes, and an image's brightness is the counts. In "
    "the phasor plot a single exponential lies on the half circle, and mixtures lie between their "
    "components."
)
_MOST_PHOTONS = 0.8
_RESPONSES = {
    "measured": "the measured instrument response, whose background was removed and whose shift "
    "was fitted",
    "fitted": "a Gaussian instrument response with an exponential tail, which was fitted to the "
    "rising edge",
}


def section(model: Model, data: Any, has_pictures: bool) -> Iterator[str]:
    """The table and the summed decay, and on request the mean lifetimes and the phasors."""
    result = diagnostics.lifetimes(model)
    unit, is_doubtful = result["lifetime"].attrs["units"], result.attrs["error_factor"] > 1
    rows = []
    for index, name in enumerate(model.names):
        row = {
            key: float(values[index])
            for key, values in result.items()
            if "component" in values.dims
        }
        cells = [
            with_error(row["lifetime"], row["lifetime_error"]),
            f"{row['lifetime_lower']:#.4g} to {row['lifetime_upper']:#.4g}",
        ]
        shares = [f"{100 * row[key]:.1f} %" for key in ("amplitude_share", "intensity_share")]
        shares = shares if row["intensity_share"] > 0 else ["left out"] * 2
        rows.append(
            [(name, False), *((cell, is_doubtful) for cell in cells), *((s, False) for s in shares)]
        )
    headings = ["", f"Lifetime ({unit})", "95 % interval", "Of the amplitude", "Of the photons"]
    yield f"<h2>Lifetimes</h2>{number_table(headings, rows)}"
    fit = f"The summed decay has a reduced χ² of {rounded(result.attrs['reduced_chi_square'])}."
    if (share := model.stats["sampled_photons"] / model.stats["photons"]) < _MOST_PHOTONS:
        fit += (
            f" That is for the sample of {100 * share:.2g} % of the photons from which the "
            "lifetimes were found, so the residuals of all photons may leave the grey band."
        )
    yield paragraph(f"{fit} {_DECAY}") + charts(chart.html() for chart in _decay_charts(result))
    if has_pictures:
        figures = _mean_chart(model, result).html(), _phasor_chart(model, data).html()
        yield paragraph(_PICTURES) + charts(figures)


def _decay_charts(result: xr.Dataset) -> Iterator[Chart]:
    times, decay, fit, response, residuals, span = shown.SummedDecay.of(result)
    x, is_open = (
        Axis.along(f"arrival time ({result['lifetime'].attrs['units']})", times),
        np.isfinite(fit),
    )
    series = [
        Series(
            "measured",
            times,
            np.where(is_open, decay, np.nan),
            MUTED,
            "dots" if len(times) <= 1024 else "line",
        ),
        Series("fit", times, fit, "#D55E00"),
    ]
    if (is_left_out := ~is_open & (decay > 0)).any():
        series.append(
            Series("left out", times, np.where(is_left_out, decay, np.nan), "#C9A0DC", "dots")
        )
    if response is not None:
        series.append(Series(f"{result.attrs['response']} response", times, response, "#3B8ED0"))
    index = pd.Index(times, name=x.label)
    table = pd.DataFrame({each.name: each.y for each in series}, index)
    yield Chart("Summed decay", x, Axis.logarithmic("counts", *span), series, table, has_key=True)
    y = Axis.around("residual / √fit", [*residuals, -3, 3])
    band = Band(-2, 2, name="two standard deviations of the noise")
    table = pd.DataFrame({y.label: residuals}, index)
    yield Chart("Residuals of the decay", x, y, [Series(y.label, times, residuals)], table, [band])


def _mean_chart(model: Model, result: xr.Dataset) -> Chart:
    if not is_image(result["counts"]):
        return any_chart("Mean lifetime", shown.bright_means(result), shown.mean_label(model))
    image = shown.LifetimeImage.of(model, MAP_POINTS)
    bar = colour_bar(image.label, image.limits, shown.lifetime_colours())
    return image_chart("Mean lifetime", image.plane, picture_url(image.light), bar)


def _phasor_chart(model: Model, data: Any) -> Chart:
    across, down = shown.PHASOR_BOX
    x, y = Axis.linear(shown.phasor_label(model), *across, count=6), Axis.linear("phasor s", *down)
    angles, phasors, image = np.linspace(0, np.pi, 100), component_phasors(model), ""
    series = [Series("", (1 + np.cos(angles)) / 2, np.sin(angles) / 2, MUTED)]
    for phasor, name, colour in zip(phasors, model.names, model.colours, strict=True):
        series.append(Series(name, [phasor.real], [phasor.imag], colour, "rings"))
    if (
        data is not None
    ):  # a grey that shows on white and on black, as opaque as the photons are dense
        density = shown.phasor_density(model, data)[::-1]
        image = picture_url(
            np.dstack([np.full((*density.shape, 3), 0.45), density / (density.max() or 1)])
        )
    columns = {x.label: phasors.real, y.label: phasors.imag}
    table = pd.DataFrame(columns, pd.Index(model.names, name="component"))
    return Chart(
        "Phasors",
        x,
        y,
        series,
        table,
        has_key=True,
        image=image,
        ratio=np.ptp(across) / np.ptp(down),
    )


def decay_methods(timing: Timing, error_factor: float = 1.0) -> str:
    """How the decays were modelled, for a methods paragraph."""
    shape = "Each decay was one exponential from the first bin on, without an instrument response"
    if timing.response_source in _RESPONSES:
        shape = (
            f"Each decay was one exponential, convolved with {_RESPONSES[timing.response_source]}"
        )
    terms = ["a constant background"]
    if timing.period_source != "none":
        period = f"{timing.period_source} period of {timing.period:.4g} {timing.unit}"
        terms.append(f"earlier pulses at the {period}")
    text = (
        f"{shape}. The model included {listing(terms)}. The lifetimes were shared by all pixels, "
        "and were fitted to sums of similar pixels by variable projection (Golub & Pereyra 1973). "
        "Their standard errors are from the Fisher information"
    )
    if error_factor > 1:
        return f"{text}, multiplied by {rounded(error_factor)} for residuals beyond the noise."
    return f"{text}."
