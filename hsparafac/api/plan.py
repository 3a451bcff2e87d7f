"""Choosing the route of a fit, and predicting what it will cost."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import psutil
from dask.utils import format_bytes

from .. import checks
from ..compression import Compression
from ..errors import HsparafacError
from ..kernels.solvers.multi_start import Recipe
from ..kernels.solvers.normal_equations import equation_bytes
from ..labels.data import Job, need_modes, read_data
from ..labels.options import check_solver_memory, core_sizes, make_recipe
from ..streaming.blocks import plan_blocks
from ..streaming.layout import largest_bytes
from ..streaming.passes import sketch
from ..streaming.passes.scores import apart_bytes, can_keep_apart, slab_rows
from ..streaming.passes.survey import sample_rows
from ..streaming.resources import check_memory, local_threads, memory_budget, worker_threads
from ..streaming.sources import Reader
from ..streaming.staging import needs_staging
from ..summary import text_summary

# Up to this many values, refining to convergence in memory takes no time worth saving.
SMALL = 2**22


@dataclass(frozen=True)
class Route:
    """`sizes` are the core's in the engine's mode order. `sweeps=None` means as needed."""

    in_memory: bool
    sizes: list[int] | None
    sweeps: int | None


def memory_bytes(job: Job) -> int:
    """What fitting the whole cube in memory takes."""
    return 8 * job.cube.size * (7 if job.weighted or job.treatment.makes_gaps else 2)


def is_small(job: Job) -> bool:
    """Whether the cube is fitted in memory by default."""
    return job.cube.size <= SMALL and memory_bytes(job) <= memory_budget()


def choose_route(job: Job, recipe: Recipe, core: Any, sweeps: Any) -> Route:
    """Decide from the options and the cube's size, refusing what cannot be honoured."""
    count = (
        None
        if isinstance(sweeps, str) and sweeps == "auto"
        else checks.count('sweeps ("auto" or a count)', sweeps, 0)
    )
    lengths, method = job.layout.lengths, recipe.method
    automatic = isinstance(core, str) and core == "auto"
    sizes = None if core is None else core_sizes(core, job.space, recipe.rank)
    in_memory = sizes is None or (count is None and is_small(job))
    if automatic and method == "pmf3" and job.weighted and not count:
        in_memory = in_memory or equation_bytes(lengths, recipe.rank) <= memory_budget()
    if in_memory and automatic and method != "auto" and not (method == "dgn" and job.weighted):
        sizes = None
    if job.weighted:
        recipe.solver.check_weights("weights (sigma, robust)", core is not None)
        if count == 0 and sizes is not None:
            raise HsparafacError(
                "sigma and robust act in the sweeps over the full data, so sweeps=0 cannot "
                'honour them. Use sweeps="auto".'
            )
    if count and not recipe.solver.least_squares:
        raise HsparafacError(
            f"Sweeps would replace the {method.upper()} result by least squares. Use "
            f'init="{method}".'
        )
    if sizes is None:
        check_solver_memory(recipe, lengths)
        remedy = 'Fit a compression instead (core="auto"), which streams the cube.'
        check_memory(memory_bytes(job), "Fitting the uncompressed cube", remedy)
        return Route(True, None, count)
    recipe.check_shape(sizes, "a core")
    check_solver_memory(recipe, sizes)
    return Route(in_memory, job.layout.to_engine(sizes), count)


@dataclass(frozen=True, repr=False)
class Plan:
    """What a fit would do.

    route: its steps, in words.
    reads: how often the cube is read, not counting sweeps whose number is open.
    sweeps: the number of sweeps, or None if they go on to convergence.
    peak_bytes: the expected peak resident memory of one process.
    """

    route: list[str]
    reads: int
    sweeps: int | None
    blocks: int
    threads: int
    peak_bytes: int

    def __repr__(self) -> str:
        more = ", and one for each sweep until convergence" if self.sweeps is None else ""
        facts = {
            "route": " → ".join(self.route),
            "reads": f"{self.reads}{more}",
            "blocks": f"{self.blocks} on {self.threads} threads",
            "peak memory": f"{self.peak_bytes / 1e6:.0f} MB expected",
            "budget": format_bytes(memory_budget()),
        }
        return text_summary("Plan", facts, [])


