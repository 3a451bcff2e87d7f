"""A cube as a list of its photons: kept by the tasks if they are few, and otherwise read anew."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from ...kernels.algebra import Array
from ...kernels.detector.counting import PoissonNoise
from ...kernels.poisson.events import SparseCounts
from ..blocks import Blocks
from ..layout import Block
from ..preprocessing.pieces import Preprocessor
from ..preprocessing.settings import Preprocessing
from ..preprocessing.tally import Tally
from ..records import Sums
from ..runtime.tasks import Finish, PartitionState
from ..sources import Opaque

# Takes some rows' counts and their state from an earlier pass. Returns their sums and a new state.
CountsTask: TypeAlias = Callable[[Iterable[SparseCounts], Any], tuple[Sums | None, Any]]

# The fixed cost of a row, in units of the cost of one value.
ROW_VALUES = 16
# Beyond the memory budget, a task keeps at most this many bytes on disk, and at most one byte for
# each value of the cube.
_MAX_SPILLED_BYTES = 2**25


@dataclass(eq=False)
class PhotonTotals(Sums):
    """What the first read finds. Counts are in photons, and include the background.

    Attributes
    ----------
    values
        The number of listed values.
    work
        That number plus the rows' fixed costs.
    photons
        The sum of the counts above the background.
    bright_work
        The sum of each row's photons times its work.
    saturated
        The log-likelihood of a model that equals the data, less the background's.
    dropped
        The number of tasks that had too many values to keep.
    columns
        The sum of each column's values, in the data's units.
    first_task
        The sums of a task that was run in the same read.
    """

    tally: Tally = field(default_factory=Tally)
    values: int = 0
    work: float = 0.0
    total: float = 0.0
    photons: float = 0.0
    bright_work: float = 0.0
    saturated: float = 0.0
    negative: int = 0
    fractional: int = 0
    dropped: int = 0
    columns: Array | None = None
    first_task: Sums | None = None

    def add_counts(self, events: SparseCounts, background: float) -> None:
        counts = events.counts
        counts = np.nan_to_num(counts) if np.isnan(counts.sum()) else counts
        is_plain = not background and counts.min(initial=0) >= 0
        photons = events.sum_by_row(counts) if is_plain else photons_per_row(events, background)
        work = events.lengths + ROW_VALUES
        self.values += len(counts)
        self.work += float(work.sum())
        self.total += float(photons.sum() if is_plain else counts.sum(dtype=float))
        self.photons += float(photons.sum())
        self.bright_work += float(photons @ work)
        buffer = np.maximum(counts, background or np.finfo(counts.dtype).tiny)
        logs = np.multiply(np.log(buffer, out=buffer), counts, out=buffer)
        self.saturated += float(logs.sum(dtype=float) - photons.sum())
        if not background:
            self.negative += 0 if is_plain else int(np.count_nonzero(counts < 0))
            fractions = np.subtract(counts, np.rint(counts, out=buffer), out=buffer)
            self.fractional += int(np.count_nonzero(np.abs(fractions, out=buffer) > 0.01))


def photons_per_row(events: SparseCounts, background: float) -> Any:
    """Each row's counts above the background."""
    return events.sum_by_row(np.fmax(events.counts - background, 0))


