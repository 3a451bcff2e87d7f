"""A job's sample as a problem in memory, under the loss that follows from the job's noise."""

from __future__ import annotations

import numpy as np

from ...kernels.algebra import Array
from ...kernels.constraints.per_mode import ModeConstraint
from ...kernels.threads import ParallelMap
from ...kernels.weighted.descent import SampleProblem
from ...streaming.passes.weighted import preprocess_sample
from ...streaming.sampling import PixelSample, pixel_count
from ..job import Job

# The number of values, and the limits on the number of pixels, of `channel_means`.
_MEANS_SIZE = 2**20, (128, 2**13)


def problem_of(job: Job, sample: PixelSample, parallel_map: ParallelMap) -> SampleProblem:
    cube = job.cube
    pixels = preprocess_sample(cube.block_of(sample), cube.preprocessing, cube.noise.uses_bounds)
    constraints = [ModeConstraint(constraint.nonnegative) for constraint in job.options.constraints]
    known = None if job.references is None else job.references.spectra
    return SampleProblem(
        pixels, cube.preprocessing.lengths, cube.noise.loss(), constraints, parallel_map, known
    )


def channel_means(job: Job, sample: PixelSample) -> Array:
    """Some pixels' spectra, averaged over the other modes, with NaN in the channels without data.

    Pixels with further gaps are left out, if there are others.
    """
    cube = job.cube
    sample = sample.thinned(pixel_count(cube.layout.row_size, *_MEANS_SIZE))
    pixels = preprocess_sample(cube.block_of(sample), cube.preprocessing, False)
    values, observed = (
        array.reshape(-1, *cube.layout.row_shape)
        for array in (pixels.values, pixels.weights_or_ones() > 0)
    )
    is_complete = (observed | ~observed.any(axis=0)).all(axis=(1, 2))
    kept = is_complete if is_complete.any() else slice(None)
    means = values[kept].sum(axis=1, dtype=float) / observed[kept].sum(axis=1).clip(1)
    return np.where(observed.any(axis=(0, 1)), means, np.nan)
