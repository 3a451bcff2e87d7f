"""Refitting a model without each of some groups of rows."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ..kernels.algebra import Factors
from ..kernels.algebra.products import khatri_rao, reconstruct, unscale_levels
from ..kernels.blas import single_thread
from ..kernels.constraints.per_mode import FREE, Rule, scaled_rules
from ..kernels.detector.noise import Noise
from ..kernels.solvers.als import als
from ..kernels.solvers.problems import Weighted
from ..kernels.solvers.stopping import Stop
from ..streaming.blocks import Blocks
from ..streaming.dealing import deal
from ..streaming.layout import scatter
from ..streaming.passes.residual_sums import ResidualPass, ResidualSums, RowModel
from ..streaming.passes.survey import Loaded, survey
from .job import Cube, Start

_STOP = Stop(1e-12, 500)


def replicates(cube: Cube, blocks: Blocks, start: Start, groups: int) -> list[Factors]:
    """The other modes' factors for each group left out, in the data's units. One read.

    A small array is refitted exactly, and a large one from its sums, to first order. Of the
    constraints only fixed loadings are kept.
    """
    rules, scales = [Rule(pinned=rule.pinned) for rule in start.rules], cube.treatment.scales
    start = replace(start, rules=[rules[0], *scaled_rules(rules[1:], scales)])
    if cube.is_small:
        use = partial(_refit_exactly, start, cube.noise, groups)
        found = survey(blocks, cube.treatment, len(start.rows), use)
    else:
        task = ResidualPass(cube.treatment, start.factors, None, groups, cube.noise)
        finish = partial(_refit_from_sums, start.factors, start.rules[1:], len(start.loadings))
        state = deal(blocks.tasks, RowModel(start.loadings))
        found = blocks.read("Bands", task, finish, state)[0]
    return [unscale_levels(factors, scales) for factors in found]


def _refit_exactly(start: Start, noise: Noise, groups: int, loaded: Loaded) -> list[Factors]:
    group, found = np.argsort(np.argsort(scatter(loaded.rows))) * groups // len(loaded.rows), []
    whole = loaded.weights
    if (loss := noise.loss()).slope:  # a camera's, whose variance follows the model
        precision = 1 / loss.variance(reconstruct([start.rows, *start.factors]))
        whole = precision if whole is None else whole * precision
    with single_thread():
        for kept in (np.flatnonzero(group != number) for number in range(groups)):
            weights = None if whole is None else whole[kept]
            problem, scale = noise.problem(loaded.values[kept], weights), loaded.scale[kept]
            rules = [start.rules[0].at_rows(kept).scaled(scale), *start.rules[1:]]
            factors = [start.rows[kept] * scale[:, None], *start.factors]
            found.append(als(problem, factors, rules, _STOP).factors[1:])
    return found


def _refit_from_sums(
    factors: Factors, rules: list[Rule], rows: int, sums: ResidualSums
) -> list[Factors]:
    """The rows enter only through their Gram matrix, so a root of it stands in for them."""
    assert sums.groups is not None and sums.groups.pulls is not None
    columns, weights = khatri_rao(factors), sums.groups.weights / sums.groups.size
    # The rows' own noise inflates their Gram matrix, which would make the bands too narrow.
    variance = sums.squares.sum() / sums.seen.sum()
    noise = variance * np.linalg.pinv(columns.T @ (weights[:, None] * columns))
    values, vectors = np.linalg.eigh(sums.groups.gram - rows * noise)
    root = (vectors * np.sqrt(np.maximum(values, 1e-6 * values[-1]))).T
    shape, found = (len(root), *map(len, factors)), []
    pulls = sums.groups.pulls - sums.groups.pulls.mean(axis=0)
    pulls /= np.where(weights > 0, weights, np.inf)
    free = [FREE, *rules]
    with single_thread():
        for pull in pulls * len(pulls) / (len(pulls) - 1):
            array = (root @ columns.T - np.linalg.solve(root.T, pull)).reshape(shape)
            problem = Weighted(array, np.tile(weights, (len(root), 1)).reshape(shape))
            found.append(als(problem, [root, *factors], free, _STOP).factors[1:])
    return found
