"""Counted photons: maximum likelihood, on the values that are not zero."""

from __future__ import annotations

from dataclasses import replace

from ..cost import Cost, opening
from ..inspection import inspected
from ..job import Job, Solution
from ..likelihoods import POISSON, likelihood_of
from ..photon_fit import SAMPLE_VALUES, counted_photons, fit_photons


def suits(job: Job) -> bool:
    return likelihood_of(job.data) is POISSON


def cost(job: Job) -> Cost:
    """How many photons there are is only known after the read. This is for a dim cube."""
    cost, size = opening(job.cube), job.cube.layout.row_size
    photons = cost.kept(max(size // 50, 1))
    cost = cost.then("list the photons", 1, photons)
    if job.start is None:
        cost = cost.then("fit a sample", 0, photons + 64 * min(SAMPLE_VALUES, cost.rows * size))
    maps = cost.maps(job.recipe.rank, cost.kept(job.recipe.rank))
    step = "sweeps, which read again only if the photons are too many to keep"
    return replace(cost.then(step, 0, photons + maps), sweeps=job.sweeps)


def solve(job: Job) -> Solution:
    with job.cube.blocks(tapped=True) as blocks:
        return inspected(job, blocks, fit_photons(job, counted_photons(job.cube, blocks)))
