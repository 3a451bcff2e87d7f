"""The second read of Tucker1 (Van Benthem & Keenan 2008, Eqs. 43-50).

It projects each spectrum on the wide mode's basis. The other bases come from these scores, (row,
middle modes..., vector), which stay with the workers.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
import scipy.linalg

from ...kernels.algebra import Array
from ...kernels.algebra.products import fix_signs, leading_eigenvectors, multiply_mode, unfold
from ...kernels.algebra.tucker import mode_basis
from ...kernels.compiled.loops import skinny_product
from ..blocks import Block, Blocks
from ..layout import first_half
from ..pieces import Treater
from ..records import Sums, add_all, in_runs, joined
from ..resources import client_budget
from ..tasks import Kept
from ..treatment import Treatment
from .cross_product import WideBasis
from .row_basis import RowBasis, Scores, row_facts

_SHORT_SIDE, _ALWAYS_FITS = 2048, 2**24


@dataclass(eq=False)
class _Gram(Sums):
    matrix: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Reduced:
    """The core, with every mode's basis and eigenvalues.

    The rows' basis and scales are lazy if they would pass the client's budget.

    halves: the cores of two interleaved halves of the rows, each in a row basis of its own.
    total: the data's sum of squares, if it is this read that found it.
    """

    core: Array
    halves: Array
    bases: list[Array]
    eigenvalues: list[Array]
    row_scale: Array
    empty_rows: Array
    total: float | None = None


def read_scores(
    blocks: Blocks, treatment: Treatment, wide: WideBasis, sizes: Sequence[int]
) -> Reduced:
    """Compress to `sizes`, given the wide mode's basis."""
    scores = blocks.read("Second read", Projector(treatment, wide))[1]
    return reduce_scores(scores, wide, sizes)