@dataclass(frozen=True, eq=False)
class _PhotonLister:
    preprocessing: Preprocessing
    noise: PoissonNoise

    def events(
        self, blocks: Iterable[Block], totals: PhotonTotals | None = None
    ) -> Iterator[SparseCounts]:
        """List the photons of each piece, and add them to any `totals`."""
        noise = self.noise
        preprocessor = Preprocessor(self.preprocessing, totals.tally if totals else None)
        buffers = np.empty((2, preprocessor.scratch.size + 1), self.preprocessing.dtype)
        for piece in preprocessor.pieces(blocks):
            values = piece.values
            if noise.background or piece.missing is not None:
                values = np.divide(values, noise.unit, out=preprocessor.scratch[: len(values)])
                values += noise.background
                if piece.missing is not None:
                    np.putmask(values, piece.missing, np.nan)
            events = SparseCounts.of(piece.rows, values, buffers)
            if totals is not None:
                totals.add_counts(events, noise.background)
                columns = np.ones(len(values), values.dtype) @ piece.values
                PhotonTotals(columns=columns).add_to(totals)
            yield events

    def first_read(
        self, bytes_per_row: float, blocks: Iterable[Block], _: None
    ) -> tuple[PhotonTotals, SparseCounts | None]:
        totals, parts, rows, size = PhotonTotals(), list[SparseCounts](), 0, 0

        def too_many() -> bool:
            return size > max(
                bytes_per_row * rows, min(_MAX_SPILLED_BYTES, rows * self.preprocessing.row_size)
            )

        for events in self.events(blocks, totals):
            rows, size = rows + len(events.rows), size + sum(field.nbytes for field in events[:4])
            totals.dropped |= size > _MAX_SPILLED_BYTES / 2 and too_many()
            parts = [] if totals.dropped else [*parts, events]
        totals.dropped |= too_many()
        return totals, None if totals.dropped else SparseCounts.joined(parts)

    def visit(
        self, task: CountsTask, blocks: Iterable[Block], state: Any
    ) -> tuple[Sums | None, Any]:
        return task(self.events(blocks), state)

    def first_visit(
        self, task: CountsTask, blocks: Iterable[Block], _: None
    ) -> tuple[PhotonTotals, Any]:
        totals = PhotonTotals()
        totals.first_task, state = task(self.events(blocks, totals), None)
        return totals, state


class PhotonCube:
    """A cube's photons. Tasks see only those in the columns that are open, if some are not.

    Asking for its `totals` lists them in a read. A `visit` before that finds the totals in passing.
    """

    def __init__(
        self,
        blocks: Blocks,
        preprocessing: Preprocessing,
        noise: PoissonNoise,
        is_open: Array | None = None,
    ) -> None:
        self.blocks, self.noise, self._lister = blocks, noise, _PhotonLister(preprocessing, noise)
        self.is_open = is_open
        self._totals: PhotonTotals | None = None
        self._counts: PartitionState | None = None

    @property
    def totals(self) -> PhotonTotals:
        if self._totals is None:
            task = partial(self._lister.first_read, self.blocks.tasks.bytes_per_row)
            totals, counts = self.blocks.read("Counting", task)
            self._totals, self._counts = totals, None if totals.dropped else counts
        assert self._totals is not None
        return self._totals

    def of_block(self, block: Block) -> SparseCounts:
        """The photons of some rows that are in memory."""
        return SparseCounts.joined(list(self._lister.events([block])))

    def visit(
        self,
        label: str,
        task: CountsTask,
        finish: Finish | None = None,
        state: PartitionState | None = None,
    ) -> tuple[Any, PartitionState]:
        """Run one pass. Returns the tasks' sums, or `finish` of them, and the tasks' new state."""
        if self.is_open is not None and not self.is_open.all():
            task = partial(_in_open_columns, task, self.is_open)
        if self._totals is None and finish is None and state is None:
            self._totals, state = self.blocks.read(label, partial(self._lister.first_visit, task))
            return self.totals.first_task, state
        if self._counts is None:
            return self.blocks.read(label, partial(self._lister.visit, task), finish, state)
        tasks, parts = self.blocks.tasks, self._counts.parts
        pairs = zip(parts, state.parts if state else [None] * len(parts), strict=True)
        calls = [(partial(_on_listed_counts, task), *pair) for pair in pairs]
        sums, states = tasks.run(label, calls, finish, 2 * _MAX_SPILLED_BYTES)
        # Recomputing the state needs neither the kept photons nor a start.
        repeat = partial(self.blocks.read, label, partial(self._lister.visit, task))
        return sums, PartitionState(tasks, states, lambda: repeat()[1])


def _on_listed_counts(
    task: CountsTask, events: Opaque, state: Opaque | None
) -> tuple[Sums | None, Any]:
    return task([events.value], state.value if state else None)


def _in_open_columns(
    task: CountsTask, is_open: Array, batches: Iterable[SparseCounts], state: Any
) -> tuple[Sums | None, Any]:
    return task(
        (each._replace(counts=each.counts * is_open.take(each.columns)) for each in batches), state
    )
