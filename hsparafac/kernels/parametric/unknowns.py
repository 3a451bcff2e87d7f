"""All shared unknowns of a parametric model as one vector, and the profiles that they give."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..algebra import Array, Factors
from ..constraints.parametric import ParametricFactor


class Estimate(NamedTuple):
    """The shared unknowns, by kind.

    Attributes
    ----------
    factors
        The loadings of the modes that are neither the pixels nor parametric.
    own, shared
        The family's parameters, as (component, parameter) and (detector, parameter).
    background
        For each detector, the photons in every value that belong to no component.
    """

    factors: Factors
    own: Array
    shared: Array
    background: Array

    @property
    def rank(self) -> int:
        return len(self.own)

    def select(self, components: Array) -> Estimate:
        factors = [factor[:, components] for factor in self.factors]
        return self._replace(factors=factors, own=self.own[components])


@dataclass(frozen=True, eq=False)
class Structure:
    """What is unknown, at any rank.

    Attributes
    ----------
    lengths, fixed
        Of each other mode: its length, and the known loadings of the first components or None.
    detector_mode
        The one of these whose levels are detectors, if any.
    lowest_background
        It is below zero where an offset was subtracted, which may have been too large.
    dropped
        The names of the optional parameters that the data does not need.
    """

    family: ParametricFactor
    lengths: Sequence[int] = ()
    fixed: Sequence[Array | None] = ()
    detector_mode: int | None = None
    lowest_background: float = 0.0
    dropped: frozenset[str] = frozenset()

    @cached_property
    def levels(self) -> Array:
        """Each channel's level in each other mode, as (mode, channel)."""
        return np.indices(tuple(self.lengths)).reshape(len(self.lengths), math.prod(self.lengths))

    @cached_property
    def detectors(self) -> Array:
        """Each channel's detector."""
        if self.detector_mode is None:
            return np.zeros(self.levels.shape[1], int)
        return np.asarray(self.levels[self.detector_mode])

    @property
    def detector_count(self) -> int:
        return int(self.detectors.max()) + 1

    @property
    def lowest_rank(self) -> int:
        """The number of first components that all have some known loadings, or one."""
        known = [~np.isnan(matrix).all(axis=0) for matrix in self.fixed if matrix is not None]
        return max([1, *(int(np.argmin(np.r_[is_known, False])) for is_known in known)])

    @property
    def optional(self) -> list[str]:
        """The names of the parameters that may yet be dropped."""
        return [
            each.name
            for each in self.family.shared
            if each.is_optional and each.lower < each.upper and each.name not in self.dropped
            if self.detector_count > 1 or not each.per_detector
        ]

    def without(self, name: str) -> Structure:
        return replace(self, dropped=self.dropped | {name})

    def fixed_at(self, rank: int) -> Factors:
        """Each other mode's known loadings, with NaN for the free ones."""
        matrices = [np.full((length, rank), np.nan) for length in self.lengths]
        for matrix, known in zip(matrices, self.fixed, strict=True):
            if known is not None:
                matrix[:, : known.shape[1]] = known[:, :rank]
        return matrices

    def spectra(self, estimate: Estimate, skip: int | None = None) -> Array:
        """The product of the other modes, but for one to `skip`, as (channel, component)."""
        product = np.ones((len(self.detectors), estimate.rank))
        for mode, (factor, levels) in enumerate(zip(estimate.factors, self.levels, strict=True)):
            product *= 1.0 if mode == skip else factor[levels]
        return product

    def per_channel(self, curves: Array) -> Array:
        """Expand (..., detector, interval, component) to the channels, unless all are alike."""
        return curves if curves.shape[-3] == 1 else curves.take(self.detectors, axis=-3)

    def profiles(self, estimate: Estimate, edges: Array) -> Array:
        """The components as (channel, interval, component)."""
        curves = self.family.curves(estimate.own, self.distinct(estimate.shared), edges)
        return self.per_channel(curves) * self.spectra(estimate)[:, None]

    def distinct(self, shared: Array) -> Array:
        """The detectors' parameters, or only the first one's if their curves are all the same."""
        is_alike = self.family.detector_mode is None and (shared == shared[0]).all()
        return shared[:1] if is_alike else shared


class Unknowns:
    """The layout of an `Estimate` of one rank as a vector, with its bounds and priors.

    `positions` is an estimate that holds, in place of each value, its index in the vector.
    """

    def __init__(self, structure: Structure, rank: int) -> None:
        family, detectors = structure.family, structure.detector_count
        rows: list[tuple[float, float, float, float]] = []

        def add(count: int, start: float, lower: float, upper: float, prior: float) -> Array:
            rows.extend([(start, lower, upper, prior)] * count)
            return np.arange(len(rows) - count, len(rows))

        factors = [
            add(length * rank, 0.0, 0.0, np.inf, np.inf).reshape(length, rank)
            for length in structure.lengths
        ]
        own = [add(rank, each.start, each.lower, each.upper, each.prior) for each in family.own]
        shared = np.zeros((detectors, len(family.shared)), int)
        for column, each in enumerate(family.shared):
            is_dropped = each.name in structure.dropped
            is_held = is_dropped and not each.per_detector
            limits = (each.start, each.start) if is_held else (each.lower, each.upper)
            count = detectors if each.per_detector and not is_dropped else 1
            shared[:, column] = add(count, each.start, *limits, each.prior)
        limits = (structure.lowest_background, np.inf) if family.has_background else (0.0, 0.0)
        background = add(detectors, 0.0, *limits, np.inf)
        self.positions = Estimate(factors, np.column_stack(own), shared, background)
        self.start, self.lower, self.upper, priors = np.array(rows).T
        self.precisions = priors**-2.0
        for positions, known in zip(factors, structure.fixed_at(rank), strict=True):
            is_known = ~np.isnan(known)
            self.lower[positions[is_known]] = self.upper[positions[is_known]] = known[is_known]
        self.is_free = self.lower < self.upper
        self.is_free[self.positions.own] &= family.known is None

    def pack(self, estimate: Estimate) -> Array:
        """Values that share a position are averaged, and all are brought within their bounds."""
        positions, values = (
            np.concatenate([part.ravel() for part in (*each.factors, *each[1:])])
            for each in (self.positions, estimate)
        )
        vector = np.bincount(positions, values) / np.bincount(positions)
        return vector.clip(self.lower, self.upper)

    def unpack(self, vector: Array) -> Estimate:
        factors, *others = self.positions
        return Estimate([vector[each] for each in factors], *(vector[each] for each in others))

    def penalty(self, vector: Array) -> float:
        """The priors' part of the deviance."""
        return float(self.precisions @ (vector - self.start) ** 2)
