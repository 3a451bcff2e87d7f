"""A two-way model whose spectra are those of the purest rows.

A sample gives the span of the spectra, a read finds the purest rows in it, and another the maps.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...kernels.algebra import Array
from ...kernels.blas import single_thread
from ...kernels.detector.noise import Noise
from ...kernels.purest import Search, Span, directions_around, no_pure_pixels, pixels_of
from ...kernels.solvers.starts import generator
from ...kernels.solvers.stopping import PUREST, Stop
from ...kernels.solvers.two_way import TwoWayRecipe
from ...streaming.passes.outermost import find_outermost
from ...streaming.passes.survey import Loaded, survey
from ...streaming.tally import Summary
from ..cost import Cost, opening
from ..inspection import inspected
from ..job import Job, Solution
from ..sweeps import sweep

_SAMPLE_VALUES, _SAMPLE_ROWS = 2**21, (256, 2**14)


@dataclass(frozen=True, eq=False)
class _Sampled:
    summary: Summary
    search: Search
    corners: Array
    scale: float | None


def suits(job: Job) -> bool:
    return isinstance(job.recipe, TwoWayRecipe) and job.recipe.pure


def _sample_rows(job: Job) -> int:
    return int(np.clip(_SAMPLE_VALUES // job.cube.layout.row_size, *_SAMPLE_ROWS))


def cost(job: Job) -> Cost:
    cost, layout = opening(job.cube), job.cube.layout
    cost = cost.then("survey", 1, 64 * min(_sample_rows(job), cost.rows) * layout.row_size)
    return cost.then("find the purest rows", cost.rows > _sample_rows(job)).then_sweeps(job, 1)


def solve(job: Job) -> Solution:
    cube, recipe, rows = job.cube, job.recipe, job.cube.layout.lengths[0]
    with cube.blocks(tapped=True) as blocks:
        use = partial(_of_sample, recipe.rank, rows, cube.noise)
        found: _Sampled = survey(blocks, cube.treatment, _sample_rows(job), use)
        job, corners = job.knowing(found.summary.scales, found.scale), found.corners
        if rows > _sample_rows(job):
            directions = directions_around(corners, generator(0, 11))
            task = partial(find_outermost, job.cube.treatment, found.search, directions)
            corners = found.search.corners(blocks.read("Purest rows", task)[0].pixels)
        spectra = found.search.span.basis @ corners
        spectra = spectra.clip(0) if recipe.rules[1].nonnegative else spectra
        spectra = spectra / np.linalg.norm(spectra, axis=0).clip(1e-300)
        pinned = spectra / job.cube.treatment.column_scale()[:, None]
        held = replace(recipe, rules=[recipe.rules[0], replace(recipe.rules[1], pinned=pinned)])
        solution = sweep(replace(job, recipe=held, sweep_stop=Stop(0, 1)), blocks, [[spectra]])
        solution.outcome.best.reason = PUREST
        solution.outcome.credit([solution.outcome.best.loss], 1)
        solution.seen = replace(solution.seen, summary=found.summary)
        return inspected(job, blocks, solution)


def _of_sample(rank: int, rows: int, noise: Noise, loaded: Loaded) -> _Sampled:
    values, weights = loaded.values, loaded.weights
    with single_thread():
        if np.count_nonzero(values.any(axis=1)) >= rank:
            span = Span.of(values, weights, rank)
            search = Search(span, math.sqrt(2 * math.log(rows + 1)))
            pixels = search.usable(pixels_of(loaded.rows, values, weights, span.basis))
            if len(pixels.rows) >= rank:
                scale = noise.measure(values, weights, [span.basis]) if noise.lacks_scale else None
                return _Sampled(loaded.summary, search, search.corners(pixels), scale)
    raise no_pure_pixels(rank)
