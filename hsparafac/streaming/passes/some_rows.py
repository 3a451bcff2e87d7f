"""One read that brings some rows to the client as they are stored."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ...kernels.algebra import Array
from ..blocks import Block, Blocks
from ..records import Listed, joined, picked


class _Taken(NamedTuple):
    rows: Array
    raw: Array
    dark: Array | None = None
    sigma: Array | None = None


def read_rows(blocks: Blocks, rows: Array) -> Block:
    """`rows` are in rising order."""
    blocks.reads += 1
    taken = blocks.read_some("Sampling", rows, _take).record
    if (np.diff(taken.rows) < 0).any():
        taken = picked(taken, np.argsort(taken.rows))
    return Block(taken.rows, taken.raw, {name: getattr(taken, name) for name in blocks.names})


def _take(blocks: Iterable[Block], _: None) -> tuple[Listed, None]:
    return Listed(joined([_Taken(own.rows, own.raw, **own.companions) for own in blocks])), None
