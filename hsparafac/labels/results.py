"""The way out: a solution in the engine's order and scaled units becomes a labelled Model."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from .. import __version__
from ..constraints import describe
from ..engine.doubts import find_doubts
from ..engine.job import Job, Solution
from ..engine.maps import in_units
from ..errors import CodedWarning
from ..kernels.algebra import Array
from ..kernels.algebra.products import count_parameters, unscale_levels, zero_levels
from ..kernels.constraints.per_mode import Rule
from ..kernels.constraints.scale_sign_order import standardise
from ..kernels.solvers.stopping import Fit
from ..model import Model, Rival, Workings
from ..streaming.lazy_rows import Room, by_rows
from ..streaming.resources import loops_in_use
from .border import Border
from .space import ByMode

_RIVALS = 5


def to_model(border: Border, job: Job, solution: Solution, settings: dict[str, Any]) -> Model:
    """`model_of`, with its warnings issued."""
    return with_warnings(model_of(border, job, solution, settings, Room()))


def with_warnings(model: Model) -> Model:
    """The model, once its warnings have been issued."""
    for doubt in coded_warnings(model):
        doubt.issue()
    return model


def coded_warnings(model: Model) -> list[CodedWarning]:
    return list(map(CodedWarning, model.warning_codes, model.warnings))


def residual_sums_of(border: Border, solution: Solution) -> ByMode[xr.DataArray] | None:
    """With labels, if the fit has summed them."""
    if solution.residual_sums is None:
        return None
    return border.space.label_sums(border.outward(solution.residual_sums), "residual")


def model_of(
    border: Border, job: Job, solution: Solution, settings: dict[str, Any], room: Room
) -> Model:
    """Undo order and scaling, apply the convention, and put the doubts into words.

    Maps are fetched as far as there is `room`.
    """
    seen, outcome, best = solution.seen, solution.outcome, solution.outcome.best
    rules, empty = border.outward(job.recipe.rules), border.outward(seen.empty)
    rows = border.layout.order[0]

    released, pinned = [rule.released() for rule in rules], rules[rows].pinned

    def presented(fit: Fit) -> tuple[list[Any], Array]:
        maps, own = solution.maps.get(fit), list(released)
        skip = int(maps is not None)
        found = unscale_levels(fit.factors[skip:], seen.scales and seen.scales[skip:])
        found = zero_levels(found, seen.empty[skip:])
        if maps is not None:
            stand_in, own[rows] = _stand_in(maps.sizes, own[rows])
            found.insert(0, stand_in)
        found, order = standardise(border.outward(found), own, border.space.carrier)
        factors: list[Any] = found
        if maps is not None:
            sizes = stand_in.sum(axis=0)[order]
            multipliers = factors[rows].sum(axis=0) / np.where(sizes, sizes, 1.0)
            factors[rows] = in_units(maps.kept, maps.columns[order], multipliers)
            if pinned is not None:  # undoing a scaling leaves rounding
                factors[rows] = by_rows(_as_given, factors[rows], pinned)
        return blanked(factors), order

    def blanked(factors: list[Any]) -> list[Any]:
        for factor, mask, rule in zip(factors, empty, rules, strict=True):
            if isinstance(factor, np.ndarray):
                factor[mask] = np.nan if rule.pinned is None else rule.pinned[mask]
        return factors

    factors, order = presented(best)
    errors = solution.errors and blanked([e[:, order] for e in border.outward(solution.errors)])
    scales = seen.scales and border.outward(seen.scales)
    others = outcome.solutions[1 : 1 + _RIVALS]
    rivals = [Rival(presented(fit)[0], float(fit.loss), count) for fit, count in others]
    shifts: list[Any] = [None if solution.shifts is None else solution.shifts[:, order]]
    room.fetch_within(factors, shifts, scales or [], *(rival.factors for rival in rivals))
    own = Workings(border.space, rules, scales, errors, rivals=rivals)
    parameters = count_parameters(factors)
    if solution.margins is not None:
        window, inner = factors[border.layout.order[-1]], best.factors[-1][:, order]
        ratio = (window * inner).sum(axis=0) / np.maximum((inner**2).sum(axis=0), 1e-300)
        own = replace(own, shifts=shifts[0], margins=solution.margins[:, order] * ratio)
        parameters += shifts[0].size
    numbers, found = np.argsort(order).tolist(), find_doubts(job, solution)
    doubts = [*border.warnings, *(doubt.warning(numbers) for doubt in found)]
    own = replace(own, warning_codes=tuple(doubt.code for doubt in doubts))
    known = {"constraints": describe(rules, border.space), "version": __version__}
    return Model(
        factors=factors,
        loss=float(best.loss),
        explained=1 - solution.q / seen.total if seen.total else 1.0,
        converged=best.converged,
        stop_reason=best.reason,
        history=np.maximum(best.history, 0.0),
        start_losses=np.array(outcome.start_losses),
        settings={**settings, "likelihood": border.likelihood.name, **known},
        stats=border.likelihood.stats(solution, parameters) | _stats(solution),
        warnings=[doubt.text for doubt in doubts],
        pretreatment=border.pretreatment,
        _workings=own,
    )


def _stand_in(sizes: Array, rule: Rule) -> tuple[Array, Rule]:
    """A small factor and its rule, which the convention treats as it would the maps of `sizes`."""
    factor = np.vstack([np.diag(sizes), np.zeros(len(sizes))])
    if rule.pinned is None:
        return factor, rule
    pinned = np.full(factor.shape, np.nan)
    for column, held in enumerate(rule.pinned.T):
        if (np.abs(held) > 0).any():
            pinned[column, column] = factor[column, column] = sizes[column] or 1.0
        elif (held == 0).any():
            pinned[-1, column] = 0.0
    return factor, replace(rule, pinned=pinned)


def _as_given(rows: Array, pinned: Array) -> Array:
    return np.where(np.isnan(pinned), rows, pinned)


def _stats(solution: Solution) -> dict[str, Any]:
    summary = solution.seen.summary
    return {
        "observed": summary.observed,
        **{name: count for name, count in vars(summary.counts).items() if name != "at_limit"},
        "iterations": solution.outcome.iterations,
        "starts_agreeing": solution.outcome.agreeing,
        **solution.stats,
        "reads": solution.reads,
        "loops": loops_in_use(),
    }
