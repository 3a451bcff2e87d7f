"""A parametric mode under the Poisson likelihood: its parameters on a sample, then one pass."""

from __future__ import annotations

from ...kernels.blas import single_thread
from ...streaming.blocks import Blocks
from ...streaming.runtime.progress import stage
from ...streaming.sampling import PixelSample
from ..assess.parametric import choose_parametric_rank
from ..cost import Cost
from ..fit.parametric import ParametricFitter
from ..job import Job, Solution
from . import reweighted


def suits(job: Job) -> bool:
    return job.parametric_mode is not None


def cost(job: Job) -> Cost:
    return reweighted.cost(job)


def solve(job: Job) -> Solution:
    with job.cube.blocks() as blocks:
        return solve_parametric(job, blocks, job.options.rank)


def solve_parametric(
    job: Job,
    blocks: Blocks,
    rank: int | None,
    sample: PixelSample | None = None,
    with_crosstalk: bool = False,
) -> Solution:
    """Solve at this rank or, without one, at the rank that the data suggest."""
    fitter = ParametricFitter(job, blocks, sample)
    lowest = job.references.count if job.references else 1
    with stage("Fitting the decays"), single_thread():
        choice = choose_parametric_rank(fitter.search, lowest, rank)
    solution = fitter.solution(rank or choice.suggested, with_crosstalk)
    solution.rank_choice = choice
    return solution
