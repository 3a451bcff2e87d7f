"""What the Poisson likelihood asks of a fit's other options."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from .. import checks
from ..errors import HsparafacError
from ..kernels.constraints.per_mode import Rule

GAUSSIAN, POISSON = "gaussian", "poisson"


def is_poisson(likelihood: Any) -> bool:
    return checks.choice("likelihood", likelihood, (GAUSSIAN, POISSON)) == POISSON


def refuse(**given: Any) -> None:
    """Each keyword is an option of least squares, and true if it was given."""
    if name := next((name for name, own in given.items() if own), None):
        raise HsparafacError(
            f'likelihood="poisson" cannot honour {name}{_WHY.get(name, "")}. Leave it out, or use '
            'likelihood="gaussian".'
        )


_WHY = {
    "scaling": ", since it allows for the noise of counts itself",
    "sigma": " unless that is an EMCCDNoise",
    "robust": "; for spikes there is Pretreatment(despike=True)",
    "core": ", since a compression does not hold the counts",
    "init": ' unless that is "random", a Model or loadings',
}


def counted_rules(rules: Sequence[Rule]) -> list[Rule]:
    """Every loading is non-negative."""
    for rule in rules:
        refuse(
            **{
                f"a {rule.shape} loading": rule.shape,
                "a temporary constraint": rule.iterations,
                "fixed loadings below zero": rule.pinned is not None and (rule.pinned < 0).any(),
            }
        )
    return [replace(rule, nonnegative=True) for rule in rules]
