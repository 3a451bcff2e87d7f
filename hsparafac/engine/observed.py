"""A rank scan's fits and tests on the observed values: with gaps or weights, and for tables.

Every rank is fitted and tested on the rows of a survey. If those are not all, each is then swept.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..kernels.algebra import Array, Factors
from ..kernels.algebra.matching import noise_gain, repeats
from ..kernels.algebra.products import (
    column_norms,
    pair_products,
    reconstruct,
    unfold,
    unscale_levels,
    zero_levels,
)
from ..kernels.algebra.robust import noise_scale
from ..kernels.blas import single_thread
from ..kernels.detector.noise import EVEN, Cues, Noise, Settled
from ..kernels.inspection.consistency import MOST_ELEMENTS, consistency, core_change
from ..kernels.solvers.als import als
from ..kernels.solvers.ladder import next_rung
from ..kernels.solvers.multi_start import Recipe
from ..kernels.solvers.problems import Dense, Weighted
from ..kernels.solvers.stopping import Stop
from ..streaming.blocks import Blocks
from ..streaming.layout import first_half
from ..streaming.passes.survey import Loaded, survey
from .job import Cube, Job, Solution
from .loaded import recipe_for, solution_of
from .sweeps import sweep

_SAMPLE_VALUES, _SAMPLE_ROWS = 2**20 + 2**19, (96, 2**14)
# In what a component of noise gains: the fall of the loss at which an iteration is the last, and a
# sweep; and the gain after which a rank has left nothing but noise to the later ones.
_ITERATION, _SWEEP, _NOISE = 1e-3, 0.03, 8.0
# The most iterations and sweeps: up to that rank, and after it.
_ITERATIONS, _SWEEPS = (200, 15), (12, 3)


@dataclass(frozen=True, eq=False)
class Rung:
    """One rank's fit, the lowest agreement of its halves, and its core consistency, or NaN."""

    solution: Solution
    agreement: float
    consistency: float


