"""The inspection of a finished fit, on the rows that a read set aside.

Every fit gets a few quick tests. Only one that fails them pays for finding the cause: a fit of the
offset, or a read of a window of the image.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ..kernels.algebra.matching import congruence, weakest_part
from ..kernels.blas import single_thread
from ..kernels.constraints.per_mode import Rule
from ..kernels.detector.huber import Huber
from ..kernels.inspection.residuals import Sample
from ..kernels.inspection.uncertainty import turning
from ..kernels.solvers.starts import generator
from ..streaming.blocks import Blocks
from .assess import thresholds as limits
from .drift import measure_drift
from .evened import Evened, evened
from .findings import Findings
from .job import Job, Solution
from .likelihoods import likelihood_of
from .offsets import offset_alone, with_offset
from .rotations import of_table

# What calls for a closer look, although it does not yet deserve a warning: a misfit of this share
# of the weakest component's part, an expected match this low, and two spectra with this cosine.
_SLIGHT_MISFIT, _IMPERFECT_MATCH, _OVERLAPPING_SPECTRA = 0.015, 0.99, 0.93


def inspected(job: Job, blocks: Blocks, solution: Solution) -> Solution:
    """The solution with its findings."""
    if blocks.tap and solution.seen.total > 0:
        inspect = partial(_inspect, job, blocks, solution)
        solution.findings = job.checkpoint.step("inspection", Findings, inspect)
    return solution


def _inspect(job: Job, blocks: Blocks, solution: Solution) -> Findings:
    with single_thread(), np.errstate(all="ignore"):
        if not all(factor.any() for factor in solution.factors):
            return offset_alone(job, solution, blocks.tapped())
        rows = evened(job, solution, blocks.tapped())
        if not (rows.sample.counts[rows.even].any() and rows.sample.loadings.any()):
            return Findings()
        if len(job.data.layout.lengths) == 2:
            return of_table(job, rows)
        spikes = rows.sample.spikes(rows.step)
        clean = rows.sample.without(spikes) if len(spikes) else rows.sample
        if isinstance(noise := job.cube.noise, Huber):
            for _ in range(3):  # they distort a row's first, plain loadings
                clean = rows.sample.without(clean.outliers(rows.sample, max(noise.alpha, 3)))
        found = _noise(job, solution, rows, clean)
        return _misfit(job, blocks, replace(rows, sample=clean), found)


def _noise(job: Job, solution: Solution, rows: Evened, clean: Sample) -> Findings:
    raw, lengths, noise = rows.sample, job.data.layout.lengths, job.cube.noise
    even, held = np.flatnonzero(rows.even & (clean.counts > 0)), job.recipe.held
    rise = raw.squares.sum() / (clean.squares.sum() or 1.0)
    if clean is not raw and not noise.weighted:  # the sample has only some of the spikes
        usual = clean.squares[even].sum() / clean.counts[even].sum()
        rise = solution.q / solution.seen.summary.observed / (usual or 1.0)
    rise = 1.0 if "outliers" in solution.stats else max(float(rise), 1.0)
    rule = Rule(job.recipe.final_rules[0].nonnegative)
    moved = rise * clean.map_noise(rule, even, generator(0, 10)) * lengths[0] / rows.sizes**2
    inside, outside = turning(rows.whole, lengths, held, rise * clean.variance(), clean.scales[1:])
    outside[0] = 0.0
    match = np.sqrt((1 - moved * ~held[0]).clip(0) / (1 + inside + outside).prod(axis=0))
    light, variance = clean.light(even)
    photon = max(float(variance.sum() / np.abs(light).sum()), rows.step, 1e-300)
    image = len(job.data.layout.axes[0]) > 1
    return Findings(
        match=np.nan_to_num(match).tolist(),
        photons=clean.photons(even),
        photonic=bool(rows.step or job.cube.treatment.poisson or image),
        heights=(rows.heights / photon).tolist(),
        coverage=raw.coverage().tolist(),
        spiked=1 - 1 / rise,
    )


def _misfit(job: Job, blocks: Blocks, rows: Evened, found: Findings) -> Findings:
    sample, mode = rows.sample, job.spectra or len(rows.sample.factors)
    weakest = weakest_part([sample.loadings, *sample.factors])
    inside, outside, by_row = sample.excess(mode)
    moving, lacking = (
        own.beyond(limits.SIGNIFICANT, _SLIGHT_MISFIT * weakest) for own in (inside, outside)
    )
    if inside.beyond(2 * limits.SIGNIFICANT, 3 * outside.squares):
        found = replace(found, moving=inside.squares / weakest)
    # Weak components give way to a drift, which then leaves little misfit.
    spectra = [sample.factors[mode - 1]]
    alike = np.triu(np.abs(congruence(spectra, spectra)), 1).max() > _OVERLAPPING_SPECTRA
    frail = (alike or min(found.match) < _IMPERFECT_MATCH) and likelihood_of(
        job.data
    ).is_least_squares
    if (moving or frail) and (moved := measure_drift(job, blocks, rows, by_row)):
        share = max(inside.squares / weakest, 0.0)
        found = replace(found, drift=moved.pixels, drift_match=moved.match, moving=share)
    suspect = (
        moving or lacking or frail or sample.level() > limits.SIGNIFICANT
    ) and found.drift < 0.5
    return with_offset(found, job, rows, mode, suspect)
