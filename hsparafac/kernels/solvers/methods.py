"""The table of PARAFAC solvers: how each is called, and what it can do."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeAlias

from ...errors import HsparafacError
from ..algebra import Factors
from ..constraints.per_mode import Rule
from .accelerate import Accelerator, Anderson, LineSearch
from .als import als
from .asd import asd
from .dgn import dgn, dgn_bytes
from .dtld import dtld
from .normal_equations import equation_bytes
from .pmf3 import pmf3
from .problems import Dense, Weighted
from .starts import conform
from .stopping import Fit, Stop
from .swatld import swatld

Solve: TypeAlias = Callable[[Any, list[Factors], Sequence[Rule], Stop], list[Fit]]

# Iteratively reweighted least squares on a sample, and one weighted pass. It has its own route.
IRLS = "irls"


class Need(NamedTuple):
    """Memory that some work takes, with the words for refusing it."""

    bytes: int
    what: str
    remedy: str


@dataclass(frozen=True)
class Method:
    """`solve(problem, starts, rules, stop)` returns a fit for each start.

    starts: how many by default.
    weighs: whether it takes a `Weighted` problem as well as a `Dense` one.
    constraints: those that it honours itself. ALS imposes the others on its result.
    standard_errors: whether a fit of the array itself comes with them.
    bounding_mode: for a method of three modes only, which of them (0 is the shortest) must be
        as long as the rank.
    memory: what its equations take, for given lengths and a rank.
    """

    title: str
    solve: Solve
    starts: int = 3
    least_squares: bool = True
    iterates: bool = True
    weighs: bool = False
    constraints: Literal["all", "signs", "none"] = "none"
    standard_errors: bool = False
    bounding_mode: int | None = None
    memory: Callable[[Sequence[int], int], Need] | None = None

    def honours(self, rule: Rule) -> bool:
        signs = self.constraints == "signs" and rule.only_sign
        return self.constraints == "all" or signs or not rule.active

    def check_shape(self, lengths: Sequence[int], rank: int, what: str) -> None:
        """Refuse an array that a trilinear method cannot take."""
        if self.bounding_mode is None:
            return
        remedy = 'Use method="dgn" or "als".'
        if len(lengths) != 3:
            raise HsparafacError(
                f"{self.title} takes exactly three modes, not {len(lengths)}. {remedy}"
            )
        if rank > sorted(lengths)[self.bounding_mode] or (rank > 1 and min(lengths) == 1):
            raise HsparafacError(
                f"{self.title} cannot fit rank {rank} to {what} with mode lengths "
                f"{list(lengths)}: the rank is above a mode's length. {remedy}"
            )

    def check_weights(self, what: str, with_core: bool) -> None:
        """Refuse weights or gaps, unless the method or ALS after its core can honour them."""
        if not (self.weighs or (self.least_squares and with_core)):
            raise HsparafacError(
                f'{self.title} cannot fit with {what}. Use method="pmf3", "als" or "auto".'
            )


def _each(solver: Callable[[Dense, Factors, Stop], Fit]) -> Solve:
    return lambda problem, starts, _, stop: [solver(problem, start, stop) for start in starts]


def _als(accelerator: Callable[[], Accelerator]) -> Solve:
    return lambda problem, starts, rules, stop: [
        als(problem, conform(start, rules, False), rules, stop, accelerator) for start in starts
    ]


def _pmf3(
    problem: Dense | Weighted, starts: list[Factors], rules: Sequence[Rule], stop: Stop
) -> list[Fit]:
    weighted, positive = problem.weighted(), [rule.nonnegative for rule in rules]
    signs = [Rule(flag) for flag in positive]
    return [pmf3(weighted, conform(start, signs), positive, stop) for start in starts]


def _dgn_memory(lengths: Sequence[int], rank: int) -> Need:
    remedy = 'Use method="als" or a lower rank.'
    return Need(dgn_bytes(len(lengths), rank), f"dGN at rank {rank}", remedy)


def _pmf3_memory(lengths: Sequence[int], rank: int) -> Need:
    remedy = f'Fit a compression instead (core={2 * rank}), or use method="als".'
    return Need(equation_bytes(lengths, rank), f"PMF3 on {list(lengths)} values", remedy)


METHODS = {
    "auto": Method("ALS", _als(Anderson), starts=6, weighs=True, constraints="all"),
    "als": Method("ALS", _als(LineSearch), weighs=True, constraints="all"),
    IRLS: Method("IRLS", _als(Anderson), starts=6, weighs=True, constraints="signs"),
    "dgn": Method(
        "dGN",
        lambda problem, starts, _, stop: dgn(problem, starts, stop),
        starts=6,
        memory=_dgn_memory,
    ),
    "pmf3": Method(
        "PMF3", _pmf3, weighs=True, constraints="signs", standard_errors=True, memory=_pmf3_memory
    ),
    "swatld": Method("SWATLD", _each(swatld), least_squares=False, bounding_mode=0),
    "asd": Method("ASD", _each(asd), least_squares=False, bounding_mode=1),
    "dtld": Method(
        "DTLD", _each(dtld), starts=1, least_squares=False, iterates=False, bounding_mode=1
    ),
}
