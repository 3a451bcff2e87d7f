"""Tucker1 compression in two reads (Van Benthem & Keenan 2008, Eqs. 42-50).

The first read sums the cross-product of the wide mode. The second projects each spectrum on
that mode's basis. The other bases come from these scores, which stay with the workers.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
import scipy.linalg

from ...errors import HsparafacError
from ...kernels.algebra import Array
from ...kernels.algebra.products import fix_signs, leading_eigenvectors, multiply_mode, unfold
from ...kernels.algebra.tucker import mode_basis
from ...kernels.blas import add_cross_product, mirror_upper
from ...kernels.compiled.loops import skinny_product
from ..blocks import Block, Blocks, Kept, Sums, add_sums
from ..layout import scatter
from ..resources import local_threads, memory_budget
from ..treatment import Treater, Treatment, summarise

SLAB_VALUES = 2**22
_APART_BYTES = 160 * 2**20
_SHORT_SIDE = 2048


@dataclass(eq=False)
class Scores:
    """A task's rows in the wide mode's basis: (row, middle modes..., vector)."""

    values: Array
    scale: Array
    empty: Array
    half: Array


def slab_rows(treatment: Treatment) -> int:
    """How many treated rows a task holds at once."""
    values = min(SLAB_VALUES, memory_budget() // (16 * local_threads() * treatment.dtype.itemsize))
    return max(values // treatment.row_size, 1)


def apart_bytes(lengths: Sequence[int]) -> int:
    """The size of Eq. 42's sums when they are kept apart for each level of the middle modes."""
    return 8 * math.prod(lengths) * lengths[-1]


