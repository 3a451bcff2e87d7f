"""The scan of `analyse`, carried on to a given rank, with a fit of the whole cube at each."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from operator import attrgetter
from typing import NamedTuple

from ...kernels.constraints.per_mode import Rule
from ...kernels.solvers.stopping import Stop
from ...kernels.threads import Mapper
from ...streaming.blocks import Blocks
from ...streaming.passes.first_look import sampler_of
from ...streaming.passes.survey import survey
from ...streaming.progress import stage
from ...streaming.resources import in_threads
from ...streaming.sampling import PixelSample
from ...streaming.tap import Tap
from ..assess.ranks import RankEvidence
from ..job import Job, Solution
from ..likelihoods import Passes, likelihood_of
from .resolver import Resolver

# The most sweeps: of a small cube, of a large one, and of a rank whose last component is noise.
_SWEEPS_IF_SMALL, _SWEEPS, _SWEEPS_IF_NOISE = 200, 15, 3


class EveryRank(NamedTuple):
    """The `passes` are over the cube as the `solutions` have scaled it."""

    solutions: list[Solution]
    evidence: list[RankEvidence]
    passes: Passes


def fit_every_rank(jobs: Sequence[Job], blocks: Blocks) -> EveryRank:
    """`jobs` are of ranks 1, 2 and so on. Shapes and fixed loadings act only in the whole fits."""
    job, highest, scales = jobs[0], len(jobs), None
    blocks.tap = Tap(sampler_of(blocks.layout, job.recipe.seed))  # the next read fills it
    if job.cube.treatment.scales_pending:
        scales = survey(blocks, job.cube.treatment, 1, attrgetter("summary.scales"))
    signs = [Rule(rule.nonnegative) for rule in job.recipe.final_rules]
    job = replace(job.knowing(scales, None), recipe=replace(job.recipe, rules=signs))
    passes = likelihood_of(job.data).passes(job.cube, blocks)
    sample = blocks.tapped()
    with in_threads() as each:
        noise_scale = _noise_scale(job, blocks, each, sample, highest)
        resolver = Resolver(job.knowing(scales, noise_scale), blocks, each, sample)
        resolver.verdict(highest)
        evidence, path = resolver.scan.every_rank(highest), resolver.scan.path
    blocks.set_tap(sample)
    solutions = []
    for job, rank in zip(jobs, evidence, strict=True):
        sweeps = _SWEEPS_IF_SMALL if job.cube.is_tiny else _SWEEPS
        stop = Stop(path.stop.tol / 10, _SWEEPS_IF_NOISE if rank.is_noise else sweeps)
        if rank.is_noise:
            job = replace(job, recipe=replace(job.recipe, stop=stop))
        job = replace(job.knowing(scales, noise_scale), sweep_stop=stop)
        with stage(f"Fitting rank {rank.rank} of {highest}"):
            solutions.append(passes.fit_from(job, resolver.scan.factors(rank.rank)))
        solutions[-1].outcome.credit(*resolver.scan.starts(rank.rank))
    return EveryRank(solutions, evidence, passes)


def _noise_scale(
    job: Job, blocks: Blocks, each: Mapper, sample: PixelSample, highest: int
) -> float | None:
    """What a robust fit without sigma lacks: the size of the residuals at the highest rank.

    Those of one component are larger, but suffice to damp the outliers on the way there.
    """
    scale = None
    for rank in (1, highest) if job.cube.noise.lacks_scale else ():
        damped = replace(job, data=job.cube.at_noise_scale(scale))
        scan = Resolver(damped, blocks, each, sample).scan
        problem = scan.path.whole
        values, weights = (
            None if part is None else part.reshape(-1, *problem.lengths).astype(float)
            for part in problem.pixels[:2]
        )
        assert values is not None
        scale = job.cube.noise.measure(values, weights, scan.factors(rank))
    return scale
