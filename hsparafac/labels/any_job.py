"""The job of whichever of `parafac` and `pmf` suits the data, and its settings."""

from __future__ import annotations

from typing import Any

from ..engine.cost import Cost
from ..engine.job import Job
from .border import Border
from .data import Labelled
from .options import Options
from .parafac_job import parafac_job, parafac_settings
from .pmf_job import is_two_way, pmf_job, pmf_settings


def any_job(data: Labelled, rank: int, options: Options, rotate: Any = 0.0) -> tuple[Border, Job]:
    if is_two_way(data.space):
        return pmf_job(data.array, rank, options, rotate)
    return parafac_job(data.array, rank, options)


def any_settings(border: Border, job: Job, cost: Cost | None = None) -> dict[str, Any]:
    if len(job.names) == 2:
        return pmf_settings(border, job)
    return parafac_settings(border, job, cost or Cost())