def can_keep_apart(lengths: Sequence[int]) -> bool:
    """Whether Poisson scaling can wait until after the first read, which saves a read."""
    return apart_bytes(lengths) <= min(_APART_BYTES, memory_budget() // (2 + local_threads()))


def first_read(blocks: Blocks, treatment: Treatment, size: int) -> dict[str, Any]:
    """The wide mode's basis and eigenvalues, the total and the summary; or that there are gaps."""
    task = partial(_cross_products, treatment, slab_rows(treatment))
    return blocks.read("First read", task, partial(_wide_basis, treatment, size))[0]


def _cross_products(
    treatment: Treatment, rows: int, blocks: Iterable[Block], _: None
) -> tuple[Sums, None]:
    treater, width = Treater(treatment, tally=True, borrow=True), treatment.lengths[-1]
    apart = treatment.poisson and treatment.scales is None
    levels = treatment.row_size // width if apart else 1
    upper, sums = np.zeros((levels, width, width), treatment.dtype), dict[str, Any]()
    for slab, pieces in treater.slabs(blocks, rows):
        for piece in pieces:
            if piece.missing is not None and treatment.fill is None:
                return {"gaps": True}, None
        spectra = slab.reshape(-1, levels, width)
        for level in range(levels):
            add_cross_product(upper[level], spectra[:, level])
        if not apart and width <= 1024:  # cheap enough to move every slab's sum to float64
            add_sums(sums, {"cross": upper})
            upper[:] = 0
    return {"cross": upper, **sums, **treater.sums}, None


def weigh_levels(cross: Array, scales: Sequence[Array]) -> Array:
    """Sum the cross-products of the middle modes' levels, applying their scales."""
    middle = reduce(np.multiply.outer, scales[:-1], np.ones(())).ravel()
    return np.tensordot(middle**2, cross, axes=1) * np.outer(scales[-1], scales[-1])


def _wide_basis(treatment: Treatment, size: int, sums: Sums) -> dict[str, Any]:
    if sums.get("gaps"):
        return {"gaps": True}
    summary = summarise(treatment, sums)
    late = treatment.poisson and treatment.scales is None
    with np.errstate(all="ignore"):
        gram = mirror_upper(
            weigh_levels(sums["cross"], summary["scales"]) if late else sums["cross"][0]
        )
    total = check_total(float(np.trace(gram)), summary, treatment)
    eigenvalues, basis = leading_eigenvectors(gram, size)
    return {"gaps": False, "basis": basis, "eigenvalues": eigenvalues, "total": total, **summary}


def check_total(total: float, summary: dict[str, Any], treatment: Treatment) -> float:
    """Refuse a sum of squares that overflowed or lost its digits."""
    tiny = float(np.finfo(treatment.dtype).tiny) * 1e4 * summary["observed"]
    if not np.isfinite(total) or 0 < total < tiny:
        raise HsparafacError(
            f"The squares of these values are outside the range of {treatment.dtype}. "
            "Change the data's unit so that they are nearer to 1, or use float64."
        )
    return total


def second_read(
    blocks: Blocks, treatment: Treatment, first: dict[str, Any], sizes: Sequence[int]
) -> dict[str, Any]:
    """The core, every basis and eigenvalue, and each row's scale. `sizes` is in engine order."""
    task = Projector(treatment, first["basis"], first["scales"])
    scores = blocks.read("Second read", task)[1]
    return finish_from_scores(blocks, scores, first, sizes)


class Projector:
    """The task of the second read: Eq. 44, with the other modes' scales folded into the basis."""

    def __init__(self, treatment: Treatment, basis: Array, scales: list[Array] | None) -> None:
        middle, self.wide = np.ones(treatment.row_size // len(basis)), np.ones(len(basis))
        if scales is not None and treatment.fill is None:  # a filling needs the scaled values
            treatment, self.wide = replace(treatment, scales=None), scales[-1]
            middle = reduce(np.multiply.outer, scales[:-1], np.ones(())).ravel()
        self.treatment, self.level = treatment, middle[:, None].astype(treatment.dtype)
        self.lines = np.ascontiguousarray(basis.T * self.wide, treatment.dtype)

    def inspect(
        self, spectra: Array, scale: Array, scores: Array, sums: Sums, scratch: Array
    ) -> None:
        """A place for subclasses to sum something. `spectra` are not yet times their `scale`."""

    def __call__(self, blocks: Iterable[Block], _: None) -> tuple[Sums, Scores]:
        (size, width), sums = self.lines.shape, dict[str, Any]()
        treater = Treater(self.treatment, borrow=True, scale_rows=False)
        shape, parts = (-1, *self.treatment.lengths[:-1], size), []
        for piece in treater.pieces(blocks):
            spectra, rows = piece.values.reshape(-1, width), len(piece.rows)
            scores = skinny_product(spectra, self.lines).reshape(rows, -1, size)
            scale = piece.scale.astype(scores.dtype)[:, None, None] * self.level
            scores *= scale
            self.inspect(spectra, scale, scores, sums, treater.scratch[:rows])
            empty = np.zeros(rows, bool) if piece.missing is None else piece.missing.all(axis=1)
            parts.append((scores.reshape(shape), piece.scale, empty, scatter(piece.rows) < 0.5))
        return sums, Scores(*map(np.concatenate, zip(*parts, strict=True)))


def _slices(scores: Scores) -> Iterable[Array]:
    """The scores in float64, a cache-sized part at a time."""
    step = max(2**17 // scores.values[0].size, 1)
    for at in range(0, len(scores.values), step):
        yield scores.values[at : at + step].astype(np.float64)


def mode_grams(modes: Sequence[int], scores: Scores) -> tuple[Sums, None]:
    """The cross-products of some of the scores' modes (Eq. 46)."""
    sums: Sums = {}
    for part in _slices(scores):
        for mode in modes:
            matrix = unfold(part, mode)
            add_sums(sums, {str(mode): matrix @ matrix.T})
    return sums, None


def _reduced(bases: Sequence[Array], part: Array) -> Array:
    for mode, basis in enumerate(bases, start=1):
        part = multiply_mode(part, basis, mode)
    return part.reshape(len(part), -1)


def _short_side(bases: Sequence[Array], scores: Scores) -> tuple[Sums, None]:
    """Eq. 47's cross-product, for each half of the rows."""
    sums, at = dict[str, Any](), 0
    for part in _slices(scores):
        matrix, half = _reduced(bases, part), scores.half[at : (at := at + len(part))]
        add_sums(
            sums, {"halves": np.array([rows.T @ rows for rows in (matrix[half], matrix[~half])])}
        )
    return sums, None


def _row_vectors(bases: Sequence[Array], matrix: Array | None, scores: Scores) -> Array:
    """The rows' reduced scores times `matrix`, followed by each row's scale and empty mark."""
    parts = (_reduced(bases, part) for part in _slices(scores))
    vectors = np.concatenate([part if matrix is None else part @ matrix for part in parts])
    return np.column_stack([vectors, scores.scale, scores.empty])


def _leading_root(gram: Array, count: int) -> Array:
    """At most `count` rows whose cross-product is nearest to `gram`."""
    wanted = max(len(gram) - count, 0), len(gram) - 1
    values, vectors = scipy.linalg.eigh(gram, subset_by_index=wanted)
    return (fix_signs(vectors) * np.sqrt(np.maximum(values, 0.0))).T[::-1]


def finish_from_scores(
    blocks: Blocks, scores: Kept, wide: dict[str, Any], sizes: Sequence[int]
) -> dict[str, Any]:
    """Eqs. 45-50. The middle modes go first, which keeps the rows' short side short.

    `halves` are the cores of two interleaved halves of the rows, each in a row basis of its own.
    """
    middle = range(1, len(sizes) - 1)
    grams = blocks.revisit("Bases", scores, partial(mode_grams, middle))[0]
    found = [leading_eigenvectors(grams[str(mode)], sizes[mode]) for mode in middle]
    bases = [basis for _, basis in found]
    shape = [*(basis.shape[1] for basis in bases), wide["basis"].shape[1]]
    if math.prod(shape) <= min(blocks.layout.lengths[0], _SHORT_SIDE):
        grams = blocks.revisit("Bases", scores, partial(_short_side, bases))[0]["halves"]
        eigenvalues, vectors = leading_eigenvectors(grams.sum(axis=0), sizes[0])  # Eq. 47
        halves = [_leading_root(gram, sizes[0]) for gram in grams]
        table = blocks.gather(scores, partial(_row_vectors, bases, vectors))
        basis, mixing = orthonormal(table[:, :-2])  # Eq. 48
        core = mixing @ vectors.T
    else:
        table = blocks.gather(scores, partial(_row_vectors, bases, None))
        eigenvalues, basis = mode_basis(table[:, :-2], 0, sizes[0])  # Eq. 45
        core, half = basis.T @ table[:, :-2], scatter(np.arange(len(table))) < 0.5
        halves = [
            mode_basis(rows, 0, sizes[0])[1].T @ rows
            for rows in (table[half, :-2], table[~half, :-2])
        ]
    return {
        "core": core.reshape(-1, *shape),
        "halves": np.array([np.pad(h, [(0, len(core) - len(h)), (0, 0)]) for h in halves]).reshape(
            2, -1, *shape
        ),
        "bases": [basis, *bases, wide["basis"]],
        "eigenvalues": [eigenvalues, *(values for values, _ in found), wide["eigenvalues"]],
        "row_scale": table[:, -2].copy(),
        "empty_rows": table[:, -1] > 0,
    }


def orthonormal(vectors: Array) -> tuple[Array, Array]:
    """An orthonormal basis and the matrix that takes it back to `vectors`, even if dependent."""
    gram = vectors.T @ vectors
    norms = np.sqrt(np.diagonal(gram))
    if norms.all() and np.linalg.eigvalsh(gram / np.outer(norms, norms))[0] > 1e-3:
        basis = vectors @ np.linalg.inv(np.linalg.cholesky(gram)).T
    else:
        basis = np.linalg.qr(vectors)[0]
    basis = fix_signs(basis)
    return basis, basis.T @ vectors
