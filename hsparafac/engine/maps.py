"""The rows' loadings with the workers, and the little that the client needs to know of them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from operator import attrgetter

import numpy as np

from ..kernels.algebra import Array
from ..kernels.algebra.subspace import gram_root
from ..streaming.blocks import Blocks, Kept
from ..streaming.passes.sweep import Rows
from ..streaming.records import Sums, add_all, picked
from ..streaming.spread import LazyRows, Spread

_RUN = 2**14


@dataclass(frozen=True, eq=False)
class Maps:
    """One model's `columns` of the kept loadings.

    root: a square matrix with their Gram matrix in scaled units. It stands in for them in a `Fit`.
    sizes: their norms in the data's units, with the signs of their sums.
    """

    spread: Spread
    columns: Array
    root: Array
    sizes: Array

    def in_units(self, order: Array, multipliers: Array) -> LazyRows:
        """In the data's units and in another order, with NaN for the rows without data."""
        pick = partial(_in_units, self.columns[order], multipliers)
        return LazyRows(self.spread, pick, np.zeros(len(order)))

    def scale(self) -> LazyRows:
        return LazyRows(self.spread, attrgetter("scale"), np.zeros(()))


@dataclass(eq=False)
class _Moments(Sums):
    gram: Array
    squares: Array
    total: Array
    empty: int


def measure_maps(blocks: Blocks, kept: Kept, rank: int) -> tuple[list[Maps], Array]:
    """The maps of the models whose loadings the tasks keep side by side, and the empty rows."""
    sums, spread = blocks.revisit("Maps", kept, _moments), Spread(blocks, kept)
    sizes = np.where(sums.total < 0, -1.0, 1.0) * np.sqrt(sums.squares)
    each = np.arange(len(sizes)).reshape(-1, rank)
    maps = [Maps(spread, own, gram_root(sums.gram[np.ix_(own, own)]), sizes[own]) for own in each]
    empty = LazyRows(spread, attrgetter("empty"), np.zeros((), bool))
    return maps, np.asarray(empty) if sums.empty else np.broadcast_to(False, empty.shape)


def _moments(rows: Rows) -> _Moments:
    def of(own: Rows) -> _Moments:
        lines = np.where(own.empty, 0.0, own.loadings.T) if own.empty.any() else own.loadings.T
        gram, inverse = np.dot(lines, lines.T), 1 / own.scale
        squares = np.dot(lines * lines, inverse * inverse)
        return _Moments(gram, squares, np.dot(lines, inverse), int(own.empty.sum()))

    starts = range(0, len(rows.scale), _RUN)
    return add_all(of(picked(rows, slice(at, at + _RUN))) for at in starts)


def _in_units(columns: Array, multipliers: Array, rows: Rows) -> Array:
    found, inverse = np.empty((len(rows.scale), len(columns))), 1 / rows.scale
    for at, (column, multiplier) in enumerate(zip(columns, multipliers, strict=True)):
        np.multiply(rows.loadings[:, column], multiplier * inverse, out=found[:, at])
    found[np.flatnonzero(rows.empty)] = np.nan
    return found
