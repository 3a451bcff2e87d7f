"""Applying spectra that are settled: to one field of a batch, and to the summed data of regions."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..kernels.algebra import Array
from ..kernels.algebra.products import khatri_rao, unit_columns
from ..kernels.detector.counting import PoissonNoise
from ..kernels.references.region_fit import RegionFit, fit_regions
from ..kernels.solvers.stopping import ALL_KNOWN, SolverRun
from ..streaming.blocks import Blocks
from ..streaming.passes.region_sums import RegionPass
from ..streaming.passes.sample import read_sample
from ..streaming.passes.weighted import FittedRows
from ..streaming.preprocessing.tally import require_values
from ..streaming.records import Sums
from ..streaming.sampling import PixelSample
from .fit.parametric import ParametricFitter
from .fit.reference_scan import reference_start
from .fit.sample_problem import problem_of
from .fit.solved_pixels import SolvedPixels
from .inspection.main import inspected
from .job import Cube, Job, Solution
from .likelihoods import likelihood_of

# The size of the sample that gives a field's decays, in values and as limits on its pixels.
_DECAY_VALUES, _DECAY_PIXELS = 2**18, (128, 2**12)
# Its fit ends when an iteration gains less than the deviance of this share of its parameters.
_DECAY_PRECISION = 0.02


class UnmixedField(NamedTuple):
    """One field's solution, with what a batch compares between fields.

    Attributes
    ----------
    total
        Each component's counts, from a fit of the field's summed data.
    pixels
        The number of pixels with data.
    misfit
        The mean weighted squared residual of a value, with bright pixels counting more.
    worst
        The pixels that fit worst, unless the fit is parametric.
    """

    solution: Solution
    total: RegionFit
    pixels: int
    misfit: float
    worst: PixelSample | None


def unmix_field(job: Job, blocks: Blocks, typical: Array) -> UnmixedField:
    """Solve a job whose spectra are all references. `typical` is a typical pixel's spectrum."""
    assert job.references is not None
    cube, uniform = job.cube, None
    fit = SolverRun([job.references.spectra], np.nan, ALL_KNOWN)
    if len(cube.layout.lengths) > 2:
        sample = read_sample(blocks, job.options.seed, size=(_DECAY_VALUES, _DECAY_PIXELS))[0]
        blocks.use_sample(sample)
        require_values((problem := problem_of(job, sample, map)).observed)
        parameters = job.options.rank * sum(problem.lengths[:-1])
        stop = job.options.stop.loosened(_DECAY_PRECISION * parameters / problem.observed)
        decays = problem.descend(problem.solve(reference_start(problem)), stop)
        fit = SolverRun(list(map(unit_columns, decays.factors)), np.nan, decays.reason)
        typical, uniform = problem.column_means, problem.pixels.values[sample.is_uniform]
    solved = SolvedPixels.read(job, blocks, fit, typical, with_totals=True)
    solution = solved.solution(job, blocks.reads, uniform, corrects=True)
    sums, is_observed = solved.sums, np.asarray(solved.sums.tally.observed) > 0
    assert sums.totals is not None and sums.worst is not None
    profiles = khatri_rao(solution.outcome.best.factors[1:]) * is_observed[:, None]
    pixels = np.array([cube.layout.lengths[0] - np.count_nonzero(solution.statistics.empty[0])])
    counts = _fit(cube, profiles, sums.totals[None], pixels)
    weighted = solved.state.reduce("Misfit", _Misfit.of)
    spare_values = max(np.count_nonzero(is_observed) - job.options.rank, 1)
    misfit = weighted.squares / weighted.weights / spare_values if weighted.weights else np.nan
    if not (likelihood := likelihood_of(cube)).is_least_squares:
        solution = likelihood.passes(cube, blocks).fit_from(job, fit.factors)
    return UnmixedField(
        inspected(job, blocks, solution), counts, int(pixels[0]), misfit, sums.worst.record
    )


def unmix_parametric_field(job: Job, blocks: Blocks) -> UnmixedField:
    """Solve a job whose components' parameters are known."""
    fitter = ParametricFitter(job, blocks)
    solution = fitter.solution(job.options.rank)
    totals = fitter.photons.totals
    assert (curves := solution.parametric) is not None and totals.tally.observed is not None
    pixels = np.array([job.cube.layout.lengths[0] - np.count_nonzero(solution.statistics.empty[0])])
    observed = totals.tally.observed
    sums = totals.columns / observed.clip(1) * pixels
    columns = curves.in_columns(solution.outcome.best.factors, range(1, len(job.mode_names)))
    profiles = columns.profiles * (observed > 0)[:, None]
    # The field's own background and shift were fitted too. A shift changes a curve by its slope.
    modes, lengths = range(1, len(job.mode_names)), job.cube.layout.lengths[1:]
    slopes, decays = np.zeros(curves.fitted.shape), curves.fitted[:, curves.is_open]
    if decays.sum(axis=0).argmax():  # without a rise there is no shift
        slopes[:, curves.is_open] = np.gradient(decays, axis=1)
    nuisance = np.column_stack([columns.is_open, curves.per_column(slopes, modes, lengths)])
    counts = _fit(job.cube, profiles, sums[None], pixels, columns.background, nuisance)
    return UnmixedField(solution, counts, int(pixels[0]), curves.misfit.dispersion, None)


@dataclass(eq=False)
class _Misfit(Sums):
    squares: float
    weights: float

    @classmethod
    def of(cls, rows: FittedRows) -> _Misfit:
        brightness = rows.loadings @ np.ones(rows.loadings.shape[1])
        return cls(float(brightness @ rows.squares), float(brightness.sum()))


def unmix_regions(
    cube: Cube, profiles: Array, members: Any, background: Array | None = None
) -> tuple[RegionFit, Array]:
    """Fit each region's summed data in one read. Also returns its number of pixels with data.

    `members` is a sparse matrix of (pixel, region). `profiles` are (column, component), and zero in
    the columns without data. Each pixel may also have a `background` in each column.
    """
    task = RegionPass(
        cube.preprocessing, cube.noise.loss(), profiles, cube.noise.uses_bounds, members
    )
    with cube.blocks() as blocks:
        sums = blocks.read("Measuring the regions", task)[0]
    return _fit(cube, profiles, sums.totals, sums.pixels, background), sums.pixels.astype(int)


def _fit(
    cube: Cube,
    profiles: Array,
    totals: Array,
    pixels: Array,
    background: Array | None = None,
    nuisance: Array | None = None,
) -> RegionFit:
    loss, noise = replace(cube.noise.loss(), cutoff=None), cube.noise
    if background is not None and isinstance(noise, PoissonNoise):
        # The tail of a decay is far dimmer than the floor that suits single pixels.
        dark = noise.unit * noise.background + background[profiles.any(axis=1)].mean()
        loss = replace(loss, floor=noise.unit * (dark + noise.unit / pixels.max(initial=1) / 20))
        totals = totals - np.outer(pixels, background)
    return fit_regions(totals, pixels, profiles, loss, noise.has_known_level, nuisance)
