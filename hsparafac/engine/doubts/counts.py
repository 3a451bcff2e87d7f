"""Signs of trouble in a Poisson fit."""

from __future__ import annotations

from collections.abc import Iterator

from ..assess.thresholds import SOUND_MATCH
from ..job import Job, Solution
from .doubt import Doubt

_CAMERA = (
    "For a camera, give its offset in Pretreatment and its gain as sigma=EMCCDNoise(gain, "
    "read_noise)."
)
# Poisson noise gives a value a deviance of at most 1.16 on average, and near 1 if it is bright.
_ROUGH, _SMOOTH, _BRIGHT = 1.5, 0.5, 5.0


def not_counts(job: Job, solution: Solution) -> Iterator[Doubt]:
    stats, observed = solution.stats, solution.seen.summary.observed
    free = observed - job.recipe.rank * sum(job.data.layout.lengths)
    if stats["fractional"] > 0.01 * stats["nonzero"]:
        evidence = f"{stats['fractional']} values are not whole numbers, so they are not photons."
        yield Doubt("not_counts", evidence, f"{_CAMERA} Register counts by whole pixels.")
    elif free > 1000 and (ratio := solution.q / free) > _ROUGH:
        evidence = f"The deviance is {ratio:.3g} times what counting noise leaves at most."
        yield Doubt("rough_counts", evidence, f"A component may be missing. {_CAMERA}")
    elif free > 1000 and ratio < _SMOOTH and _is_bright(solution):
        evidence = f"The deviance is only {ratio:.2g} of what counting noise would leave."
        yield Doubt("smooth_counts", evidence, _CAMERA)
    elif solution.scatter:  # an offset and a gain can cancel in the whole deviance
        dim, bright = solution.scatter
        if dim < _SMOOTH or bright > 2 * dim:
            evidence = (
                f"The dimmest values have {dim:.2g} times the variance of counted photons, and the "
                f"brightest {bright:.2g} times."
            )
            yield Doubt("uneven_counts", evidence, f"A component may be missing. {_CAMERA}")


def _is_bright(solution: Solution) -> bool:
    stats, observed = solution.stats, solution.seen.summary.observed
    whole = stats["fractional"] == 0 and stats["nonzero"] > 0.999 * observed
    return whole and stats["photons"] > _BRIGHT * observed


def lone_start(job: Job, solution: Solution) -> Iterator[Doubt]:
    """A table's rotations differ from start to start anyway, and so do bright fits' short races."""
    several = job.recipe.starts > 2 and len(job.data.layout.lengths) > 2 and not solution.verdict
    firm = solution.findings and min(solution.findings.match, default=0) > SOUND_MATCH
    alone = several and solution.outcome.agreeing == 1 and not firm
    if alone and solution.seen.total:
        evidence = "No two starts reached this solution, so the photons may not determine it."
        yield Doubt("lone_start", evidence, "Try more starts or a lower rank, or bin the cube.")
