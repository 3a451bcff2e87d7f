"""One read of a window of the image, which mixes each step's spectrum into a few bands."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ...kernels.algebra import Array
from ..blocks import Block, Blocks
from ..pieces import Treater
from ..records import Listed, joined
from ..treatment import Treatment


class _Bands(NamedTuple):
    rows: Array
    values: Array


def read_window(
    blocks: Blocks, treatment: Treatment, window: Sequence[slice], steps: int, mixtures: Array
) -> Array:
    """Images as (step, band, *window), with NaN where a step has no value.

    `steps` is a mode, and `mixtures` has a column for each band over the other modes' levels.
    """
    image = [blocks.layout.shape[axis] for axis in blocks.layout.axes[0]]
    places = np.ravel_multi_index(tuple(np.mgrid[tuple(window)]), image)
    task = partial(_mix, treatment, steps, mixtures.astype(treatment.dtype))
    found = blocks.read_some("Inspecting", places.ravel(), task).record
    values = found.values[np.argsort(found.rows)].transpose(1, 2, 0)
    return np.ascontiguousarray(values).reshape(*values.shape[:2], *places.shape)


def _mix(
    treatment: Treatment, steps: int, mixtures: Array, blocks: Iterable[Block], _: None
) -> tuple[Listed, None]:
    def by_step(values: Array) -> Array:
        shaped = np.moveaxis(values.reshape(-1, *treatment.lengths), steps, 1)
        return shaped.reshape(*shaped.shape[:2], -1)

    found, total = [], mixtures.sum(axis=0)
    for piece in Treater(treatment).pieces(blocks):
        bands = by_step(piece.values) @ mixtures
        if piece.missing is not None:
            share = 1 - (by_step(piece.missing) @ mixtures) / total
            bands /= np.where(share > 0.01, share, np.nan)
        found.append(_Bands(piece.rows.copy(), bands.astype(np.float32)))
    return Listed(joined(found)), None
