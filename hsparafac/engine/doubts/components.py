"""Signs that the components do not mean what they seem to."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...kernels.algebra import Array, Factors
from ...kernels.algebra.matching import (
    DEGENERATE,
    cosines,
    most_opposed,
    noise_gain,
    unique_contributions,
    weakest_direction,
)
from ...kernels.constraints.per_mode import any_active
from ...kernels.shifted.fit import ShiftRecipe
from ...kernels.solvers.two_way import TwoWayRecipe
from ..job import Job, Solution
from ..likelihoods import likelihood_of
from .doubt import Doubt


def unsound(job: Job, solution: Solution) -> Iterator[Doubt]:
    """Only the first that applies, since each would also set off those after it."""
    recipe, factors = job.recipe, solution.factors
    pure = isinstance(recipe, TwoWayRecipe) and recipe.pure
    if isinstance(recipe, ShiftRecipe) or (job.start and len(factors) == 2):
        return  # shifts tell alike components apart, and a refined table is as unique as it was
    if len(factors) == 2 and recipe.rank > 1 and not (any_active(recipe.rules) or pure):
        evidence = "Without constraints any rotation of these components fits equally well."
        yield Doubt("free_rotation", evidence, "Only their span has meaning.")
    elif len(factors) == 2 and job.cube.noise.weighted:  # the later tests assume even noise
        if not all(factor.any(axis=0).all() for factor in solution.outcome.best.factors):
            yield Doubt("rank_too_high", "The rank is too high: some components are zero.")
    elif solution.seen.total == 0:
        evidence = "The data is zero everywhere after pretreatment, so all loadings are zero."
        yield Doubt("no_signal", evidence)
    elif doubt := _degenerate(factors) or _surplus(job, solution, factors) or _twins(job, factors):
        yield doubt


def _degenerate(factors: Factors) -> Doubt | None:
    lowest, first, second = most_opposed(factors)
    if not lowest <= DEGENERATE:
        return None
    return Doubt(
        "degenerate",
        f"Components {{}} are degenerate: they nearly cancel (congruence {lowest:.3f}) and mean "
        "nothing on their own.",
        'Try constraints="nonnegative" or a lower rank.',
        (first, second),
    )


def _surplus(job: Job, solution: Solution, factors: Factors) -> Doubt | None:
    is_surplus = within_noise(job, solution, factors)
    if verdict := solution.verdict:  # which has judged the rank already
        order = np.argsort(np.argsort(-unique_contributions(factors)))
        is_surplus = order >= verdict.plausible[-1]
    if not (surplus := np.flatnonzero(is_surplus).tolist()):
        return None
    return Doubt(
        "rank_too_high",
        "The rank is probably too high: components {} explain no more than noise, or than the "
        "others could.",
        "Try a lower rank; `rank_scan` compares them.",
        surplus,
    )


def within_noise(job: Job, solution: Solution, factors: Factors, times: float = 1.2) -> Array:
    """Which components add less than so many times what a component of pure noise would."""
    lengths = job.data.layout.lengths
    free = likelihood_of(job.data).degrees_of_freedom(job, solution)
    # The weights are unknown here, so contributions are measured against the whole model.
    gram = np.prod([factor.T @ factor for factor in factors], axis=0)
    share = unique_contributions(factors) / (gram.sum() or 1.0)
    noise = min(solution.q, solution.outcome.best.loss) / free if free > 0 else 0.0
    noise = min(noise, solution.findings.variance) if solution.findings else noise
    limit = times * noise * noise_gain(lengths) / solution.seen.total
    limit = max(limit if len(gram) > 1 else 0.0, 1e-11)
    # Components can also share a surplus direction, so that none of them is small on its own.
    if weakest_direction(factors) <= limit * gram.sum():
        limit = max(limit, share.min())
    return share <= limit


def _twins(job: Job, factors: Factors) -> Doubt | None:
    unpinned = all(rule.pinned is None for rule in job.recipe.rules)
    free = unpinned and min(job.data.layout.lengths) > 1
    alike = np.triu(np.abs(cosines(factors, factors)) > 1 - 1e-6, 1).sum(axis=0)
    pairs = np.argwhere(alike >= len(factors) - 2)
    if not (free and len(factors) > 2 and len(pairs)):
        return None
    return Doubt(
        "proportional_loadings",
        "Components {} have proportional loadings in a mode, so the data cannot tell them apart "
        "and their other loadings are not unique.",
        "Try a lower rank or fixed loadings.",
        pairs[0].tolist(),
    )


def dropped_sigma(job: Job, solution: Solution) -> Iterator[Doubt]:
    if job.start and job.start.had_sigma and not job.cube.noise.absolute:
        evidence = "The model was fitted with sigma, but this refinement is unweighted."
        yield Doubt("dropped_sigma", evidence, "Pass sigma again.")
