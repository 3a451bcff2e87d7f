"""One read that tallies the cube and brings some or all of its rows into one task's memory."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NamedTuple, Self

import numpy as np

from ...kernels.algebra import Array
from ..blocks import Block, Blocks
from ..pieces import Treater
from ..records import Sums, foremost, picked
from ..sampling import lots, pixel_count
from ..tally import Summary, Tally, summarise
from ..treatment import Treatment

_SAMPLE_VALUES = 2**20
_SAMPLE_ROWS = (64, 4096)


class _Drawn(NamedTuple):
    priority: Array
    rows: Array
    scale: Array
    values: Array
    weights: Array | None

    def weighted(self) -> _Drawn:
        return self._replace(weights=np.ones_like(self.values)) if self.weights is None else self


def _foremost(limit: int, parts: list[_Drawn]) -> _Drawn:
    """The rows of highest priority, at most `limit`."""
    if any(part.weights is not None for part in parts):
        parts = [part.weighted() for part in parts]
    return foremost(limit, parts)


@dataclass(eq=False)
class _Sample(Sums):
    limit: int
    drawn: _Drawn
    tally: Tally

    def add_to(self, total: Self | None) -> Self:
        drawn = _foremost(self.limit, [total.drawn, self.drawn]) if total else self.drawn
        return replace(self, drawn=drawn, tally=self.tally.add_to(total.tally if total else None))


@dataclass(frozen=True, eq=False)
class Loaded:
    """Treated rows in float64, with the engine's modes as axes, and the whole cube's summary.

    `rows` are their numbers and `scale` their multipliers. They are the `whole` cube or a sample.
    """

    rows: Array
    scale: Array
    values: Array
    weights: Array | None
    summary: Summary
    whole: bool


def sample_rows(row_size: int) -> int:
    """How many rows a sample has."""
    return pixel_count(row_size, _SAMPLE_VALUES, _SAMPLE_ROWS)


def survey(blocks: Blocks, treatment: Treatment, limit: int, use: Callable[[Loaded], Any]) -> Any:
    """Call `use` in a task on at most `limit` rows, and return its result.

    A row's chance of being chosen grows with its brightness and does not depend on the chunking.
    """
    limit = min(limit, blocks.layout.lengths[0])
    everything = limit == blocks.layout.lengths[0]
    if everything:
        treatment = replace(treatment, dtype=np.dtype(np.float64))
    task = partial(_collect_all if everything else _collect, treatment, limit)
    finish = partial(_load, treatment, use, everything)
    return blocks.read("Reading" if everything else "Surveying", task, finish)[0]


def _collect_all(
    treatment: Treatment, limit: int, blocks: Iterable[Block], _: None
) -> tuple[_Sample, None]:
    """Pieces go straight to their place; the room for other tasks' rows is never touched."""
    treater, rows, scales, end = Treater(treatment, tally := Tally()), [], [], 0
    values, weights = np.empty((limit, treatment.row_size)), None
    for piece in treater.pieces(blocks):
        place = slice(end, end := end + len(piece.rows))
        values[place], own = piece.values, piece.weights(treater.scratch[: len(piece.rows)])
        if own is not None and weights is None:
            weights = np.empty_like(values)
            weights[: place.start] = 1.0
        if weights is not None:
            weights[place] = 1.0 if own is None else own
        rows.append(piece.rows.copy())
        scales.append(piece.scale.copy())
    held = values[:end], None if weights is None else weights[:end]
    drawn = _Drawn(np.zeros(end), np.concatenate(rows), np.concatenate(scales), *held)
    return _Sample(limit, drawn, tally), None


def _collect(
    treatment: Treatment, limit: int, blocks: Iterable[Block], _: None
) -> tuple[_Sample, None]:
    treater, found, held, floor = Treater(treatment, tally := Tally()), list[_Drawn](), 0, -1.0
    for piece in treater.pieces(blocks):
        scratch = treater.scratch[: len(piece.rows)]
        brightness = np.abs(piece.values, out=scratch).sum(axis=1) / piece.scale
        priority = 1 / lots(piece.rows, brightness)
        whole = _Drawn(priority, piece.rows, piece.scale, piece.values, piece.weights(scratch))
        found.append(picked(whole, np.flatnonzero(priority > floor)))
        held += len(found[-1].rows)
        if held > 2 * limit:
            found, held = [_foremost(limit, found)], limit
            floor = found[0].priority.min()
    return _Sample(limit, _foremost(limit, found), tally), None


def _load(treatment: Treatment, use: Callable[[Loaded], Any], whole: bool, sums: _Sample) -> Any:
    sample, summary = sums.drawn, summarise(treatment, sums.tally)
    if (np.diff(sample.rows) < 0).any():
        sample = picked(sample, np.argsort(sample.rows))
    shape = (len(sample.rows), *treatment.lengths)
    values = sample.values.astype(np.float64, copy=False).reshape(shape)
    if treatment.scales_pending and summary.scales:
        values = values * reduce(np.multiply.outer, summary.scales)
    weights = sample.weights
    if weights is not None:
        weights = weights.astype(np.float64, copy=False).reshape(shape)
    return use(Loaded(sample.rows, sample.scale, values, weights, summary, whole=whole))
