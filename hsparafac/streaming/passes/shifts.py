"""Shifted factor analysis of a large array: levels are independent given the profiles, so each
block finds its own shifts and weights, and returns the sums that refit the profiles."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...kernels.algebra import Array, Factors
from ...kernels.shifted.fit import ShiftRecipe, solve_levels
from ...kernels.shifted.profile_update import level_sums
from ..blocks import Block
from ..pieces import Treater
from ..records import Sums, joined
from ..treatment import Treatment
from .sweep import Rows

_SLAB_VALUES = 2**20


class Shifted(NamedTuple):
    """What a task keeps for each level."""

    weights: Array
    shifts: Array


@dataclass(eq=False)
class ShiftSums(Sums):
    """The `LevelSums`, and the data's sum of squares."""

    gram: Array
    products: Array
    total: float


@dataclass(frozen=True, eq=False)
class ShiftPass:
    """The task. `factors` are the other modes'. With `search`, whole shifts are sought anew."""

    treatment: Treatment
    recipe: ShiftRecipe
    factors: Factors
    search: bool

    def __call__(
        self, blocks: Iterable[Block], state: Shifted | None
    ) -> tuple[Sums | None, Shifted]:
        sums, kept, at = None, [], 0
        rows = max(_SLAB_VALUES // self.treatment.row_size, 1)
        for slab, pieces in Treater(self.treatment).slabs(blocks, rows):
            recipe = self.recipe.at_rows(np.concatenate([piece.rows for piece in pieces]))
            values = slab.astype(np.float64).reshape(len(slab), *self.treatment.lengths)
            span = slice(at, at := at + len(slab))
            shifts = np.zeros((len(slab), recipe.rank)) if state is None else state.shifts[span]
            levels, _ = solve_levels(
                values, self.factors, shifts, recipe, search=self.search, rounds=2
            )
            kept.append(Shifted(levels.weights, levels.shifts))
            own = level_sums(*kept[-1], values, recipe.reach)
            sums = ShiftSums(*own, float(np.vdot(values, values))).add_to(sums)
        return sums, joined(kept)


def weights_of(levels: Shifted) -> Rows:
    """The weights in the form of any model's maps."""
    count = len(levels.weights)
    return Rows(levels.weights, np.ones(count), np.zeros(count, bool))


@dataclass(eq=False)
class _Ends(Sums):
    there: Array
    everywhere: Array


def at_ends(reach: int, levels: Shifted) -> _Ends:
    """Each component's squared weights where its shifts are at an end of their range, and all."""
    sizes = levels.weights**2
    return _Ends((sizes * (np.abs(levels.shifts) >= reach)).sum(axis=0), sizes.sum(axis=0))
