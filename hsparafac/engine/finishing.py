"""From a first fit to the full data's: which sweeps follow, and where they start.

Sweeps over a large cube are dear, and its small modes do not need every row. So those converge on
a sample of rows in memory, and the cube is then swept until they no longer turn, usually once.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..errors import HsparafacError
from ..kernels.algebra import Array, Factors
from ..kernels.algebra.matching import agreement
from ..streaming.blocks import Blocks
from ..streaming.checkpoint import Checkpoint
from ..streaming.layout import Layout
from ..streaming.passes.some_rows import as_source, read_rows
from ..streaming.sampling import pixel_count
from .cost import Cost
from .job import Cube, Job, Solution
from .loaded import Pilot
from .sweeps import converge, sweep

_SAMPLE_VALUES, _SAMPLE_ROWS = 2**24, (256, 2**15)
# A cube with fewer samples' worth of rows is swept to convergence itself.
_LEAST_SAMPLES = 4


@dataclass(frozen=True, eq=False)
class _Factors:
    factors: Factors


def check_sweeps(job: Job) -> None:
    """Refuse weights for a compression that no sweep will follow."""
    if job.cube.noise.weighted and job.sweeps == 0:
        raise HsparafacError(
            "sigma and robust act in the sweeps over the full data, so sweeps=0 cannot "
            'honour them. Use sweeps="auto".'
        )


def sample_size(job: Job) -> int:
    """How many rows the small modes converge on, or 0 if they do so on the cube."""
    layout = job.cube.layout
    size = pixel_count(layout.row_size, _SAMPLE_VALUES, _SAMPLE_ROWS)
    large = layout.lengths[0] >= _LEAST_SAMPLES * max(size, _SAMPLE_VALUES // layout.row_size)
    return size if job.may_sample and large and job.recipe.rules[0].only_sign else 0


def then_sampled_sweeps(cost: Cost, job: Job, count: int | None) -> Cost:
    """The cost with that of `sweep_from_sample`."""
    if count is not None or not (size := sample_size(job)):
        return cost.then_sweeps(job, count)
    row_bytes = sum(own.dtype.itemsize for own in [job.cube.source, *job.cube.companions.values()])
    cost = cost.then("converge on a sample", 1, 2 * size * job.cube.layout.row_size * row_bytes)
    return replace(cost.then_sweeps(job, None), reads=cost.reads)


def sweep_if_needed(
    job: Job,
    blocks: Blocks,
    core: Solution,
    pilot: Pilot | None,
    draw: Callable[[int], Array] | None = None,
) -> Solution:
    """The fit of a core, followed by the sweeps that are asked for or that weights or gaps need."""
    summary = core.seen.summary
    uneven = job.cube.noise.weighted or summary.counts.gaps > 0
    if not (job.sweeps or (job.sweeps is None and uneven)):
        return replace(core, reads=blocks.reads)
    own = _Factors(core.outcome.best.factors[1:])
    starts = [job.checkpoint.step("core", _Factors, lambda: own).factors]
    # The core has seen every row but not the weights; the sample, the other way round.
    if uneven and pilot and pilot.factors and agreement(starts[0], pilot.factors) < 0.99:
        starts.append(pilot.factors)
    job = job.knowing(summary.scales, pilot.scale if pilot else None)
    return sweep_from_sample(job, blocks, starts, core, draw)


def sweep_from_sample(
    job: Job,
    blocks: Blocks,
    starts: list[Factors],
    earlier: Solution | None,
    draw: Callable[[int], Array] | None,
) -> Solution:
    """`draw` gives about as many rows as it is asked for. Without it, no sample is taken."""
    if draw is None or not (size := sample_size(job)):
        return sweep(job, blocks, starts, earlier)

    def on_sample() -> _Factors:
        small = replace(job, data=_sample(job.cube, blocks, draw(size)), checkpoint=Checkpoint())
        with small.cube.blocks() as own:
            return _Factors(converge(small, own, starts))

    start = job.checkpoint.step("sample", _Factors, on_sample).factors
    return sweep(job, blocks, [start], earlier, until_still=True)


def _sample(cube: Cube, blocks: Blocks, rows: Array) -> Cube:
    """Some rows as a cube in memory: the workers', if there are any."""
    found = read_rows(blocks, np.unique(rows))
    shape = len(found.rows), *cube.treatment.lengths
    modes = tuple(range(len(shape)))
    layout = Layout(shape, tuple((mode,) for mode in modes), modes)
    companions = {name: as_source(own.reshape(shape)) for name, own in found.companions.items()}
    source = as_source(found.raw.reshape(shape))
    return replace(cube, source=source, layout=layout, companions=companions)
