"""Alternating least squares under constraints (Van Benthem & Keenan 2008, Eqs. 12-24)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from ..algebra import Array, Factors
from ..constraints.per_mode import Rule
from .accelerate import Accelerator, Anderson, flatten, unflatten
from .problems import Problem
from .stopping import MAX_ITER, Fit, Stop

_Maker: TypeAlias = Callable[[], Accelerator] | None


def als(
    problem: Problem,
    start: Sequence[Array],
    rules: Sequence[Rule],
    stop: Stop,
    accelerator: _Maker = Anderson,
) -> Fit:
    """Solve each mode in turn until `stop`. A temporary constraint is lifted when it expires."""
    history: list[float] = []
    while limits := [rule.iterations for rule in rules if rule.iterations is not None]:
        count = min(min(limits), stop.max_iter) - len(history)
        fit = _iterate(problem, start, rules, Stop(stop.tol, count), accelerator)
        start, history = fit.factors, history + fit.history
        if len(history) >= stop.max_iter:
            return Fit(fit.factors, fit.loss, fit.reason, history)
        rules = [rule.released() if rule.iterations == min(limits) else rule for rule in rules]
    fit = _iterate(problem, start, rules, Stop(stop.tol, stop.max_iter - len(history)), accelerator)
    fit.history = history + fit.history
    return fit


def cycle(problem: Problem, start: Sequence[Array], rules: Sequence[Rule]) -> tuple[Factors, float]:
    """Solve each mode once. Returns the new factors and their loss."""
    factors = list(start)
    for mode, rule in enumerate(rules):
        gram, rhs = problem.normal(factors, mode)
        factors[mode] = rule.solve(gram, rhs, factors[mode])
    return factors, problem.loss_from(factors, gram, rhs)


def _iterate(
    problem: Problem, start: Sequence[Array], rules: Sequence[Rule], stop: Stop, make: _Maker
) -> Fit:
    accelerator = make() if make else None
    # The first mode is solved from the others, so it needs no extrapolation unless it has a shape.
    skip = 0 if rules[0].shape or len(rules) == 1 else 1
    factors = trial = list(start)
    loss, reason, calm = np.inf, MAX_ITER, 0
    history: list[float] = []
    problem.reweight(factors)
    while len(history) < stop.max_iter:
        result, new_loss = cycle(problem, trial, rules)
        if accelerator and trial is not factors and not new_loss <= loss:
            accelerator.reject()
            trial = factors
            history.append(loss)
            continue
        verdict = stop.reason(loss, new_loss, problem.total)
        calm = calm + 1 if verdict else 0
        given, factors, loss = trial, result, new_loss
        history.append(loss)
        if verdict and calm == 2:
            reason = verdict
            break
        problem.reweight(factors)
        trial = factors
        if accelerator and len(history) > 1:
            proposal = accelerator.propose(flatten(given[skip:]), flatten(factors[skip:]))
            if proposal is not None:
                trial = factors[:skip] + unflatten(proposal, factors[skip:])
    return Fit(factors, loss, reason, history)
