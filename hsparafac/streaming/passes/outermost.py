"""One read that keeps the pixels whose spectra lie furthest out among the mixtures."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from ...kernels.algebra import Array
from ...kernels.purest import Pixels, Search, pixels_of
from ..blocks import Block
from ..pieces import Treater
from ..records import Sums, joined, picked
from ..treatment import Treatment

_HELD = 2**14


@dataclass(eq=False)
class Outermost(Sums):
    """The candidates of a `search` in some `directions`, by their numbers."""

    search: Search
    directions: Array
    pixels: Pixels

    def add_to(self, total: Self | None) -> Self:
        both = self.pixels if total is None else joined([total.pixels, self.pixels])
        found = self.search.outermost(both, self.directions)
        return type(self)(self.search, self.directions, picked(found, np.argsort(found.rows)))


def find_outermost(
    treatment: Treatment, search: Search, directions: Array, blocks: Iterable[Block], _: None
) -> tuple[Outermost, None]:
    treater, parts = Treater(treatment), list[Pixels]()
    for piece in treater.pieces(blocks):
        weights = piece.weights(treater.scratch[: len(piece.rows)])
        parts.append(search.usable(pixels_of(piece.rows, piece.values, weights, search.span.basis)))
        if sum(len(part.rows) for part in parts[1:]) > _HELD:
            parts = [search.outermost(joined(parts), directions)]
    return Outermost(search, directions, joined(parts)).add_to(None), None
