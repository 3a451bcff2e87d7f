"""Finding the few directions in which a cube's rows vary. A *line* is a direction over a row."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from . import Array
from .products import multiply_mode
from .tucker import Tucker, tucker1


class Directions(NamedTuple):
    """Orthonormal lines, strongest first, and the sum of squares along each."""

    lines: Array
    strengths: Array


def directions_of(tucker: Tucker) -> Directions:
    """The lines of a compression's core, whose first mode is the rows."""
    matrix = tucker.core.reshape(len(tucker.core), -1)
    _, singular, right = np.linalg.svd(matrix, full_matrices=False)
    lines = right.reshape(-1, *tucker.core.shape[1:])
    for mode, basis in enumerate(tucker.bases[1:], start=1):
        lines = multiply_mode(lines, basis.T, mode)
    return Directions(lines.reshape(len(lines), -1), singular**2)


def completed(lines: Array, count: int, rng: np.random.Generator) -> Array:
    """`count` orthonormal lines: the first of these that are independent, then random ones."""
    basis, found = np.zeros((count, lines.shape[1])), 0
    waiting = list(lines[::-1])
    while found < count:
        line = waiting.pop() if waiting else rng.standard_normal(basis.shape[1])
        rest = line - (basis @ line) @ basis
        if (norm := np.linalg.norm(rest)) > 1e-3 * np.linalg.norm(line):
            basis[found], found = rest / norm, found + 1
    return basis


def sample_basis(sample: Array, sizes: Sequence[int], rng: np.random.Generator) -> Array:
    """`sizes[0]` lines for a sample of rows, by subspace iteration.

    Its last steps keep the lines within Tucker1 bases of the other modes, which rids them of most
    of the noise that so few rows would leave.
    """
    matrix = sample.reshape(len(sample), -1)
    matrix = matrix / (np.abs(matrix).max() or 1)
    lines = rng.standard_normal((sizes[0], matrix.shape[1]), np.float32).astype(matrix.dtype)
    for step in range(4):
        lines = np.linalg.qr(matrix @ lines.T.astype(matrix.dtype))[0].T @ matrix
        if step >= 2:
            core = lines.astype(np.float64).reshape(-1, *sample.shape[1:])
            lines = directions_of(tucker1(core, sizes)).lines
    return completed(lines, sizes[0], rng)


def whitening(gram: Array, precision: float) -> Array:
    """The matrix that makes orthonormal columns of those with this Gram matrix.

    It has a column of zeros for each direction that would magnify a rounding of `precision`.
    """
    norms = np.sqrt(np.where(np.diagonal(gram) > 0, np.diagonal(gram), np.inf))
    values, vectors = np.linalg.eigh(gram / np.outer(norms, norms))
    return vectors / np.sqrt(np.where(values > 10 * precision, values, np.inf)) / norms[:, None]


def gram_root(gram: Array) -> Array:
    """A square matrix with this Gram matrix, and with zeros in the columns that it makes zero."""
    norms = np.sqrt(np.diagonal(gram))
    safe = np.where(norms > 0, norms, 1.0)
    values, vectors = np.linalg.eigh(gram / np.outer(safe, safe))
    return (vectors * np.sqrt(np.maximum(values, 0.0))).T * norms
