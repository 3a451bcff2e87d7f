"""A compression with far less arithmetic than Eq. 42, which still sees every value.

The first read takes the cross-product of spectra summed over a few neighbouring rows and time
steps, and from it a few more vectors than are needed. The second read projects on them and also
multiplies the scores back onto the data. That is one step of subspace iteration: it corrects the
basis and measures how far off it was. A few random vectors go along, to reveal structure that
the sums lost altogether. If either matters, the caller falls back to Eq. 42.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...kernels.algebra import Array
from ...kernels.algebra.products import fix_signs, leading_eigenvectors
from ...kernels.blas import add_cross_product, mirror_upper
from ...kernels.compiled.loops import square_sums, transposed_product
from ...kernels.solvers.starts import generator
from ..blocks import Block, Blocks, Sums, add_sums
from ..treatment import Treater, Treatment, summarise
from .scores import Projector, Scores, check_total, finish_from_scores

_DEFAULT_WIDTH = 800
_ROWS, _STEPS, _BATCH = 6, 6, 512
_EXTRA, _PROBES = 4, 4
# Beyond this width the cross-product is kept only as its product with a random matrix (Nyström).
_FULL_WIDTH, _TEST_VECTORS = 768, 192
# The largest angle, in radians, by which a corrected vector may still be off.
_ANGLE = 0.02


def is_default(width: int) -> bool:
    """Whether the sketch clearly beats Eq. 42 at this number of channels."""
    return width >= _DEFAULT_WIDTH


def first_read(blocks: Blocks, treatment: Treatment, size: int) -> dict[str, Any]:
    """A trial basis and the summary; or that there are gaps."""
    return blocks.read(
        "First read", partial(_binned_products, treatment), partial(_trial_basis, treatment, size)
    )[0]


def _test_matrix(treatment: Treatment) -> Array | None:
    width = treatment.lengths[-1]
    if width <= _FULL_WIDTH:
        return None
    return (
        generator(0, 3).standard_normal((width, _TEST_VECTORS), np.float32).astype(treatment.dtype)
    )


def _bins(count: int, size: int, dtype: np.dtype[Any]) -> Array:
    """The matrix that sums runs of `size`."""
    return (np.arange(count) // size == np.arange(-(-count // size))[:, None]).astype(dtype)


def _row_runs(values: Array, scale: Array) -> Array:
    """The sums of runs of scaled rows."""
    whole, size = len(values) // _ROWS * _ROWS, values.shape[1]
    runs = np.empty((-(-len(values) // _ROWS), 1, size), values.dtype)
    grouped = scale[:whole].reshape(-1, 1, _ROWS), values[:whole].reshape(-1, _ROWS, size)
    np.matmul(*grouped, out=runs[: whole // _ROWS])
    if whole < len(values):
        np.dot(scale[whole:], values[whole:], out=runs[-1, 0])
    return runs


def _binned_products(treatment: Treatment, blocks: Iterable[Block], _: None) -> tuple[Sums, None]:
    treater, width, test = (
        Treater(treatment, tally=True, borrow=True, scale_rows=False),
        treatment.lengths[-1],
        _test_matrix(treatment),
    )
    steps = _bins(treatment.row_size // width, _STEPS, treatment.dtype)
    product = np.zeros((width, width if test is None else _TEST_VECTORS), treatment.dtype)
    waiting: list[Array] = []

    def flush() -> None:
        spectra = np.concatenate(waiting)
        waiting.clear()
        if test is None:
            add_cross_product(product, spectra)
        else:
            product[:] += spectra.T @ (spectra @ test)

    for piece in treater.pieces(blocks):
        if piece.missing is not None and treatment.fill is None:
            return {"gaps": True}, None
        if sum(map(len, waiting)) >= _BATCH:
            flush()
        runs = _row_runs(piece.values, piece.scale.astype(treatment.dtype))
        waiting.append((steps @ runs.reshape(len(runs), -1, width)).reshape(-1, width))
    flush()
    return {"product": product, **treater.sums}, None


def _trial_basis(treatment: Treatment, size: int, sums: Sums) -> dict[str, Any]:
    if sums.get("gaps"):
        return {"gaps": True}
    summary, width, test = (
        summarise(treatment, sums),
        treatment.lengths[-1],
        _test_matrix(treatment),
    )
    check_total(float(np.abs(sums["product"]).max()) * summary["observed"], summary, treatment)
    late = treatment.poisson and treatment.scales is None
    scale = summary["scales"][-1] if late else np.ones(width)
    if test is None:
        basis = leading_eigenvectors(
            mirror_upper(sums["product"]) * np.outer(scale, scale), size + _EXTRA
        )[1]
    else:
        root = scale[:, None] * sums["product"] @ _inverse_root(test.T @ sums["product"], treatment)
        basis = root @ leading_eigenvectors(root.T @ root, size + _EXTRA)[1]
    probes = generator(0, 4).standard_normal(
        (width, _PROBES + max(size + _EXTRA - basis.shape[1], 0))
    )
    return {"gaps": False, "basis": np.linalg.qr(np.hstack([basis, probes]))[0], **summary}


def _inverse_root(gram: Array, treatment: Treatment) -> Array:
    """Eigenvectors divided by the roots of their eigenvalues, zero where those are rounding."""
    values, vectors = leading_eigenvectors((gram + gram.T) / 2, len(gram))
    usable = values > 4 * np.finfo(treatment.dtype).eps * values[0]
    return vectors * np.where(usable, 1 / np.sqrt(np.where(usable, values, 1.0)), 0.0)


class _Checking(Projector):
    """Also sums the spectra times their scores, their squares, and that sum's variance."""

    def inspect(
        self, spectra: Array, scale: Array, scores: Array, sums: Sums, scratch: Array
    ) -> None:
        weights, flat = scale.ravel() ** 2, scores.reshape(len(spectra), -1)
        product = transposed_product((scores * scale).reshape(flat.shape), spectra)
        lengths, squares = square_sums(
            spectra, weights, self.wide**2, scratch.reshape(spectra.shape)
        )
        powers = flat**2
        unexplained = weights * lengths - powers @ np.ones(flat.shape[1], flat.dtype)
        add_sums(sums, {"product": product, "squares": squares, "variance": unexplained @ powers})


