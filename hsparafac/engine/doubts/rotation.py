"""Signs that a two-way model is only one of many."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...kernels.shifted.fit import ShiftRecipe
from ..assess import thresholds as limits
from ..job import Job, Solution
from .doubt import Doubt

# In degrees. A spectrum that turns so far keeps a cosine of 0.99.
_WIDE = 8.0


def one_step(job: Job, solution: Solution) -> Iterator[Doubt]:
    """Levels without data do not count."""
    levels = [len(empty) - np.count_nonzero(empty) for empty in solution.seen.empty]
    long = [mode for mode, count in enumerate(levels) if count > 1]
    fixed = any(job.recipe.held[mode].all() for mode in long)
    mixed = job.recipe.rank > 1 and solution.seen.total and not isinstance(job.recipe, ShiftRecipe)
    if len(long) <= 2 < len(levels) and mixed and not fixed:
        yield Doubt(
            "single_step",
            f"Mode {job.names[int(np.argmin(levels))]!r} has only one level, so this data is "
            "two-way and its components are not unique: their rotations fit as well.",
            'Use more steps, or `pmf` with rotate="pure".',
        )


def wide(job: Job, solution: Solution) -> Iterator[Doubt]:
    angles = np.asarray(solution.findings.rotation if solution.findings else ())
    if (angles > _WIDE).any():
        yield Doubt(
            "ambiguous_rotation",
            f"This is one of many rotations that fit as well: components {{}} can turn by "
            f"{angles.max():.0f}° or more, so they are not unique.",
            'Use rotate="pure" if some pixels are pure, or give known spectra with Fixed; '
            "`diagnostics.bands` shows the range.",
            np.flatnonzero(angles > _WIDE).tolist(),
        )


def impure(job: Job, solution: Solution) -> Iterator[Doubt]:
    if solution.findings and solution.findings.impure > limits.NOTABLE_MISFIT:
        yield Doubt(
            "no_pure_pixels",
            "Many pixels are no mixtures of the purest ones, so some component has no pure pixel "
            "and its spectrum is a mixture.",
            "Check the rank, or give this model as `init` to a fit without `rotate`.",
        )
