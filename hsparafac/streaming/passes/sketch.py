"""A compression with far less arithmetic than Eq. 42, which still sees every value.

The first read takes the cross-product of spectra summed over a few neighbouring rows and time
steps, and from it a few more vectors than are needed. The second read projects on them and also
multiplies the scores back onto the data. That is one step of subspace iteration: it corrects the
basis and measures how far off it was. A few random vectors go along, to reveal structure that
the sums lost altogether. If either matters, the caller falls back to Eq. 42.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...kernels.algebra import Array
from ...kernels.algebra.products import fix_signs, leading_eigenvectors
from ...kernels.blas import add_cross_product, mirror_upper
from ...kernels.compiled.loops import square_sums, transposed_product
from ...kernels.solvers.starts import generator
from ..blocks import Block, Blocks
from ..pieces import Treater
from ..records import Sums
from ..tally import Tally, check_total, summarise
from ..treatment import Treatment
from .cross_product import Cross, WideBasis
from .row_basis import Scores
from .scores import Projector, Reduced, reduce_scores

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


def read_trial_basis(blocks: Blocks, treatment: Treatment, size: int) -> WideBasis | None:
    """None if there are gaps that the treatment does not fill."""
    task = partial(_binned_products, treatment)
    return blocks.read("First read", task, partial(_trial_basis, treatment, size))[0]


def _test_matrix(treatment: Treatment) -> Array | None:
    if (width := treatment.lengths[-1]) <= _FULL_WIDTH:
        return None
    random = generator(0, 3).standard_normal((width, _TEST_VECTORS), np.float32)
    return random.astype(treatment.dtype)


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


def _binned_products(treatment: Treatment, blocks: Iterable[Block], _: None) -> tuple[Cross, None]:
    width, test, tally = treatment.lengths[-1], _test_matrix(treatment), Tally()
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

    for piece in Treater(treatment, tally, scale_rows=False).pieces(blocks):
        if piece.missing is not None and treatment.fill is None:
            return Cross(None, Tally(), 1), None
        if sum(map(len, waiting)) >= _BATCH:
            flush()
        runs = _row_runs(piece.values, piece.scale.astype(treatment.dtype))
        waiting.append((steps @ runs.reshape(len(runs), -1, width)).reshape(-1, width))
    flush()
    return Cross(product, tally), None


def _trial_basis(treatment: Treatment, size: int, sums: Cross) -> WideBasis | None:
    if sums.gave_up or (product := sums.product) is None:
        return None
    summary, width, count = summarise(treatment, sums.tally), len(product), size + _EXTRA
    check_total(float(np.abs(product).max()) * summary.observed, summary, treatment)
    scale = summary.scales[-1] if treatment.scales_pending and summary.scales else np.ones(width)
    if (test := _test_matrix(treatment)) is None:
        basis = leading_eigenvectors(mirror_upper(product) * np.outer(scale, scale), count)[1]
    else:
        root = scale[:, None] * product @ _inverse_root(test.T @ product, treatment)
        basis = root @ leading_eigenvectors(root.T @ root, count)[1]
    probes = generator(0, 4).standard_normal((width, _PROBES + max(count - basis.shape[1], 0)))
    return WideBasis(summary, np.linalg.qr(np.hstack([basis, probes]))[0])


def _inverse_root(gram: Array, treatment: Treatment) -> Array:
    """Eigenvectors divided by the roots of their eigenvalues, zero where those are rounding."""
    values, vectors = leading_eigenvectors((gram + gram.T) / 2, len(gram))
    usable = values > 4 * np.finfo(treatment.dtype).eps * values[0]
    return vectors * np.where(usable, 1 / np.sqrt(np.where(usable, values, 1.0)), 0.0)


@dataclass(eq=False)
class _Check(Sums):
    """The spectra times their scores, that sum's variance, and each channel's sum of squares."""

    product: Array
    variance: Array
    squares: Array


class _Checking(Projector):
    def inspect(self, spectra: Array, scale: Array, scores: Array, scratch: Array) -> _Check:
        weights, flat = scale.ravel() ** 2, scores.reshape(len(spectra), -1)
        product = transposed_product((scores * scale).reshape(flat.shape), spectra)
        room = scratch.reshape(spectra.shape)
        lengths, squares = square_sums(spectra, weights, self.wide**2, room)
        powers = flat**2
        unexplained = weights * lengths - powers @ np.ones(flat.shape[1], flat.dtype)
        return _Check(product, unexplained @ powers, squares)


def read_checked_scores(
    blocks: Blocks, treatment: Treatment, trial: WideBasis, sizes: Sequence[int]
) -> Reduced | None:
    """Compress to `sizes`. None if the trial basis missed something."""
    task, size = _Checking(treatment, trial), sizes[-1]
    sums, scores = blocks.read("Second read", task)
    check = _Check(sums.product.T * task.wide[:, None], sums.variance, sums.squares * task.wide**2)
    total = check_total(float(check.squares.sum()), trial.summary, treatment)
    gram = trial.basis.T @ check.product
    if _missed(trial.basis, check, gram, size, treatment):
        return None
    # The data projected on the span of its scores is scores @ whiten @ root.T.
    whiten = _inverse_root(gram, treatment)
    left, singular, right = np.linalg.svd(check.product @ whiten, full_matrices=False)
    basis = fix_signs(left[:, :size])
    mixing = whiten @ (right[:size].T * singular[:size]) @ (left[:, :size].T @ basis)
    scores = scores.change("Correcting", partial(_mixed, mixing))[1]
    wide = WideBasis(trial.summary, basis, singular**2)
    return replace(reduce_scores(scores, wide, sizes), total=total)


def _mixed(mixing: Array, scores: Scores) -> Scores:
    values = scores.values.reshape(-1, len(mixing)) @ mixing.astype(scores.values.dtype)
    return scores._replace(values=values.reshape(*scores.values.shape[:-1], -1))


def _missed(basis: Array, check: _Check, gram: Array, size: int, treatment: Treatment) -> bool:
    """Whether the data pulls a trial vector out of the basis enough to matter."""
    width, count = basis.shape
    if count == width:
        return False
    # Each channel's noise, from what the basis leaves; noise of uneven size pulls too, harmlessly.
    left = check.squares - np.einsum("wi,wi->w", 2 * check.product - basis @ gram, basis)
    noise, share = np.maximum(left, 0.0), (basis**2).sum(axis=1)
    for _ in range(12):
        leaked = np.einsum("wi,wi->w", basis @ (basis.T @ (noise[:, None] * basis)), basis)
        noise = np.maximum(noise + left - leaked - noise * (1 - 2 * share), 0.0)
    pull = check.product - noise[:, None] * basis
    pull -= basis @ (basis.T @ pull)
    values, turn = leading_eigenvectors((gram + gram.T) / 2, count)
    rounding = (30 * np.finfo(treatment.dtype).eps * values[0]) ** 2
    beyond = ((pull @ turn) ** 2).sum(axis=0) - 2 * np.abs(check.variance) @ turn**2
    excess = np.sqrt(np.maximum(beyond - rounding, 0.0))
    floor = noise @ (basis @ turn) ** 2
    signal = np.maximum(values - floor, 0.0)
    # A kept vector is off by excess / signal, which the correction shrinks by floor / value.
    crooked = excess[:size] * floor[:size] > _ANGLE * signal[:size] * values[:size]
    # A direction outside the basis overlaps a random vector by about 1 / sqrt(width).
    unseen = excess[size:] * np.sqrt(width) / 2 > signal[size - 1]
    return bool(crooked.any() or unseen.any())