def second_read(
    blocks: Blocks, treatment: Treatment, first: dict[str, Any], sizes: Sequence[int]
) -> dict[str, Any]:
    """As for Tucker1, with the total; or only that the trial basis `missed` something."""
    task, size = _Checking(treatment, first["basis"], first["scales"]), sizes[-1]
    sums, scores = blocks.read("Second read", task)
    product, squares = sums["product"].T * task.wide[:, None], sums["squares"] * task.wide**2
    total = check_total(float(squares.sum()), first, treatment)
    gram = first["basis"].T @ product
    if _missed(first["basis"], product, gram, squares, sums["variance"], size, treatment):
        return {"missed": True}
    # The data projected on the span of its scores is scores @ whiten @ root.T.
    whiten = _inverse_root(gram, treatment)
    left, singular, right = np.linalg.svd(product @ whiten, full_matrices=False)
    basis = fix_signs(left[:, :size])
    mixing = whiten @ (right[:size].T * singular[:size]) @ (left[:, :size].T @ basis)
    scores = blocks.revisit("Correcting", scores, partial(_mixed, mixing))[1]
    wide = {"basis": basis, "eigenvalues": singular**2}
    return {"missed": False, "total": total, **finish_from_scores(blocks, scores, wide, sizes)}


def _mixed(mixing: Array, scores: Scores) -> tuple[Sums, Scores]:
    values = scores.values.reshape(-1, len(mixing)) @ mixing.astype(scores.values.dtype)
    return {}, replace(scores, values=values.reshape(*scores.values.shape[:-1], -1))


def _missed(
    basis: Array,
    product: Array,
    gram: Array,
    squares: Array,
    variance: Array,
    size: int,
    treatment: Treatment,
) -> bool:
    """Whether the data pulls a trial vector out of the basis enough to matter."""
    width, count = basis.shape
    if count == width:
        return False
    # Each channel's noise, from what the basis leaves; noise of uneven size pulls too, harmlessly.
    left = squares - np.einsum("wi,wi->w", 2 * product - basis @ gram, basis)
    noise, share = np.maximum(left, 0.0), (basis**2).sum(axis=1)
    for _ in range(12):
        leaked = np.einsum("wi,wi->w", basis @ (basis.T @ (noise[:, None] * basis)), basis)
        noise = np.maximum(noise + left - leaked - noise * (1 - 2 * share), 0.0)
    pull = product - noise[:, None] * basis
    pull -= basis @ (basis.T @ pull)
    values, turn = leading_eigenvectors((gram + gram.T) / 2, count)
    rounding = (30 * np.finfo(treatment.dtype).eps * values[0]) ** 2
    excess = np.sqrt(
        np.maximum(
            ((pull @ turn) ** 2).sum(axis=0) - 2 * np.abs(variance) @ turn**2 - rounding, 0.0
        )
    )
    floor = noise @ (basis @ turn) ** 2
    signal = np.maximum(values - floor, 0.0)
    # A kept vector is off by excess / signal, which the correction shrinks by floor / value.
    crooked = excess[:size] * floor[:size] > _ANGLE * signal[:size] * values[:size]
    # A direction outside the basis overlaps a random vector by about 1 / sqrt(width).
    unseen = excess[size:] * np.sqrt(width) / 2 > signal[size - 1]
    return bool(crooked.any() or unseen.any())
