"""Pretreatment of raw values, a cache-sized piece at a time, fused into every read."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from ..errors import HsparafacError
from ..kernels.algebra import Array
from ..kernels.algebra.products import khatri_rao, pair_products, unpack_pairs
from ..kernels.compiled import loops
from ..kernels.constraints.per_mode import FREE
from ..kernels.detector.despike import find_spikes
from .blocks import Block, Sums, add_sums

# Smaller pieces suit the cache better, but then threads spend their time handing over the GIL.
PIECE_VALUES = 2**20 - 2**16
COUNTS = ("missing", "saturated", "spikes", "at_limit")


def working_dtype(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """float32 where it holds the data exactly, otherwise float64."""
    return np.dtype(np.float32 if np.can_cast(dtype, np.float32) else np.float64)


@dataclass(frozen=True, eq=False)
class Treatment:
    """What is done to the raw values. `lengths` are those of the modes other than the rows.

    With `poisson`, rows are scaled as they are read. The other modes' `scales` are known only
    after a read. `fill` has those modes' factors of a model that stands in for missing values.
    """

    lengths: tuple[int, ...]
    dtype: np.dtype[Any]
    offset: float = 0.0
    poisson: bool = False
    saturation: float | None = None
    missing: float | None = None
    despike: float | None = None
    scales: list[Array] | None = None
    fill: list[Array] | None = None

    @property
    def makes_gaps(self) -> bool:
        return not (self.saturation is None and self.missing is None and self.despike is None)

    @property
    def row_size(self) -> int:
        return int(np.prod(self.lengths))

    @property
    def piece_rows(self) -> int:
        return max(PIECE_VALUES // self.row_size, 1)


@dataclass(eq=False)
class Piece:
    """Treated rows as (row, column), zero where `missing`. `scale` is each row's multiplier.

    `clipped` has the flat indices of saturated values, and the least that each can be, unscaled.
    """

    rows: Array
    values: Array
    missing: Array | None
    scale: Array
    sigma: Array | None
    clipped: tuple[Array, Array] | None = None

    def weights(self, out: Array) -> Array | None:
        """Zero where missing, otherwise 1/sigma^2 or one. None if all are one."""
        if self.sigma is None:
            return (
                None
                if self.missing is None
                else np.subtract(np.float32(1), self.missing.view(np.uint8), out=out)
            )
        np.copyto(out.reshape(self.sigma.shape), self.sigma, casting="unsafe")
        if self.missing is not None:
            np.putmask(out, self.missing, np.inf)
        if not (lowest := out.min()) > 0:
            raise HsparafacError(
                f"sigma must be above zero wherever a value is observed, but it holds {lowest}. "
                "Give the smallest credible standard deviation there, or mark the value as NaN."
            )
        return np.square(np.reciprocal(out, out=out), out=out)


def poisson_scale(total: Array, absolute: Array, count: Array | int) -> Array:
    """One over the root of the mean (Van Benthem & Keenan 2008, Sect. 6).

    The mean is floored at twice the mean of the negative part. That leaves counts alone, and
    gives an empty pixel, whose mean is near or below zero, about its noise level instead.
    """
    level = np.maximum(total, absolute - total) / np.maximum(count, 1)
    return 1 / np.sqrt(np.where(level > 0, level, 1.0))


def mode_totals(columns: Array, lengths: tuple[int, ...]) -> list[Array]:
    """A quantity for each column of a row, summed to each mode's levels."""
    shaped, axes = columns.reshape(lengths), range(len(lengths))
    return [shaped.sum(axis=tuple(other for other in axes if other != axis)) for axis in axes]


def summarise(treatment: Treatment, sums: Sums) -> dict[str, Any]:
    """From a read's tally: the other modes' scales, the counts, and each mode's odd levels."""
    observed = mode_totals(sums["observed"], treatment.lengths)
    summary: dict[str, Any] = {
        "scales": treatment.scales,
        "counts": dict(zip(COUNTS, map(int, sums["counts"]), strict=True)),
        "observed": int(sums["observed"].sum()),
        "empty": [count == 0 for count in observed],
        "below_zero": [0] * len(observed),
        "holes": int(sums.get("holes", 0)),
    }
    if "total" in sums:
        total = mode_totals(sums["total"], treatment.lengths)
        absolute = mode_totals(sums["absolute"], treatment.lengths)
        summary["below_zero"] = [
            int((t < -0.6 * a).sum()) for t, a in zip(total, absolute, strict=True)
        ]
        if treatment.poisson and sums["total"].sum() < -0.2 * sums["absolute"].sum():
            mean = sums["total"].sum() / summary["observed"]
            raise HsparafacError(
                f"Poisson scaling needs counts, but the mean after subtracting offset and dark is "
                f"{mean:.4g}. The offset ({treatment.offset:g}) or the dark is too large: lower it."
            )
        if treatment.poisson and treatment.scales is None:
            summary["scales"] = list(map(poisson_scale, total, absolute, observed))
    return summary


