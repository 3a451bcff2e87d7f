"""What a route will cost, told without reading."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from ..kernels.solvers.multi_start import Recipe
from ..streaming.blocks import plan_blocks
from ..streaming.layout import largest_bytes
from ..streaming.passes.survey import sample_rows
from ..streaming.resources import check_memory, local_threads, worker_threads
from ..streaming.sources import Reader, are_fed
from ..streaming.staging import needs_staging
from .job import Cube


@dataclass(frozen=True, kw_only=True)
class Cost:
    """`steps` are in words.

    reads: of the cube, not counting sweeps whose number is open.
    sweeps: None if they go on to convergence.
    held, working: the bytes of the blocks that are being read, and of the hungriest step.
    core: the sizes of the compression that is fitted.
    """

    steps: tuple[str, ...] = ()
    reads: int = 0
    sweeps: int | None = 0
    blocks: int = 0
    tasks: int = 0
    threads: int = 1
    held: float = 0
    working: float = 0
    core: Sequence[int] | None = None

    def then(self, step: str, reads: int = 0, working: float = 0) -> Cost:
        """With one more step. Freed memory is reused, not returned to the system."""
        steps, reads = (*self.steps, step), self.reads + reads
        return replace(self, steps=steps, reads=reads, working=max(self.working, working))

    def then_survey(self, cube: Cube, fitted: bool = True) -> Cost:
        size = cube.layout.row_size
        return self.then("survey", 1, 8 * 10 * sample_rows(size) * size * fitted)

    def then_sweeps(self, cube: Cube, count: int | None) -> Cost:
        if count == 0:
            return self
        return replace(self.then("sweeps", (count or 0) + cube.noise.iterative), sweeps=count)


def opening(cube: Cube, whole: bool = False) -> Cost:
    """The cost of `cube.blocks(whole)`."""
    source, treatment, rows = cube.source, cube.treatment, cube.layout.lengths[0]
    staging = not whole and needs_staging(source, cube.layout.axes[0])
    fed = are_fed(*cube.companions.values()) or (are_fed(source) and not staging)
    chunks, groups = plan_blocks(source, cube.layout, fed, staging)
    raw = 2 * len(groups[0]) if fed else 2.5 if isinstance(source, Reader) else 0
    slab, piece = min(treatment.slab_rows(), rows), min(treatment.piece_rows, rows)
    treated = (2 * slab + 3 * piece if cube.uneven else slab + piece) * treatment.row_size
    each = raw * largest_bytes(chunks, source.dtype.itemsize) + treated * treatment.dtype.itemsize
    blocks, held = math.prod(map(len, chunks)), 0 if whole else local_threads() * each
    cost = Cost(blocks=blocks, tasks=len(groups), threads=worker_threads(), held=held)
    return cost.then("stage in a temporary store", 1) if staging else cost


def check_solver_memory(recipe: Recipe, lengths: Sequence[int]) -> float:
    """The bytes of the method's equations, refused if they would not fit."""
    if recipe.solver.memory is None:
        return 0
    check_memory(*(need := recipe.solver.memory(lengths, recipe.rank)))
    return need.bytes
