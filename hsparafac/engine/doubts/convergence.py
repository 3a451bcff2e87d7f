"""Signs that the solver did not find the best fit."""

from __future__ import annotations

from collections.abc import Iterator

from ...kernels.solvers.stopping import MAX_ITER, SWEEPS
from ...kernels.solvers.two_way import TwoWayRecipe
from ..job import Job, Solution
from .doubt import Doubt

# A rival this close in loss is as good an explanation as the winner.
_CLOSE = 0.01


def mixed(job: Job, solution: Solution) -> Iterator[Doubt]:
    if solution.outcome.best.mixed:
        yield Doubt(
            "complex eigenvalues",
            "DTLD found complex eigenvalues, so two components are mixtures of each other.",
            'Use it as a start (init="dtld") for method="dgn", or try a lower rank.',
        )


def unfinished(job: Job, solution: Solution) -> Iterator[Doubt]:
    """Sweeps that were counted out, by the user or to keep a steered rotation, end on purpose."""
    steered = isinstance(job.recipe, TwoWayRecipe) and job.recipe.rotate
    reason = solution.outcome.best.reason
    if reason == MAX_ITER or (reason == SWEEPS and job.sweeps is None and not steered):
        yield Doubt(
            "no convergence",
            f"The fit did not converge: {reason}.",
            "Raise the limit, or try a lower rank or constraints: slow progress often means that "
            "the data do not determine all components.",
        )


def different_minima(job: Job, solution: Solution) -> Iterator[Doubt]:
    (best, reached), *others = solution.outcome.solutions
    rivals = [fit for fit, _ in others if fit.converged]
    if rivals and (reached <= 1 or rivals[0].loss <= (1 + _CLOSE) * best.loss):
        yield Doubt(
            "different minima",
            f"The starts ended in different minima: {max(reached, 1)} reached the loss "
            f"{best.loss:.7g} and the next solution has {rivals[0].loss:.7g}.",
            "Compare `model.solutions`, and try more starts, a lower rank or constraints.",
        )
