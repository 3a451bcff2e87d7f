"""Reads with a model held as it is: the level of its noise, and the loadings of new rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from ..kernels.algebra import Factors
from ..kernels.algebra.products import khatri_rao
from ..kernels.constraints.per_mode import Rule
from ..kernels.detector.noise import Noise
from ..streaming.blocks import Blocks
from ..streaming.checkpoint import Checkpoint
from ..streaming.lazy_rows import LazyRows
from ..streaming.passes.held_rows import solve_held
from ..streaming.passes.likelihood import PhotonSweep
from ..streaming.passes.row_basis import row_facts
from ..streaming.passes.survey import Loaded, sample_rows, survey
from ..streaming.passes.sweep import Sweep
from ..streaming.tasks import Kept
from .job import Cube, Start
from .maps import in_units
from .photon_fit import is_counted, photons_of


@dataclass(frozen=True)
class _ScaleStep:
    scale: float | None


def with_noise_scale(cube: Cube, blocks: Blocks, start: Start, checkpoint: Checkpoint) -> Cube:
    """If its noise lacks a scale, one read finds that from the residuals of a sample of rows."""
    if not cube.noise.lacks_scale:
        return cube
    use, rows = partial(_measure, cube.noise, start.balanced()), sample_rows(cube.layout.row_size)
    step = checkpoint.step("survey", _ScaleStep, partial(survey, blocks, cube.treatment, rows, use))
    return cube.at_noise_scale(step.scale)


def _measure(noise: Noise, factors: Factors, loaded: Loaded) -> _ScaleStep:
    return _ScaleStep(noise.measure(loaded.values, loaded.weights, factors))


def solve_rows(cube: Cube, start: Start) -> tuple[LazyRows, int]:
    """The rows' loadings in the data's units, and how many are NaN for lack of data. One read."""
    if is_counted(cube):
        with photons_of(cube) as photons:
            columns = khatri_rao(start.factors)
            kept = photons.visit("Transform", PhotonSweep(columns, photons.noise))[1]
    else:
        kept = _least_squares_rows(cube, start)
    rank = start.factors[0].shape[1]
    return in_units(kept, np.arange(rank), np.ones(rank)), int(row_facts(kept, True).empty.sum())


def _least_squares_rows(cube: Cube, start: Start) -> Kept:
    unknown = reduce(np.logical_or.outer, start.unknown).ravel()
    rule, ignore = Rule(start.rules[0].nonnegative), unknown if unknown.any() else None
    with cube.blocks() as blocks:
        noise = with_noise_scale(cube, blocks, start, Checkpoint()).noise
        task = Sweep(cube.treatment, cube.treatment.slab_rows(), khatri_rao(start.factors))
        task = replace(task, rule=rule, noise=noise, ignore=ignore, last=True)
        return blocks.read("Transform", partial(solve_held, task))[1]
