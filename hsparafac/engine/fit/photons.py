"""The Poisson fit of a cube: starts on a sample of its rows, then sweeps over all its photons."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from ...errors import HsparafacError
from ...kernels.algebra import Array, Factors
from ...kernels.algebra.products import khatri_rao
from ...kernels.blas import single_thread
from ...kernels.constraints.per_mode import ModeConstraint
from ...kernels.detector.counting import PoissonNoise
from ...kernels.poisson.descent import LbfgsHistory, descend, lift_zeros
from ...kernels.poisson.search import MIN_START_SHARE, PhotonSample
from ...kernels.solvers.multi_start import SolverOptions
from ...kernels.solvers.outcome import MultiStartResult
from ...kernels.solvers.stopping import MAX_ITER, SWEEPS, SolverRun
from ...streaming.blocks import Blocks
from ...streaming.passes.likelihood import (
    DrawnCounts,
    PhotonSampler,
    PhotonSweep,
    PoissonGradientSums,
)
from ...streaming.passes.photons import PhotonCube
from ...streaming.preprocessing.tally import Summary, summarise
from ...streaming.runtime.tasks import PartitionState
from ..job import Cube, DataStatistics, Job, Solution
from ..maps import Maps
from .sweeper import Sweeper, check_loss, collect_maps

# A sample has about this many values, or up to four times as many if they lie in few rows.
SAMPLE_VALUES, _SAMPLE_ROWS = 2**21, 1024


def uncounted_photons(cube: Cube, blocks: Blocks) -> PhotonCube:
    """The cube's photons, which are listed by the first read that needs them."""
    assert isinstance(cube.noise, PoissonNoise)
    return PhotonCube(blocks, cube.preprocessing, cube.noise, cube.is_open)


def counted_photons(cube: Cube, blocks: Blocks) -> PhotonCube:
    """List the cube's photons in one read, and refuse values that cannot be counts."""
    check_counts(cube, (photons := uncounted_photons(cube, blocks)).totals.negative)
    return photons


def check_counts(cube: Cube, negative: int) -> None:
    if negative:
        raise HsparafacError(
            f'`likelihood="poisson"` needs photon counts, but {negative} values are below zero '
            f"after subtracting the offset ({cube.preprocessing.offset:g}) and the dark signal. "
            "For a camera, give its `offset` and its `gain, read_noise`. For a photon counter, "
            "subtract nothing."
        )


def in_photons(constraints: Sequence[ModeConstraint], noise: PoissonNoise) -> list[ModeConstraint]:
    """Convert the constraints to photons. Only the rows' loadings carry the unit."""
    if (fixed := constraints[0].fixed) is not None and noise.unit != 1:
        fixed = fixed / noise.unit
    return [ModeConstraint(True, fixed=fixed), *constraints[1:]]


def on_sample(
    photons: PhotonCube,
    constraints: Sequence[ModeConstraint],
    use: Callable[[PhotonSample], Any],
    uniform: bool = False,
) -> Any:
    """Apply `use` to a sample in a task. The sample favours bright rows unless it is `uniform`."""
    layout, totals, background = photons.blocks.layout, photons.totals, photons.noise.background
    rows, constraints = layout.lengths[0], in_photons(constraints, photons.noise)
    work = float(np.clip(_SAMPLE_ROWS * totals.work / rows, SAMPLE_VALUES, 4 * SAMPLE_VALUES))
    draw = (
        PhotonSampler(background, work / totals.work)
        if uniform
        else PhotonSampler.of(totals, rows, work, background)
    )
    image = [layout.shape[axis] for axis in layout.axes[0]]
    finish = partial(_use_sample, use, layout.lengths, image, background, constraints)
    return photons.visit("Sampling", replace(draw, fixed=constraints[0].fixed), finish)[0]


def _use_sample(use: Callable[[PhotonSample], Any], *arguments: Any) -> Any:
    *description, drawn = arguments
    assert isinstance(drawn, DrawnCounts)
    with single_thread():
        return use(PhotonSample(drawn.events(), *description))


@dataclass(frozen=True, eq=False)
class _SampleStep:
    """The checkpoint's record of the sample's fit, with its L-BFGS history."""

    factors: Factors
    units: Array
    steps: list[Array]
    gradient_changes: list[Array] = field(metadata={"stored_as": "turns"})
    start_losses: list[float]
    agreeing: int
    iterations: int
    reason: str
    dispersion: list[float] = field(metadata={"stored_as": "scatter"})


