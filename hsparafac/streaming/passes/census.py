"""One read that notes what the raw values say about their detector.

Which rows it keeps depends on the shape alone.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from ...kernels.algebra import Array
from ..blocks import Block, Blocks
from ..fill_values import refuse_fill_values
from ..layout import Layout, scatter
from ..records import Listed, Sums, joined, picked

# Of the spectra that are kept as they are, and of those that are averaged over the steps.
_VALUES, _SUMMED_VALUES, _ROWS = 2**21, 2**21, (256, 2**14)
# Where in the series the pairs of steps lie. Early ones have more light, unless it has yet to rise.
_PAIRS = np.array([0.0, 0.15, 0.4])


class Census(NamedTuple):
    """Spectra come in pairs with about the same signal and independent noise: of neighbouring
    steps, or of neighbouring rows if there is only one step.

    pairs: (pair, 2, channel), as they are stored, and `dark` is what to subtract from them.
    means: (row, 2, channel), over the even and the odd steps, less the dark.
    lowest, highest: (step, channel), over all rows, without NaN.
    at_top: how many values equal the highest of all.
    """

    pairs: Array
    dark: Array | None
    means: Array
    lowest: Array
    highest: Array
    at_top: int
    size: int


class _Rows(NamedTuple):
    rows: Array
    values: Array
    dark: Array | None = None


@dataclass(eq=False)
class _Extremes(Sums):
    lowest: Array
    highest: Array
    at_top: int

    @property
    def top(self) -> float:
        return float(np.fmax.reduce(self.highest, axis=None))

    def add_to(self, total: Self | None) -> Self:
        if total is None:
            return self
        top = np.fmax(self.top, total.top)
        at_top = sum(own.at_top for own in (self, total) if own.top == top)
        lowest, highest = np.fmin(self.lowest, total.lowest), np.fmax(self.highest, total.highest)
        return type(self)(lowest, highest, at_top)


@dataclass(eq=False)
class _Noted(Sums):
    extremes: _Extremes | None
    pairs: Listed
    means: Listed


def take_census(blocks: Blocks, missing: float | None, draw: int = 0) -> Census:
    """The channels are the wide mode, and the steps the middle ones. `missing` becomes NaN.

    Each `draw` below `draws_in` the layout has pairs that no other has.
    """
    layout = blocks.layout
    noted = blocks.read("Looking at the detector", partial(_note, layout, missing, draw))[0]
    pairs, means = (_paired(own.record, layout) for own in (noted.pairs, noted.means))
    size = layout.lengths[0] * layout.row_size
    return Census(pairs.values, pairs.dark, means.values, **vars(noted.extremes), size=size)


def draws_in(layout: Layout) -> int:
    return _turns(layout) * len(_step_sets(layout))


def _step_sets(layout: Layout) -> list[Array]:
    steps = layout.row_shape[0]
    pairs = np.arange(max(steps // 2, 1))
    chosen = np.maximum(_PAIRS * len(pairs), range(len(_PAIRS))).astype(int)[: len(pairs)]
    ordered = np.r_[chosen, np.setdiff1d(pairs, chosen)]
    sets = np.split(ordered, range(len(_PAIRS), len(pairs), len(_PAIRS)))
    return [np.add.outer(2 * own, range(min(steps, 2))).ravel() for own in sets]


def _paired_rows(layout: Layout) -> int:
    return int(np.clip(_VALUES // (len(_step_sets(layout)[0]) * layout.row_shape[1]), *_ROWS))


def _turns(layout: Layout) -> int:
    """How many draws have other rows at the same steps."""
    return max(round(layout.lengths[0] / _paired_rows(layout)), 1)


def _paired(record: _Rows, layout: Layout) -> _Rows:
    rows, *arrays = picked(record, np.argsort(record.rows))
    count = len(rows) * record.values.shape[1] // 2
    lines = (None if own is None else own.reshape(-1, layout.lengths[-1]) for own in arrays)
    shape = count, 2, layout.lengths[-1]
    return _Rows._make(
        [rows, *(own if own is None else own[: 2 * count].reshape(shape) for own in lines)]
    )


def _note(
    layout: Layout, missing: float | None, draw: int, blocks: Iterable[Block], _: None
) -> tuple[_Noted, None]:
    extremes, pairs, means = None, [], []
    later, turn = divmod(draw, _turns(layout))
    some, count = _step_sets(layout)[later], _paired_rows(layout)
    summed = int(np.clip(_SUMMED_VALUES // layout.row_shape[1], *_ROWS))
    for block in blocks:
        raw, dark = block.raw, block.companions.get("dark")
        raw = raw.view(np.uint8) if raw.dtype == bool else raw
        if missing is not None:
            raw = np.where(raw == missing, np.float32(np.nan), raw)
        top = np.fmax.reduce(highest := np.fmax.reduce(raw), axis=None)
        refuse_fill_values(np.stack([highest, lowest := np.fmin.reduce(raw)]))
        at_top = np.count_nonzero(raw[:, highest == top] == top)
        extremes = _Extremes(lowest, highest, int(at_top)).add_to(extremes)
        drawn = _drawn(block.rows, layout, count, turn)
        place = drawn[:, None], some
        pairs.append(_Rows(block.rows[drawn], raw[place], None if dark is None else dark[place]))
        drawn = _drawn(block.rows, layout, summed)
        rows = raw[drawn] if dark is None else raw[drawn] - dark[drawn].astype(np.float32)
        means.append(_Rows(block.rows[drawn], _by_parity(rows)))
    return _Noted(extremes, Listed(joined(pairs)), Listed(joined(means))), None


def _drawn(rows: Array, layout: Layout, count: int, turn: int = 0) -> Array:
    """The places of about so many rows of the whole cube, and at each turn of others."""
    together = 2 if layout.row_shape[0] == 1 else 1
    return np.flatnonzero(scatter(rows // together) * layout.lengths[0] // count == turn)


def _by_parity(rows: Array) -> Array:
    """Of each row the mean of its even and of its odd steps, where they are not NaN."""
    halves = [rows[:, first::2] for first in range(min(rows.shape[1], 2))]
    means = np.stack([own.mean(axis=1, dtype=np.result_type(own, np.float32)) for own in halves], 1)
    if np.isnan(means).any():
        with np.errstate(invalid="ignore"):
            each = [np.nansum(own, axis=1) / (own == own).sum(axis=1) for own in halves]
        means[...] = np.stack(each, 1)
    return means
