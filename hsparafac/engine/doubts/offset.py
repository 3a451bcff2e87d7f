"""Signs that the offset is not the camera's."""

from __future__ import annotations

from collections.abc import Iterator

from ..job import Job, Solution
from .doubt import Doubt


def wrong_offset(job: Job, solution: Solution) -> Iterator[Doubt]:
    if (found := solution.findings) and found.spoiled:
        side, estimate = "high" if found.offset < 0 else "low", found.given_offset + found.offset
        yield Doubt(
            "wrong_offset",
            f"The offset seems to be about {estimate:.4g}, or less if a dark signal lies on top of "
            f"it. The {found.given_offset:g} that was subtracted is {abs(found.offset):.3g} too "
            f"{side}, which distorts the components.",
            f"Measure it on a dark frame, or give Pretreatment(offset={estimate:.4g}). A "
            "background that is not flat needs that frame as `dark`, or a component of its own.",
        )
