"""A parametric mode under the Poisson likelihood: its parameters on a sample, then one pass."""

from __future__ import annotations

from dataclasses import replace

from ...kernels.blas import single_thread
from ...streaming.blocks import Blocks
from ...streaming.runtime.progress import stage
from ...streaming.runtime.resources import local_parallel_map
from ...streaming.sampling import PixelSample
from ..assess.parametric import choose_parametric_rank
from ..cost import Cost
from ..fit.irls import IrlsFitter
from ..fit.parametric import ParametricFitter
from ..fit.reference_scan import ReferenceScan
from ..job import Job, Solution
from ..references import KnownSpectra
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
    """Solve at this rank or, without one, at the rank that the data suggest.

    With references, the rank and any further spectra are found with free curves, as they are for
    other data. Each dye then gets one curve of the formula.
    """
    if job.references is None:
        fitter = ParametricFitter(job, blocks, sample)
        with stage("Fitting the decays"), single_thread():
            choice = choose_parametric_rank(fitter.search, rank)
        solution = fitter.solution(rank or choice.suggested, with_crosstalk)
    else:
        with local_parallel_map() as parallel_map:
            free = IrlsFitter(_with_free_curves(job), blocks, parallel_map, sample)
            choice = free.choose_rank()
            spectra = free.fit(rank := rank or choice.suggested).factors[-1]
        known = replace(job, references=KnownSpectra(spectra)).at_rank(rank)
        solution = ParametricFitter(known, blocks, free.sample).solution(rank, with_crosstalk=True)
        assert isinstance(free.scan, ReferenceScan)
        solution.references = free.scan.assessment()
    solution.rank_choice = choice
    return solution


def _with_free_curves(job: Job) -> Job:
    constraints = [replace(each, shape=None, family=None) for each in job.options.constraints]
    return replace(job, options=replace(job.options, constraints=constraints))
