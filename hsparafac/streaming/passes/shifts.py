"""Shifted factor analysis of a large array: levels are independent given the profiles, so each
block finds its own shifts and weights, and returns the sums that refit the profiles."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ...kernels.algebra import Array, Factors
from ...kernels.algebra.products import column_norms
from ...kernels.shifted.fit import ShiftRecipe, solve_levels
from ...kernels.shifted.profile_update import level_sums, purest, update
from ...kernels.solvers.stopping import SWEEPS, Fit, Stop
from ..blocks import Block, Blocks, Sums, add_sums
from ..treatment import Treater, Treatment

_SLAB_VALUES = 2**20
# Reads in which whole shifts are searched anew; later ones only refine.
_SEARCHING = 2


@dataclass(frozen=True, eq=False)
class _Pass:
    treatment: Treatment
    recipe: ShiftRecipe
    factors: Factors
    search: bool

    def __call__(self, blocks: Iterable[Block], state: Array | None) -> tuple[Sums, Array]:
        """Keeps each level's weights followed by its shifts."""
        recipe, sums, kept, at = self.recipe, dict[str, Any](), [], 0
        for slab, pieces in Treater(self.treatment).slabs(
            blocks, max(_SLAB_VALUES // self.treatment.row_size, 1)
        ):
            rule = recipe.rules[0].at_rows(np.concatenate([piece.rows for piece in pieces]))
            values = slab.astype(np.float64)
            shifts = (
                np.zeros((len(slab), recipe.rank))
                if state is None
                else state[at : at + len(slab), recipe.rank :]
            )
            shaped, search = (
                values.reshape(len(slab), *self.treatment.lengths),
                recipe.search if self.search else None,
            )
            levels = solve_levels(
                shaped,
                self.factors[-1],
                self.factors[:-1],
                rule,
                shifts,
                search,
                2,
                recipe.smoothing,
            )[0]
            gram, products = level_sums(levels, values, recipe.reach)
            add_sums(sums, {"gram": gram, "products": products, "total": np.vdot(values, values)})
            kept.append(np.hstack([levels.weights, levels.shifts]))
            at += len(slab)
        return sums, np.concatenate(kept)


def _refit(
    recipe: ShiftRecipe, factors: Factors, sums: Sums
) -> tuple[list[tuple[Factors, float]], float]:
    """The other loadings and their loss, with the smoothing and by plain least squares."""
    results = []
    for smoothing in (recipe.smoothing, 0.0):
        profiles, others, explained = update(
            factors[-1],
            factors[:-1],
            sums["gram"],
            sums["products"],
            recipe.rules[1:],
            True,
            smoothing,
        )
        factors = [*others, profiles]
        results.append((factors, max(sums["total"] - explained, 0.0)))
    return results, float(sums["total"])


def stream_shifted(
    blocks: Blocks, treatment: Treatment, recipe: ShiftRecipe, factors: Factors, stop: Stop
) -> tuple[Fit, float]:
    """The fit from a start for all modes but the levels, and the data's sum of squares.

    Small shifts barely tell a two-way model from its rotations, so a sample may leave profiles
    mixed, and alternating steps hardly unmix them. The purest profiles are therefore tried too.
    """
    starts = [factors]
    if len(factors) == 1 and recipe.rules[-1].nonnegative and recipe.rules[0].pinned is None:
        pure = purest(factors[0])
        if (column_norms(pure - factors[0]) > 0.02 * column_norms(pure)).any():
            starts.append([pure])
    found = (_descend(blocks, treatment, recipe, start, stop) for start in starts)
    return min(found, key=lambda pair: pair[0].loss)


def _descend(
    blocks: Blocks, treatment: Treatment, recipe: ShiftRecipe, factors: Factors, stop: Stop
) -> tuple[Fit, float]:
    kept, reason, history = None, None, [np.inf]
    while reason is None and len(history) <= stop.max_iter:
        task = _Pass(treatment, recipe, factors, len(history) <= _SEARCHING)
        (((factors, loss), plain), total), kept = blocks.read(
            f"Shifts {len(history)}", task, partial(_refit, recipe, factors), kept
        )
        reason = stop.reason(history[-1], loss, 100 * total)
        history.append(loss)
    assert kept is not None
    weights, shifts = np.hsplit(blocks.gather(kept, np.asarray), 2)
    return Fit(
        [weights, *plain[0]], plain[1], reason or SWEEPS, [*history[1:], plain[1]], shifts
    ), total
