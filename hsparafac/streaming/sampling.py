"""Every rule by which pixels are drawn. None depends on the chunking.

- A `Sampler` keeps a fixed number of pixels as a read passes them.
- `lots` draws pixels by their own chances, where a read has found those already.
- `runs_of_rows` names pixels in advance, so that only their chunks need be read.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from ..kernels.algebra import Array
from .layout import Layout, scatter
from .records import Sums, picked, ranking

if TYPE_CHECKING:
    from .blocks import Block

# For each pixel that is kept, so many are looked at.
_CANDIDATES = 4
# Far enough along the sequence of `scatter` that two seeds share no run of pixels.
_SEED_STRIDE = 1_000_003


class PixelSample(NamedTuple):
    """Pixels as they are stored, with their part of a sigma array, by rising `rows`.

    The evenly spread ones have an infinite `priority`. That of the others is their brightness.
    """

    priority: Array
    rows: Array
    raw: Array
    sigma: Array | None = None

    @property
    def is_even(self) -> Array:
        return np.isposinf(self.priority)

    @classmethod
    def of(cls, block: Block, places: Array, priority: Array) -> PixelSample:
        sigma = block.companions.get("sigma")
        return cls(
            priority,
            block.rows[places],
            block.raw[places],
            None if sigma is None else sigma[places],
        )

    def thinned(self, count: int) -> PixelSample:
        """At most `count` of them: half evenly spread, and half the brightest of some more."""
        if count >= len(self.rows):
            return self
        sampler = Sampler(len(self.rows), count, even_share=0.5)
        places, priority = sampler.candidates(np.arange(len(self.rows)), self.raw)
        best = np.sort(np.lexsort([places, -priority])[:count])
        kept = picked(self, places[best])
        return kept._replace(priority=np.where(kept.is_even, priority[best], kept.priority))


@dataclass(frozen=True)
class Sampler:
    """Draws `count` of so many `pixels`: some evenly, and the brightest of further candidates.

    With `in_pairs`, two neighbours are drawn together.
    """

    pixels: int
    count: int
    even_share: float
    seed: int = 0
    in_pairs: bool = False

    @classmethod
    def of(
        cls, layout: Layout, values: int, limits: tuple[int, int], even_share: float, seed: int = 0
    ) -> Sampler:
        """For about so many `values`, within `limits` on the number of pixels."""
        pixels, count = layout.lengths[0], pixel_count(layout.row_size, values, limits)
        return cls(pixels, min(count, pixels), even_share, seed, in_pairs=True)

    def candidates(self, rows: Array, raw: Array) -> tuple[Array, Array]:
        """The places among these rows of the pixels that may be kept, and their priorities.

        Brightness is the sum of all values. A sum of some would favour pixels whose noise is high
        just there. A pixel without any value comes last.
        """
        numbers = rows // (1 + self.in_pairs) + self.seed % _SEED_STRIDE * _SEED_STRIDE
        turn = scatter(numbers) * (self.pixels / self.count if self.count < self.pixels else 0)
        places = np.flatnonzero(turn < _CANDIDATES)
        is_even = turn[places] < self.even_share
        if raw.dtype.kind != "f":
            priority = np.full(len(places), np.inf)
            priority[~is_even] = _sums(raw[places[~is_even]])
            return places, priority
        finite = np.isfinite(values := raw[places])
        priority = np.where(is_even, np.inf, _sums(np.where(finite, values, 0)))
        return places, np.where(finite.any(axis=(1, 2)), priority, -np.inf)


@dataclass(eq=False)
class Collected(Sums):
    """Candidates for a sample of `count` pixels. They are seldom cut down, which copies them."""

    parts: list[PixelSample]
    count: int

    @property
    def size(self) -> int:
        return sum(len(part.rows) for part in self.parts)

    def add_to(self, total: Self | None) -> Self:
        if total is None:
            return self
        both = replace(self, parts=total.parts + self.parts)
        return (
            replace(self, parts=[both.sample()]) if both.size > _CANDIDATES * self.count else both
        )

    def sample(self) -> PixelSample:
        """Those of the highest priority. It is contiguous, whatever the blocks' layout."""
        priority, rows = (
            np.concatenate(field) for field in list(zip(*self.parts, strict=True))[:2]
        )
        best = ranking(priority, rows)[: self.count]
        places = np.full(len(rows), -1)
        places[best[np.argsort(rows[best])]] = np.arange(len(best))
        ends = np.cumsum([len(part.rows) for part in self.parts])
        sample = PixelSample._make(
            field if field is None else np.empty((len(best), *field.shape[1:]), field.dtype)
            for field in self.parts[0]
        )
        for part, targets in zip(self.parts, np.split(places, ends[:-1]), strict=True):
            for source, target in zip(part, sample, strict=True):
                if source is not None and target is not None:
                    target[targets[targets >= 0]] = source[targets >= 0]
        return sample


class Collector:
    """One task's part of a sample."""

    def __init__(self, sampler: Sampler) -> None:
        self._sampler, self._least = sampler, -np.inf
        self._collected = Collected([], sampler.count)

    def note(self, block: Block) -> None:
        places, priority = self._sampler.candidates(block.rows, block.raw)
        kept, collected = priority >= self._least, self._collected
        collected.parts.append(PixelSample.of(block, places[kept], priority[kept]))
        if collected.size > 2 * collected.count:
            collected.parts = [collected.sample()]
            self._least = collected.parts[0].priority.min()

    def result(self) -> Collected | None:
        """In one part, since many small ones that outlive their task would split the heap."""
        collected = self._collected
        return replace(collected, parts=[collected.sample()]) if collected.parts else None


def lots(rows: Array, chances: Array) -> Array:
    """Those below one are drawn. The lowest make a sample of fixed size (Ohlsson 1998)."""
    with np.errstate(divide="ignore"):
        return scatter(rows) / chances


@dataclass(frozen=True, eq=False)
class FixedRows:
    """Further chances, which draw some pixels with each component's fixed loadings."""

    is_fixed: Array
    chances: Array

    @classmethod
    def of(cls, pinned: Array | None, count: int) -> FixedRows | None:
        if pinned is None:
            return None
        is_fixed = ~np.isnan(pinned)
        return cls(is_fixed, count / np.maximum(is_fixed.sum(axis=0), 1))

    def of_rows(self, rows: Array) -> Array:
        return self.is_fixed[rows] @ self.chances


def runs_of_rows(pixels: int, runs: int, length: int, rng: np.random.Generator) -> Array:
    """A run of `length` neighbours at a random place in each of so many equal parts."""
    firsts = np.arange(runs) * pixels // runs + rng.integers(pixels // runs - length + 1, size=runs)
    return np.add.outer(firsts, np.arange(length)).ravel()


def pixel_count(pixel_size: int, values: int, limits: tuple[int, int]) -> int:
    """How many pixels have about so many values."""
    return int(np.clip(values // pixel_size, *limits))


def _sums(raw: Array) -> Array:
    """Exact for integers, so that their order in memory does not matter."""
    flat = np.ascontiguousarray(raw).reshape(len(raw), raw.shape[1] * raw.shape[2])
    is_short = raw.dtype.kind in "ub" and raw.dtype.itemsize <= 2 and flat.shape[1] <= 2**16
    return flat.sum(axis=1, dtype=np.uint32 if is_short else float).astype(float)
