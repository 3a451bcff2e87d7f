"""A pass over the cube: each task works through some blocks, their sums combine in a tree, and
one last task finishes. What a task keeps for each row stays where the task ran, on
disk if need be.
"""

from __future__ import annotations

import math
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import dask
import numpy as np

from ..interrupts import poll
from ..kernels.algebra import Array
from ..kernels.blas import single_thread
from .layout import BLOCK_BYTES, Box, Chunks, Layout, boxes_of, merge_chunks
from .progress import Run
from .records import Sums, add_all, picked
from .resources import active_client, local_threads, memory_budget, worker_threads
from .sources import Opaque, Source, are_fed, block_bytes, box_shape, fetch, grid_of, parts
from .spill import keep

Finish: TypeAlias = Callable[[Any], Any]

# A task that reads for itself can take many blocks; one fed by dask holds all of its own at once.
_READ_TASK_BYTES = 192 * 2**20
_FED_TASK_BYTES = 48 * 2**20
_SMALLEST_TASK_BYTES = 4 * 2**20
_FAN_IN = 4
# What a task holds for each of its rows while it works, at a usual rank.
_ROW_BYTES = 256
# The part of the budget for what one pass keeps. A pass's and its predecessor's exist together.
KEPT_SHARE = 1 / 5


class Kept(NamedTuple):
    """Each task's named tuple of rows. On a cluster, `again` repeats the passes that made them."""

    parts: list[Any]
    again: Callable[[], Kept] | None = None


@dataclass(eq=False)
class Block:
    """Some rows of the cube as (row, middle, wide), with their part of each companion array."""

    rows: Array
    raw: Array
    companions: dict[str, Array]

    def part(self, rows: Array | slice) -> Block:
        companions = {name: own[rows] for name, own in self.companions.items()}
        return Block(self.rows[rows], self.raw[rows], companions)


# From some blocks and what an earlier pass kept for them: their sums, and what to keep.
Task: TypeAlias = Callable[[Iterable[Block], Any], tuple[Sums | None, Any]]


