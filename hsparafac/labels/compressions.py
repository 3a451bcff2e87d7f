"""A cube's way to a compression, and a compression's way back into the engine."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .. import __version__
from ..compression import Compression, Contents, contents
from ..engine.compression import Compressor
from ..engine.doubts import data_doubts
from ..engine.job import Compressed, Cube, Seen
from ..engine.loaded import choose_filling
from ..engine.projector import Projector, can_project
from ..errors import CodedWarning, codes_for
from ..pretreatment import Pretreatment
from ..streaming.blocks import Blocks
from ..streaming.layout import Layout
from ..streaming.tally import Counts, Summary
from .border import Border, cube_in
from .data import need_modes, read_data
from .image_axes import note_image_axes
from .options import core_sizes
from .space import Modes

# From this share of filled values on, measures are taken of the observed ones.
FILLED = 1e-3


class Ranks(NamedTuple):
    """Fits of up to this rank, from this seed."""

    most: int
    seed: int


def compress_cube(
    data: Any, size: Any, modes: Modes, pretreatment: Pretreatment | None, method: str | Ranks
) -> Compression:
    """Compress by one of `compress`'s methods, or else in the quickest way that serves some ranks.

    The rows' basis and scales may be lazy.
    """
    given = read_data(data, modes)
    need_modes(given.space, 3, "compress")
    note_image_axes(given.space, modes)
    border, cube = cube_in(given, pretreatment)
    with cube.blocks() as blocks:
        return compress_blocks(border, cube, blocks, size, method)


def compress_blocks(
    border: Border, cube: Cube, blocks: Blocks, size: Any, method: str | Ranks
) -> Compression:
    """`compress_cube` for blocks that are open."""
    sizes = border.inward(core_sizes(size, border.space, None, "size"))
    fill = partial(choose_filling, max(sizes))
    if isinstance(method, Ranks) and can_project(cube):
        rank, seed = method
        found, pilot = Projector(cube, blocks, sizes, fill, rank=rank, seed=seed, halves=True).run()
    else:
        name = method if isinstance(method, str) else "auto"
        found, pilot = Compressor(cube, blocks, sizes, fill).run(name)
    stats = {"reads": blocks.reads}
    if found.seen.summary.counts.gaps and pilot and pilot.factors:
        stats["filling_rank"] = pilot.factors[0].shape[1]
    return _to_compression(border, found, stats)


def filled_share(small: Compression) -> float:
    """The share of its values that were filled in. Levels without any value were not."""
    levels = [len(empty) - np.count_nonzero(empty) for empty in contents(small).empty]
    return 1 - small.stats["observed"] / max(math.prod(levels), 1)


def note_filling(small: Compression, what: str) -> None:
    """Warn that a measure cannot rest on the observed values alone."""
    if (share := filled_share(small)) > 0.01:
        CodedWarning(
            "filled_gaps",
            f"{what} is of a compression in which {100 * share:.1f} % of the values were filled "
            "in, so it is approximate. Pass the cube, whose observed values are then used alone.",
        ).issue()


def fetch_rows(small: Compression, fetch: Callable[[Any], Any]) -> Compression:
    """The compression with `fetch` applied to its bases and scales, of which one may be lazy."""
    own = contents(small)
    tucker = replace(own.tucker, bases=list(map(fetch, own.tucker.bases)))
    scales = own.scales and list(map(fetch, own.scales))
    return replace(small, _contents=replace(own, tucker=tucker, scales=scales))


def _to_compression(border: Border, found: Compressed, stats: dict[str, int]) -> Compression:
    """The public form, in the user's mode order. Its warnings are issued."""
    order, seen = border.layout.order, found.seen
    back = np.argsort(order)
    doubts = [doubt.warning() for doubt in data_doubts(seen, border.inward(border.space.names))]
    doubts += border.warnings
    for doubt in doubts:
        doubt.issue()
    scales, empty = seen.scales and border.outward(seen.scales), border.outward(seen.empty)
    halves = np.asarray(found.halves).transpose(0, *(back + 1))
    return Compression(
        settings={"method": found.method, "order": list(order), "version": __version__},
        stats={"observed": seen.summary.observed, **vars(seen.summary.counts), **stats},
        warnings=[doubt.text for doubt in doubts],
        pretreatment=border.pretreatment,
        _contents=Contents(
            border.space,
            found.tucker.turned(back.tolist()),
            scales,
            empty,
            halves,
            tuple(doubt.code for doubt in doubts),
        ),
    )


def compression_in(small: Compression, sizes: Sequence[int]) -> tuple[Border, Compressed]:
    """A compression as the engine takes it, cut down to `sizes`."""
    own, stats, pre = contents(small), small.stats, small.pretreatment
    layout = Layout.choose(tuple(own.space.sizes.values()), own.space.axes)
    if layout.order[0] != small.settings["order"][0]:  # only the engine's rows can be lazy
        own = contents(fetch_rows(small, np.asarray))
    else:
        layout = Layout.choose(layout.shape, own.space.axes, wide=small.settings["order"][-1])
    doubts = list(map(CodedWarning, codes_for(small.warnings, own.warning_codes), small.warnings))
    border = Border(space=own.space, layout=layout, pretreatment=pre, warnings=doubts)
    tucker = own.tucker.truncated(sizes).turned(layout.order)
    counts = Counts(stats["missing"], stats["saturated"], stats["spikes"])
    summary = Summary(counts, stats["observed"])
    scales = own.scales and border.inward(own.scales)
    seen = Seen(summary, tucker.total, scales, border.inward(own.empty))
    return border, Compressed(layout, tucker, None, seen, small.settings["method"])
