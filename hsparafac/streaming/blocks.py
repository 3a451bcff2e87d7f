"""A cube cut into blocks, and a read of it in which each task works through some blocks."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..interrupts import poll
from ..kernels.algebra import Array
from .layout import BLOCK_BYTES, Block, Box, Chunks, Layout, boxes_of, largest_bytes, merge_chunks
from .records import Sums, Task
from .runtime.resources import local_threads, memory_budget, worker_threads
from .runtime.tasks import Finish, PartitionState, Tasks
from .runtime.workers import TASK_BUDGET
from .sample_recorder import SampleRecorder
from .sampling import PixelSample
from .sources import (
    Opaque,
    Reader,
    Source,
    any_from_dask,
    block_arguments,
    block_bytes,
    box_shape,
    fetch_blocks,
    grid_of,
)

# A task that reads for itself can take many blocks. One whose blocks come from a dask array holds
# them all at once.
_READ_TASK_BYTES = 192 * 2**20
_FED_TASK_BYTES = 48 * 2**20
_SMALLEST_TASK_BYTES = 4 * 2**20
# The working memory of a task for each of its rows, at a typical rank.
_ROW_BYTES = 256


def plan_blocks(
    source: Source, layout: Layout, from_dask: bool, staging: bool = False
) -> tuple[Chunks, list[range]]:
    """Choose the blocks' chunks, and which blocks each task takes."""
    itemsize, threads = source.dtype.itemsize, worker_threads()
    total = math.prod(source.shape) * itemsize
    share = memory_budget() // (8 * local_threads())
    target = BLOCK_BYTES if staging else block_bytes(source, layout.axes[0])
    target = min(target, share, max(total // threads, _SMALLEST_TASK_BYTES))
    grid = None if staging else grid_of(source)
    chunks = merge_chunks(source.shape, grid, layout.axes[0], itemsize, target)
    count = math.prod(map(len, chunks))
    task_bytes = min(_FED_TASK_BYTES, 2 * share) if from_dask else _READ_TASK_BYTES
    task_bytes = max(
        task_bytes, 8 * getattr(source, "cache_bytes", 0)
    )  # every task starts by reading that
    task_bytes = min(
        task_bytes, max(share * layout.row_size * itemsize // _ROW_BYTES, _SMALLEST_TASK_BYTES)
    )
    tasks = min(threads * math.ceil(total / (threads * task_bytes)), count)
    edges = np.linspace(0, count, tasks + 1).round().astype(int).tolist()
    return chunks, [range(*pair) for pair in zip(edges[:-1], edges[1:], strict=True)]


def raw_bytes(source: Source, chunks: Chunks, groups: list[range], from_dask: bool) -> float:
    """The bytes of raw values that a task holds at once."""
    blocks = 2 * len(groups[0]) if from_dask else 2.5 if isinstance(source, Reader) else 0
    return blocks * largest_bytes(chunks, source.dtype.itemsize) + getattr(source, "cache_bytes", 0)


class Blocks:
    """A cube cut into blocks. Its companion arrays (a dark frame, sigma) are cut the same way.

    Besides its raw values, a task holds `preprocessed_bytes`. If a `recorder` is set, the next read
    of the whole cube gives it a sample.
    """

    def __init__(
        self,
        source: Source,
        layout: Layout,
        companions: Mapping[str, Source],
        preprocessed_bytes: float,
        one_task: bool,
    ) -> None:
        sources = {"": source, **companions}
        self.layout, self.companion_names = layout, list(companions)
        self.chunks, groups = plan_blocks(
            source, layout, from_dask := any_from_dask(*sources.values())
        )
        self._task_bytes = raw_bytes(source, self.chunks, groups, from_dask) + preprocessed_bytes
        self._boxes = boxes_of(self.chunks)
        self._groups = [range(len(self._boxes))] if one_task else groups
        self._parts = [block_arguments(array, self.chunks) for array in sources.values()]
        in_memory = all(isinstance(array, np.ndarray) for array in sources.values())
        boxes = [self._boxes[group.start : group.stop] for group in self._groups]
        is_inline = (in_memory and len(boxes) == 1) or bool(TASK_BUDGET.get() and not from_dask)
        self.tasks, self.reads = Tasks(layout, boxes, is_inline), 0
        self.recorder: SampleRecorder | None = None

    def read(
        self,
        label: str,
        task: Task,
        finish: Finish | None = None,
        state: PartitionState | None = None,
        extra_bytes: float = 0,
    ) -> tuple[Any, PartitionState]:
        """Read the cube once.

        Returns the tasks' sums, or `finish` of them, and the tasks' new state.

        `extra_bytes` is the task's own working memory.
        """
        self.reads += 1
        recorder = self.recorder if self.recorder and self.recorder.sample is None else None
        work, finaliser = (
            (partial(recorder.task, task), partial(recorder.finish, finish))
            if recorder
            else (task, finish)
        )
        calls, rebuild_state = self._calls(work, self._groups, state), state and state.rebuilder()

        def repeat() -> PartitionState:
            return self.read(label, task, None, rebuild_state and rebuild_state(), extra_bytes)[1]

        sums, states = self.tasks.run(label, calls, finaliser, self._task_bytes + extra_bytes)
        if recorder:
            sums, recorder.sample = sums
        return sums, PartitionState(self.tasks, states, repeat)

    def use_sample(self, sample: PixelSample) -> None:
        """Take the recorded sample from a larger one, so that no read has to record it."""
        self.recorder = SampleRecorder.of(self.layout)
        self.recorder.sample = sample.thinned(self.recorder.sampler.count)

    def recorded_sample(self) -> PixelSample:
        """Return the recorded sample. This reads the cube if no read has, as after a checkpoint."""
        assert self.recorder is not None
        if self.recorder.sample is None:
            self.read("Checking the fit", _consume)
        assert self.recorder.sample is not None
        return self.recorder.sample

    def read_some(self, label: str, rows: Array, task: Task, finish: Finish | None = None) -> Any:
        """Like `read` for some rows, in increasing order.

        Only the blocks that hold them are read.
        """
        axes, index = self.layout.axes[0], [np.zeros_like(rows)] * len(self.chunks)
        along = np.unravel_index(rows, [self.layout.shape[axis] for axis in axes])
        for axis, coordinates in zip(axes, along, strict=True):
            index[axis] = np.searchsorted(np.cumsum(self.chunks[axis]), coordinates, "right")
        block_numbers = np.unique(
            np.ravel_multi_index(index, [len(sizes) for sizes in self.chunks])
        )
        count = max(math.ceil(len(block_numbers) / len(self._groups[0])), worker_threads())
        groups = np.array_split(
            block_numbers, 1 if self.tasks.inline else min(count, len(block_numbers))
        )
        calls = self._calls(partial(_on_selected_rows, rows, task), groups, None)
        return self.tasks.sum(label, calls, finish, self._task_bytes)

    def _calls(self, task: Task, groups: Sequence[Any], state: PartitionState | None) -> list[Any]:
        calls, states = [], state.parts if state else [None] * len(groups)
        for group, task_state in zip(groups, states, strict=True):
            blocks = partial(
                _fetch_blocks,
                self.layout,
                self.companion_names,
                [self._boxes[block] for block in group],
            )
            arguments = [column[block] for block in group for column in self._parts]
            calls.append((partial(_over_blocks, task, blocks), task_state, *arguments))
        return calls


def _consume(blocks: Iterable[Block], _: None) -> tuple[None, None]:
    deque(blocks, 0)
    return None, None


def _on_selected_rows(
    rows: Array, task: Task, blocks: Iterable[Block], state: None
) -> tuple[Sums | None, Any]:
    def cut(block: Block) -> Block:
        selected = np.flatnonzero(np.isin(block.rows, rows, assume_unique=True))
        return block.part(
            slice(selected[0], selected[-1] + 1)
            if selected[-1] - selected[0] < len(selected)
            else selected
        )

    return task(map(cut, blocks), state)


def _fetch_blocks(
    layout: Layout, companion_names: list[str], boxes: list[Box], arguments: Sequence[Any]
) -> Iterator[Block]:
    step = len(companion_names) + 1
    columns = [iter(fetch_blocks(arguments[index::step])) for index in range(step)]
    for box in boxes:
        poll()
        arrays = (np.broadcast_to(next(column), box_shape(box)) for column in columns)
        raw, *others = map(layout.arrange, arrays)
        yield Block(
            layout.row_numbers(box), raw, dict(zip(companion_names, others, strict=True)), box
        )


def _over_blocks(
    task: Task, blocks: Callable[[Any], Iterable[Block]], state: Opaque | None, *arguments: Any
) -> tuple[Sums | None, Any]:
    return task(blocks(arguments), state.value if state else None)
