"""The rows that a read set aside, treated as the fit treated them and brought to even noise."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from ..kernels.algebra import Array, Factors
from ..kernels.algebra.products import (
    column_norms,
    khatri_rao,
    scale_levels,
    unfold,
    unit_columns,
    unscale_levels,
)
from ..kernels.constraints.per_mode import Rule, scaled_rules
from ..kernels.detector.noise import Cues
from ..kernels.inspection.residuals import Sample
from ..streaming.pieces import Treater
from ..streaming.sampling import PixelSample
from .job import Cube, Job, Solution
from .maps import typical_heights

# A value whose weight is below this share of its neighbours' counts as missing.
_NO_WEIGHT = 0.01
# In standard deviations.
_NEAR_CEILING = 3.0


@dataclass(frozen=True, eq=False)
class Evened:
    """The `sample`'s factors have unit columns.

    numbers, even: of the rows in the cube, and which of them are spread evenly.
    whole: the sample's factors after a stand-in for the whole cube's maps.
    sizes: the norms of those maps in the data's units.
    heights: of the components' peaks, in the data's units.
    step: the least that the values can differ by, or 0.
    """

    sample: Sample
    numbers: Array
    even: Array
    whole: Factors
    sizes: Array
    heights: Array
    step: float


def evened(job: Job, solution: Solution, tapped: PixelSample) -> Evened:
    maps, *factors = solution.factors
    scales = solution.seen.scales
    if lazy := solution.maps.get(solution.outcome.best):
        sizes, heights = np.abs(lazy.sizes), lazy.heights
    else:
        plain_maps = maps if scales is None else maps / np.asarray(scales[0])[:, None]
        sizes, heights = column_norms(plain_maps), typical_heights(plain_maps)
    plain, sample = even_rows(job.cube, tapped, factors, scales and scales[1:])
    even = tapped.is_even
    norms = np.prod([column_norms(own) for own in scale_levels(plain, sample.scales[1:])], axis=0)
    if job.cube.noise.weighted:  # only the sample knows its rows' scales
        weights = np.square(sample.loadings / sample.scales[0][:, None]).sum(axis=1)
        maps = maps * (sizes / column_norms(maps).clip(1e-300))
        maps = maps * np.sqrt(weights @ sample.scales[0] ** 2 / (weights.sum() or 1.0))
    step = float((tapped.raw[::7, 0] % 1 == 0).mean() > 0.5)
    heights = heights * np.prod([np.abs(own).max(axis=0) for own in plain], axis=0)
    whole = [maps * norms, *sample.factors]
    return Evened(sample, tapped.rows, even, whole, sizes * norms, heights, step)


def even_rows(
    cube: Cube, tapped: PixelSample, factors: Factors, scales: list[Array] | None
) -> tuple[Factors, Sample]:
    """The other modes' `factors`, which are times `scales`, in the data's units; and the sample."""
    treatment = replace(cube.treatment, poisson=bool(scales), scales=scales, fill=None)
    treater = Treater(treatment)
    block = cube.block_of(tapped)
    shape = len(block.rows), treatment.row_size
    values, weights, scale, end = np.empty(shape), None, np.empty(shape[0]), 0
    slabs = treater.slabs([block], treatment.piece_rows // 8 + 1)
    for piece in chain.from_iterable(pieces for _, pieces in slabs):
        place = slice(end, end := end + len(piece.rows))
        values[place], scale[place] = piece.values, piece.scale
        if (own := piece.weights(treater.scratch[: len(piece.rows)])) is not None:
            weights = np.ones(shape) if weights is None else weights
            weights[place] = own
    each = [scale, *(scales or map(np.ones, treatment.lengths))]
    plain = unscale_levels(factors, scales)
    sample = Sample(values, weights, list(map(unit_columns, factors)), each)
    return plain, _weighed(sample, cube) if cube.noise.weighted else sample


def _weighed(sample: Sample, cube: Cube) -> Sample:
    """Weights are taken as a product of one for each level, which its scale can take up."""
    values, given, noise = sample.values, sample.seen, cube.noise
    seen = np.ones(values.shape) if given is None else 1.0 * (given > 0)
    signal = replace(sample, seen=seen).fitted
    treatment = cube.treatment
    if noise.takes_bounds and treatment.saturation is not None:
        # What escaped clipping near the ceiling is too low, and would pass for a misfit.
        reach = signal + _NEAR_CEILING * np.sqrt(noise.loss().variance(signal))
        seen *= reach < treatment.saturation - treatment.offset
    cues = Cues(values, given, np.empty(values.shape), lambda: signal, None)
    variance = noise.variances(cues, seen)
    variance, scales, typical = variance.reshape(sample.shape), [], "sigma" in cube.companions
    for mode in range(variance.ndim):
        lines, marks = unfold(variance, mode), unfold(seen.reshape(sample.shape), mode).sum(axis=1)
        if typical:  # sigma may single some values out
            middle = (lines.shape[1] - 1 - marks // 2).astype(int).clip(0)
            level = np.sort(lines, axis=1)[np.arange(len(lines)), middle]
        else:
            level = lines.sum(axis=1) / marks.clip(1)
        if noise.photon:  # a level without light would have no noise
            level = np.maximum(level, 1e-3 * level.mean())
        scales.append(np.where(level > 0, level, 1.0) ** -0.5)
        variance = variance * np.square(scales[-1]).reshape(-1, *[1] * (variance.ndim - mode - 1))
    if typical:
        seen *= variance.reshape(seen.shape) < 1 / _NO_WEIGHT
    values = values * seen * scales[0][:, None] * khatri_rao([s[:, None] for s in scales[1:]]).T
    factors = list(map(unit_columns, scale_levels(sample.factors, scales[1:])))
    both = [first * second for first, second in zip(sample.scales, scales, strict=True)]
    return Sample(values, None if seen.all() else seen, factors, both)


def rules_for(sample: Sample, numbers: Array, rules: Sequence[Rule]) -> list[Rule]:
    """A fit's rules in the sample's units, for its rows, which have these numbers."""
    return scaled_rules([rules[0].at_rows(numbers), *rules[1:]], sample.scales)
