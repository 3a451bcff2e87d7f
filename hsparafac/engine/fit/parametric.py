"""The Poisson fit of a job with a parametric mode: groups of a sample, then every pixel."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from operator import attrgetter
from typing import Any

import numpy as np

from ...errors import HsparafacError
from ...kernels.algebra import Array, Factors
from ...kernels.blas import single_thread
from ...kernels.constraints.per_mode import ModeConstraint
from ...kernels.parametric.fitted import FittedCurves
from ...kernels.parametric.groups import group_pixels
from ...kernels.parametric.search import FinishedFit, ParametricSearch
from ...kernels.parametric.unknowns import Structure
from ...kernels.poisson.events import SparseCounts
from ...kernels.references.crosstalk import noise_crosstalk, typical_counts
from ...kernels.solvers.outcome import MultiStartResult
from ...kernels.solvers.starts import random_generator
from ...kernels.solvers.stopping import MAX_ITER, TOLERANCE, SolverRun
from ...streaming.blocks import Blocks
from ...streaming.passes.likelihood import PhotonSweep
from ...streaming.passes.sample import read_sample
from ...streaming.preprocessing.tally import require_values, summarise
from ...streaming.sampling import PixelSample
from ..job import Job, Solution
from .photons import check_counts, on_sample, photon_statistics, uncounted_photons

# A sample with fewer photons is replaced by one that is drawn from the listed photons.
_ENOUGH_PHOTONS = 2**20
# A mode of the spectra with more levels is a camera's, whose channels have one response.
_MAX_DETECTORS = 64


class ParametricFitter:
    """Fits a job. Without a `sample` of its own cube, one read draws it."""

    def __init__(self, job: Job, blocks: Blocks, sample: PixelSample | None = None) -> None:
        mode, constraints = job.parametric_mode, job.options.constraints
        assert mode is not None and (family := constraints[mode].family) is not None
        self.job, self.mode, self.family = job, mode, family
        self.photons = uncounted_photons(job.cube, blocks)
        self.others = [other for other in range(1, len(constraints)) if other != mode]
        self._sample = read_sample(blocks, job.options.seed)[0] if sample is None else sample
        lengths = job.cube.layout.lengths
        columns = np.arange(job.cube.layout.row_size).reshape(lengths[1:])
        self.columns = np.moveaxis(columns, mode - 1, -1).reshape(-1, lengths[mode])

    @property
    def detector_mode(self) -> int | None:
        """The mode whose levels may differ in their response and their background."""
        mode, lengths = self.job.named_spectral_mode, self.job.cube.layout.lengths
        if self.family.detector_mode is not None:
            mode = self.job.cube.layout.order.index(self.family.detector_mode)
        elif mode is not None and not (
            self.family.needs_counts and 1 < lengths[mode] <= _MAX_DETECTORS
        ):
            return None
        return mode if mode in self.others else None

    def _events(self) -> SparseCounts:
        cube, floor = self.job.cube, self.photons.noise.background
        events = self.photons.of_block(cube.block_of(self._sample))
        is_whole = len(events.rows) == cube.layout.lengths[0]
        if is_whole or floor or np.nansum(events.counts) >= _ENOUGH_PHOTONS:
            return events
        free = [ModeConstraint(True)] * len(cube.layout.lengths)
        drawn: SparseCounts = on_sample(self.photons, free, attrgetter("events"))
        return drawn

    @cached_property
    def search(self) -> ParametricSearch:
        job, floor, events = self.job, self.photons.noise.background, self._events()
        is_gap, size = np.isnan(events.counts), self.columns.size
        counts = np.where(is_gap, 0, events.counts) if is_gap.any() else events.counts
        check_counts(job.cube, 0 if floor else int(np.count_nonzero(counts < 0)))
        observed = len(events.rows) - np.bincount(events.columns[is_gap], minlength=size)
        require_values(int(observed.sum()))
        totals = np.bincount(events.columns, counts, size) - floor * observed
        if not totals.sum() > 0:
            raise HsparafacError("There are no photons to fit. Check the file and any `mask`.")
        fixed = [job.options.constraints[mode].fixed for mode in self.others]
        if job.references is not None:
            fixed[self.others.index(job.spectral_mode)] = job.references.spectra
        detector_mode = (
            None if self.detector_mode is None else self.others.index(self.detector_mode)
        )
        lengths = [job.cube.layout.lengths[mode] for mode in self.others]
        structure = Structure(self.family, lengths, fixed, detector_mode, -floor / 2)
        means = self._by_detector(structure, totals * len(events.rows) / observed.clip(1))
        family = self.family.adapted(_gaps_filled(means, observed[self.columns].any(axis=0)))
        structure = replace(structure, family=family)
        is_counts = not floor and self.photons.noise.unit == 1 and (counts == np.rint(counts)).all()
        with single_thread():
            groups = group_pixels(
                events, self.columns, family.edges, floor, not (is_counts or floor)
            )
        return ParametricSearch(groups, structure, bool(is_counts))

    def _by_detector(self, structure: Structure, values: Array) -> Array:
        """Sum a value of each column to (detector, level)."""
        members = structure.detectors == np.arange(structure.detector_count)[:, None]
        return np.asarray(members @ values[self.columns])

    def solution(self, rank: int, with_crosstalk: bool = False) -> Solution:
        """Finish the fit at this rank, and solve every pixel."""
        job = self.job.at_rank(rank)
        with single_thread():
            finished = self.search.finished(rank)
        curves, factors = self._curves(finished, job)
        profiles, background, is_open = curves.in_columns(factors, range(1, len(factors)))
        photons, noise = self.photons, self.photons.noise
        photons.is_open = is_open
        task = PhotonSweep(profiles, noise, background=background / noise.unit)
        sums, state = photons.visit("Solving the maps", task)
        check_counts(job.cube, photons.totals.negative)
        summary = summarise(job.cube.preprocessing, photons.totals.tally)
        maps, statistics, stats = photon_statistics(job, photons, state, summary)
        observed, structure = photons.totals.tally.observed, self.search.structure
        assert observed is not None and photons.totals.columns is not None
        pixels = job.cube.layout.lengths[0] - np.count_nonzero(statistics.empty[0])
        mean_pixel = noise.unit * profiles @ sums.totals / pixels + background
        curves = replace(
            curves,
            observed=self._by_detector(structure, photons.totals.columns),
            fitted=self._by_detector(structure, mean_pixel * observed),
        )
        groups = self.search.groups
        stats["sampled_photons"] = groups.unit * float(np.vdot(groups.counts, groups.weights))
        loss, reason = max(sums.deviance, 0.0), TOLERANCE if finished.fit.converged else MAX_ITER
        run = SolverRun([maps.root, *factors[1:]], loss, reason, [loss])
        outcome = MultiStartResult([(run, 1)], [loss], {"sample": finished.fit.iterations})
        reads = photons.blocks.reads
        solution = Solution(
            outcome, statistics, loss, stats, reads=reads, maps={run: maps}, parametric=curves
        )
        solution.crosstalk = self._crosstalk(profiles) if with_crosstalk else None
        return solution

    def _crosstalk(self, profiles: Array) -> Array:
        job, sample = self.job, self._sample
        values = sample.raw[sample.is_uniform] - job.cube.preprocessing.offset
        typical = typical_counts(np.nansum(values, axis=(1, 2), dtype=float))
        rng = random_generator(job.options.seed, 13)
        return noise_crosstalk(profiles, job.cube.noise.loss(), typical, 1.0, rng)

    def _curves(self, finished: FinishedFit, job: Job) -> tuple[FittedCurves, Factors]:
        """The curves, and each mode's loadings with a placeholder for the rows."""
        structure, estimate = finished.problem.structure, finished.fit.estimate
        family, positions = structure.family, finished.problem.unknowns.positions.own
        # Components with known loadings keep their places, and the others follow their parameter.
        is_known = np.zeros(estimate.rank, bool) | (family.known is not None)
        for known in structure.fixed_at(estimate.rank):
            is_known |= ~np.isnan(known).all(axis=0)
        order, free = np.arange(estimate.rank), np.flatnonzero(~is_known)
        order[free] = free[np.argsort(estimate.own[free, 0])]
        estimate, levels = estimate.select(order), np.arange(family.length)
        is_open = (levels >= family.edges[0]) & (levels < family.edges[-1])
        values = family.curves(estimate.own, estimate.shared, np.arange(family.length + 1))
        unit = self.photons.noise.unit * finished.problem.groups.unit
        shape = (structure.detector_count, *values.shape[1:])
        curves = FittedCurves(
            mode=self.mode,
            detector_mode=self.detector_mode,
            is_open=is_open,
            curves=np.broadcast_to(values, shape) * is_open[:, None],
            background=unit * np.outer(estimate.background, is_open),
            parameters=estimate.own,
            errors=np.sqrt(np.diagonal(finished.covariance)[positions[order]].clip(0)),
            observed=np.zeros(shape[:2]),
            fitted=np.zeros(shape[:2]),
            misfit=finished.misfit,
            timing=family.timing(estimate.shared, structure.dropped),
        )
        factors = [np.zeros((0, estimate.rank))] * len(job.mode_names)
        for mode, factor in zip(self.others, estimate.factors, strict=True):
            factors[mode] = factor
        factors[self.mode] = curves.mean_curves(factors)
        return curves, factors


def _gaps_filled(totals: Array, is_seen: Any) -> Array:
    """Interpolate the levels that have no data, so that they do not look like the curve's shape."""
    levels = np.arange(totals.shape[1])
    return np.array([np.interp(levels, levels[is_seen], row[is_seen], 0, 0) for row in totals])
