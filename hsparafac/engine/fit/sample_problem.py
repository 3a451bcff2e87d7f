"""A job's sample as a problem in memory, under the loss that follows from the job's noise."""

from __future__ import annotations

from ...kernels.threads import Mapper
from ...kernels.weighted.descent import SampleProblem
from ...streaming.passes.weighted import treated
from ...streaming.sampling import PixelSample
from ..job import Job


def problem_of(job: Job, sample: PixelSample, each: Mapper) -> SampleProblem:
    cube = job.cube
    pixels = treated(cube.block_of(sample), cube.treatment, cube.noise.takes_bounds)
    return SampleProblem(pixels, cube.treatment.lengths, cube.noise.loss(), job.recipe.rules, each)
