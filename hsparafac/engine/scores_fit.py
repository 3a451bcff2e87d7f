"""The fit of a projected cube: the small modes on a sample of the scores, then every row once."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ..kernels.algebra import Array
from ..kernels.algebra.products import multiply_mode
from ..kernels.algebra.tucker import Tucker
from ..kernels.blas import single_thread
from ..kernels.constraints.per_mode import any_active
from ..kernels.solvers.multi_start import Recipe, fit_core
from ..kernels.solvers.outcome import Outcome
from ..kernels.solvers.problems import Expanded
from ..streaming.blocks import Blocks, Kept
from ..streaming.passes import from_scores
from ..streaming.records import Listed, picked
from .job import Seen, Solution
from .maps import measure_maps
from .projection_check import Projected

SAMPLE_ROWS = 2**13


def fit_scores(blocks: Blocks, scores: Kept, found: Projected, recipe: Recipe) -> Solution:
    """Nothing as long as the rows comes to the client."""
    draw = partial(from_scores.draw, found.mixing, blocks.layout.lengths[0], SAMPLE_ROWS)
    outcome: Outcome = blocks.revisit("Fitting", scores, draw, partial(_fit_sample, found, recipe))
    fits, whole = [fit for fit, _ in outcome.solutions], Expanded(found.tucker(found.mixing))
    blank = np.zeros((len(found.mixing), recipe.rank))
    equations = [whole.normal([blank, *fit.factors[1:]], 0) for fit in fits]
    kept = blocks.change("Maps", scores, partial(from_scores.solve, recipe.rules[0], equations))
    maps, empty = measure_maps(blocks, kept, recipe.rank)
    for fit, own, (gram, _) in zip(fits, maps, equations, strict=True):
        # At their optimum, constrained or not, the rows explain their model's sum of squares.
        loss = max(found.total - float(np.vdot(gram, own.root.T @ own.root)), 0.0)
        fit.history = [earlier - fit.loss + loss for earlier in fit.history]
        fit.factors[0], fit.loss = own.root, loss
    outcome.solutions.sort(key=lambda pair: pair[0].loss)
    seen = Seen.of(found.summary, found.total, np.broadcast_to(1.0, empty.shape), empty)
    rough = any_active(recipe.rules) or found.summary.counts.gaps > 0
    stats: dict[str, float] = {"loss_is_estimate": rough}
    solution = Solution(outcome, seen, outcome.best.loss, stats, core=found.core.shape)
    return replace(solution, maps=dict(zip(fits, maps, strict=True)), unsettled=not found.holds)


def _fit_sample(found: Projected, recipe: Recipe, sums: Listed) -> Outcome:
    """A row that stands for several is multiplied by the root of their number, which keeps its
    signs. The sample is thus a small cube in its own right."""
    drawn = picked(sums.record, np.argsort(sums.record.rows))
    root: Array = np.sqrt(drawn.weight)
    scales = found.summary.scales or [np.ones(len(basis)) for basis in found.bases]
    recipe = recipe.at_rows(drawn.rows).scaled([drawn.scale * root, *scales])
    with single_thread():
        basis, upper = np.linalg.qr(drawn.basis * root[:, None])
        core = multiply_mode(found.core, upper.T, 0)
        total = found.tucker(basis).discarded + float(np.vdot(core, core))
        outcome = fit_core(Tucker(core, [basis, *found.bases], [], total), recipe)
    for fit, _ in outcome.solutions:
        fit.factors[0] = fit.factors[0][:0]
    return outcome
