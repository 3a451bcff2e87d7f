"""A compression on its way out of the engine, and back in."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .. import __version__
from ..compression import Compression, Contents, contents
from ..engine.doubts import data_doubts
from ..engine.job import Compressed, Seen
from ..errors import FitWarning, warn
from ..streaming.layout import Layout
from ..streaming.tally import Counts, Summary
from .border import Border


def to_compression(border: Border, found: Compressed, stats: dict[str, int]) -> Compression:
    """The public form, in the user's mode order. Its warnings are issued."""
    order, seen = border.layout.order, found.seen
    back = np.argsort(order)
    doubts = [doubt.text() for doubt in data_doubts(seen, border.inward(border.space.names))]
    for doubt in doubts:
        warn(doubt, FitWarning)
    scales, empty = seen.scales and border.outward(seen.scales), border.outward(seen.empty)
    halves = np.asarray(found.halves).transpose(0, *(back + 1))
    return Compression(
        settings={"method": found.method, "order": list(order), "version": __version__},
        stats={"observed": seen.summary.observed, **vars(seen.summary.counts), **stats},
        warnings=doubts,
        pretreatment=border.pretreatment,
        _contents=Contents(border.space, found.tucker.turned(back.tolist()), scales, empty, halves),
    )


def compression_in(small: Compression, sizes: Sequence[int]) -> tuple[Border, Compressed]:
    """The inverse of `to_compression`, cut down to `sizes`."""
    own, stats, pre = contents(small), small.stats, small.pretreatment
    layout = Layout.choose(tuple(own.space.sizes.values()), own.space.axes)
    border = Border(space=own.space, layout=layout, pretreatment=pre, warnings=small.warnings)
    tucker = own.tucker.truncated(sizes).turned(layout.order)
    counts = Counts(stats["missing"], stats["saturated"], stats["spikes"])
    summary = Summary(counts, stats["observed"])
    scales = own.scales and border.inward(own.scales)
    seen = Seen(summary, tucker.total, scales, border.inward(own.empty))
    return border, Compressed(layout, tucker, None, seen, small.settings["method"])
