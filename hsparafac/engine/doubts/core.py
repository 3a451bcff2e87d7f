"""Signs that a fit of the core alone is not enough."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..job import Job, Solution
from .doubt import Doubt


def too_small(job: Job, solution: Solution) -> Iterator[Doubt]:
    layout, rank = job.data.layout, job.recipe.rank
    if solution.core and (solution.core < np.minimum(layout.lengths, rank)).any():
        yield Doubt(
            "small_core",
            f"The core ({layout.in_words(solution.core)}) is smaller than the rank {rank} and "
            "cannot hold that many independent components.",
            f"Compress to size {2 * rank}.",
        )


def filled_in(job: Job, solution: Solution) -> Iterator[Doubt]:
    summary = solution.seen.summary
    share = summary.counts.gaps / (summary.counts.gaps + summary.observed)
    if solution.core and share > 0.01:
        yield Doubt(
            "filled_gaps",
            f"{100 * share:.1f} % of the values were missing and were filled in for the "
            "compression, so this fit is approximate.",
            "`refine(model, cube)` fits the observed values alone.",
        )
