"""Which solvers run in which order, on a core or on an array in memory."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from ..algebra import Array, Factors
from ..algebra.matching import DEGENERATE, most_opposed, noise_gain
from ..algebra.products import balance, reconstruct, scale_levels
from ..algebra.tucker import Tucker, tucker1
from ..constraints.per_mode import FREE, Rule, any_active, scaled_rules
from .als import als
from .dgn import dgn_bytes
from .methods import METHODS, Method
from .outcome import Outcome, continued, distinct
from .problems import Dense, Expanded, Problem, Weighted
from .starts import best_of_ten, conform, generator, random_start
from .stopping import EXACT, Fit, Stop

INITS = ("random", "best-of-ten", *(name for name in METHODS if not METHODS[name].least_squares))

# Starts are compared at this precision; only the best is taken on to the full one.
_RACE_TOL = 1e-6
_RACE_STEPS = 50
_CANDIDATES = 3
# Further rounds of starts: the most, and the values that they may take together. A weighted value
# counts so many times.
_ROUNDS, _WORK, _WEIGHTED = 4, 2**23, 8


@dataclass(frozen=True, eq=False, kw_only=True)
class Recipe:
    """What to fit and how. Lists are in the array's mode order.

    init: given loadings may lack the first mode's rows, which are then solved from the others.
    core: the sizes of the compression that is fitted first.
    persistent: further rounds of starts are tried until the best solution has repeated.
    direct: an array in memory skips that core, unless it has weights that the method cannot take.
    """

    rank: int
    rules: Sequence[Rule]
    stop: Stop
    method: str = "auto"
    init: str | Factors | None = None
    starts: int = 1
    seed: int = 0
    core: list[int] | None = None
    direct: bool = False
    persistent: bool = False

    @property
    def solver(self) -> Method:
        return METHODS[self.method]

    @property
    def temporary(self) -> bool:
        return any(rule.iterations is not None for rule in self.rules)

    @property
    def final_rules(self) -> list[Rule]:
        return [rule.released() for rule in self.rules]

    @property
    def held(self) -> list[Array]:
        """For each mode, which components' loadings are fixed throughout."""
        free = np.full((1, self.rank), np.nan)
        return [~np.isnan(free if r.pinned is None else r.pinned).max(axis=0) for r in self.rules]

    def check_shape(self, lengths: Sequence[int], what: str) -> None:
        """Refuse an array that the method, or the one that starts it, cannot take."""
        self.solver.check_shape(lengths, self.rank, what)
        if isinstance(self.init, str) and self.init in METHODS:
            METHODS[self.init].check_shape(lengths, self.rank, what)

    def at_rows(self, rows: Array) -> Self:
        """The recipe for some levels of the first mode."""
        init = self.init
        if isinstance(init, list) and len(init[0]):
            init = [init[0][rows], *init[1:]]
        return replace(self, rules=[self.rules[0].at_rows(rows), *self.rules[1:]], init=init)

    def scaled(self, scales: Sequence[Array] | None) -> Self:
        """The recipe for data whose levels are multiplied by `scales`."""
        init = self.init
        if isinstance(init, list) and scales is not None:
            init = scale_levels(init, [scales[0][: len(init[0])], *scales[1:]])
        return replace(self, rules=scaled_rules(self.rules, scales), init=init)

    def completed(self, problem: Problem) -> Self:
        """With the rows that its start lacks."""
        if not isinstance(self.init, list) or len(self.init[0]):
            return self
        init = [np.zeros((problem.shape[0], self.rank)), *self.init[1:]]
        init[0] = FREE.solve(*problem.normal(init, 0), init[0])
        return replace(self, init=init)

    def solve(self, problem: Dense | Weighted) -> Outcome:
        """Fit an array in memory: directly, or from its core and then to convergence."""
        if not isinstance(problem, Dense):
            self.solver.check_weights("missing values", self.core is not None)
        if problem.total == 0:
            return zero_outcome(self, problem.shape, 0.0)
        work = problem.array.size * (1 if isinstance(problem, Dense) else _WEIGHTED)
        fit, rounds = partial(Recipe._round, problem=problem), min(_WORK // work, _ROUNDS)
        return until_repeated(fit, self, problem.total, problem.shape, max(rounds, 1))

    def _round(self, problem: Dense | Weighted) -> Outcome:
        plain = isinstance(problem, Dense)
        if self.core is None or (self.direct and (plain or self.solver.weighs)):
            return fit_directly(problem, self.completed(problem))
        # Refinement follows, so the default method need not take the core to full precision.
        rough = self.method == "auto" and not self.temporary
        on_core = replace(self, stop=_race(self.stop)) if rough else self
        outcome = _fit_core(tucker1(_filled(problem).array, self.core), on_core)
        if not self.solver.least_squares:
            return outcome
        # The core knows nothing of weights, so there its solutions get competition.
        extra = 0 if plain else min(self.starts - 1, 2)
        return polish(problem, outcome, replace(self, rules=self.final_rules), "refinement", extra)

    def improve(self, problem: Dense | Weighted, factors: Factors) -> Fit:
        """Take a solution to convergence under new weights."""
        return als(problem, factors, self.final_rules, self.stop)


def until_repeated(
    fit: Callable[[Recipe], Outcome],
    recipe: Recipe,
    total: float,
    shape: Sequence[int],
    rounds: int = _ROUNDS,
) -> Outcome:
    """So many more rounds of starts at most, if the recipe is persistent.

    Losses are the same if they differ by a tenth of what a component of noise gains.
    """
    outcome = fit(replace(recipe, persistent=False))
    close = min(0.1 * noise_gain(shape) / math.prod(shape), 1e-3)
    for count in range(1, 2 + rounds if recipe.persistent else 0):
        if outcome.reaching((1 + close) * outcome.best.loss + 1e-12 * total) > 1:
            break
        if count > rounds:
            return replace(outcome, exhausted=True)
        again = replace(recipe, persistent=False, init="random", seed=recipe.seed + 7919 * count)
        outcome = outcome.joined(fit(again), total)
    return outcome


def fit_core(tucker: Tucker, recipe: Recipe) -> Outcome:
    """Fit the core from every start, expand, and impose the constraints in data space."""
    shape = [len(basis) for basis in tucker.bases]
    return until_repeated(partial(_fit_core, tucker), recipe, tucker.total, shape)


def _fit_core(tucker: Tucker, recipe: Recipe) -> Outcome:
    rest = tucker.discarded
    if not tucker.core.any():
        return zero_outcome(recipe, [len(basis) for basis in tucker.bases], tucker.total)
    if isinstance(recipe.init, list):
        recipe = recipe.completed(Expanded(tucker))
    if recipe.temporary:
        return fit_directly(Expanded(tucker), replace(recipe, method="als"))
    init = tucker.project(recipe.init) if isinstance(recipe.init, list) else recipe.init
    on_core = replace(recipe, rules=[FREE] * len(recipe.rules), init=init)
    outcome = fit_directly(Dense(tucker.core), on_core, signed=True)
    outcome.start_losses = [loss + rest for loss in outcome.start_losses]
    outcome.iterations = {"core": len(outcome.best.history)}
    for fit, _ in outcome.solutions:
        fit.factors, fit.loss = tucker.expand(fit.factors), fit.loss + rest
        fit.history = [loss + rest for loss in fit.history]
    if any_active(recipe.rules):
        return polish(Expanded(tucker), outcome, recipe, "constrained")
    return outcome


def fit_directly(problem: Problem, recipe: Recipe, signed: bool = False) -> Outcome:
    """Run the recipe's solver from each start. "auto" races them, and finishes the best."""
    method, rules, stop = recipe.method, recipe.rules, recipe.stop
    plain = isinstance(problem, Dense) and not any_active(rules)
    if method == "auto" and plain and dgn_bytes(len(rules), recipe.rank) < 8e6:
        method = "dgn"
    solver, starts = METHODS[method], _starts(problem, recipe, signed)
    if recipe.method == "auto" and recipe.starts > 1 and not recipe.temporary:
        race = _race(stop) if method == "dgn" else _race(stop, 3 * _RACE_STEPS)
        fits = sorted(solver.solve(problem, starts, rules, race), key=lambda fit: fit.loss)
        left = Stop(stop.tol, stop.max_iter - len(fits[0].history))
        if left.max_iter > 0 and fits[0].reason != EXACT and race != stop:
            fits[0] = continued(fits[0], solver.solve(problem, [fits[0].factors], rules, left)[0])
    else:
        fits = solver.solve(problem, starts, rules, stop)
    solutions = distinct(fits, problem.total)
    outcome = Outcome(solutions, [fit.loss for fit in fits], {"fit": len(solutions[0][0].history)})
    if all(map(solver.honours, rules)):
        return outcome
    return polish(problem, outcome, recipe, "constrained")


def polish(
    problem: Problem, outcome: Outcome, recipe: Recipe, stage: str, extra: int = 0
) -> Outcome:
    """Take the promising solutions of an easier problem to convergence on `problem`, by ALS.

    An easier problem's loss bounds what its solution can reach here, so the search ends once
    the best result is below the next bound. If constraints cost much, or the easier problem
    degenerated, `extra` random starts are added.
    """
    race = recipe.stop.loosened(_RACE_TOL)
    leader, fresh = outcome.best, stage == "constrained"
    done: list[tuple[Fit, int]] = []
    for fit, count in outcome.solutions[:_CANDIDATES]:
        lowest = min((found.loss for found, _ in done), default=np.inf)
        if not extra and fit.loss >= lowest - 10 * _RACE_TOL * lowest:
            break
        start = conform(fit.factors, recipe.rules) if fresh else fit.factors
        done.append((als(problem, start, recipe.rules, race), count))
    later = outcome.solutions[len(done) :]
    if fresh and isinstance(recipe.init, list):
        start = conform(recipe.init, recipe.rules, False)
        done.append((als(problem, start, recipe.rules, race), 0))
    costly = min(fit.loss for fit, _ in done) > 1.05 * leader.loss + 1e-9 * problem.total
    if fresh and (costly or most_opposed(leader.factors)[0] <= DEGENERATE):
        extra = min(recipe.starts - 1, 2)
    rng = generator(recipe.seed, 1)
    for _ in range(extra):
        start = conform(random_start(problem, recipe.rank, rng, False), recipe.rules)
        done.append((als(problem, start, recipe.rules, Stop(race.tol, min(race.max_iter, 200))), 1))
    done.sort(key=lambda pair: pair[0].loss)
    best = done[0][0]
    left = Stop(recipe.stop.tol, recipe.stop.max_iter - len(best.history))
    if left.max_iter > 0 and race.tol > left.tol and best.reason != EXACT:
        done[0] = continued(best, als(problem, best.factors, recipe.rules, left)), done[0][1]
    if not fresh and isinstance(problem, Dense):  # rivals that were not worth refining
        done += [(fit, count) for fit, count in later if fit.loss > done[0][0].loss]
    solutions = distinct([fit for fit, _ in done], problem.total, [count for _, count in done])
    iterations = {**outcome.iterations, stage: len(solutions[0][0].history)}
    return Outcome(solutions, outcome.start_losses, iterations)


def _race(stop: Stop, steps: int = _RACE_STEPS) -> Stop:
    return Stop(stop.loosened(_RACE_TOL).tol, min(stop.max_iter, steps))


def _starts(problem: Problem, recipe: Recipe, signed: bool) -> list[Factors]:
    """The start that `init` names, then random ones. Best-of-ten is drawn anew for each."""
    rng, rank, init = generator(recipe.seed), recipe.rank, recipe.init
    if init == "best-of-ten":
        return [best_of_ten(problem, rank, rng) for _ in range(recipe.starts)]
    starts = [random_start(problem, rank, rng, signed) for _ in range(recipe.starts)]
    if init is None and recipe.method == "auto" and isinstance(problem, Dense):
        init = "dtld" if len(problem.shape) == 3 and sorted(problem.shape)[1] >= rank else None
    if isinstance(init, list):
        starts[0] = balance(init)
    elif init in METHODS:
        if isinstance(problem, Expanded):
            dense = Dense(problem.tucker.core)
            found = _starts(dense, replace(recipe, starts=1), True)[0]
            starts[0] = conform(problem.tucker.expand(found), recipe.rules)
        elif isinstance(problem, Dense | Weighted):
            free, quick = [FREE] * len(problem.shape), Stop(1e-4, 100)
            trial = Recipe(rank=rank, rules=free, stop=quick, method=init, seed=recipe.seed)
            found = fit_directly(_filled(problem), trial, signed).best.factors
            # A component that came out as zero could never grow.
            nudged = [f + 1e-6 * r for f, r in zip(balance(found), starts[0], strict=True)]
            starts[0] = conform(nudged, recipe.rules)
    return starts


def _filled(problem: Dense | Weighted) -> Dense:
    """The array with a rank-one model in place of the values that carry almost no weight."""
    if isinstance(problem, Dense):
        return problem
    gaps = problem.base <= 1e-6 * problem.base.mean()
    if not gaps.any():
        return Dense(problem.array)
    start = [np.ones((length, 1)) for length in problem.shape]
    fit = als(Weighted(problem.array, 1.0 * ~gaps), start, [FREE] * len(start), Stop(1e-3, 5), None)
    return Dense(np.where(gaps, reconstruct(fit.factors), problem.array))


def zero_outcome(recipe: Recipe, shape: Sequence[int], loss: float) -> Outcome:
    """The fit of data that is zero everywhere."""
    factors = conform([np.zeros((length, recipe.rank)) for length in shape], recipe.rules)
    return Outcome([(Fit(factors, loss, EXACT, [loss]), 1)], [loss])
