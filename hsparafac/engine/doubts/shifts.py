"""Signs of trouble in a shifted model."""

from __future__ import annotations

from collections.abc import Iterator

from ...kernels.shifted.fit import ShiftRecipe
from ..job import Job, Solution
from .doubt import Doubt


def lone_start(job: Job, solution: Solution) -> Iterator[Doubt]:
    recipe = job.recipe
    if isinstance(recipe, ShiftRecipe) and solution.outcome.agreeing == 1 and recipe.starts > 2:
        evidence = "Only one start reached this solution, so a better one may exist."
        yield Doubt("lone_start", evidence, "Use more starts.")


def at_limit(job: Job, solution: Solution) -> Iterator[Doubt]:
    if isinstance(job.recipe, ShiftRecipe) and solution.at_limit is not None:
        reach = job.recipe.reach
        # Whole shifts that fill the range put 2 / (2 reach + 1) of the levels at its ends.
        if stuck := (solution.at_limit > 0.2 + 2 / (2 * reach + 1)).sum():
            evidence = f"Many shifts of {stuck} components are at the limit of {reach}."
            yield Doubt("shifts_at_limit", evidence, "Raise max_shift.")
