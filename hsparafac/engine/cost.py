"""What a route will cost, told without reading."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from ..kernels.algebra import Factors
from ..kernels.solvers.multi_start import Recipe
from ..streaming.blocks import plan_blocks, raw_bytes
from ..streaming.lazy_rows import Room
from ..streaming.passes.survey import sample_rows
from ..streaming.resources import check_memory, local_threads, threads_within, worker_threads
from ..streaming.sources import are_fed
from ..streaming.staging import needs_staging
from ..streaming.tasks import kept_room
from .job import Cube, Job

# The bytes of a kept row's number, scale and mark of emptiness.
_ROW_FACTS = 13


@dataclass(frozen=True, kw_only=True)
class Cost:
    """`steps` are in words.

    reads: of the cube, not counting sweeps whose number is open.
    sweeps: None if they go on to convergence.
    task_bytes, working: of the blocks that a task is reading, and of the hungriest step.
    core: the sizes of the compression that is fitted.
    """

    steps: tuple[str, ...] = ()
    reads: int = 0
    sweeps: int | None = 0
    blocks: int = 0
    tasks: int = 1
    rows: int = 1
    task_bytes: float = 0
    working: float = 0
    core: Sequence[int] | None = None

    @property
    def at_once(self) -> int:
        """How many tasks one process runs together."""
        return min(threads_within(self.task_bytes or 1), self.tasks)

    @property
    def peak(self) -> int:
        return int(self.at_once * self.task_bytes + self.working)

    def waiting(self, size: float = 1) -> float:
        """How many sums wait in the tree, with a task's own counted as `size` of a combined one."""
        return min(self.tasks, 4 + self.at_once) * size + 1.5 * max(math.log(self.tasks, 4) - 1, 0)

    def kept(self, numbers: int, itemsize: int = 8) -> float:
        """The bytes in one process if a pass keeps so many numbers for each row."""
        size = numbers * itemsize + _ROW_FACTS
        share = local_threads() / worker_threads() * (size <= kept_room(self.rows))
        return size * self.rows * max(share, 2 * self.at_once / self.tasks)

    def maps(self, rank: int, beside: float) -> float:
        """The bytes of the rows' loadings: `beside` what they come from, and then in the model."""
        sizes, room = [8 * count * self.rows for count in (0, 1, rank, rank + 1)], Room().left
        fetched = max(size for size in sizes if size <= room)  # of the maps and their scales
        return self.kept(rank) + max(beside, fetched)

    def then(self, step: str, reads: int = 0, working: float = 0) -> Cost:
        """With one more step. Freed memory is reused, not returned to the system."""
        steps, reads = (*self.steps, step), self.reads + reads
        return replace(self, steps=steps, reads=reads, working=max(self.working, working))

    def then_survey(self, cube: Cube, fitted: bool = True) -> Cost:
        size = cube.layout.row_size
        return self.then("survey", 1, 8 * 10 * sample_rows(size) * size * fitted)

    def then_sweeps(self, job: Job, count: int | None) -> Cost:
        if count == 0:
            return self
        reads, rank = (count or 0) + job.cube.noise.iterative, job.recipe.rank
        cost = self.then("sweeps", reads, self.maps(rank, self.kept(rank)))
        return replace(cost, sweeps=count)


def opening(cube: Cube, whole: bool = False) -> Cost:
    """The cost of `cube.blocks(whole)`."""
    source = cube.source
    staging = not whole and needs_staging(source, cube.layout.axes[0])
    fed = are_fed(*cube.companions.values()) or (are_fed(source) and not staging)
    chunks, groups = plan_blocks(source, cube.layout, fed, staging)
    each = 0 if whole else raw_bytes(source, chunks, groups, fed) + cube.treated_bytes
    blocks, rows = math.prod(map(len, chunks)), cube.layout.lengths[0]
    cost = Cost(blocks=blocks, tasks=len(groups), rows=rows, task_bytes=each)
    return cost.then("stage in a temporary store", 1) if staging else cost


def check_solver_memory(recipe: Recipe, lengths: Sequence[int]) -> float:
    """The bytes of the method's equations, refused if they would not fit."""
    if recipe.solver.memory is None:
        return 0
    check_memory(*(need := recipe.solver.memory(lengths, recipe.rank)))
    return need.bytes


def check_core_memory(factors: Factors) -> None:
    """Refuse the equations of a weighted core, given the loadings of all modes but the rows."""
    size = factors[0].shape[1] ** (len(factors) + 1)
    check_memory(32 * size**2, "The weighted core", "Use `split_half`, or a lower rank.")