class Projector:
    """The task of the second read: Eq. 44, with the other modes' scales folded into the basis."""

    def __init__(self, treatment: Treatment, wide: WideBasis) -> None:
        basis, scales = wide.basis, wide.summary.scales
        middle, self.wide = np.ones(treatment.row_size // len(basis)), np.ones(len(basis))
        if scales is not None and treatment.fill is None:  # a filling needs the scaled values
            treatment, self.wide = replace(treatment, scales=None), scales[-1]
            middle = reduce(np.multiply.outer, scales[:-1], np.ones(())).ravel()
        self.treatment, self.level = treatment, middle[:, None].astype(treatment.dtype)
        self.lines = np.ascontiguousarray(basis.T * self.wide, treatment.dtype)

    def inspect(self, spectra: Array, scale: Array, scores: Array, scratch: Array) -> Sums | None:
        """A place for subclasses to sum something. `spectra` are not yet times their `scale`."""
        return None

    def __call__(self, blocks: Iterable[Block], _: None) -> tuple[Sums | None, Scores]:
        (size, width), treater = self.lines.shape, Treater(self.treatment, scale_rows=False)
        shape, parts, sums = (-1, *self.treatment.lengths[:-1], size), [], None
        for piece in treater.pieces(blocks):
            spectra, rows = piece.values.reshape(-1, width), len(piece.rows)
            scores = skinny_product(spectra, self.lines).reshape(rows, -1, size)
            scale = piece.scale.astype(scores.dtype)[:, None, None] * self.level
            scores *= scale
            if own := self.inspect(spectra, scale, scores, treater.scratch[:rows]):
                sums = own.add_to(sums)
            parts.append(Scores.of(piece.rows, scores.reshape(shape), piece.scale, piece.missing))
        return sums, joined(parts)


def _slices(scores: Scores) -> Iterable[Scores]:
    """The scores in float64, a cache-sized part at a time."""
    for _, part in in_runs(scores, max(2**17 // scores.values[0].size, 1)):
        yield part._replace(values=part.values.astype(np.float64))


def _mode_gram(mode: int, scores: Scores) -> _Gram:
    """Eq. 46."""
    matrices = (unfold(part.values, mode) for part in _slices(scores))
    return add_all(_Gram(matrix @ matrix.T) for matrix in matrices)


def _reduced(bases: Sequence[Array], values: Array) -> Array:
    for mode, basis in enumerate(bases, start=1):
        values = multiply_mode(values, basis, mode)
    return values.reshape(len(values), -1)


def _short_side(bases: Sequence[Array], scores: Scores) -> _Gram:
    """Eq. 47's cross-product, for each half of the rows."""

    def of(part: Scores) -> _Gram:
        matrix, half = _reduced(bases, part.values), first_half(part.rows)
        return _Gram(np.array([rows.T @ rows for rows in (matrix[half], matrix[~half])]))

    return add_all(map(of, _slices(scores)))


def _row_vectors(bases: Sequence[Array], matrix: Array | None, scores: Scores) -> Scores:
    """The rows' reduced scores, times `matrix`."""
    parts = (_reduced(bases, part.values) for part in _slices(scores))
    vectors = [part if matrix is None else part @ matrix for part in parts]
    return scores._replace(values=np.concatenate(vectors))


def _leading_root(gram: Array, count: int) -> Array:
    """At most `count` rows whose cross-product is nearest to `gram`."""
    wanted = max(len(gram) - count, 0), len(gram) - 1
    values, vectors = scipy.linalg.eigh(gram, subset_by_index=wanted)
    return (fix_signs(vectors) * np.sqrt(np.maximum(values, 0.0))).T[::-1]


def reduce_scores(scores: Kept, wide: WideBasis, sizes: Sequence[int]) -> Reduced:
    """Eqs. 45-50. The middle modes go first, which keeps the rows' short side short."""
    assert wide.eigenvalues is not None
    middle = []
    for mode in range(1, len(sizes) - 1):
        gram = scores.revisit("Bases", partial(_mode_gram, mode))
        middle.append(leading_eigenvectors(gram.matrix, sizes[mode]))
    bases = [basis for _, basis in middle]
    shape = [*(basis.shape[1] for basis in bases), wide.basis.shape[1]]
    rows: Any
    length, side = scores.tasks.layout.lengths[0], math.prod(shape)
    # Each task's sums have two squares of the short side, and several wait to be added.
    if side <= min(length, _SHORT_SIDE) or (16 * side <= length and not fits_client(length, side)):
        grams = scores.revisit("Bases", partial(_short_side, bases)).matrix
        eigenvalues, vectors = leading_eigenvectors(grams.sum(axis=0), sizes[0])  # Eq. 47
        halves = [_leading_root(gram, sizes[0]) for gram in grams]
        kept = scores.change("Collecting", partial(_row_vectors, bases, vectors))[1]
        if fits_client(length, sizes[0]):
            basis, mixing = orthonormal((rows := kept.gather()).values)  # Eq. 48
        else:
            rows = row_facts(kept, wide.summary.counts.gaps > 0)
            basis, mixing = _lazy_basis(kept, eigenvalues[: vectors.shape[1]])
        core = mixing @ vectors.T
    else:
        rows = scores.change("Collecting", partial(_row_vectors, bases, None))[1].gather()
        eigenvalues, basis = mode_basis(rows.values, 0, sizes[0])  # Eq. 45
        core, chosen = basis.T @ rows.values, first_half(rows.rows)
        parts = rows.values[chosen], rows.values[~chosen]
        halves = [mode_basis(part, 0, sizes[0])[1].T @ part for part in parts]
    padded = [np.pad(half, [(0, len(core) - len(half)), (0, 0)]) for half in halves]
    return Reduced(
        core=core.reshape(-1, *shape),
        halves=np.array(padded).reshape(2, -1, *shape),
        bases=[basis, *bases, wide.basis],
        eigenvalues=[eigenvalues, *(values for values, _ in middle), wide.eigenvalues],
        row_scale=rows.scale,
        empty_rows=rows.empty,
    )


def fits_client(rows: int, size: int) -> bool:
    """Whether a row basis of `size` vectors and a fit to it have room in the client."""
    return 8 * rows * 5 * size <= max(client_budget() // 2, _ALWAYS_FITS)


def _lazy_basis(kept: Kept, eigenvalues: Array) -> tuple[Any, Array]:
    """Eq. 48 where the scores are, and the matrix that takes the basis back to them."""
    roots = np.sqrt(np.where(eigenvalues > 1e-14 * eigenvalues[0], eigenvalues, 0.0))
    return RowBasis.of(kept, np.diag(1 / np.where(roots > 0, roots, np.inf))), np.diag(roots)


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
