"""Inspecting a finished fit, on the sample that a read recorded.

Every fit gets a few quick tests. Only a fit that fails them pays for finding the cause: a fit of
the offset, or a read of a window of the image.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ...kernels.algebra.matching import congruence, smallest_contribution
from ...kernels.blas import single_thread
from ...kernels.constraints.per_mode import ModeConstraint
from ...kernels.detector.huber import HuberNoise
from ...kernels.inspection.residuals import WhitenedSample
from ...kernels.inspection.uncertainty import cramer_rao_bound
from ...kernels.solvers.starts import random_generator
from ...streaming.blocks import Blocks
from ..assess import thresholds as limits
from ..assess.inspection import Inspection
from ..job import Job, Solution
from ..likelihoods import likelihood_of
from .drift import measure_drift
from .offset import offset_of_zero_model, with_offset
from .rotation import inspect_two_way
from .whitening import InspectionSample, inspection_sample

# What calls for a closer look, although it does not yet deserve a warning: a misfit of this share
# of the weakest component's part, an expected match this low, and two spectra with this cosine.
_SLIGHT_MISFIT, _IMPERFECT_MATCH, _OVERLAPPING_SPECTRA = 0.015, 0.99, 0.93


def inspected(job: Job, blocks: Blocks, solution: Solution) -> Solution:
    """Return the solution with its `inspection`."""
    is_linear_unmixing = len(job.mode_names) == 2 and job.is_reference.all()
    if blocks.recorder and solution.statistics.total > 0 and not is_linear_unmixing:
        inspect = partial(_inspect, job, blocks, solution)
        solution.inspection = job.checkpoint.step("inspection", Inspection, inspect)
    return solution


def _inspect(job: Job, blocks: Blocks, solution: Solution) -> Inspection:
    with single_thread(), np.errstate(all="ignore"):
        if not all(factor.any() for factor in solution.factors):
            return offset_of_zero_model(job, solution, blocks.recorded_sample())
        rows = inspection_sample(job, solution, blocks.recorded_sample())
        if not (rows.sample.counts[rows.is_uniform].any() and rows.sample.loadings.any()):
            return Inspection()
        if len(job.data.layout.lengths) == 2:
            return inspect_two_way(job, rows)
        spikes = rows.sample.spikes(rows.quantisation_step)
        clean = rows.sample.without(spikes) if len(spikes) else rows.sample
        if isinstance(noise := job.cube.noise, HuberNoise):
            for _ in range(3):  # they distort a row's first, plain loadings
                clean = rows.sample.without(clean.outliers(rows.sample, max(noise.alpha, 3)))
        inspection = _measure_noise(job, solution, rows, clean)
        return _find_causes(job, blocks, replace(rows, sample=clean), inspection)


def _measure_noise(
    job: Job, solution: Solution, rows: InspectionSample, clean: WhitenedSample
) -> Inspection:
    raw, lengths, noise = rows.sample, job.data.layout.lengths, job.cube.noise
    uniform, is_fixed = (
        np.flatnonzero(rows.is_uniform & (clean.counts > 0)),
        job.options.fixed_components,
    )
    spike_inflation = raw.squares.sum() / (clean.squares.sum() or 1.0)
    if clean is not raw and not noise.weighted:  # the sample has only some of the spikes
        clean_variance = clean.squares[uniform].sum() / clean.counts[uniform].sum()
        spike_inflation = (
            solution.q / solution.statistics.summary.observed / (clean_variance or 1.0)
        )
    spike_inflation = 1.0 if "outliers" in solution.stats else max(float(spike_inflation), 1.0)
    constraint = ModeConstraint(job.options.final_constraints[0].nonnegative)
    map_error = (
        spike_inflation
        * clean.map_noise(constraint, uniform, random_generator(0, 10))
        * lengths[0]
        / rows.sizes**2
    )
    inside, outside = cramer_rao_bound(
        rows.cube_factors, lengths, is_fixed, spike_inflation * clean.variance(), clean.scales[1:]
    )
    outside[0] = 0.0
    match = np.sqrt((1 - map_error * ~is_fixed[0]).clip(0) / (1 + inside + outside).prod(axis=0))
    totals, variance = clean.row_totals(uniform)
    photon = max(float(variance.sum() / np.abs(totals).sum()), rows.quantisation_step, 1e-300)
    is_image = len(job.data.layout.axes[0]) > 1
    return Inspection(
        match=np.nan_to_num(match).tolist(),
        effective_photons=clean.effective_photons(uniform),
        detects_photons=bool(rows.quantisation_step or job.cube.preprocessing.poisson or is_image),
        heights=(rows.heights / photon).tolist(),
        coverage=raw.coverage().tolist(),
        spike_share=1 - 1 / spike_inflation,
    )


def _find_causes(
    job: Job, blocks: Blocks, rows: InspectionSample, inspection: Inspection
) -> Inspection:
    sample, mode = rows.sample, job.spectral_mode or len(rows.sample.factors)
    weakest = smallest_contribution([sample.loadings, *sample.factors])
    inside, outside, by_row = sample.structured_misfit(mode)
    has_movement, lacks_component = (
        excess.is_significant(limits.SIGNIFICANT, _SLIGHT_MISFIT * weakest)
        for excess in (inside, outside)
    )
    if inside.is_significant(2 * limits.SIGNIFICANT, 3 * outside.squares):
        inspection = replace(inspection, movement_misfit=inside.squares / weakest)
    # Weak components adapt to a drift, which then leaves little misfit.
    spectra = [sample.factors[mode - 1]]
    spectra_overlap = np.triu(np.abs(congruence(spectra, spectra)), 1).max() > _OVERLAPPING_SPECTRA
    is_fragile = (spectra_overlap or min(inspection.match) < _IMPERFECT_MATCH) and likelihood_of(
        job.data
    ).is_least_squares
    if (has_movement or is_fragile) and (drift := measure_drift(job, blocks, rows, by_row)):
        share = max(inside.squares / weakest, 0.0)
        inspection = replace(
            inspection, drift=drift.pixels, drift_match=drift.match, movement_misfit=share
        )
    may_have_offset = (
        has_movement
        or lacks_component
        or is_fragile
        or sample.offset_z_score() > limits.SIGNIFICANT
    ) and inspection.drift < 0.5
    return with_offset(inspection, job, rows, mode, may_have_offset)
