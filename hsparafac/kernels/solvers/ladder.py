"""Fits of rising rank to values with gaps or weights, each started with the help of the last.

The last fit fills the gaps and damps the outliers, so that a core can give a start. Only the
observed values are then fitted.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..algebra import Array, Factors
from ..algebra.lone import narrow_count
from ..algebra.products import reconstruct
from ..algebra.tucker import tucker1
from ..constraints.per_mode import FREE
from .als import als
from .multi_start import Recipe, fit_core, zero_outcome
from .outcome import Outcome, continued, distinct
from .problems import Dense, Expanded, Weighted
from .starts import conform, generator, random_start
from .stopping import Stop

_RACE = 8


def next_rung(problem: Dense | Weighted, recipe: Recipe, known: Factors | None) -> Outcome:
    """`known` is a fit of these rows, of the recipe's rank or of one less."""
    if problem.total == 0:
        return zero_outcome(recipe, problem.shape, 0.0)
    fitted, rest = _parts(problem, known)
    starts = _from_core(fitted + rest, recipe)
    if known is not None and known[0].shape[1] == recipe.rank:
        starts = [*sound_starts(starts, known), known]
    elif known is not None:
        one = Dense(rest)
        start = random_start(one, 1, generator(recipe.seed, recipe.rank), False)
        more = als(one, start, [FREE] * rest.ndim, Stop(1e-3, 8), None).factors
        grown = [np.hstack(pair) for pair in zip(known, more, strict=True)]
        starts.append(conform(grown, recipe.final_rules, False))
    return _raced(problem, recipe, starts)


def sound_starts(starts: Sequence[Factors], known: Factors, rows: int = 0) -> list[Factors]:
    """Those that may compete with a fit of more rows.

    In half the rows a lone value gains as much as in all, but a dye only half as much. That it then
    displaces the dye says nothing against the dye.
    """
    own, *counts = (narrow_count(fit[:rows] + fit[rows + 1 :]) for fit in (known, *starts))
    return [start for start, count in zip(starts, counts, strict=True) if count <= own]


def _parts(problem: Dense | Weighted, known: Factors | None) -> tuple[Array, Array]:
    """A model, and its residuals, which are damped where they weigh less than usual."""
    model = known or [np.zeros((length, 1)) for length in problem.shape]
    rest = problem.array - (fitted := reconstruct(model))
    if isinstance(problem, Weighted):
        problem.reweight(model)
        some = problem.weights.ravel()[:: 1 + 2 * (problem.weights.size // 2**15)]
        usual = np.quantile(some[some > 0], 0.25) if some.any() else 1.0
        rest *= np.minimum(problem.weights / usual, 1)
    return fitted, rest


def _from_core(array: Array, recipe: Recipe) -> list[Factors]:
    tucker = tucker1(array, [recipe.rank + 3] * array.ndim)
    rules = recipe.final_rules
    quick = replace(recipe, rules=rules, method="auto", init=None, persistent=False)
    quick = replace(quick, stop=Stop(1e-6, min(recipe.stop.max_iter, 40)))
    if array.ndim == 2 and any(rule.active for rule in rules):
        start = random_start(core := Expanded(tucker), recipe.rank, generator(recipe.seed), False)
        return [als(core, conform(start, rules), rules, Stop(1e-7, 300)).factors]
    return [fit.factors for fit, _ in fit_core(tucker, quick).solutions[:1]]


def _raced(problem: Dense | Weighted, recipe: Recipe, starts: Sequence[Factors]) -> Outcome:
    rules, stop = recipe.final_rules, recipe.stop
    fits = [
        als(problem, start, rules, Stop(stop.tol, min(_RACE, stop.max_iter))) for start in starts
    ]
    fits.sort(key=lambda fit: fit.loss)
    if not fits[0].converged:
        fits[0] = continued(fits[0], als(problem, fits[0].factors, rules, stop))
    losses = [fit.loss for fit in fits]
    return Outcome(distinct(fits, problem.total)[:1], losses, {"fit": len(fits[0].history)})
