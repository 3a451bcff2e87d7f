"""One read that sums what the Tucker core of a model's observed residuals needs."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ...kernels.algebra import Array, Factors
from ...kernels.algebra.products import khatri_rao, pair_products
from ..blocks import Block
from ..pieces import Treater
from ..records import Sums
from ..treatment import Treatment
from .residual_sums import RowModel


@dataclass(eq=False)
class CoreSums(Sums):
    """As `core_change` takes them."""

    pulls: Array
    curves: Array


def sum_core(
    treatment: Treatment, factors: Factors, blocks: Iterable[Block], state: RowModel
) -> tuple[CoreSums | None, None]:
    """`factors` are the other modes', in scaled units."""
    treater, lines, sums, at = Treater(treatment), khatri_rao(factors).T, None, 0
    for piece in treater.pieces(blocks):
        own = np.nan_to_num(state.loadings[at : (at := at + len(piece.rows))])
        own = own * piece.scale[:, None]
        seen = np.ones(piece.values.shape) if piece.missing is None else 1.0 - piece.missing
        errors = (piece.values - own @ lines) * seen
        sums = CoreSums(errors.T @ own, seen.T @ pair_products(own)).add_to(sums)
    return sums, None
