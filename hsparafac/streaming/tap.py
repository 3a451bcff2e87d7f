"""Rows that a read sets aside as they pass, so that a fit can be inspected without another read.

Half of them are spread evenly, and half are the brightest of some more. Which they are does not
depend on the chunking.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..kernels.algebra import Array
from .layout import Layout, scatter
from .records import Listed, Sums, foremost, picked
from .tasks import Finish

if TYPE_CHECKING:
    from .blocks import Block, Task

_VALUES, _ROWS, _CANDIDATES = 2**20, (16, 2**13), 4


class Tapped(NamedTuple):
    """Rows as they are stored. The evenly spread ones have an infinite `priority`."""

    priority: Array
    rows: Array
    raw: Array
    dark: Array | None = None
    sigma: Array | None = None


@dataclass(eq=False)
class _Both(Sums):
    own: Sums | None
    aside: Listed | None
    rows: int


@dataclass(eq=False)
class Tap:
    """For `count` of so many `rows`. `found` has them once a read has seen every row."""

    rows: int
    count: int
    found: Tapped | None = None

    @classmethod
    def of(cls, layout: Layout) -> Tap:
        """Of very long rows it takes fewer."""
        rows, size = layout.lengths[0], layout.row_size
        least = int(np.clip(4 * _VALUES // size, 4, _ROWS[0]))
        return cls(rows, min(int(np.clip(_VALUES // size, least, _ROWS[1])), rows))

    def task(self, task: Task, blocks: Iterable[Block], state: Any) -> tuple[_Both, Any]:
        parts, seen, floor = list[Tapped](), 0, -np.inf

        def passing() -> Iterator[Block]:
            nonlocal seen, floor
            for block in blocks:
                parts.append(self._candidates(block, floor))
                if sum(len(part.rows) for part in parts) > 2 * self.count:
                    parts[:] = [foremost(self.count, parts)]
                    floor = parts[0].priority.min()
                seen += len(block.rows)
                yield block

        sums, kept = task(passing(), state)
        aside = Listed(foremost(self.count, parts), self.count) if parts else None
        return _Both(sums, aside, seen), kept

    def finish(self, finish: Finish | None, both: _Both) -> tuple[Any, Tapped | None]:
        found = both.aside.record if both.aside and both.rows == self.rows else None
        found = found and picked(found, np.argsort(found.rows))
        return both.own if finish is None else finish(both.own), found

    def _candidates(self, block: Block, floor: float) -> Tapped:
        place = scatter(block.rows) * (self.rows / self.count if self.count < self.rows else 0)
        drawn = np.flatnonzero(place < _CANDIDATES)
        some = block.raw[drawn, :: -(-block.raw.shape[1] // 2)]
        some = np.where(np.isfinite(some), some, 0) if some.dtype.kind == "f" else some
        priority = np.where(place[drawn] < 0.5, np.inf, some.sum(axis=(1, 2), dtype=float))
        own = block.part(drawn[kept := priority >= floor])
        return Tapped(priority[kept], own.rows, own.raw, **own.companions)