def plan_blocks(
    source: Source, layout: Layout, fed: bool, staging: bool = False
) -> tuple[Chunks, list[range]]:
    """The blocks' chunks, and which blocks each task takes."""
    itemsize, threads = source.dtype.itemsize, worker_threads()
    total = math.prod(source.shape) * itemsize
    share = memory_budget() // (8 * local_threads())
    target = BLOCK_BYTES if staging else block_bytes(source, layout.axes[0])
    target = min(target, share, max(total // threads, _SMALLEST_TASK_BYTES))
    grid = None if staging else grid_of(source)
    chunks = merge_chunks(source.shape, grid, layout.axes[0], itemsize, target)
    count = math.prod(map(len, chunks))
    each = min(_FED_TASK_BYTES, 2 * share) if fed else _READ_TASK_BYTES
    each = min(each, max(share * layout.row_size * itemsize // _ROW_BYTES, _SMALLEST_TASK_BYTES))
    tasks = min(threads * math.ceil(total / (threads * each)), count)
    edges = np.linspace(0, count, tasks + 1).round().astype(int).tolist()
    return chunks, [range(*pair) for pair in zip(edges[:-1], edges[1:], strict=True)]


class Blocks:
    """A cube cut into blocks. Companions (a dark frame, sigma) are cut the same way."""

    def __init__(
        self, source: Source, layout: Layout, companions: Mapping[str, Source], one_task: bool
    ) -> None:
        sources = {"": source, **companions}
        self.layout, self.names = layout, list(companions)
        self.chunks, self.groups = plan_blocks(source, layout, are_fed(*sources.values()))
        self.boxes = boxes_of(self.chunks)
        if one_task:
            self.groups = [range(len(self.boxes))]
        self._parts = [parts(each, self.chunks) for each in sources.values()]
        in_memory = all(isinstance(each, np.ndarray) for each in sources.values())
        self._inline = in_memory and len(self.groups) == 1
        processes = worker_threads() / local_threads()
        self._room = KEPT_SHARE * memory_budget() * processes / layout.lengths[0]
        self.reads = 0

    def read(
        self, label: str, task: Task, finish: Finish | None = None, state: Kept | None = None
    ) -> tuple[Any, Kept]:
        """Read the cube once. Returns the tasks' sums, or what `finish` makes of them."""
        self.reads += 1
        sums, kept = self._run(label, self._reading(task, self.groups, state), finish)
        before = None if state is None else _source_of(state)
        return sums, _repeatable(kept, lambda: self.read(label, task, None, before and before())[1])

    def read_some(self, label: str, rows: Array, task: Task, finish: Finish | None = None) -> Any:
        """Like `read` for some rows, in rising order. Only the blocks that hold them are read."""
        axes, index = self.layout.axes[0], [np.zeros_like(rows)] * len(self.chunks)
        along = np.unravel_index(rows, [self.layout.shape[axis] for axis in axes])
        for axis, places in zip(axes, along, strict=True):
            index[axis] = np.searchsorted(np.cumsum(self.chunks[axis]), places, "right")
        wanted = np.unique(np.ravel_multi_index(index, [len(sizes) for sizes in self.chunks]))
        count = max(math.ceil(len(wanted) / len(self.groups[0])), worker_threads())
        groups = np.array_split(wanted, 1 if self._inline else min(count, len(wanted)))
        return self._run(label, self._reading(partial(_only, rows, task), groups, None), finish)[0]

    def revisit(
        self, label: str, state: Kept, task: Callable[[Any], Sums], finish: Finish | None = None
    ) -> Any:
        """A sum over what an earlier pass kept, without reading the cube."""
        return self._run(label, [(partial(_summed, task), own) for own in state.parts], finish)[0]

    def change(self, label: str, state: Kept, task: Callable[[Any], Any]) -> Kept:
        """What an earlier pass kept, changed where it is."""
        call, before = partial(_changed, task, self._keeper()), _source_of(state)
        kept = self._run(label, [(call, own) for own in state.parts], None)[1]
        return _repeatable(kept, lambda: self.change(label, before(), task))

    def gather(self, state: Kept, pick: Callable[[Any], Any] | None = None) -> Any:
        """One named tuple for all rows, of those that the tasks kept or that `pick` makes."""
        state = state if pick is None else self.change("Collecting", state, pick)
        found = state.parts if self._inline else dask.compute(*state.parts, traverse=False)
        first, rows = found[0].value, self.layout.lengths[0]
        whole = type(first)(*(np.empty((rows, *own.shape[1:]), own.dtype) for own in first))
        for group, part in zip(self.groups, found, strict=True):
            index = self._rows_of(group)
            for out, own in zip(whole, part.value, strict=True):
                out[index] = own
        return whole

    def deal(self, record: tuple[Any, ...]) -> Kept:
        """The inverse of `gather`: each task's rows of a named tuple."""
        hold = self._keeper()
        return Kept([hold(picked(record, self._rows_of(group))) for group in self.groups])

    def _keeper(self) -> Callable[[Any], Opaque]:
        return partial(keep, room=self._room, batch=uuid.uuid4().hex)

    def _reading(
        self, task: Task, groups: Sequence[Any], state: Kept | None
    ) -> list[tuple[Any, ...]]:
        calls, hold = [], self._keeper()
        for at, group in enumerate(groups):
            blocks = partial(_blocks, self.layout, self.names, [self.boxes[n] for n in group])
            arguments = [column[index] for index in group for column in self._parts]
            call = partial(_over_blocks, task, hold, blocks)
            calls.append((call, state.parts[at] if state else None, *arguments))
        return calls

    def _rows_of(self, group: range) -> Array:
        return np.concatenate([self.layout.row_numbers(self.boxes[at]) for at in group])

    def _run(
        self, label: str, calls: Sequence[tuple[Any, ...]], finish: Finish | None
    ) -> tuple[Any, list[Any]]:
        if self._inline:
            sums, kept = calls[0][0](*calls[0][1:]).value
            return _finished(finish, sums).value, [kept]
        name, run = label.split()[0].lower(), Run(label)
        results = [run.task(name, *call) for call in calls]
        level = [run.task("sums", partial(_part, 0), result) for result in results]
        kept = [run.task("kept", partial(_part, 1), result) for result in results]
        while len(level) > _FAN_IN:
            steps = range(0, len(level), _FAN_IN)
            level = [run.task("combine", _combined, *level[at : at + _FAN_IN]) for at in steps]
        last = run.task("finish", partial(_finished, finish), *level)
        with single_thread(), run.persisted([last, *kept], kept) as (total, *kept):
            return total.compute().value, kept


def _repeatable(parts: list[Any], again: Callable[[], Kept]) -> Kept:
    return Kept(parts, None if active_client() is None else again)


def _source_of(state: Kept) -> Callable[[], Kept]:
    """What gives the state once more, without keeping it alive on a cluster."""
    return state.again or (lambda: state)


def _only(rows: Array, task: Task, blocks: Iterable[Block], state: None) -> tuple[Sums | None, Any]:
    def cut(block: Block) -> Block:
        at = np.flatnonzero(np.isin(block.rows, rows, assume_unique=True))
        return block.part(slice(at[0], at[-1] + 1) if at[-1] - at[0] < len(at) else at)

    return task(map(cut, blocks), state)


def _blocks(
    layout: Layout, names: list[str], boxes: list[Box], found: Sequence[Any]
) -> Iterator[Block]:
    step = len(names) + 1
    for at, box in enumerate(boxes):
        poll()
        own = found[at * step :][:step]
        arrays = (np.broadcast_to(fetch(part), box_shape(box)) for part in own)
        raw, *others = map(layout.arrange, arrays)
        yield Block(layout.row_numbers(box), raw, dict(zip(names, others, strict=True)))


def _over_blocks(
    task: Task,
    hold: Callable[[Any], Opaque],
    blocks: Callable[[Any], Iterable[Block]],
    state: Opaque | None,
    *found: Any,
) -> Opaque:
    with single_thread():
        sums, kept = task(blocks(found), state.value if state else None)
    return Opaque((Opaque(sums), hold(kept)))


def _summed(task: Callable[[Any], Sums], state: Opaque) -> Opaque:
    with single_thread():
        return Opaque((Opaque(task(state.value)), Opaque(None)))


def _changed(task: Callable[[Any], Any], hold: Callable[[Any], Opaque], state: Opaque) -> Opaque:
    with single_thread():
        return Opaque((Opaque(None), hold(task(state.value))))


def _part(index: int, result: Opaque) -> Any:
    return result.value[index]


def _combined(*results: Opaque) -> Opaque:
    return Opaque(results[0].value and add_all(result.value for result in results))


def _finished(finish: Finish | None, *results: Opaque) -> Opaque:
    total = _combined(*results)
    return total if finish is None else Opaque(finish(total.value))
