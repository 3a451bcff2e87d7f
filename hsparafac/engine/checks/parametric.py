"""Reasons to doubt a parametric fit, such as that of lifetimes."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...kernels.parametric.fitted import FittedCurves
from ...phrases import rounded
from ..assess import thresholds as limits
from ..assess.diagnostic import Diagnostic
from ..job import Job, Solution

_RESPONSE = "give the measured response as `irf`"


def _curves(solution: Solution) -> FittedCurves:
    assert solution.parametric is not None
    return solution.parametric


def misfit(job: Job, solution: Solution) -> Iterator[Diagnostic]:
    measures, timing = _curves(solution).misfit, _curves(solution).timing
    if not measures.is_significant:
        return
    choice, remedies = solution.rank_choice, []
    if choice and choice.suggested > job.options.rank:
        remedies.append(f"raise `rank` to {choice.suggested}")
    subject, causes = "The curves do not describe the data", ""
    if timing is not None:
        subject = "The exponentials and the instrument response do not describe the decays"
        causes = (
            " The cause may be the response, a reflection, uneven time bins, or lifetimes that "
            "vary continuously."
        )
        is_measured = timing.response_source == "measured"
        remedies.append("check that `irf` was recorded like the data" if is_measured else _RESPONSE)
        remedies += [] if timing.period_source == "stated" else ["give the laser's `period`"]
    errors = f" The errors were multiplied by {rounded(measures.error_factor)} for that."
    groups = (
        f", and groups of pixels miss by {100 * measures.relative_size:.2g} % beyond their noise"
    )
    yield Diagnostic(
        "decay_misfit",
        f"{subject}: the summed decay has a reduced χ² of {rounded(measures.reduced_chi_square)}"
        f"{groups if measures.relative_size else ''}."
        f"{errors if choice else ''}{causes}",
        remedies,
    )


def unknown_response(job: Job, solution: Solution) -> Iterator[Diagnostic]:
    timing = _curves(solution).timing
    if timing is not None and timing.response_source == "fitted" and solution.rank_choice:
        yield Diagnostic(
            "fitted_response",
            "No instrument response was given, so a Gaussian with a tail was fitted to the rising "
            f"edge. Its full width at half maximum is {timing.response.full_width:.2g} "
            f"{timing.unit}. Lifetimes of less than a few such widths depend on that shape.",
            [_RESPONSE],
        )


def unresolved(job: Job, solution: Solution) -> Iterator[Diagnostic]:
    """Components that the data does not need, or whose lifetimes it cannot give."""
    curves, choice, rank = _curves(solution), solution.rank_choice, job.options.rank
    if choice is None:  # the components were given
        return
    if rank > choice.plausible[-1] and job.references is None:
        yield Diagnostic(
            "rank_too_high",
            f"The rank is probably too high: {choice.plausible[-1]} of the {rank} components fit "
            "as well, to within the noise.",
            ["lower `rank`"],
        )
        return
    if curves.timing is None:
        return
    unit, is_decay = curves.timing.unit, curves.is_decay
    left_out = "It is left out of the mean lifetimes."
    for component in np.flatnonzero(~is_decay).tolist():
        kind = "does not decay within the window, like a background or phosphorescence"
        if curves.is_prompt[component]:
            kind = (
                f"is faster than the {curves.timing.resolution:.2g} {unit} that the instrument "
                "resolves, like scattered light"
            )
        yield Diagnostic("not_a_lifetime", f"{{components}} {kind}. {left_out}", (), [component])
    logs, errors = curves.parameters[:, 0], curves.errors[:, 0] / curves.misfit.error_factor
    is_free = is_decay & ~np.any(job.options.fixed_components, axis=0) & (job.references is None)
    is_near = np.abs(logs[:, None] - logs) < limits.SIGNIFICANT * np.hypot(errors[:, None], errors)
    is_near &= np.outer(is_free, is_free) & ~np.eye(rank, dtype=bool)
    if is_near.any():
        yield Diagnostic(
            "unresolved_lifetimes",
            "The data cannot tell the lifetimes of {components} apart, so the counts may be shared "
            "out wrongly between them. The mean lifetime is more certain.",
            ["lower `rank`", *["give their spectra as `references`"] * (len(job.mode_names) > 2)],
            np.flatnonzero(is_near.any(axis=1)).tolist(),
        )
    elif (is_uncertain := is_decay & (errors > limits.UNCERTAIN_LIFETIME)).any():
        yield Diagnostic(
            "unresolved_lifetimes",
            "There are too few photons to determine the lifetime of {components}.",
            ["record for longer", "lower `rank`"],
            np.flatnonzero(is_uncertain).tolist(),
        )


def not_converged(job: Job, solution: Solution) -> Iterator[Diagnostic]:
    if not solution.outcome.best.converged:
        yield Diagnostic(
            "no_convergence",
            "The fit of the curves did not converge, so the data may not determine all of them.",
            ["lower `rank`"],
        )
