"""`refine`: sweeps over the full data from a model in hand."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Any

from ..engine.choose import choose
from ..kernels.solvers.multi_start import Recipe
from ..labels.checkpoints import with_checkpoint
from ..labels.given_model import match_model, model_in, refuse_shifted, was_counted
from ..labels.likelihood import counted_rules, is_poisson
from ..labels.options import sweep_count, sweep_stop
from ..labels.results import to_model
from ..model import Model, workings
from ..streaming.progress import shown_as


@shown_as("Refining")
def refine(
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
    """Improve a model on the full data, at one read a sweep. The loss never rises.

    The model's pretreatment and constraints are kept; `sigma` and `robust` are those of this call.

    sweeps: at most this many; "auto" goes on to convergence.
    tol: stop when the loss falls by less than this fraction (1e-7; 1e-9 for float64 data).
    checkpoint: a folder that remembers finished sweeps, so that a killed job resumes.
    likelihood: "gaussian" or "poisson"; by default the model's. With "poisson" the model's scaling
        falls away, and its `EMCCDNoise` stays unless another is given.
    """
    given = match_model(model, data)
    refuse_shifted(model, "refine")
    count, rules = sweep_count(sweeps, 1), workings(model).final_rules
    counted = was_counted(model) if likelihood is None else is_poisson(likelihood)
    rules = counted_rules(rules) if counted else rules
    border, cube, start = model_in(
        model, given, sigma=sigma, robust=robust, rules=rules, counted=counted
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
    return to_model(
        border, job, solution, {**model.settings, **changed, "least_squares": not counted}
    )
