"""The passes of a Poisson fit: a sample of the rows, a sweep, and a model's deviances."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from ...kernels.algebra import Array
from ...kernels.algebra.products import pair_products, unpack_pairs
from ...kernels.detector.counting import PoissonNoise
from ...kernels.poisson.events import SparseCounts
from ...kernels.poisson.rows import MODEL_FLOOR, solve_above, solve_rows
from ..records import Sums, concatenate_rows
from ..sampling import FixedRows, sampling_keys
from .photons import PhotonTotals, photons_per_row
from .residual_sums import RowMisfit, RowModel
from .sweep import RowLoadings

# The share of a sample that is drawn uniformly. The rest is drawn in proportion to the photons.
_UNIFORM_SHARE = 0.3
# The share of a row's signal that is added to every variance in `curvature_sums`. Without it a
# model's zeros would have no noise, and would determine the core.
_STRAY_LIGHT_SHARE = 0.1
_FIXED_ROWS, _BATCH_VALUES = 256, 2**18
_DENSE_SHARE = 0.15


@dataclass(eq=False)
class DrawnCounts(Sums):
    """A sample in parts."""

    parts: list[SparseCounts]

    def add_to(self, total: Self | None) -> Self:
        return self if total is None else replace(self, parts=total.parts + self.parts)

    def events(self) -> SparseCounts:
        """The sample in the order of the rows, whatever the blocks were."""
        merged = SparseCounts.joined(self.parts)
        return merged.take(np.argsort(merged.rows))


@dataclass(frozen=True, eq=False)
class PhotonSampler:
    """The task that samples rows, each with `base_chance` plus `chance_per_photon` for each photon.

    Rows with `fixed` loadings are drawn too, however few they are.
    """

    background: float
    base_chance: float
    chance_per_photon: float = 0.0
    fixed: Array | None = None

    @classmethod
    def of(cls, totals: PhotonTotals, rows: int, work: float, background: float) -> PhotonSampler:
        """Choose the chances for a sample that takes about this much `work`."""
        if totals.work <= work or not totals.photons:
            return cls(background, min(work / totals.work, 1.0))
        chance_per_photon = (1 - _UNIFORM_SHARE) * rows / totals.photons
        share = work / (_UNIFORM_SHARE * totals.work + chance_per_photon * totals.bright_work)
        return cls(background, share * _UNIFORM_SHARE, share * chance_per_photon)

    def __call__(self, batches: Iterable[SparseCounts], _: None) -> tuple[DrawnCounts, None]:
        fixed_rows, parts = FixedRows.of(self.fixed, _FIXED_ROWS), []
        for events in batches:
            chance = self.base_chance + self.chance_per_photon * photons_per_row(
                events, self.background
            )
            chance = np.minimum(chance + (fixed_rows.of_rows(events.rows) if fixed_rows else 0), 1)
            drawn = np.flatnonzero(sampling_keys(events.rows, chance) < 1)
            parts.append(events.take(drawn)._replace(weights=1 / chance[drawn]))
        return DrawnCounts(parts), None


@dataclass(eq=False)
class PoissonGradientSums(Sums):
    """The `GradientSums` of a descent."""

    deviance: float
    ratio_sums: Array = field(metadata={"stored_as": "pulls"})
    totals: Array


@dataclass(frozen=True, eq=False)
class PhotonSweep:
    """The task of a sweep. `columns` has each component's profile.

    `fixed` loadings are in photons, and so is the `background` that every row has in each column.
    """

    columns: Array
    noise: PoissonNoise
    fixed: Array | None = None
    background: Array | None = None

    def __call__(
        self, batches: Iterable[SparseCounts], state: RowLoadings | None
    ) -> tuple[PoissonGradientSums | None, RowLoadings]:
        sums, parts, offset = None, [], 0
        profiles = None
        for events in batches:
            span = slice(offset, offset := offset + len(events.rows))
            profiles = self.columns.astype(events.counts.dtype) if profiles is None else profiles
            fixed = None if self.fixed is None else self.fixed[events.rows]
            start = None if state is None else state.loadings[span]
            if self.background is None or not self.background.any():
                solved = solve_rows(events, profiles, self.noise.background, start, fixed)
            else:
                solved = solve_above(events, profiles, self.noise.background, self.background)
            batch_sums = PoissonGradientSums(
                float(solved.deviances.sum()), solved.ratio_sums, solved.loadings.sum(axis=0)
            )
            sums = batch_sums.add_to(sums)
            empty = self._empty(events) if state is None else state.empty[span]
            parts.append(
                RowLoadings(solved.loadings, np.full(len(empty), 1 / self.noise.unit), empty)
            )
        return sums, concatenate_rows(parts)

    def _empty(self, events: SparseCounts) -> Array:
        gaps = np.isnan(events.counts)
        return events.sum_by_row(gaps) == len(self.columns) if gaps.any() else events.ends < 0


@dataclass(eq=False)
class DevianceSums(Sums):
    """Sums for each column of a row.

    Attributes
    ----------
    squares, observed
        The deviance, and the number of observed values.
    residual_products, curvature_sums
        The normal equations of a change in each column's loadings, under Poisson weights.
    """

    squares: Array
    observed: Array
    residual_products: Array | None = None
    curvature_sums: Array | None = None


@dataclass(frozen=True, eq=False)
class DeviancePass:
    """The task that measures a model. Its state is the rows' loadings in the data's units."""

    columns: Array
    noise: PoissonNoise
    with_equations: bool = False
    background: Array | None = None

    def __call__(
        self, batches: Iterable[SparseCounts], state: RowModel
    ) -> tuple[Sums | None, RowMisfit]:
        if self.background is not None:  # which is a component with the same loading in all rows
            loadings = np.c_[state.loadings, np.full(len(state.loadings), self.noise.unit)]
            task = replace(self, columns=np.c_[self.columns, self.background], background=None)
            return task(batches, state._replace(loadings=loadings))
        sums, misfits, offset = None, [], 0
        for events in _in_batches(batches):
            loadings = state.loadings[offset : (offset := offset + len(events.rows))]
            batch_sums, misfit = self._batch_sums(events, np.nan_to_num(loadings) / self.noise.unit)
            sums = batch_sums.add_to(sums)
            misfits.append(misfit)
        return sums, concatenate_rows(misfits)

    def _batch_sums(self, events: SparseCounts, loadings: Array) -> tuple[DevianceSums, RowMisfit]:
        width, floor = len(self.columns), self.noise.background + MODEL_FLOOR
        gaps, counts = np.isnan(events.counts), events.counts.astype(float)
        gap_positions, columns = np.flatnonzero(gaps), events.columns.astype(np.intp)
        counts[gap_positions] = 0
        signal = _listed_signal(events, columns, loadings, self.columns)
        saturated_model, model = np.maximum(counts, floor), np.maximum(signal, 0) + floor
        # A value of zero has twice its signal as deviance. A value that is listed has this much
        # more.
        extra_deviance = 2 * (floor - saturated_model + counts * np.log(saturated_model / model))
        extra_deviance[gap_positions] = -2 * signal[gap_positions]
        sums = DevianceSums(
            2 * self.columns @ loadings.sum(axis=0) + np.bincount(columns, extra_deviance, width),
            len(loadings) - np.bincount(columns[gap_positions], minlength=width).astype(float),
        )
        if self.with_equations:
            listed_values = np.where(gaps, signal, counts - self.noise.background)
            sums.residual_products, sums.curvature_sums = self._equations(
                events, listed_values, loadings
            )
        by_row = 2 * loadings @ self.columns.sum(axis=0) + events.sum_by_row(extra_deviance)
        gaps_by_row = np.diff(np.searchsorted(gap_positions, events.ends), prepend=0)
        return sums, RowMisfit(by_row, width - gaps_by_row.astype(np.int64))

    def _equations(
        self, events: SparseCounts, listed_values: Array, loadings: Array
    ) -> tuple[Array, Array]:
        """The normal equations, which take every value, whether it is zero or not."""
        sizes, rank = self.columns.sum(axis=0), loadings.shape[1]
        mean_profile = (self.columns / sizes.clip(1e-300)).mean(axis=1)
        profiles, floor = (
            self.columns + _STRAY_LIGHT_SHARE * np.outer(mean_profile, sizes),
            self.noise.background + MODEL_FLOOR,
        )
        step, packed = max(_BATCH_VALUES // len(profiles), 1), np.zeros(())
        for batch in np.split(loadings, range(step, len(loadings), step)):
            packed = packed + (1 / (profiles @ batch.T + floor)) @ pair_products(batch)
        variances = (
            np.einsum("ir,ir->i", loadings[events.row_indices], profiles[events.columns]) + floor
        )
        fitted = np.einsum("crs,cs->cr", unpack_pairs(packed, rank), self.columns)
        return events.matrix(listed_values / variances, len(profiles)).T @ loadings - fitted, packed


def _listed_signal(events: SparseCounts, columns: Array, loadings: Array, profiles: Array) -> Array:
    """The model at the listed values. Where many are listed, the whole product is quicker."""
    if len(columns) > _DENSE_SHARE * len(loadings) * len(profiles):
        starts = np.repeat(np.arange(len(loadings)) * len(profiles), events.lengths)
        return (loadings @ profiles.T).take(starts + columns)
    return np.einsum("ir,ir->i", loadings.repeat(events.lengths, 0), profiles.take(columns, 0))


def _in_batches(batches: Iterable[SparseCounts]) -> Iterator[SparseCounts]:
    for events in batches:
        count = min(1 + len(events.counts) // _BATCH_VALUES, len(events.rows))
        edges = np.linspace(0, len(events.rows), count + 1).astype(int).tolist()
        yield from map(events.between, edges, edges[1:])
