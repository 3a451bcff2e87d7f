"""The passes of a Poisson fit: a sample of the rows, a sweep, and a model's deviances."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...kernels.algebra import Array
from ...kernels.algebra.products import pair_products, unpack_pairs
from ...kernels.detector.counting import Counting
from ...kernels.poisson.events import Events
from ...kernels.poisson.rows import FLOOR, solve_rows
from ..photons import Census, light_of
from ..records import Sums, joined
from ..sampling import FixedRows, lots
from .residual_sums import Misfit, RowModel
from .sweep import Rows

# The share of a sample that is drawn evenly. The rest follows the light.
_EVEN = 0.3
# The share of a row's light that `curves` add to every variance. Without it a model's zeros would
# have no noise, and hold any core in place.
_STRAY = 0.1
_PINNED_ROWS, _RUN_VALUES = 256, 2**18


@dataclass(eq=False)
class Drawn(Sums):
    """A sample in parts."""

    parts: list[Events]

    def add_to(self, total: Self | None) -> Self:
        return self if total is None else replace(self, parts=total.parts + self.parts)

    def events(self) -> Events:
        """In the order of the rows, whatever the blocks were."""
        whole = Events.joined(self.parts)
        return whole.taken(np.argsort(whole.rows))


@dataclass(frozen=True, eq=False)
class Draw:
    """The task. A row's chance is `even` plus `by_light` for each of its photons.

    Rows with `pinned` loadings are drawn too, however few they are.
    """

    background: float
    even: float
    by_light: float = 0.0
    pinned: Array | None = None

    @classmethod
    def of(cls, census: Census, rows: int, work: float, background: float) -> Draw:
        """For about so much `work`."""
        if census.work <= work or not census.light:
            return cls(background, min(work / census.work, 1.0))
        by_light = (1 - _EVEN) * rows / census.light
        share = work / (_EVEN * census.work + by_light * census.bright_work)
        return cls(background, share * _EVEN, share * by_light)

    def __call__(self, each: Iterable[Events], _: None) -> tuple[Drawn, None]:
        fixed, parts = FixedRows.of(self.pinned, _PINNED_ROWS), []
        for events in each:
            chance = self.even + self.by_light * light_of(events, self.background)
            chance = np.minimum(chance + (fixed.of_rows(events.rows) if fixed else 0), 1)
            drawn = np.flatnonzero(lots(events.rows, chance) < 1)
            parts.append(events.taken(drawn)._replace(weights=1 / chance[drawn]))
        return Drawn(parts), None


@dataclass(eq=False)
class SlopeSums(Sums):
    """The `Slopes` of a descent."""

    deviance: float
    pulls: Array
    totals: Array


@dataclass(frozen=True, eq=False)
class PhotonSweep:
    """The task. `columns` has each component over a row, and the rows' `pinned` are in photons."""

    columns: Array
    noise: Counting
    pinned: Array | None = None

    def __call__(self, each: Iterable[Events], state: Rows | None) -> tuple[SlopeSums | None, Rows]:
        sums, parts, at = None, [], 0
        lines = None
        for events in each:
            span = slice(at, at := at + len(events.rows))
            lines = self.columns.astype(events.counts.dtype) if lines is None else lines
            pinned = None if self.pinned is None else self.pinned[events.rows]
            start = None if state is None else state.loadings[span]
            found = solve_rows(events, lines, self.noise.background, start, pinned)
            own = SlopeSums(float(found.deviances.sum()), found.pulls, found.loadings.sum(axis=0))
            sums = own.add_to(sums)
            empty = self._empty(events) if state is None else state.empty[span]
            parts.append(Rows(found.loadings, np.full(len(empty), 1 / self.noise.unit), empty))
        return sums, joined(parts)

    def _empty(self, events: Events) -> Array:
        gaps = np.isnan(events.counts)
        return events.by_row(gaps) == len(self.columns) if gaps.any() else events.ends < 0


@dataclass(eq=False)
class DevianceSums(Sums):
    """For each column of a row: the deviance and the number of values.

    pulls, curves: the normal equations of a change in each column's loadings, by Poisson weights.
    """

    squares: Array
    seen: Array
    pulls: Array | None = None
    curves: Array | None = None


@dataclass(frozen=True, eq=False)
class DeviancePass:
    """The task, for a model as it is. Its state is the rows' loadings in the data's units."""

    columns: Array
    noise: Counting
    curved: bool = False

    def __call__(self, each: Iterable[Events], state: RowModel) -> tuple[Sums | None, Misfit]:
        sums, kept, at = None, [], 0
        for events in _in_runs(each):
            own = state.loadings[at : (at := at + len(events.rows))]
            found, misfit = self._of(events, np.nan_to_num(own) / self.noise.unit)
            sums = found.add_to(sums)
            kept.append(misfit)
        return sums, joined(kept)

    def _of(self, events: Events, loadings: Array) -> tuple[DevianceSums, Misfit]:
        width, floor = len(self.columns), self.noise.background + FLOOR
        gaps, counts = np.isnan(events.counts), np.nan_to_num(events.counts).astype(float)
        signal = np.einsum("ir,ir->i", loadings[events.owners], self.columns[events.columns])
        best, model = np.maximum(counts, floor), np.maximum(signal, 0) + floor
        # Every value has twice its signal as deviance. This is what a listed one has more.
        more = 2 * np.where(gaps, -signal, floor - best + counts * np.log(best / model))
        totals = loadings.sum(axis=0)
        sums = DevianceSums(
            2 * self.columns @ totals + np.bincount(events.columns, more, width),
            len(loadings) - np.bincount(events.columns, gaps, width),
        )
        if self.curved:
            listed = np.where(gaps, signal, counts - self.noise.background)
            sums.pulls, sums.curves = self._equations(events, listed, loadings)
        by_row = 2 * loadings @ self.columns.sum(axis=0) + events.by_row(more)
        return sums, Misfit(by_row, width - events.by_row(gaps).astype(np.int64))

    def _equations(self, events: Events, listed: Array, loadings: Array) -> tuple[Array, Array]:
        """These take every value, zero or not."""
        sizes, rank = self.columns.sum(axis=0), loadings.shape[1]
        usual = (self.columns / sizes.clip(1e-300)).mean(axis=1)
        lines, floor = self.columns + _STRAY * np.outer(usual, sizes), self.noise.background + FLOOR
        step, packed = max(_RUN_VALUES // len(lines), 1), np.zeros(())
        for own in np.split(loadings, range(step, len(loadings), step)):
            packed = packed + (1 / (lines @ own.T + floor)) @ pair_products(own)
        variances = np.einsum("ir,ir->i", loadings[events.owners], lines[events.columns]) + floor
        fitted = np.einsum("crs,cs->cr", unpack_pairs(packed, rank), self.columns)
        return events.matrix(listed / variances, len(lines)).T @ loadings - fitted, packed


def _in_runs(each: Iterable[Events]) -> Iterator[Events]:
    for events in each:
        count = min(1 + len(events.counts) // _RUN_VALUES, len(events.rows))
        yield from map(events.taken, np.array_split(np.arange(len(events.rows)), count))
