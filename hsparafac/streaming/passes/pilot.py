"""A pilot: a few rows from a few places. Which ones depends on the shape and the seed alone."""

from __future__ import annotations

from functools import reduce

import numpy as np

from ...kernels.algebra import Array, Factors
from ...kernels.algebra.products import reconstruct
from ...kernels.constraints.per_mode import FREE
from ...kernels.solvers.problems import Weighted
from ...kernels.solvers.starts import generator
from ..blocks import Block
from ..pieces import Treater
from ..tally import Tally, level_scales
from ..treatment import Treatment
from .survey import Loaded

_VALUES, _ROWS = 2**22, (48, 2**14)
# A place is a run of rows with this many values, about half a block. A larger cube has more places.
_PLACE_VALUES, _PLACES, _PLACES_APART = 2**21, (12, 48), 32


def count(row_size: int) -> int:
    """How many rows a pilot has."""
    return int(np.clip(_VALUES // row_size, *_ROWS))


def choose(rows: int, row_size: int, seed: int) -> Array:
    """The rows' numbers, in order: some from one place in each of equal parts of the cube."""
    rng, wanted = generator(seed, 5), count(row_size)
    places = int(np.clip(rows * row_size // (_PLACES_APART * _PLACE_VALUES), *_PLACES))
    each, part = -(-wanted // places), rows // places
    if part <= each:
        return np.arange(rows)
    length = min(max(_PLACE_VALUES // row_size, each), part)
    firsts = np.arange(places) * rows // places + rng.integers(part - length + 1, size=places)
    return np.concatenate([at + np.sort(rng.choice(length, each, replace=False)) for at in firsts])


def treated(treatment: Treatment, block: Block) -> tuple[Array, Array] | None:
    """The rows, scaled by their own means, and each column's scale. None if there are gaps."""
    tally, scale = Tally(), np.ones(treatment.row_size)
    values, pieces = next(Treater(treatment, tally).slabs([block], len(block.rows)))
    if any(piece.missing is not None for piece in pieces):
        return None
    if treatment.scales_pending:
        scale = reduce(np.multiply.outer, level_scales(tally, treatment.lengths)).ravel()
        values *= scale.astype(values.dtype)
    return values.reshape(-1, *treatment.lengths), scale


def filled(loaded: Loaded, factors: Factors | None) -> Array:
    """A survey's sample with a model in its gaps, given the factors of all modes but the rows."""
    if loaded.weights is None or factors is None:
        return loaded.values
    model = [np.zeros((len(loaded.values), factors[0].shape[1])), *factors]
    model[0] = FREE.solve(*Weighted(loaded.values, loaded.weights).normal(model, 0), model[0], 1e-4)
    return np.where(loaded.weights > 0, loaded.values, reconstruct(model))
