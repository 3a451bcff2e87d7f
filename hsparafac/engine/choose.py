"""The table of routes, and the choice among them."""

from __future__ import annotations

from typing import Protocol

from .cost import Cost
from .job import Job, Solution
from .routes import (
    compressed,
    counted,
    from_core,
    from_model,
    in_memory,
    one_read,
    pure,
    reweighted,
    sampled,
    shifted,
)


class Route(Protocol):
    """What each module of `routes` has."""

    def suits(self, job: Job) -> bool:
        """Whether it takes this job, which the routes before it have passed on."""

    def cost(self, job: Job) -> Cost:
        """Reads nothing, and refuses a job that cannot be honoured or would not fit."""

    def solve(self, job: Job) -> Solution: ...


ROUTES: list[Route] = [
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


def choose(job: Job) -> tuple[Route, Cost]:
    """The first route that suits, and what it will cost."""
    route = next(route for route in ROUTES if route.suits(job))
    return route, route.cost(job)
