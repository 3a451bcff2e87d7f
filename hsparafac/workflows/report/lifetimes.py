"""What the report says of fitted lifetimes: their section, and their part of the methods."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from ... import diagnostics, plot
from ...kernels.parametric.fitted import Timing
from ...model import Model
from ...phrases import listing, rounded, with_error
from .markup import number_table, paragraph, picture

_PICTURES = (
    "On the left is the decay of all pixels together. A good fit leaves residuals without a "
    "pattern, mostly within the grey band. The image's colour is the amplitude-weighted mean "
    "lifetime, and its brightness the counts. In the phasor plot a single exponential lies on the "
    "half circle, and mixtures lie between their components."
)
_MOST_PHOTONS = 0.8
_RESPONSES = {
    "measured": "the measured instrument response, whose background was removed and whose shift "
    "was fitted",
    "fitted": "a Gaussian instrument response with an exponential tail, which was fitted to the "
    "rising edge",
}


def section(model: Model, data: Any) -> Iterator[str]:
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
    yield paragraph(f"{fit} {_PICTURES}") + picture("Lifetimes", plot.lifetimes(model, data))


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
