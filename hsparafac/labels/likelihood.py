"""What a likelihood asks of a fit's other options."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from .. import checks
from ..engine.likelihoods import LIKELIHOODS, Likelihood
from ..errors import HsparafacError
from ..kernels.constraints.per_mode import Rule


def likelihood_named(name: Any) -> Likelihood:
    """From the option."""
    return LIKELIHOODS[checks.choice("likelihood", name, tuple(LIKELIHOODS))]


def refuse(likelihood: Likelihood, **given: Any) -> None:
    """Each keyword is an option that only least squares takes, and true if it was given."""
    if likelihood.is_least_squares:
        return
    if name := next((name for name, own in given.items() if own), None):
        raise HsparafacError(
            f'likelihood="{likelihood.name}" cannot honour {name}{_WHY.get(name, "")}. Leave it '
            'out, or use likelihood="gaussian".'
        )


_WHY = {
    "scaling": ", since it allows for the noise of counts itself",
    "sigma": " unless that is an EMCCDNoise",
    "robust": "; for spikes there is Pretreatment(despike=True)",
    "core": ", since a compression does not hold the counts",
    "init": ' unless that is "random", a Model or loadings',
}


def rules_under(likelihood: Likelihood, rules: Sequence[Rule]) -> list[Rule]:
    """The loadings of counts are all non-negative."""
    if likelihood.is_least_squares:
        return list(rules)
    for rule in rules:
        refuse(
            likelihood,
            **{
                f"a {rule.shape} loading": rule.shape,
                "a temporary constraint": rule.iterations,
                "fixed loadings below zero": rule.pinned is not None and (rule.pinned < 0).any(),
            },
        )
    return [replace(rule, nonnegative=True) for rule in rules]
