"""The refinement of a model, for `refine` and for the diagnostics that refit one."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Any

from ..engine.choose import choose
from ..kernels.solvers.multi_start import Recipe
from ..model import Model, likelihood_of_model, workings
from ..streaming.lazy_rows import Room
from .checkpoints import with_checkpoint
from .given_model import match_model, model_in, refuse_shifted
from .likelihood import likelihood_named, rules_under
from .options import sweep_count, sweep_stop
from .results import model_of


def refined(
    model: Model,
    data: Any,
    *,
    sweeps: str | int = "auto",
    sigma: Any = None,
    robust: float | None = None,
    tol: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    likelihood: str | None = None,
) -> Model:
    """As `refine`, whose warnings it keeps but does not issue."""
    given = match_model(model, data)
    refuse_shifted(model, "refine")
    count, rules = sweep_count(sweeps, 1), workings(model).final_rules
    chosen = likelihood_of_model(model) if likelihood is None else likelihood_named(likelihood)
    rules = rules_under(chosen, rules)
    border, cube, start = model_in(
        model, given, sigma=sigma, robust=robust, rules=rules, likelihood=chosen
    )
    stop = sweep_stop(cube, count, tol)
    job = border.job(cube, Recipe(rank=model.rank, rules=rules, stop=stop), count, stop)
    job = replace(job, start=start)
    job = with_checkpoint(border, job, checkpoint, {"model": start.balanced(), "tol": stop.tol})
    solution = choose(job)[0].solve(job)
    outcome = solution.outcome
    outcome.credit(list(model.start_losses), model.stats.get("starts_agreeing", 1))
    outcome.iterations = model.stats.get("iterations", {}) | outcome.iterations
    changed = {"sweeps": count or "auto", "sigma": border.sigma, "robust": border.robust}
    settings = {**model.settings, **changed, "least_squares": chosen.is_least_squares}
    return model_of(border, job, solution, settings, Room())