def plan(data: Any, rank: int, **options: Any) -> Plan:
    """What `parafac(data, rank, **options)` would do, without reading the data.

    NaN in floating-point data is only found by reading; it adds a survey and sweeps.
    """
    if isinstance(data, Compression):
        make_recipe(data._space, rank)
        peak = psutil.Process().memory_info().rss + 8 * max(data._space.lengths) * 8 * rank
        return Plan([f"fit the core ({options.get('method', 'auto')})"], 0, 0, 0, 1, peak)
    cube, space = read_data(data, options.pop("modes", None))
    need_modes(space, 3, "PARAFAC")
    core, sweeps = options.pop("core", "auto"), options.pop("sweeps", "auto")
    detector = {name: options.pop(name, None) for name in ("pretreatment", "sigma", "robust")}
    options.pop("checkpoint", None)
    recipe = make_recipe(space, rank, **options)
    job = Job.prepare(cube, space, rules=recipe.rules, **detector)
    route = choose_route(job, recipe, core, sweeps)
    gaps, source, layout = job.weighted or job.treatment.makes_gaps, job.source, job.layout
    staging = not route.in_memory and needs_staging(source, layout.axes[0])
    fed = any(
        isinstance(s, da.Array) for s in [*job.companions.values(), None if staging else source]
    )
    chunks, groups = plan_blocks(source, layout, fed, staging)
    count = 0 if route.sweeps is None and (route.in_memory or not gaps) else route.sweeps
    count = route.sweeps if job.weighting.censored else count
    steps = ["stage in a temporary store"] * staging
    if route.in_memory:
        steps, reads, working = ["read into memory", f"fit ({recipe.method})"], 1, memory_bytes(job)
        if recipe.method == "pmf3" and route.sizes is None:
            working = equation_bytes(layout.lengths, rank)
    else:
        assert route.sizes is not None
        sketched = sketch.is_default(layout.lengths[-1])
        surveyed = gaps or (
            job.treatment.poisson and not sketched and not can_keep_apart(layout.lengths[1:])
        )
        steps += ["survey"] * surveyed + [
            f"compress ({'sketch' if sketched else 'tucker1'}) to "
            f"{' × '.join(map(str, layout.to_user(route.sizes)))}",
            f"fit the core ({recipe.method})",
        ]
        reads = 2 + surveyed + staging
        block = largest_bytes(chunks, source.dtype.itemsize)
        held = block * (2 * len(groups[0]) if fed else 2.5 if isinstance(source, Reader) else 0)
        working = _streaming_bytes(job, route.sizes, rank, held, len(groups), surveyed, gaps)
    if count != 0:
        steps.append("sweeps")
        reads += (count or 0) + (job.weighting.alpha is not None or job.weighting.censored)
    peak = psutil.Process().memory_info().rss + working
    return Plan(steps, reads, count, math.prod(map(len, chunks)), worker_threads(), int(peak))


def _streaming_bytes(
    job: Job, sizes: list[int], rank: int, held: float, tasks: int, surveyed: bool, gaps: bool
) -> int:
    """The largest of the stages' needs. Freed blocks are reused, not returned to the system."""
    threads, lengths, treatment = local_threads(), job.layout.lengths, job.treatment
    item = treatment.dtype.itemsize
    slab = min(slab_rows(treatment), lengths[0]) * treatment.row_size * item
    piece = min(treatment.piece_rows, lengths[0]) * treatment.row_size * item
    reading = threads * (held + (2 * slab + 3 * piece if gaps else slab + piece))
    apart = treatment.poisson and not surveyed and not sketch.is_default(lengths[-1])
    cross = apart_bytes(lengths[1:]) if apart else 8 * lengths[-1] ** 2
    # Up to four partial sums wait at each level of the tree.
    first = cross * (min(tasks, 4 + threads) * item / 8 + 1 + 1.5 * max(math.log(tasks, 4) - 1, 0))
    scores = item * math.prod(lengths[:-1]) * sizes[-1] * threads / worker_threads()
    rows = 8 * lengths[0] * (3 * sizes[0] + 4 * rank)
    sample = 8 * 10 * sample_rows(treatment.row_size) * treatment.row_size * gaps
    return int(reading + np.max([first, scores + rows, sample]))
