"""Signs that the solver did not find the best fit."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...kernels.algebra import Array
from ...kernels.algebra.lone import narrow_count
from ...kernels.algebra.matching import assign, congruence, noise_gain, unique_contributions
from ...kernels.algebra.products import column_norms, gram_product, unit_columns, zero_levels
from ...kernels.solvers.stopping import MAX_ITER, SWEEPS, Fit
from ...kernels.solvers.two_way import TwoWayRecipe
from ..assess import thresholds as limits
from ..job import Job, Solution
from .components import within_noise
from .doubt import Doubt

# A rival fits about as well if its loss is higher by this share at most, and by no more than noise
# or a part of the weakest component gains.
_CLOSE = 0.01
# Against a solution that so many starts reached, a single one has more likely stalled on its way
# there, and must come so many times closer.
_MOST, _CLOSER = 4, 20


def mixed(job: Job, solution: Solution) -> Iterator[Doubt]:
    if solution.outcome.best.mixed:
        yield Doubt(
            "complex_eigenvalues",
            "DTLD found complex eigenvalues, so two components are mixtures of each other.",
            'Use it as a start (init="dtld") for method="dgn", or try a lower rank.',
        )


def unfinished(job: Job, solution: Solution) -> Iterator[Doubt]:
    """Sweeps that were counted out, by the user or to keep a steered rotation, end on purpose."""
    steered = isinstance(job.recipe, TwoWayRecipe) and job.recipe.rotate
    reason = solution.outcome.best.reason
    if reason == MAX_ITER or (reason == SWEEPS and job.sweeps is None and not steered):
        yield Doubt(
            "no_convergence",
            f"The fit did not converge: {reason}.",
            "Raise the limit, or try a lower rank or constraints: slow progress often means that "
            "the data do not determine all components.",
        )


def different_minima(job: Job, solution: Solution) -> Iterator[Doubt]:
    """Components that are no more than noise differ anyway, and so do a table's rotations."""
    (best, reached), *others = solution.outcome.solutions
    lengths, scale = job.data.layout.lengths, solution.seen.total
    if not others or not scale:
        return
    factors, real = solution.factors, ~within_noise(job, solution, solution.factors)
    parts = unique_contributions(factors) / (gram_product(factors).sum() or 1.0) * scale
    noise = best.loss / solution.seen.summary.observed * noise_gain(lengths)
    close = min(_CLOSE * best.loss, max(noise, 0.25 * parts[real].min(initial=np.inf)))
    for rival, count in others:
        limit = close / _CLOSER if count <= 1 and reached >= _MOST else close
        near = rival.converged and rival.loss - best.loss <= limit + 1e-12 * scale
        near = near and narrow_count(rival.factors[1:]) <= narrow_count(factors[1:])
        if not (near and real.any()):
            continue
        if (alike := _likeness(job, solution, rival)[real].min()) < limits.SIMILAR_COMPONENT:
            yield Doubt(
                "different_minima",
                f"The starts ended in different minima: {max(reached, 1)} reached this one, and "
                f"another, with a loss only {rival.loss / (best.loss or 1.0) - 1:.2%} higher, has "
                f"other components (congruence {alike:.2f}).",
                "Compare `model.solutions`, and try more starts, a lower rank or constraints.",
            )
            return


def _likeness(job: Job, solution: Solution, rival: Fit) -> Array:
    """Of each component with its partner in the rival, in the modes beside the rows."""
    own, other = solution.factors[1:], zero_levels(rival.factors[1:], solution.seen.empty[1:])
    if len(own) == 1:
        basis = np.linalg.qr(other[0])[0]
        return column_norms(basis.T @ unit_columns(own[0]))
    if sum(length > 1 for length in job.data.layout.lengths) <= 2:
        return np.ones(job.recipe.rank)
    between = np.abs(congruence(own, other))
    return between[assign(between)]


def never_repeated(job: Job, solution: Solution) -> Iterator[Doubt]:
    if solution.outcome.exhausted and solution.outcome.agreeing == 1:
        starts = len(solution.outcome.start_losses)
        evidence = f"Only one of {starts} starts reached this solution, so a better may exist."
        yield Doubt("lone_start", evidence, "Try more starts, a lower rank or constraints.")
