"""What is worked out from the scores where they are: a sample of them, and the rows' loadings."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...kernels.algebra import Array
from ...kernels.constraints.per_mode import Rule
from ..layout import scatter
from ..records import Listed, joined, picked
from .projection import Scored
from .sweep import Rows

_RUN = 2**14


class Drawn(NamedTuple):
    """Some rows of the row basis. Each stands for `weight` rows of the cube."""

    rows: Array
    basis: Array
    weight: Array
    scale: Array


def _runs(scored: Scored) -> Iterator[tuple[slice, Scored]]:
    for at in range(0, len(scored.scores), _RUN):
        yield slice(at, at + _RUN), picked(scored, slice(at, at + _RUN))


def draw(mixing: Array, rows: int, count: int, scored: Scored) -> Listed:
    """About `count` of all `rows`. The row basis is the scores times `mixing`.

    A row's chance follows its leverage, so a dye in a dozen pixels is all there. Its weight falls
    to zero at the edge of being drawn, so that rounding cannot change a fit by a whole row.
    """
    parts, short = [], mixing.astype(scored.scores.dtype)
    for _, own in _runs(scored):
        leverage = np.square(np.dot(own.scores, short)) @ np.ones(short.shape[1], short.dtype)
        chance = count * (0.25 / rows + 0.75 / short.shape[1] * leverage.astype(np.float64))
        place = scatter(own.rows) / chance if count < rows else np.zeros(len(chance))
        drawn = np.flatnonzero((place < 1) & ~own.empty)
        chance = chance[drawn]
        mean = np.where(chance < 1, chance / 2, 1 - 0.5 / chance) if count < rows else 1.0
        basis = own.scores[drawn] @ mixing
        parts.append(Drawn(own.rows[drawn], basis, (1 - place[drawn]) / mean, own.scale[drawn]))
    return Listed(joined(parts))


def solve(rule: Rule, equations: Sequence[tuple[Array, Array]], scored: Scored) -> Rows:
    """The loadings of several models, side by side.

    Each has a Gram matrix, and the matrix that turns scores into right-hand sides.
    """
    rank = len(equations[0][0])
    loadings = np.zeros((len(scored.scores), len(equations) * rank))
    for place, own in _runs(scored):
        scores = own.scores.astype(np.float64)
        for at, (gram, sides) in enumerate(equations):
            out = loadings[place, at * rank : (at + 1) * rank]
            out[...] = rule.solve(gram, np.dot(scores, sides), out)
    return Rows(loadings, scored.scale, scored.empty)
