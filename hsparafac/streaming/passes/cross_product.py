"""The first read of Tucker1: the wide mode's cross-product (Van Benthem & Keenan 2008, Eq. 42)."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from ...kernels.algebra import Array
from ...kernels.algebra.products import leading_eigenvectors
from ...kernels.blas import add_cross_product, mirror_upper
from ..blocks import Block, Blocks
from ..pieces import Treater
from ..records import Sums
from ..resources import local_threads, memory_budget
from ..tally import Summary, Tally, check_total, summarise
from ..treatment import Treatment

_APART_BYTES = 160 * 2**20


@dataclass(eq=False)
class Cross(Sums):
    """A task that meets gaps with nothing to fill them gives up, and has no `product`."""

    product: Array | None
    tally: Tally
    gave_up: int = 0


@dataclass(frozen=True, eq=False)
class WideBasis:
    """The wide mode's basis. A sketch knows no eigenvalues and no sum of squares yet."""

    summary: Summary
    basis: Array
    eigenvalues: Array | None = None
    total: float | None = None


def apart_bytes(lengths: Sequence[int]) -> int:
    """The size of Eq. 42's sums when they are kept apart for each level of the middle modes."""
    return 8 * math.prod(lengths) * lengths[-1]


def can_keep_apart(lengths: Sequence[int]) -> bool:
    """Whether Poisson scaling can wait until after the first read, which saves a read."""
    return apart_bytes(lengths) <= min(_APART_BYTES, memory_budget() // (2 + local_threads()))


def read_cross_product(blocks: Blocks, treatment: Treatment, size: int) -> WideBasis | None:
    """None if there are gaps that the treatment does not fill."""
    task = partial(_cross_products, treatment, treatment.slab_rows())
    return blocks.read("First read", task, partial(_wide_basis, treatment, size))[0]


def _cross_products(
    treatment: Treatment, rows: int, blocks: Iterable[Block], _: None
) -> tuple[Cross, None]:
    width, apart, sums = treatment.lengths[-1], treatment.scales_pending, Cross(None, Tally())
    levels = treatment.row_size // width if apart else 1
    upper = np.zeros((levels, width, width), treatment.dtype)
    for slab, pieces in Treater(treatment, sums.tally).slabs(blocks, rows):
        for piece in pieces:
            if piece.missing is not None and treatment.fill is None:
                return Cross(None, Tally(), 1), None
        spectra = slab.reshape(-1, levels, width)
        for level in range(levels):
            add_cross_product(upper[level], spectra[:, level])
        if not apart and width <= 1024:  # cheap enough to move every slab's sum to float64
            Cross(upper, Tally()).add_to(sums)
            upper[:] = 0
    return sums if sums.product is not None else Cross(upper, sums.tally), None


def _wide_basis(treatment: Treatment, size: int, sums: Cross) -> WideBasis | None:
    if sums.gave_up or sums.product is None:
        return None
    summary, upper = summarise(treatment, sums.tally), sums.product[0]
    with np.errstate(all="ignore"):
        if treatment.scales_pending and (scales := summary.scales):
            middle = reduce(np.multiply.outer, scales[:-1], np.ones(())).ravel()
            upper = np.tensordot(middle**2, sums.product, axes=1) * np.outer(scales[-1], scales[-1])
        gram = mirror_upper(upper)
    total = check_total(float(np.trace(gram)), summary, treatment)
    eigenvalues, basis = leading_eigenvectors(gram, size)
    return WideBasis(summary, basis, eigenvalues, total)
