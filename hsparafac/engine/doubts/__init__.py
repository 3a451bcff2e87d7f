"""The tables of checks. Each is a small function that yields its doubts."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import TypeAlias

from ...kernels.shifted.fit import ShiftRecipe
from ..job import Compressed, Job, Seen, Solution
from ..likelihoods import POISSON, likelihood_of
from . import components, convergence, core, counts, data, movement, noise, offset, rotation, shifts
from .doubt import Doubt

DATA_CHECKS: list[Callable[[Seen, Sequence[str | int]], Iterable[Doubt]]] = [
    data.empty_levels,
    data.below_zero,
    data.at_limit,
    data.clipped_by_noise,
]
Check: TypeAlias = Callable[[Job, Solution], Iterable[Doubt]]
# Those that name a cause in the data come before the signs that it leaves, and the rest after.
CAUSE_CHECKS: list[Check] = [
    core.too_small,
    core.filled_in,
    rotation.one_step,
    offset.wrong_offset,
    movement.moving,
]
FIT_CHECKS: list[Check] = [
    components.dropped_sigma,
    rotation.wide,
    rotation.impure,
    shifts.lone_start,
    shifts.at_limit,
]
LIKELIHOOD_CHECKS: dict[str, list[Check]] = {POISSON.name: [counts.not_counts, counts.lone_start]}


def data_doubts(seen: Seen, names: Sequence[str | int]) -> list[Doubt]:
    """Trouble with the data itself. `names` are the modes'."""
    return [doubt for check in DATA_CHECKS for doubt in check(seen, names)]


def find_doubts(job: Job, solution: Solution) -> list[Doubt]:
    """Every reason to doubt this solution."""
    # A compression keeps those about its data. Their remedies leave gaps, which shifts cannot take.
    skip = isinstance(job.data, Compressed) or isinstance(job.recipe, ShiftRecipe)
    found = [] if skip else data_doubts(solution.seen, job.names)
    if (own := solution.findings) and own.offset < 0 and not own.spoiled:  # explained, and harmless
        found = [doubt for doubt in found if doubt.code != "below_zero"]
    found += [doubt for check in CAUSE_CHECKS for doubt in check(job, solution)]
    found += _signs(job, solution)
    found += noise.dim_too(job, solution, list(found))
    last = FIT_CHECKS + LIKELIHOOD_CHECKS.get(likelihood_of(job.data).name, [])
    return found + [doubt for check in last for doubt in check(job, solution)]


def _signs(job: Job, solution: Solution) -> list[Doubt]:
    """In the components and the starts. One that another explains is left out."""
    unsound = list(components.unsound(job, solution))
    noisy = list(noise.noisy(job, solution, unsound))
    rivals = list(convergence.different_minima(job, solution))
    return [
        *noisy,
        *noise.in_gaps(job, solution),
        *movement.shared_spectrum(job, solution, unsound),
        *convergence.mixed(job, solution),
        *convergence.unfinished(job, solution),
        *(rivals if rivals or noisy or unsound else convergence.never_repeated(job, solution)),
        *unsound,
    ]
