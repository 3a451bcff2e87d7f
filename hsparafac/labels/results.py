"""From a fit in the engine's units to a labelled Model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .. import __version__
from ..constraints import describe
from ..errors import FitWarning, warn
from ..kernels.algebra import Array, Factors
from ..kernels.constraints.per_mode import Rule
from ..kernels.constraints.scale_sign_order import standardise
from ..kernels.solvers.outcome import Outcome
from ..model import Model
from ..pretreatment import Pretreatment
from ..streaming.layout import Layout
from .space import Space

_RIVALS = 5


@dataclass(eq=False)
class Solved:
    """A finished fit. Lists are in the engine's mode order, and factors in scaled units.

    `q` is the weighted sum of squared residuals and `total` that of the data. `empty` marks the
    levels without data. `summary` is the tally of a read.
    """

    outcome: Outcome
    total: float
    q: float
    scales: list[Array] | None
    empty: list[Array]
    summary: dict[str, Any]
    stats: dict[str, Any] = field(default_factory=dict)
    errors: Factors | None = None


def unscaled(factors: Sequence[Array], scales: Sequence[Array] | None) -> Factors:
    """Factors in the data's units."""
    if scales is None:
        return list(factors)
    return [factor / scale[:, None] for factor, scale in zip(factors, scales, strict=True)]


def build_model(
    solved: Solved,
    space: Space,
    layout: Layout,
    pretreatment: Pretreatment,
    rules: Sequence[Rule],
    settings: dict[str, Any],
    doubts: Sequence[str],
) -> Model:
    """Undo the scaling, apply the convention, and issue the warnings."""
    empty, final = layout.to_user(solved.empty), [rule.released() for rule in rules]

    def present(factors: Factors) -> tuple[Factors, Array]:
        found = layout.to_user(unscaled(factors, solved.scales))
        found = [np.where(mask[:, None], 0.0, f) for f, mask in zip(found, empty, strict=True)]
        found, order = standardise(found, final, space.carrier)
        return blanked(found), order

    def blanked(factors: Factors) -> Factors:
        for factor, mask, rule in zip(factors, empty, rules, strict=True):
            factor[mask] = np.nan if rule.pinned is None else rule.pinned[mask]
        return factors

    best, reached = solved.outcome.solutions[0]
    factors, order = present(best.factors)
    errors = solved.errors and blanked([error[:, order] for error in layout.to_user(solved.errors)])
    parameters = sum(factor.size for factor in factors) - (len(factors) - 1) * len(order)
    stats = {
        "q": solved.q,
        "q_expected": solved.summary["observed"] - parameters,
        "observed": solved.summary["observed"],
        **{name: n for name, n in solved.summary["counts"].items() if name != "at_limit"},
        "iterations": solved.outcome.iterations,
        "starts_agreeing": reached,
        **solved.stats,
    }
    rivals = solved.outcome.solutions[1 : 1 + _RIVALS]
    for doubt in doubts:
        warn(doubt, FitWarning)
    return Model(
        factors=factors,
        loss=float(best.loss),
        explained=1 - solved.q / solved.total if solved.total else 1.0,
        converged=best.converged,
        stop_reason=best.reason,
        history=np.maximum(best.history, 0.0),
        start_losses=np.array(solved.outcome.start_losses),
        settings={**settings, "constraints": describe(rules, space), "version": __version__},
        stats=stats,
        warnings=list(doubts),
        pretreatment=pretreatment,
        _space=space,
        _rules=list(rules),
        _scales=None if solved.scales is None else layout.to_user(solved.scales),
        _errors=errors,
        _rivals=[(present(fit.factors)[0], float(fit.loss), count) for fit, count in rivals],
    )
