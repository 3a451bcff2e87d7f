"""Fitting one rank after the other, each from the one before, and finishing the chosen one."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import reduce
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from ..algebra import Array
from .descent import TOLERANCE, GroupFit, GroupProblem
from .groups import Groups
from .misfit import Misfit, misfit_of
from .unknowns import Estimate, Structure

# This many starts take this many steps before the best goes on.
_STARTS, _TRIAL_STEPS, MAX_STEPS = 2, 4, 100
# The chance that noise passes for a further component, or for an optional parameter.
_FALSE_COMPONENT, _FALSE_PARAMETER = 1e-4, 3e-3
# A fit that only starts another, or is compared with another, may be this far from its minimum.
_ROUGH_TOLERANCE = 0.3
# The share of a component that noise may leave below zero.
_MAX_NEGATIVE = 0.1


class FinishedFit(NamedTuple):
    """A fit with its `covariance`, which allows for the `misfit`."""

    problem: GroupProblem
    fit: GroupFit
    misfit: Misfit
    covariance: Array


@dataclass(eq=False)
class ParametricSearch:
    """The fits of some `groups`, from the lowest rank that has all fixed loadings on."""

    groups: Groups
    structure: Structure
    is_counts: bool
    fits: dict[int, GroupFit] = field(default_factory=dict)

    def problem(self, rank: int) -> GroupProblem:
        return GroupProblem(self.groups, self.structure, rank)

    def fit_at(self, rank: int) -> GroupFit:
        if rank not in self.fits:
            problem, starts = self.problem(rank), self._starts(rank)
            fits = sorted((problem.solve(each) for each in starts), key=attrgetter("deviance"))
            trials = [
                problem.descend(fit, _TRIAL_STEPS, _ROUGH_TOLERANCE) for fit in fits[:_STARTS]
            ]
            best = problem.descend(
                min(trials, key=attrgetter("deviance")), MAX_STEPS, _ROUGH_TOLERANCE
            )
            self.fits[rank] = _preferred(problem, best)
        return self.fits[rank]

    def _starts(self, rank: int) -> list[Estimate]:
        """The components of the rank before, and each candidate as a further one.

        The shared parameters start anew, since too few components distort them.
        """
        family, nothing = self.structure.family, self._nothing()
        if family.known is not None:
            return [reduce(self._grown, family.known, nothing)]
        if rank <= self.structure.lowest_rank:  # any fixed loadings tell these components apart
            return [reduce(self._grown, [own] * rank, nothing) for own in family.candidates]
        earlier = self.fit_at(rank - 1).estimate
        before = nothing._replace(factors=earlier.factors, own=earlier.own)
        return [self._grown(before, own) for own in family.candidates]

    def _nothing(self) -> Estimate:
        structure, family = self.structure, self.structure.family
        shared = family.shared_start(structure.detector_count)
        factors = [np.zeros((length, 0)) for length in structure.lengths]
        return Estimate(factors, np.zeros((0, len(family.own))), shared, np.zeros(len(shared)))

    def _grown(self, estimate: Estimate, own: Array) -> Estimate:
        """Add a component whose other loadings are the data's means."""
        light = self.groups.counts.sum(axis=(1, 2, 3)).clip(0)
        means = (
            np.bincount(levels, light / (light.sum() or 1)) for levels in self.structure.levels
        )
        factors = list(map(np.column_stack, zip(estimate.factors, means, strict=True)))
        return estimate._replace(factors=factors, own=np.vstack([estimate.own, own]))

    def misfit(self, rank: int) -> Misfit:
        return misfit_of(self.problem(rank), self.fit_at(rank), self.is_counts)

    def flat_deviance(self) -> float:
        """The deviance of a model that is the same in every value."""
        groups = self.groups
        values = groups.values * (groups.weights > 0)
        return self.problem(1).deviance(values * groups.counts.sum() / values.sum())

    def noise_gain(self, rank: int) -> float:
        """The gain in deviance that a last component of pure noise seldom exceeds."""
        amounts = np.count_nonzero(self.groups.values.any(axis=-1))
        unknowns = amounts + len(self.structure.family.own) + sum(self.structure.lengths)
        return float(chdtri(unknowns, _FALSE_COMPONENT)) * self.misfit(rank).dispersion

    def finished(self, rank: int) -> FinishedFit:
        return finish(self.problem(rank), self.fit_at(rank), self.is_counts)


def _preferred(problem: GroupProblem, fit: GroupFit) -> GroupFit:
    if (other := problem.structure.family.preferred(*fit.estimate[1:3])) is None:
        return fit
    start = problem.solve(fit.estimate._replace(own=other[0], shared=other[1]), fit)
    trial = problem.descend(start, MAX_STEPS, _ROUGH_TOLERANCE)
    return trial if trial.deviance < fit.deviance + chdtri(1, _FALSE_PARAMETER) else fit


def finish(problem: GroupProblem, fit: GroupFit, is_counts: bool) -> FinishedFit:
    """Drop the optional parameters that the data does not need, converge, and find the errors."""
    misfit = misfit_of(problem, fit, is_counts)
    # Where the errors are enlarged, the minimum need not be found as precisely.
    tolerance = min(TOLERANCE * misfit.variance_factor, 1.0)
    for name in problem.structure.optional:
        simpler = GroupProblem(problem.groups, problem.structure.without(name), problem.rank)
        start = simpler.solve(fit.estimate, fit)._replace(iterations=fit.iterations)
        trial = simpler.descend(start, 4 * _TRIAL_STEPS, _ROUGH_TOLERANCE)
        fewer = int(problem.unknowns.is_free.sum() - simpler.unknowns.is_free.sum())
        if trial.deviance - fit.deviance < misfit.dispersion * chdtri(fewer, _FALSE_PARAMETER):
            problem, fit = simpler, trial
    # Where a group lacks a component, noise can only raise its amount from zero, which biases the
    # rest. Amounts of either sign have no such bias, unless components use them to cancel.
    fit, signed = problem.descend(fit, MAX_STEPS, tolerance), replace(problem, nonnegative=False)
    trial = signed.descend(signed.solve(fit.estimate, fit), 4 * _TRIAL_STEPS, tolerance)
    negative = np.maximum(-trial.amounts, 0).sum(axis=(0, 1))
    if trial.converged and (negative <= _MAX_NEGATIVE * trial.amounts.sum(axis=(0, 1))).all():
        problem, fit = signed, trial._replace(iterations=fit.iterations + trial.iterations)
    misfit = misfit_of(problem, fit, is_counts)
    return FinishedFit(problem, fit, misfit, misfit.variance_factor * problem.covariance(fit))
