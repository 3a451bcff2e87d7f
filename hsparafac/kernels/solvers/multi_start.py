"""Which solvers run in which order, on a core or on an array in memory."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..algebra import Array, Factors
from ..algebra.matching import DEGENERATE, distinct, most_opposed
from ..algebra.products import balance, reconstruct
from ..algebra.tucker import Tucker, tucker1
from ..constraints.per_mode import FREE, Rule, any_active
from .accelerate import Anderson, LineSearch
from .als import als
from .asd import asd
from .dgn import dgn, dgn_bytes
from .dtld import dtld
from .pmf3 import pmf3
from .problems import Dense, Expanded, Problem, Weighted
from .starts import best_of_ten, conform, generator, random_start
from .stopping import EXACT, Fit, Stop
from .swatld import swatld

LEAST_SQUARES = ("auto", "als", "dgn", "pmf3")
METHODS = (*LEAST_SQUARES, "swatld", "asd", "dtld")
INITS = ("random", "best-of-ten", "swatld", "asd", "dtld")

# Starts are compared at this precision; only the best is taken on to the full one.
_RACE_TOL = 1e-6
_RACE_STEPS = 50
_CANDIDATES = 3
_COMPLEX = (
    "DTLD found complex eigenvalues, so two components are mixtures of each other. "
    'Use it as a start (init="dtld") for method="dgn", or try a lower rank.'
)


@dataclass(frozen=True, eq=False)
class Recipe:
    """What to fit and how. Rules and starting values are in the array's mode order."""

    rank: int
    method: str
    rules: Sequence[Rule]
    init: str | Factors | None
    starts: int
    stop: Stop
    seed: int

    @property
    def temporary(self) -> bool:
        return any(rule.iterations is not None for rule in self.rules)


@dataclass(eq=False)
class Outcome:
    """The distinct solutions, best first, with how many starts reached each."""

    solutions: list[tuple[Fit, int]]
    start_losses: list[float]
    iterations: dict[str, int] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    @property
    def best(self) -> Fit:
        return self.solutions[0][0]


def fit_core(tucker: Tucker, recipe: Recipe) -> Outcome:
    """Fit the core from every start, expand, and impose the constraints in data space."""
    rest = tucker.discarded
    if not tucker.core.any():
        return zero_outcome(recipe, [len(basis) for basis in tucker.bases], tucker.total)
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


def fit_array(problem: Dense | Weighted, recipe: Recipe, sizes: Sequence[int] | None) -> Outcome:
    """Fit an array in memory: directly, or from its core of `sizes` and then to convergence."""
    if problem.total == 0:
        return zero_outcome(recipe, problem.shape, 0.0)
    if sizes is None:
        return fit_directly(problem, recipe)
    # Refinement follows, so the default method need not take the core to full precision.
    rough = (
        replace(recipe, stop=_race(recipe.stop))
        if recipe.method == "auto" and not recipe.temporary
        else recipe
    )
    outcome = fit_core(
        tucker1(problem.array if isinstance(problem, Dense) else _filled(problem), sizes), rough
    )
    # The core knows nothing of weights, so there its solutions get competition.
    extra = 0 if isinstance(problem, Dense) else min(recipe.starts - 1, 2)
    if recipe.method not in LEAST_SQUARES:
        return outcome
    recipe = replace(recipe, rules=[rule.released() for rule in recipe.rules])
    return polish(problem, outcome, recipe, "refinement", extra)