def _search(options: SolverOptions, sample: PhotonSample) -> _SampleStep:
    best, lbfgs, losses, agreeing = sample.search(options)
    return _SampleStep(
        best.factors,
        **vars(lbfgs),
        start_losses=losses,
        agreeing=agreeing,
        iterations=len(best.history),
        reason=best.reason,
        dispersion=sample.dispersion(best.factors),
    )


def _sweep(
    photons: PhotonCube,
    fixed: Array | None,
    label: str,
    factors: Factors,
    earlier: PartitionState | None,
) -> tuple[PoissonGradientSums, PartitionState]:
    return photons.visit(
        label, PhotonSweep(khatri_rao(factors), photons.noise, fixed), None, earlier
    )


def fit_photons(job: Job, photons: PhotonCube) -> Solution:
    options, summary = job.options, summarise(job.cube.preprocessing, photons.totals.tally)
    fixed_rows, *fixed = (
        constraint.fixed for constraint in in_photons(options.constraints, photons.noise)
    )
    if job.start is None:
        search = partial(on_sample, photons, options.constraints, partial(_search, options))
        sample_fit = job.checkpoint.step("photon-sample", _SampleStep, search)
        start, lbfgs = (
            lift_zeros(sample_fit.factors, fixed, MIN_START_SHARE),
            LbfgsHistory(sample_fit.units, sample_fit.steps, sample_fit.gradient_changes),
        )
    else:  # a fit to the same likelihood is hardly touched, so that its loss cannot rise
        signed = [factor * np.where(factor.sum(axis=0) < 0, -1, 1) for factor in job.start.factors]
        lift = 1e-9 if job.start.likelihood == photons.noise.likelihood else MIN_START_SHARE
        start, lbfgs = lift_zeros(signed, fixed, lift), LbfgsHistory()
    stop = replace(job.sweep_stop, max_iter=1 + job.sweep_stop.max_iter * (job.sweeps != 0))
    sweeper = Sweeper(job, PoissonGradientSums, partial(_sweep, photons, fixed_rows))

    def measure(factors: Factors) -> PoissonGradientSums:
        sums = sweeper.sweep("photons", factors)
        sweeper.keep_if_lowest(sums.deviance)
        return sums

    with single_thread():
        fit, _ = descend(measure, start, fixed, stop, lbfgs)
    check_loss(fit.loss, job.cube.preprocessing.dtype)
    fit = SolverRun(
        list(fit.factors),
        max(fit.loss, 0.0),
        SWEEPS if fit.reason == MAX_ITER else fit.reason,
        fit.history,
    )
    outcome = MultiStartResult([(fit, 1)], [], {"sweeps": len(fit.history) - 1})
    if job.start is None:
        outcome.inherit_starts(sample_fit.start_losses, sample_fit.agreeing)
        outcome.iterations = {"sample": sample_fit.iterations, **outcome.iterations}
        fit.reason = sample_fit.reason if job.sweeps == 0 else fit.reason
    state = sweeper.state or _sweep(photons, fixed_rows, "Last sweep", fit.factors, None)[1]
    maps, statistics, stats = photon_statistics(job, photons, state, summary)
    fit.factors.insert(0, maps.root)
    reads, dispersion = photons.blocks.reads, sample_fit.dispersion if job.start is None else ()
    return Solution(
        outcome, statistics, fit.loss, stats, reads=reads, maps={fit: maps}, dispersion=dispersion
    )


def photon_statistics(
    job: Job, photons: PhotonCube, state: PartitionState, summary: Summary
) -> tuple[Maps, DataStatistics, dict[str, float]]:
    """The maps that a sweep left in its `state`, what the read found, and the model's stats."""
    totals = photons.totals
    stats = {"photons": totals.total - photons.noise.background * summary.observed}
    stats |= {"fractional": totals.fractional, "nonzero": totals.values - summary.counts.gaps}
    return *collect_maps(job, state, summary, _flat_deviance(photons, summary)), stats


def _flat_deviance(photons: PhotonCube, summary: Summary) -> float:
    """The deviance of a model that is the same everywhere."""
    totals, background = photons.totals, photons.noise.background
    mean = max(totals.total / summary.observed, background)
    if not totals.photons:
        return 0.0
    model_term = (mean - background) * summary.observed - totals.total * math.log(mean)
    return max(2 * (totals.saturated + model_term), 1e-300)
