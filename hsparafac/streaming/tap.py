"""A sample that any read sets aside, so that a fit can be inspected without another read."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .layout import Layout
from .records import Sums
from .sampling import Collected, Collector, PixelSample, Sampler
from .tasks import Finish

if TYPE_CHECKING:
    from .blocks import Block, Task

_VALUES, _ROWS = 2**20, (16, 2**13)


@dataclass(eq=False)
class _Both(Sums):
    own: Sums | None
    aside: Collected | None
    rows: int


@dataclass(eq=False)
class Tap:
    """`found` has the sample once a read has seen every row."""

    sampler: Sampler
    found: PixelSample | None = None

    @classmethod
    def of(cls, layout: Layout) -> Tap:
        """Of very long rows it takes fewer."""
        least = int(np.clip(4 * _VALUES // layout.row_size, 4, _ROWS[0]))
        return cls(Sampler.of(layout, _VALUES, (least, _ROWS[1]), even_share=0.5))

    def task(self, task: Task, blocks: Iterable[Block], state: Any) -> tuple[_Both, Any]:
        collector, seen = Collector(self.sampler), 0

        def passing() -> Iterator[Block]:
            nonlocal seen
            for block in blocks:
                collector.note(block)
                seen += len(block.rows)
                yield block

        sums, kept = task(passing(), state)
        return _Both(sums, collector.result(), seen), kept

    def finish(self, finish: Finish | None, both: _Both) -> tuple[Any, PixelSample | None]:
        found = both.aside.sample() if both.aside and both.rows == self.sampler.pixels else None
        return both.own if finish is None else finish(both.own), found
