"""One read that tallies the cube and brings some or all of its rows into one task's memory."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np

from ...errors import HsparafacError
from ...kernels.algebra import Array
from ..blocks import Block, Blocks, Sums
from ..layout import scatter
from ..treatment import Treater, Treatment, summarise

SAMPLE_VALUES = 2**20
_SAMPLE_ROWS = (64, 4096)


@dataclass(eq=False)
class Sample:
    """The rows of highest priority, at most `limit`. Adding two samples merges them."""

    limit: int
    priority: Array
    rows: Array
    scale: Array
    values: Array
    weights: Array | None

    def __add__(self, other: Sample) -> Sample:
        return Sample.merge([self, other])

    @staticmethod
    def merge(samples: list[Sample]) -> Sample:
        def joined(name: str) -> Array:
            return np.concatenate([getattr(sample, name) for sample in samples])

        weights = None
        if any(sample.weights is not None for sample in samples):
            each = [np.ones_like(s.values) if s.weights is None else s.weights for s in samples]
            weights = np.concatenate(each)
        fields = map(joined, ("priority", "rows", "scale", "values"))
        whole = Sample(samples[0].limit, *fields, weights)  # type: ignore[call-arg]
        if len(whole.rows) <= whole.limit:
            return whole
        return whole.take(np.lexsort([whole.rows, -whole.priority])[: whole.limit])

    def take(self, index: Array) -> Sample:
        weights = None if self.weights is None else self.weights[index]
        fields = (self.priority, self.rows, self.scale, self.values)
        return Sample(self.limit, *(field[index] for field in fields), weights)  # type: ignore[call-arg]


@dataclass(eq=False)
class Loaded:
    """Treated rows in float64, with the engine's modes as axes, and the whole cube's summary."""

    rows: Array
    scale: Array
    values: Array
    weights: Array | None
    summary: dict[str, Any]


def sample_rows(row_size: int) -> int:
    """How many rows a sample has."""
    return int(np.clip(SAMPLE_VALUES // row_size, *_SAMPLE_ROWS))


def survey(blocks: Blocks, treatment: Treatment, limit: int, use: Callable[[Loaded], Any]) -> Any:
    """Call `use` in a task on at most `limit` rows, and return its result.

    A row's chance of being chosen grows with its brightness and does not depend on the chunking.
    """
    limit = min(limit, blocks.layout.lengths[0])
    everything = limit == blocks.layout.lengths[0]
    if everything:
        treatment = replace(treatment, dtype=np.dtype(np.float64))
    task = partial(_collect_all if everything else _collect, treatment, limit)
    return blocks.read(
        "Reading" if everything else "Surveying", task, partial(_load, treatment, use)
    )[0]


def _collect_all(
    treatment: Treatment, limit: int, blocks: Iterable[Block], _: None
) -> tuple[Sums, None]:
    """Pieces go straight to their place; the room for other tasks' rows is never touched."""
    treater, rows, scales, end = Treater(treatment, tally=True), [], [], 0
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
    sample = Sample(limit, np.zeros(end), np.concatenate(rows), np.concatenate(scales), *held)
    return {**treater.sums, "sample": sample}, None


def _collect(
    treatment: Treatment, limit: int, blocks: Iterable[Block], _: None
) -> tuple[Sums, None]:
    treater, found, held, floor = Treater(treatment, tally=True), list[Sample](), 0, -1.0
    for piece in treater.pieces(blocks):
        scratch = treater.scratch[: len(piece.rows)]
        priority = np.abs(piece.values, out=scratch).sum(axis=1) / piece.scale / scatter(piece.rows)
        whole = Sample(
            limit, priority, piece.rows, piece.scale, piece.values, piece.weights(scratch)
        )
        found.append(whole.take(np.flatnonzero(priority > floor)))
        held += len(found[-1].rows)
        if held > 2 * limit:
            found, held = [Sample.merge(found)], limit
            floor = found[0].priority.min()
    return {**treater.sums, "sample": Sample.merge(found)}, None


def _load(treatment: Treatment, use: Callable[[Loaded], Any], sums: Sums) -> Any:
    sample, summary = sums.pop("sample"), summarise(treatment, sums)
    if not summary["observed"]:
        raise HsparafacError(
            "Every value is missing, so there is nothing to fit. Check the mask and `saturation`."
        )
    if (np.diff(sample.rows) < 0).any():
        sample = sample.take(np.argsort(sample.rows))
    shape = (len(sample.rows), *treatment.lengths)
    values = sample.values.astype(np.float64, copy=False).reshape(shape)
    if treatment.scales is None and summary["scales"] is not None:
        values = values * reduce(np.multiply.outer, summary["scales"])
    weights = sample.weights
    if weights is not None:
        weights = weights.astype(np.float64, copy=False).reshape(shape)
    return use(Loaded(sample.rows, sample.scale, values, weights, summary))
