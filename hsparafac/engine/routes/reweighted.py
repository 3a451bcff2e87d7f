"""Iteratively reweighted least squares: the ranks on a sample, then one weighted pass."""

from __future__ import annotations

from ...kernels.solvers.methods import IRLS
from ...streaming.blocks import Blocks
from ...streaming.passes.first_look import sample_size
from ...streaming.resources import in_threads
from ...streaming.sampling import PixelSample
from ..cost import Cost, opening
from ..fit.resolver import Resolver
from ..inspection import inspected
from ..job import Cube, Job, Solution
from ..likelihoods import likelihood_of


def suits(job: Job) -> bool:
    """Unasked, it takes a camera's large cube under non-negativity with default options."""
    recipe = job.recipe
    if recipe.method != "auto" or not isinstance(job.data, Cube):
        return recipe.method == IRLS
    is_plain = job.may_sample and recipe.persistent and not (job.whole_product or job.start)
    is_nonnegative = all(rule.nonnegative and rule.only_sign for rule in recipe.final_rules)
    is_camera = job.cube.noise.loss().slope > 0 and likelihood_of(job.data).is_least_squares
    is_large = (
        len(job.names) > 2
        and recipe.core is not None
        and sample_size(job.cube.layout) < job.cube.layout.lengths[0]
    )
    return is_plain and is_nonnegative and is_large and is_camera and not job.checkpoint.folder


def cost(job: Job) -> Cost:
    cube, cost = job.cube, opening(job.cube)
    sample_bytes = sample_size(cube.layout) * cube.layout.row_size * cube.source.dtype.itemsize
    cost = cost.then("sample", 1, 4 * sample_bytes).then("fit the sample")
    return cost.then("solve the maps", 1, cost.maps(job.recipe.rank, cost.kept(job.recipe.rank)))


def solve(job: Job) -> Solution:
    with job.cube.blocks() as blocks:
        return resolve(job, blocks, job.recipe.rank)


def resolve(
    job: Job, blocks: Blocks, rank: int | None, sample: PixelSample | None = None
) -> Solution:
    """The solution at this rank, or at the one that its verdict suggests.

    Where this method was asked for, all ranks are scanned in either case, so that both give the
    same model at the same rank.
    """
    with in_threads() as each:
        resolver = Resolver(job, blocks, each, sample)
        verdict = resolver.verdict(None if job.recipe.method == IRLS else rank)
        job = job.at_rank(rank := rank or verdict.suggested)
        blocks.set_tap(resolver.sample)
        if (likelihood := likelihood_of(job.data)).is_least_squares:
            solution = resolver.solution(rank)
        else:  # with few photons, the sample leaves the other modes too noisy for one correction
            solution = likelihood.passes(job.cube, blocks).fit_from(
                job, resolver.scan.factors(rank)
            )
    solution.verdict = verdict
    return inspected(job, blocks, solution)
