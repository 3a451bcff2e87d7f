"""The table of routes, and the choice among them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

from ..cost import Cost
from ..job import Job, Solution
from . import (
    compressed,
    counted,
    from_core,
    from_model,
    in_memory,
    one_read,
    parametric,
    pure,
    reweighted,
    sampled,
    shifted,
)


class Route(Protocol):
    """The interface of each module in this folder."""

    def suits(self, job: Job) -> bool:
        """Whether it takes this job, which the routes before it have declined."""

    def cost(self, job: Job) -> Cost:
        """Estimate the cost without reading.

        Refuses a job that it cannot do, or that would not fit.
        """

    def solve(self, job: Job) -> Solution: ...


ROUTES: list[Route] = [
    parametric,
    reweighted,
    counted,
    from_core,
    from_model,
    shifted,
    pure,
    in_memory,
    sampled,
    one_read,
    compressed,
]


def choose_route(job: Job) -> tuple[Route, Cost]:
    """The first route that suits, and what it will cost."""
    route = next(route for route in ROUTES if route.suits(job))
    return route, route.cost(job)


def solver_for(job: Job) -> Callable[..., Solution]:
    """The function that solves a job of `analyse`, and chooses its rank if none is given."""
    return parametric.solve_parametric if parametric.suits(job) else reweighted.solve_irls
