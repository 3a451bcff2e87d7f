"""The Poisson fit of groups of pixels by variable projection.

The groups' amounts are solved for every value of the shared unknowns. Those then take damped steps
of Fisher scoring, from whose equations the amounts have been eliminated (Golub and Pereyra 1973).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...interrupts import poll
from ..algebra import Array
from ..constraints.parametric import bounded_step
from ..constraints.per_mode import ModeConstraint
from .groups import Groups, in_halves
from .unknowns import Estimate, Structure, Unknowns

# In photons. It is added to the variance of every sum, which keeps a stray photon's weight finite
# and causes no bias.
_MIN_VARIANCE = 0.05
# The fit ends when a step is expected to gain less deviance than this. A parameter that is off by
# its standard error costs one.
TOLERANCE = 0.01
_MAX_INNER_STEPS, _FIRST_DAMPING, _MAX_DAMPING = 12, 1e-4, 1e4


class GroupFit(NamedTuple):
    """The `amounts` as (half, group, component), and the `model` of the groups' counts."""

    estimate: Estimate
    amounts: Array
    model: Array
    deviance: float
    converged: bool = True
    iterations: int = 0


@dataclass(frozen=True, eq=False)
class GroupProblem:
    """The fit at one `rank`. The amounts may be negative unless they are `nonnegative`."""

    groups: Groups
    structure: Structure
    rank: int
    nonnegative: bool = True

    @cached_property
    def unknowns(self) -> Unknowns:
        return Unknowns(self.structure, self.rank)

    @cached_property
    def floors(self) -> Array:
        """The variance of each sum without light."""
        return self.groups.floor * self.groups.values + _MIN_VARIANCE

    @cached_property
    def _shifted_counts(self) -> Array:
        return np.maximum(self.groups.counts + self.floors, 1e-3 * self.floors)

    def deviance(self, model: Array) -> float:
        """The deviance, which continues as a parabola below zero."""
        negative = np.minimum(model, 0.0)
        counts, expected = self._shifted_counts, model - negative + self.floors
        terms = 2 * (counts * np.log(counts / expected) - counts + expected)
        terms += negative * (negative - 2 * self.groups.counts) / self.floors
        return float(np.vdot(terms, self.groups.weights))

    def solve(self, estimate: Estimate, start: GroupFit | None = None) -> GroupFit:
        """Solve the amounts. The first step takes its weights from the model of a `start`."""
        groups, structure = self.groups, self.structure
        estimate = self.unknowns.unpack(vector := self.unknowns.pack(estimate))
        profiles = _by_half(structure.profiles(estimate, structure.family.edges))
        background = estimate.background[structure.detectors, None, None, None] * groups.values
        pairs = (profiles[:, :, None] * profiles[:, :, :, None]).reshape(
            len(profiles), 2, self.rank**2, -1
        )
        model = groups.counts + 1 if start is None else start.model
        constraint = ModeConstraint(self.nonnegative)
        amounts, shape = np.zeros((2 * groups.values.shape[1], self.rank)), (self.rank, self.rank)
        signal = groups.counts - background
        for step in range(_MAX_INNER_STEPS):
            precisions = groups.weights / (np.maximum(model, 0.0) + self.floors)
            grams = (precisions @ pairs.swapaxes(-1, -2)).sum(axis=0).reshape(-1, *shape)
            products = ((precisions * signal) @ profiles.swapaxes(-1, -2)).sum(axis=0)
            before = amounts
            amounts = constraint.solve(grams, products.reshape(-1, self.rank), before)
            model = amounts.reshape(2, -1, self.rank) @ profiles + background
            change = amounts - before
            if step and np.einsum("gr,grs,gs->", change, grams, change) < TOLERANCE:
                break
        deviance = self.deviance(model) + self.unknowns.penalty(vector)
        return GroupFit(estimate, amounts.reshape(2, -1, self.rank), model, deviance)

    def descend(self, fit: GroupFit, max_iter: int, tolerance: float = TOLERANCE) -> GroupFit:
        """Iterate by Levenberg and Marquardt's method."""
        unknowns, damping = self.unknowns, _FIRST_DAMPING
        for iteration in range(fit.iterations, fit.iterations + max_iter):
            poll()
            vector, (information, descent) = unknowns.pack(fit.estimate), self.equations(fit)
            lower, upper = [
                np.where(unknowns.is_free, limit - vector, 0.0)
                for limit in (unknowns.lower, unknowns.upper)
            ]
            while True:
                step = bounded_step(information, descent, lower, upper, damping)
                expected_gain = 2 * descent @ step - step @ information @ step
                if 0 <= expected_gain < tolerance or damping > _MAX_DAMPING:
                    return fit._replace(converged=True, iterations=iteration)
                trial = self.solve(unknowns.unpack(vector + step), fit)
                if (gain := fit.deviance - trial.deviance) > 0:
                    break
                damping *= 10
            damping *= 0.1 if gain > 0.5 * expected_gain else 1 if gain > 0.2 * expected_gain else 3
            fit, damping = trial, max(damping, 1e-10)
        return fit._replace(converged=False, iterations=iteration + 1)

    def equations(self, fit: GroupFit) -> tuple[Array, Array]:
        """The Fisher information of the shared unknowns, and half the deviance's descent."""
        groups, unknowns, count = self.groups, self.unknowns, len(self.unknowns.start)
        roots = np.sqrt(groups.weights / (np.maximum(fit.model, 0.0) + self.floors))
        profiles, jacobian, positions = self._derivatives(fit)
        # The residuals are one more column, so that the same products give the descent.
        jacobian = np.concatenate([jacobian, (groups.counts - fit.model)[..., None]], axis=-1)
        jacobian *= roots[..., None]
        positions = np.column_stack([positions, np.full(len(positions), count)])
        flat, size = jacobian.reshape(len(jacobian), -1, jacobian.shape[-1]), count + 1
        pairs = positions[:, :, None] * size + positions[:, None, :]
        products = np.bincount(pairs.ravel(), (flat.swapaxes(1, 2) @ flat).ravel(), size**2)
        is_free = fit.amounts > 0 if self.nonnegative else np.ones(fit.amounts.shape, bool)
        by_amount = profiles[:, :, None] * roots[..., None, :] * is_free[..., None]
        grams = (by_amount @ by_amount.swapaxes(-1, -2)).sum(axis=0)
        diagonal = np.diagonal(grams, axis1=-2, axis2=-1)
        grams = grams + np.where(diagonal > 0, 1e-12 * diagonal, 1.0)[..., None] * np.eye(self.rank)
        targets = np.arange(fit.amounts.size)[:, None] * size + positions[:, None]
        cross = np.bincount(
            targets.ravel(), (by_amount @ jacobian).ravel(), fit.amounts.size * size
        )
        cross = cross.reshape(*fit.amounts.shape, size)
        absorbed = cross.reshape(-1, size).T @ np.linalg.solve(grams, cross).reshape(-1, size)
        reduced = products.reshape(size, size) - absorbed
        pull = unknowns.precisions * (unknowns.pack(fit.estimate) - unknowns.start)
        return reduced[:-1, :-1] + np.diag(unknowns.precisions), reduced[:-1, -1] - pull

    def _derivatives(self, fit: GroupFit) -> tuple[Array, Array, Array]:
        """The profiles, the model's derivatives by each channel's unknowns, and where those are."""
        structure, estimate, amounts = self.structure, fit.estimate, fit.amounts
        positions, shared = self.unknowns.positions, structure.distinct(estimate.shared)
        family, detectors, own_count = structure.family, structure.detectors, estimate.own.shape[1]
        kinds = np.r_[positions.own[0], positions.shared[0]]
        varied = np.flatnonzero(self.unknowns.is_free[kinds])
        curves, slopes = (
            _by_half(structure.per_channel(each))
            for each in family.slopes(estimate.own, shared, family.edges, varied)
        )
        spectra, by_component = structure.spectra(estimate)[:, None, :, None], amounts[:, :, None]
        columns, places = [], []

        def add_each_component(changes: Array, indices: Array) -> None:
            columns.append(by_component * changes.swapaxes(-1, -2)[:, :, None])
            places.append(np.broadcast_to(indices, (len(detectors), self.rank)))

        for mode, levels in enumerate(structure.levels):
            others = structure.spectra(estimate, skip=mode)[:, None, :, None]
            add_each_component(curves * others, positions.factors[mode][levels])
        for kind, changes in zip(varied, slopes * spectra, strict=True):
            if kind < own_count:
                add_each_component(changes, positions.own[:, kind])
            else:
                columns.append((amounts @ changes)[..., None])
                places.append(positions.shared[detectors, kind - own_count, None])
        columns.append(np.broadcast_to(self.groups.values, fit.model.shape)[..., None])
        places.append(positions.background[detectors, None])
        return curves * spectra, np.concatenate(columns, axis=-1), np.hstack(places)

    def covariance(self, fit: GroupFit) -> Array:
        """The covariance of the shared unknowns, if the noise is that of counted photons."""
        unknowns, information = self.unknowns, self.equations(fit)[0]
        vector, is_free = unknowns.pack(fit.estimate), unknowns.is_free.copy()
        for positions in unknowns.positions.factors:
            is_free[positions] &= vector[positions] > 0
        # The bounds limit what the data leave open.
        information = information + np.diag((unknowns.upper - unknowns.lower).clip(1e-100) ** -2.0)
        free = np.flatnonzero(is_free & (np.diagonal(information) > 0))
        units = np.outer(*[np.sqrt(np.diagonal(information)[free])] * 2)
        covariance, block = np.zeros(information.shape), np.ix_(free, free)
        covariance[block] = np.linalg.inv(information[block] / units + 1e-11 * np.eye(len(free)))
        covariance[block] /= units
        return covariance


def _by_half(curves: Array) -> Array:
    """From (..., interval, component) to (..., half, component, interval)."""
    return in_halves(curves.swapaxes(-1, -2)).swapaxes(-2, -3)