def fit_directly(problem: Problem, recipe: Recipe, signed: bool = False) -> Outcome:
    """Run the recipe's solver from each start."""
    method, rules, notes = recipe.method, recipe.rules, list[str]()
    if method == "auto":
        small = dgn_bytes(len(rules), recipe.rank) < 8e6
        plain = isinstance(problem, Dense) and not any_active(rules)
        method = "dgn" if plain and small else "auto"
    if method == "dtld":
        assert isinstance(problem, Dense)
        fit, is_complex = dtld(problem, recipe.rank)
        fits, notes = [fit], [_COMPLEX] * is_complex
    elif recipe.method == "auto" and recipe.starts > 1 and not recipe.temporary:
        race = _race(recipe.stop) if method == "dgn" else _race(recipe.stop, 3 * _RACE_STEPS)
        fits = _solve(problem, method, _starts(problem, recipe, signed), rules, race)
        fits.sort(key=lambda fit: fit.loss)
        left = Stop(recipe.stop.tol, recipe.stop.max_iter - len(fits[0].history))
        if left.max_iter > 0 and fits[0].reason != EXACT and race != recipe.stop:
            fits[0] = continued(fits[0], _solve(problem, method, [fits[0].factors], rules, left)[0])
    else:
        fits = _solve(problem, method, _starts(problem, recipe, signed), rules, recipe.stop)
    solutions = distinct(fits, problem.total)
    counts = {"fit": len(solutions[0][0].history)}
    outcome = Outcome(solutions, [fit.loss for fit in fits], counts, notes)
    shaped = any(rule.shape or rule.pinned is not None for rule in rules)
    if (method == "dgn" and any_active(rules)) or (method == "pmf3" and shaped):
        return polish(problem, outcome, recipe, "constrained")
    return outcome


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
        done.append(
            (als(problem, conform(recipe.init, recipe.rules, False), recipe.rules, race), 0)
        )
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
    return Outcome(solutions, outcome.start_losses, iterations, outcome.notes)


def _race(stop: Stop, steps: int = _RACE_STEPS) -> Stop:
    return Stop(stop.loosened(_RACE_TOL).tol, min(stop.max_iter, steps))


def _solve(
    problem: Problem, method: str, starts: list[Factors], rules: Sequence[Rule], stop: Stop
) -> list[Fit]:
    if method in ("auto", "als"):
        accelerator = Anderson if method == "auto" else LineSearch
        return [als(problem, conform(s, rules, False), rules, stop, accelerator) for s in starts]
    if method == "pmf3":
        if isinstance(problem, Dense):
            problem = Weighted(problem.array, np.ones(problem.shape))
        assert isinstance(problem, Weighted)
        signs = [Rule(rule.nonnegative) for rule in rules]
        positive = [rule.nonnegative for rule in rules]
        return [pmf3(problem, conform(start, signs), positive, stop) for start in starts]
    assert isinstance(problem, Dense)
    if method == "dgn":
        return dgn(problem, starts, stop)
    return [{"swatld": swatld, "asd": asd}[method](problem, start, stop) for start in starts]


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
    elif init in ("swatld", "asd", "dtld"):
        if isinstance(problem, Expanded):
            dense = Dense(problem.tucker.core)
            found = _starts(dense, replace(recipe, starts=1), True)[0]
            starts[0] = conform(problem.tucker.expand(found), recipe.rules)
        else:
            dense = Dense(_filled(problem)) if isinstance(problem, Weighted) else problem  # type: ignore[assignment]
            trial = replace(recipe, method=init, init=None, starts=1, stop=Stop(1e-4, 100))
            found = fit_directly(dense, replace(trial, rules=[FREE] * 3), signed).best.factors
            # A component that came out as zero could never grow.
            nudged = [f + 1e-6 * r for f, r in zip(balance(found), starts[0], strict=True)]
            starts[0] = conform(nudged, recipe.rules)
    return starts


def _filled(problem: Weighted) -> Array:
    """The array with a rank-one model in place of the values that carry almost no weight."""
    gaps = problem.base <= 1e-6 * problem.base.mean()
    if not gaps.any():
        return problem.array
    start = [np.ones((length, 1)) for length in problem.shape]
    fit = als(Weighted(problem.array, 1.0 * ~gaps), start, [FREE] * len(start), Stop(1e-3, 5), None)
    return np.where(gaps, reconstruct(fit.factors), problem.array)


def continued(first: Fit, second: Fit) -> Fit:
    """One run from two, of which the second started where the first ended."""
    if second.loss > first.loss:
        return Fit(first.factors, first.loss, second.reason, first.history)
    return Fit(second.factors, second.loss, second.reason, first.history + second.history)


def zero_outcome(recipe: Recipe, shape: Sequence[int], loss: float) -> Outcome:
    """The fit of data that is zero everywhere."""
    factors = conform([np.zeros((length, recipe.rank)) for length in shape], recipe.rules)
    return Outcome([(Fit(factors, loss, EXACT, [loss]), 1)], [loss])
