"""The fit of a compression whose row basis is with the workers: the other modes on a sample of its
rows, and then every row once. Nothing as long as the rows comes to the client."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ..kernels.algebra import Array
from ..kernels.algebra.products import multiply_mode
from ..kernels.algebra.tucker import Tucker
from ..kernels.blas import single_thread
from ..kernels.solvers.multi_start import Recipe, fit_core
from ..kernels.solvers.outcome import Outcome
from ..kernels.solvers.problems import Expanded
from ..kernels.solvers.stopping import Fit
from ..streaming.passes.row_basis import RowBasis, solve_rows
from ..streaming.records import Listed, picked
from .job import Compressed
from .maps import Maps, maps_of, moments

SAMPLE_ROWS = 2**13


def can_sample(recipe: Recipe) -> bool:
    """Whether each row's loadings follow from its own scores by least squares."""
    return recipe.solver.least_squares and recipe.rules[0].only_sign and not recipe.temporary


def fit_scores(
    found: Compressed, basis: RowBasis, recipe: Recipe
) -> tuple[Outcome, dict[Fit, Maps]]:
    """The outcome has the root of each fit's maps in their place."""
    tucker = replace(found.tucker, bases=[basis.mixing, *found.tucker.bases[1:]])
    scales = found.seen.scales and found.seen.scales[1:]
    outcome = basis.sample("Fitting", SAMPLE_ROWS, partial(_fit_sample, tucker, scales, recipe))
    fits, blank = [fit for fit, _ in outcome.solutions], np.zeros((len(basis.mixing), recipe.rank))
    equations = [Expanded(tucker).normal([blank, *fit.factors[1:]], 0) for fit in fits]
    solve = partial(solve_rows, recipe.rules[0], equations)
    maps = maps_of(*basis.kept.change("Maps", solve, moments), recipe.rank)
    for fit, own, (gram, _) in zip(fits, maps, equations, strict=True):
        # At their optimum, constrained or not, the rows explain their model's sum of squares.
        loss = max(tucker.total - float(np.vdot(gram, own.root.T @ own.root)), 0.0)
        fit.history = [earlier - fit.loss + loss for earlier in fit.history]
        fit.factors[0], fit.loss = own.root, loss
    outcome.solutions.sort(key=lambda pair: pair[0].loss)
    return outcome, dict(zip(fits, maps, strict=True))


def _fit_sample(
    tucker: Tucker, scales: list[Array] | None, recipe: Recipe, sums: Listed
) -> Outcome:
    """A row that stands for several is multiplied by the root of their number, which keeps its
    signs. The sample is thus a small cube in its own right."""
    drawn = picked(sums.record, np.argsort(sums.record.rows))
    root, bases = np.sqrt(drawn.weight), tucker.bases[1:]
    scales = scales or [np.ones(len(basis)) for basis in bases]
    recipe = recipe.at_rows(drawn.rows).scaled([drawn.scale * root, *scales])
    with single_thread():
        basis, upper = np.linalg.qr(drawn.basis * root[:, None])
        core = multiply_mode(tucker.core, upper.T, 0)
        total = tucker.discarded + float(np.vdot(core, core))
        outcome = fit_core(Tucker(core, [basis, *bases], [], total), recipe)
    for fit, _ in outcome.solutions:
        fit.factors[0] = fit.factors[0][:0]
    return outcome
