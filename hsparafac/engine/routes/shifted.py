"""A shifted model: compare the starts on some levels, and stream them all if there are more."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...errors import HsparafacError
from ...kernels.algebra import Factors
from ...kernels.algebra.matching import agreement
from ...kernels.blas import single_thread
from ...kernels.shifted.fit import ShiftRecipe, fit_shifted
from ...kernels.shifted.profile_update import LevelSums, unmixed, update
from ...kernels.solvers.outcome import Outcome
from ...kernels.solvers.stopping import SWEEPS, Fit, Stop
from ...streaming.blocks import Blocks
from ...streaming.lazy_rows import LazyRows
from ...streaming.passes.shifts import Shifted, ShiftPass, ShiftSums, at_ends, weights_of
from ...streaming.passes.survey import Loaded, survey
from ...streaming.resources import check_memory
from ...streaming.tasks import Kept
from ..cost import Cost, opening
from ..job import Job, Seen, Solution
from ..maps import Maps, maps_of, moments

_SAMPLE = 256
# Reads in which whole shifts are searched anew; later ones only refine.
_SEARCHING = 2


def suits(job: Job) -> bool:
    return isinstance(job.recipe, ShiftRecipe)


def cost(job: Job) -> Cost:
    cube, (limit, whole) = job.cube, _sample(job)
    working = 40 * limit * cube.layout.row_size
    check_memory(working, "Comparing the starts", "Crop or bin the other modes.")
    cost = opening(cube, whole).then("compare the starts", 1, working)
    return cost.then_sweeps(job, 0 if whole else None)


def solve(job: Job) -> Solution:
    cube, recipe, (limit, whole) = job.cube, job.recipe, _sample(job)
    assert isinstance(recipe, ShiftRecipe)
    with cube.blocks(whole) as blocks:
        outcome, smoothing, seen = survey(blocks, cube.treatment, limit, partial(_fit_rows, recipe))
        best, reach, maps = outcome.best, recipe.reach, dict[Fit, Maps]()
        shifts: Any = best.shifts
        if whole:
            ends = at_ends(reach, Shifted(best.factors[0], shifts))
        else:
            recipe = replace(recipe, smoothing=smoothing * limit / cube.layout.lengths[0])
            starts = best.factors[1:], *unmixed(best.factors[1:], recipe.rules)
            each = (_sweep(job, blocks, recipe, start) for start in starts)
            best, total, kept = min(each, key=lambda found: found[0].loss)
            (maps[best],) = maps_of(*kept.change("Maps", weights_of, moments), recipe.rank)
            best.factors.insert(0, maps[best].root)
            outcome.adopt(best)
            seen, ends = replace(seen, total=total), kept.revisit("Maps", partial(at_ends, reach))
            shifts = LazyRows.field(kept, "shifts", np.zeros(recipe.rank))
    before, best.factors[-1], after = np.split(best.factors[-1], [reach, -reach])
    outcome.iterations = {"fit": len(best.history)}
    seen = replace(seen, empty=[np.zeros(length, bool) for length in cube.layout.lengths])
    found = Solution(outcome, seen, best.loss, reads=blocks.reads, maps=maps, shifts=shifts)
    at_limit = ends.there / np.where(ends.everywhere, ends.everywhere, 1.0)
    return replace(found, margins=np.vstack([before, after]), at_limit=at_limit)


def _sample(job: Job) -> tuple[int, bool]:
    """On how many levels the starts are compared, and whether those are all."""
    levels = job.cube.layout.lengths[0]
    return (levels, True) if levels <= 2 * _SAMPLE else (_SAMPLE, False)


def _fit_rows(recipe: ShiftRecipe, loaded: Loaded) -> tuple[Outcome, float, Seen]:
    if loaded.summary.counts.missing:
        raise HsparafacError(
            "shifted cannot fit data with missing values. Fill them first, for instance with "
            "interpolate_na."
        )
    if not loaded.values.any():
        raise HsparafacError("The data is zero everywhere, so there is nothing to shift.")
    if not loaded.whole:
        recipe = replace(recipe.at_rows(loaded.rows), stop=Stop(1e-6, 200))
    with single_thread():
        fits, smoothing = fit_shifted(loaded.values, recipe, unmix=loaded.whole)
    agreeing = sum(
        agreement(fit.factors[:1], fits[0].factors[:1]) > 0.95 or fit.loss < 1.02 * fits[0].loss
        for fit in fits
    )
    seen = Seen(loaded.summary, float(np.vdot(loaded.values, loaded.values)), None, [])
    return Outcome([(fits[0], agreeing)], [fit.loss for fit in fits]), smoothing, seen


def _sweep(
    job: Job, blocks: Blocks, recipe: ShiftRecipe, factors: Factors
) -> tuple[Fit, float, Kept]:
    """From a start, the fit of all modes but the levels, the data's total, and the levels."""
    kept, reason, history, stop = None, None, [np.inf], job.sweep_stop
    while reason is None and len(history) <= stop.max_iter:
        task = ShiftPass(job.cube.treatment, recipe, factors, len(history) <= _SEARCHING)
        finish = partial(_refit, recipe, factors)
        (smooth, plain, total), kept = blocks.read(f"Shifts {len(history)}", task, finish, kept)
        factors, reason = smooth.factors, stop.reason(history[-1], smooth.loss, 100 * total)
        history.append(smooth.loss)
    assert kept is not None
    history = [*history[1:], plain.loss]
    return Fit(list(plain.factors), plain.loss, reason or SWEEPS, history), total, kept


def _refit(recipe: ShiftRecipe, factors: Factors, sums: ShiftSums) -> tuple[Fit, Fit, float]:
    """The other loadings with the smoothing and by plain least squares, and the data's total."""
    levels, fits = LevelSums(sums.gram, sums.products), []
    for smoothing in (recipe.smoothing, 0.0):
        factors, explained = update(factors, levels, recipe.rules[1:], smoothing)
        fits.append(Fit(factors, max(sums.total - explained, 0.0), SWEEPS))
    return fits[0], fits[1], sums.total