class Treater:
    """Applies a treatment within one task. With `tally` it sums what `summarise` needs.

    `row_scales` are those that an earlier read of the same blocks found. A caller that only reads
    its pieces may `borrow`: values that need no treatment are then not copied. Without
    `scale_rows` the caller applies each piece's `scale` itself, to something smaller.
    """

    def __init__(
        self,
        treatment: Treatment,
        tally: bool = False,
        row_scales: Array | None = None,
        borrow: bool = False,
        scale_rows: bool = True,
        list_clipped: bool = False,
    ) -> None:
        self._find_clipped = treatment.saturation is not None and (tally or list_clipped)
        self._scale_rows = scale_rows and treatment.poisson
        changes = treatment.offset or treatment.poisson or treatment.makes_gaps
        self._borrow = borrow and not changes and treatment.scales is None
        self._row_scales, self._done = row_scales, 0
        self.treatment, self.tally = treatment, tally
        size, dtype = treatment.row_size, treatment.dtype
        self.scratch = np.empty((treatment.piece_rows, size), dtype)
        self._ones = np.ones(size, dtype)
        self.sums: Sums = {"counts": np.zeros(len(COUNTS)), "observed": np.zeros(size)}
        self._scale = None
        if treatment.scales is not None:
            self._scale = reduce(np.multiply.outer, treatment.scales).ravel().astype(dtype)
        if treatment.fill is not None:
            self._fill = khatri_rao(treatment.fill)
            self._fill_pairs = pair_products(self._fill)

    def pieces(self, blocks: Iterable[Block]) -> Iterator[Piece]:
        """Every piece in turn. They share one buffer."""
        for _, pieces in self.slabs(blocks, self.treatment.piece_rows):
            yield from pieces

    def slabs(self, blocks: Iterable[Block], rows: int) -> Iterator[tuple[Array, Iterator[Piece]]]:
        """Runs of up to `rows` rows: the buffer for each, and the pieces that fill it."""
        buffer = np.empty((0, self.treatment.row_size), self.treatment.dtype)
        for block in blocks:
            count = len(block.rows)
            step = -(-count // -(-count // rows))
            for first in range(0, count, step):
                if (slab := self._borrowed(block, slice(first, first + step))) is not None:
                    yield slab, self._borrowed_pieces(block.rows[first : first + step], slab)
                    continue
                if step > len(buffer):
                    buffer = np.empty((step, self.treatment.row_size), self.treatment.dtype)
                slab = buffer[: min(step, count - first)]
                yield slab, self._fill_slab(block, first, slab)

    def _borrowed(self, block: Block, part: slice) -> Array | None:
        raw = block.raw[part]
        ready = raw.dtype == self.treatment.dtype and raw.flags.c_contiguous and raw.flags.aligned
        if not (self._borrow and ready) or block.companions:
            return None
        values = raw.reshape(len(raw), -1)
        return values if self._finite(values) else None

    def _borrowed_pieces(self, rows: Array, slab: Array) -> Iterator[Piece]:
        for at in range(0, len(slab), self.treatment.piece_rows):
            part = slice(at, at + self.treatment.piece_rows)
            yield Piece(rows[part], slab[part], None, self._measure(slab[part], None), None)

    def _finite(self, values: Array) -> bool:
        with np.errstate(all="ignore"):
            return bool(np.isfinite(np.dot(values, self._ones)).all())

    def _fill_slab(self, block: Block, first: int, slab: Array) -> Iterator[Piece]:
        for at in range(0, len(slab), self.treatment.piece_rows):
            out = slab[at : at + self.treatment.piece_rows]
            yield self._treat(block, slice(first + at, first + at + len(out)), out)

    def _treat(self, block: Block, part: slice, out: Array) -> Piece:
        treatment, raw = self.treatment, block.raw[part]
        shaped = out.reshape(raw.shape)
        missing, clipped = self._cleaned(raw, out), None
        if missing is not None and self._find_clipped:
            clipped = self._clipped(block, part, missing)
        if "dark" in block.companions:
            np.subtract(shaped, block.companions["dark"][part], out=shaped, casting="unsafe")
            if missing is not None:
                out.ravel()[np.flatnonzero(missing)] = 0
        if raw.dtype.kind == "f" or "dark" in block.companions:
            missing = self._with_nan(out, missing)
        if treatment.despike is not None and len(
            spikes := find_spikes(shaped, missing, treatment.despike)
        ):
            missing = np.zeros(out.shape, bool) if missing is None else missing
            missing.ravel()[spikes], out.ravel()[spikes] = True, 0
            self.sums["counts"][2] += len(spikes)
        span = slice(self._done, self._done + len(out))
        scale = self._measure(out, missing) if self._row_scales is None else self._row_scales[span]
        self._done = span.stop
        loops.rescale(out, scale if self._scale_rows else None, self._scale)
        if treatment.fill is not None and missing is not None:
            self._impute(out, missing)
        sigma = block.companions["sigma"][part] if "sigma" in block.companions else None
        return Piece(block.rows[part], out, missing, scale, sigma, clipped)

    def _cleaned(self, raw: Array, out: Array) -> Array | None:
        """Fill `out`, and return where values are saturated or carry the missing-value mark."""
        treatment, limit = self.treatment, None
        narrow = raw.dtype.kind in "iu" and raw.dtype.itemsize <= 2
        if narrow and self.tally and treatment.saturation is None:
            limit = np.iinfo(raw.dtype).max
            limit = None if limit == treatment.missing else limit
        missing, counts = loops.clean(
            raw, out, treatment.offset, treatment.saturation, treatment.missing, limit
        )
        self.sums["counts"][[0, 1, 3]] += counts
        return missing

    def _clipped(self, block: Block, part: slice, missing: Array) -> tuple[Array, Array]:
        """Also tallies the `holes`: unclipped values between two clipped ones, a sign of noise."""
        raw, index, ceiling = block.raw[part], np.flatnonzero(missing), self.treatment.saturation
        assert ceiling is not None
        places = np.unravel_index(index, raw.shape)
        high = raw[places] >= ceiling
        holes = np.count_nonzero((np.diff(index) == 2) & high[:-1] & high[1:])
        add_sums(self.sums, {"holes": holes})
        least = np.ceil(ceiling) - 0.5 if raw.dtype.kind in "iu" else ceiling  # before rounding
        bounds = np.full(len(index), least - self.treatment.offset)
        if "dark" in block.companions:
            bounds -= block.companions["dark"][part][places]
        return index[high], bounds[high]

    def _with_nan(self, values: Array, missing: Array | None) -> Array | None:
        if self._finite(values):
            return missing
        if np.isinf(values).any():
            raise HsparafacError(
                "The data holds infinite values. Replace them with NaN, which means missing: "
                "cube.where(np.isfinite(cube))."
            )
        gaps = np.isnan(values)
        values[gaps] = 0
        self.sums["counts"][0] += np.count_nonzero(gaps)
        return gaps if missing is None else gaps | missing

    def _measure(self, values: Array, missing: Array | None) -> Array:
        """Tally the columns and return the rows' Poisson scales."""
        treatment, (rows, size) = self.treatment, values.shape
        scratch = self.scratch[:rows]
        gaps: tuple[Any, Any] = 0, 0
        if missing is not None and (self.tally or treatment.poisson):
            gaps = loops.count_gaps(missing, scratch)
        if self.tally:
            self.sums["observed"] += rows - gaps[1]
        columns = (
            self.tally and treatment.scales is None and (treatment.poisson or treatment.offset != 0)
        )
        if not (columns or treatment.poisson):
            return np.ones(rows)
        (total, absolute), by_column = loops.totals(values, columns, scratch)
        if by_column is not None:
            add_sums(self.sums, {"total": by_column[0], "absolute": by_column[1]})
        return (
            poisson_scale(total, absolute, size - gaps[0]) if treatment.poisson else np.ones(rows)
        )

    def _impute(self, values: Array, missing: Array) -> None:
        rows = np.flatnonzero(missing.any(axis=1))
        gaps, known = missing[rows], values[rows]
        gram = unpack_pairs(~gaps @ self._fill_pairs, self._fill.shape[1])
        scores = FREE.solve(gram, known @ self._fill, np.zeros(gram.shape[:2]), pull=1e-4)
        values[rows] = np.where(gaps, scores @ self._fill.T, known)
