"""The conditions that a likelihood puts on a fit's other options."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from .. import checks
from ..engine.likelihoods import LIKELIHOODS, POISSON, Likelihood
from ..errors import HsparafacError
from ..kernels.constraints.per_mode import ModeConstraint


def likelihood_named(name: Any) -> Likelihood:
    """Look up a likelihood by the value of the option."""
    return LIKELIHOODS[checks.choice("likelihood", name, tuple(LIKELIHOODS))]


def refuse_least_squares_options(likelihood: Likelihood, **given: Any) -> None:
    """Refuse options that only least squares takes. Each keyword is true if it was given."""
    if likelihood.is_least_squares:
        return
    if name := next((name for name, was_given in given.items() if was_given), None):
        raise HsparafacError(
            f'`likelihood="{likelihood.name}"` cannot be combined with {checks.as_option(name)}'
            f'{_EXPLANATIONS.get(name, "")}. Leave that out, or use `likelihood="gaussian"`.'
        )


_EXPLANATIONS = {
    "scaling": ", since it allows for the noise of counts itself",
    "sigma": ", only with a camera's `gain, read_noise`",
    "robust": "; to remove spikes, use `despike=True`",
    "core": ", since a compression does not hold the counts",
    "init": ' unless that is "random", a Model or loadings',
}


def constraints_under(
    likelihood: Likelihood, mode_constraints: Sequence[ModeConstraint]
) -> list[ModeConstraint]:
    """Adapt the constraints to a likelihood. For counts, all loadings are non-negative."""
    if likelihood.is_least_squares:
        return list(mode_constraints)
    for constraint in mode_constraints:
        refuse_least_squares_options(
            likelihood,
            **{
                f"{constraint.shape} loadings": constraint.shape and not constraint.family,
                "a temporary constraint": constraint.iterations,
                "fixed loadings below zero": constraint.fixed is not None
                and (constraint.fixed < 0).any(),
            },
        )
    return [replace(constraint, nonnegative=True) for constraint in mode_constraints]


def likelihood_for(name: Any, mode_constraints: Sequence[ModeConstraint]) -> Likelihood:
    """The likelihood of that name, unless a constraint can only be fitted to counts."""
    named = likelihood_named(name)
    needs_counts = any(each.family and each.family.needs_counts for each in mode_constraints)
    return POISSON if needs_counts else named