def _rows(cube: Cube) -> int:
    return int(np.clip(_SAMPLE_VALUES // cube.layout.row_size, *_SAMPLE_ROWS))


def _noise_share(lengths: Sequence[int], observed: int) -> float:
    """The share of the noise's squares that a component of it takes."""
    return min(noise_gain(lengths) / max(observed, 1), 0.1)


def _stop(values: Array, spent: bool = False) -> Stop:
    return Stop(_ITERATION * _noise_share(values.shape, values.size), _ITERATIONS[spent])


def _is_spent(losses: Sequence[float], share: float) -> bool:
    """Whether the last two ranks gained so little that the next is not worth much effort."""
    return len(losses) > 2 and bool((-np.diff(losses[-3:]) < _NOISE * share * losses[-1]).all())


def is_spent(solutions: Sequence[Solution], lengths: Sequence[int]) -> bool:
    """`_is_spent` for the fits of a whole cube."""
    losses = [solution.outcome.best.loss for solution in solutions]
    observed = solutions[0].seen.summary.observed if solutions else 1
    return _is_spent(losses, _noise_share(lengths, observed))


def scan_observed(
    jobs: Sequence[Job], blocks: Blocks, more: Callable[[int], list[Factors]]
) -> list[Rung]:
    """`jobs` are of ranks 1, 2 and so on. `more` may give the sweeps of a rank a further start."""
    cube, recipes = jobs[0].cube, [job.recipe for job in jobs]
    use = partial(_climb, recipes, cube.noise, jobs[0].carrier)
    rungs: list[Rung] = survey(blocks, cube.treatment, _rows(cube), use)
    if _rows(cube) >= cube.layout.lengths[0]:
        return [replace(r, solution=replace(r.solution, reads=blocks.reads)) for r in rungs]
    top, lengths, found = rungs[-1].solution, cube.layout.lengths, list[Rung]()
    tol = _SWEEP * _noise_share(lengths, top.seen.summary.observed)
    for job, rung in zip(jobs, rungs, strict=True):
        job = job.knowing(top.seen.summary.scales, top.stats.get("scale"))
        spent = is_spent([own.solution for own in found], lengths)
        job = replace(job, sweep_stop=Stop(tol, _SWEEPS[spent]))
        starts = [rung.solution.factors[1:], *([] if spent else more(job.recipe.rank))]
        solution = sweep(job, blocks, starts, reference=top.factors[1:])
        solution.outcome.credit(rung.solution.outcome.start_losses, rung.solution.outcome.agreeing)
        solution.seen = replace(solution.seen, summary=top.seen.summary)
        found.append(replace(rung, solution=solution))
    return found


def _climb(recipes: Sequence[Recipe], noise: Noise, carrier: int, loaded: Loaded) -> list[Rung]:
    """A noise that depends on the model follows it up the ranks, and the last one's judges all."""
    values, outcomes, losses, known = loaded.values, [], list[float](), None
    recipes, share = list(recipes), _noise_share(values.shape, values.size)
    with single_thread():
        weights, own = _at_model(noise, loaded, None)
        for at, recipe in enumerate(recipes):
            stop = _stop(values, spent := _is_spent(losses, share))
            starts = 1 if spent else recipe.starts
            recipes[at] = replace(recipe_for(recipe, loaded), stop=stop, starts=starts)
            problem = own.problem(values, weights)
            outcomes.append(next_rung(problem, recipes[at], known))
            loss = outcomes[-1].best.loss
            if known is not None and noise.weighted:  # the earlier ones had other weights
                losses = [earlier - losses[-1] + problem.loss(known) for earlier in losses]
            losses.append(loss)
            weights, own = _at_model(noise, loaded, known := outcomes[-1].best.factors)
        problem, rungs = own.problem(values, weights), []
        for recipe, outcome in zip(recipes, outcomes, strict=True):
            if noise.weighted:
                outcome.adopt(als(problem, outcome.best.factors, recipe.final_rules, recipe.stop))
            solution = solution_of(Settled(outcome, weights, own), loaded)
            halves = _halves(own, values, weights, recipe, solution.factors)
            tests = float(halves.min()), _consistency(problem, solution, carrier)
            rungs.append(Rung(solution, *tests))
    return rungs


def _at_model(noise: Noise, loaded: Loaded, model: Factors | None) -> tuple[Array | None, Noise]:
    """The weights and the noise's level that go with a model."""
    values, given = loaded.values, loaded.weights
    if not noise.weighted:
        return given, noise
    signal = np.zeros(values.shape) if model is None else reconstruct(model)
    if noise.lacks_scale:
        errors = (values - signal).ravel() if given is None else (values - signal)[given > 0]
        noise = noise.at_scale(noise_scale(errors, float(np.sqrt(np.square(values).mean()))))
    return noise.weigh(Cues(values, given, signal, lambda: signal, None)).base, noise


def _halves(
    noise: Noise, values: Array, weights: Array | None, recipe: Recipe, fit: Factors
) -> Array:
    """How well each component repeats. A half starts from its own core and from the whole fit."""
    first = first_half(np.arange(len(values)))
    if first.all() or not first.any():
        return np.zeros(recipe.rank)
    found, empty = [], [np.zeros(len(factor), bool) for factor in fit[1:]]
    for half in map(np.flatnonzero, (first, ~first)):
        own = None if weights is None else weights[half]
        stop = Stop(10 * recipe.stop.tol, recipe.stop.max_iter // 3)
        rules = [recipe.rules[0].at_rows(half), *recipe.rules[1:]]
        part = replace(recipe, rules=rules, stop=stop, starts=1)
        known = [fit[0][half], *fit[1:]]
        found.append(next_rung(noise.problem(values[half], own), part, known).best.factors[1:])
        if own is not None:
            each = (~unfold(own > 0, mode).any(axis=1) for mode in range(1, own.ndim))
            empty = list(map(np.logical_or, empty, each))
    return repeats(*(zero_levels(factors, empty) for factors in (fit[1:], *found)))


def _consistency(problem: Dense | Weighted, solution: Solution, carrier: int) -> float:
    """With each component's size in the carrier, as a model has it."""
    factors, rank = solution.factors, solution.factors[0].shape[1]
    if len(factors) < 3 or rank ** len(factors) > MOST_ELEMENTS:
        return np.nan
    norms = np.array([column_norms(f) for f in unscale_levels(factors, solution.seen.scales)])
    norms = np.where(norms.all(axis=0), norms, 1.0)
    norms[carrier] /= norms.prod(axis=0)
    rows, *others = (factor / norm for factor, norm in zip(factors, norms, strict=True))
    (weighted := problem.weighted()).reweight(factors)
    weights = weighted.weights.reshape(len(rows), -1)
    pulls = (weights * weighted.residuals(factors).reshape(weights.shape)).T @ rows
    return consistency(core_change(pulls, weights.T @ pair_products(rows), others))


def observed_halves(cube: Cube, recipe: Recipe, factors: Factors) -> Array:
    """`split_half` of a model with these loadings, in scaled units, in the modes but the rows."""
    with cube.blocks() as blocks:
        return survey(blocks, cube.treatment, _rows(cube), partial(_of_model, recipe, factors))


def _of_model(recipe: Recipe, factors: Factors, loaded: Loaded) -> Array:
    recipe = replace(recipe_for(recipe, loaded), stop=_stop(loaded.values))
    problem = EVEN.problem(loaded.values, loaded.weights)
    fit = [np.zeros((len(loaded.rows), recipe.rank)), *factors]
    with single_thread():
        fit[0] = recipe.final_rules[0].solve(*problem.normal(fit, 0), fit[0])
        return _halves(EVEN, loaded.values, loaded.weights, recipe, fit)
