"""Compressing a cube: which reads it takes, and in what order."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ..kernels.algebra.tucker import Tucker
from ..kernels.blas import single_thread
from ..kernels.constraints.per_mode import any_active
from ..kernels.solvers.multi_start import Recipe, fit_core
from ..kernels.solvers.stopping import Fit
from ..streaming.blocks import Blocks
from ..streaming.checkpoint import Checkpoint
from ..streaming.lazy_rows import LazyRows
from ..streaming.passes import sketch
from ..streaming.passes.cross_product import (
    WideBasis,
    apart_bytes,
    can_keep_apart,
    read_cross_product,
)
from ..streaming.passes.row_basis import row_facts
from ..streaming.passes.scores import Reduced, fits_client, read_scores
from ..streaming.passes.survey import Loaded, sample_rows, survey
from ..streaming.resources import check_memory, local_threads
from . import tucker3
from .cost import Cost, opening
from .job import Compressed, Cube, Seen, Solution
from .loaded import Pilot
from .maps import Maps
from .scores_fit import fit_scores, follows_scores, is_long


@dataclass(eq=False)
class Compressor:
    """Two reads, after a survey if there are gaps: `use_sample` gives the model that fills them."""

    cube: Cube
    blocks: Blocks
    sizes: Sequence[int]
    use_sample: Callable[[Loaded], Pilot]
    checkpoint: Checkpoint = field(default_factory=Checkpoint)
    pilot: Pilot | None = field(init=False)

    def run(self, method: str) -> tuple[Compressed, Pilot | None]:
        self.treatment, self.pilot = self.cube.treatment, None
        if not (sketched := _is_sketched(self.cube, method)):
            self._check_exact()
        # Under another budget, the run that left the checkpoint may have needed one.
        if _is_surveyed(self.cube, sketched) or self.checkpoint.has("survey"):
            self._survey()
        if (wide := self._first("first-read", sketched)) is None:
            self._survey()
            wide = self._first("first-read-filled", sketched)
        assert wide is not None
        if (reduced := self._second(wide, sketched)) is None:  # the sketch missed something
            self._check_exact()
            self.treatment = replace(self.treatment, scales=wide.summary.scales)
            wide = self._first("first-read-exact", sketched := False)
            reduced = self._second(wide, sketched) if wide else None
        assert wide is not None and reduced is not None
        total = reduced.total or wide.total or 0.0
        if method == "tucker3" and total > 0:
            scaled = replace(self.treatment, scales=wide.summary.scales)
            reduced = tucker3.improve(self.blocks, scaled, reduced, total)
        tucker = Tucker(reduced.core, reduced.bases, reduced.eigenvalues, total)
        seen = Seen.of(wide.summary, total, reduced.row_scale, reduced.empty_rows)
        method = "sketch" if sketched else "tucker3" if method == "tucker3" else "tucker1"
        return Compressed(self.cube.layout, tucker, reduced.halves, seen, method), self.pilot

    def _survey(self) -> None:
        rows = sample_rows(self.treatment.row_size)
        read = partial(survey, self.blocks, self.treatment, rows, self.use_sample)
        self.pilot = pilot = self.checkpoint.step("survey", Pilot, read)
        self.treatment = replace(self.treatment, scales=pilot.summary.scales, fill=pilot.factors)

    def _first(self, step: str, sketched: bool) -> WideBasis | None:
        read = sketch.read_trial_basis if sketched else read_cross_product
        run = partial(read, self.blocks, self.treatment, self.sizes[-1])
        return self.checkpoint.attempt(step, WideBasis, run, "gaps")

    def _second(self, wide: WideBasis, sketched: bool) -> Reduced | None:
        read = sketch.read_checked_scores if sketched else read_scores
        step, failure = ("second-read", "missed") if sketched else ("second-read-exact", None)
        run = partial(read, self.blocks, self.treatment, wide, self.sizes)
        rows = self.cube.layout.lengths[0]
        lazy = rows not in self.treatment.lengths and not fits_client(rows, self.sizes[0])
        return self.checkpoint.attempt(step, Reduced, run, failure, rows * lazy)

    def _check_exact(self) -> None:
        width, remedy = self.treatment.lengths[-1], 'Use method="sketch", or bin the channels.'
        needed = (3 + local_threads()) * 8 * width**2
        check_memory(needed, f"The cross-product of {width} channels", remedy)


def _is_sketched(cube: Cube, method: str) -> bool:
    return method == "sketch" or (method == "auto" and sketch.is_default(cube.layout.lengths[-1]))


def _is_surveyed(cube: Cube, sketched: bool) -> bool:
    """Whether a survey comes first: for a filling, or for scales that cannot be applied later."""
    late = cube.treatment.scales_pending and not sketched
    return cube.uneven or (late and not can_keep_apart(cube.treatment.lengths))


def compression_cost(cube: Cube, sizes: Sequence[int], recipe: Recipe) -> Cost:
    """By the default method, and with the fit of the core."""
    cost, lengths, sketched = opening(cube), cube.layout.lengths, _is_sketched(cube, "auto")
    if surveyed := _is_surveyed(cube, sketched):
        cost = cost.then_survey(cube, fitted=cube.uneven)
    item = cube.treatment.dtype.itemsize
    apart = cube.treatment.poisson and not (surveyed or sketched)
    cross = apart_bytes(lengths[1:]) if apart else 8 * lengths[-1] ** 2
    first = cross * (cost.waiting(item / 8) + 1)
    scores, vectors = cost.kept(math.prod(lengths[1:-1]) * sizes[-1], item), sizes[0]
    if fits_client(lengths[0], vectors) or not follows_scores(recipe):
        second = scores + 8 * lengths[0] * 3 * vectors + core_fit_bytes(cost, recipe, 4)
    else:
        second = max(scores + cost.kept(vectors), cost.maps(recipe.rank, cost.kept(vectors)))
    step = f"compress ({'sketch' if sketched else 'tucker1'}) to {cube.layout.in_words(sizes)}"
    cost = replace(cost, core=sizes).then(step, 2, max(first, second))
    return cost.then(f"fit the core ({recipe.method})")


def core_fit_bytes(cost: Cost, recipe: Recipe, copies: int) -> float:
    """For a basis in memory. If every row iterates, there are so many `copies` of the loadings."""
    if is_long(cost.rows, recipe):
        return 8 * cost.rows + cost.maps(recipe.rank, 0)
    return 8 * cost.rows * copies * recipe.rank


def fit_compressed(found: Compressed, recipe: Recipe) -> Solution:
    """Fit the core, and impose the constraints in data space."""
    seen, maps = found.seen, dict[Fit, Maps]()
    lazy = isinstance(basis := found.tucker.bases[0], LazyRows)
    if (lazy and follows_scores(recipe)) or is_long(len(basis), recipe):
        outcome, maps = fit_scores(found, recipe)
        if seen.scales:  # the maps hold the rows' scales too, so the scores can go
            scale = row_facts(maps[outcome.best].kept, False).scale
            seen = replace(seen, scales=[scale, *seen.scales[1:]])
    else:
        tucker = replace(found.tucker, bases=list(map(np.asarray, found.tucker.bases)))
        seen = replace(seen, scales=seen.scales and list(map(np.asarray, seen.scales)))
        with single_thread():
            outcome = fit_core(tucker, recipe.scaled(seen.scales))
    outcome.best.loss = max(outcome.best.loss, 0.0)
    # Constrained loadings leave the bases, where the core cannot tell how well they fit.
    rough = any_active(recipe.rules) or seen.summary.counts.gaps > 0
    stats: dict[str, float] = {"loss_is_estimate": rough or found.method == "sketch"}
    shape = found.tucker.core.shape
    return Solution(outcome, seen, outcome.best.loss, stats, core=shape, maps=maps)
