"""`refine` and `transform`: passes over the full data with a model in hand."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from .. import checks
from ..engine.doubts import components as trouble
from ..engine.sweeps import refine_streamed
from ..errors import FitWarning, HsparafacError, warn
from ..kernels.algebra import Array, Factors
from ..kernels.algebra.products import balance, khatri_rao
from ..kernels.constraints.per_mode import FREE, Rule
from ..kernels.detector.noise import estimate_scale
from ..kernels.solvers.outcome import Outcome
from ..kernels.solvers.problems import Dense, Weighted
from ..kernels.solvers.stopping import Stop
from ..labels.data import Job, match_model, read_data
from ..labels.results import Solved, build_model
from ..model import Model
from ..pretreatment import EMCCDNoise
from ..streaming.blocks import Blocks
from ..streaming.checkpoint import Checkpoint
from ..streaming.passes.scores import slab_rows
from ..streaming.passes.survey import Loaded, sample_rows, survey
from ..streaming.passes.sweep import Rows, Sweep

MAX_SWEEPS = 300


def refine(
    model: Model,
    data: Any,
    *,
    sweeps: str | int = "auto",
    sigma: Any = None,
    robust: float | None = None,
    tol: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Model:
    """Improve a model on the full data, at one read a sweep. The loss never rises.

    The model's pretreatment and constraints are kept; `sigma` and `robust` are those of this call.

    sweeps: at most this many; "auto" goes on to convergence.
    tol: stop when the loss falls by less than this fraction (1e-7; 1e-9 for float64 data).
    checkpoint: a folder that remembers finished sweeps, so that a killed job resumes.
    """
    cube, space = match_model(model, data)
    refuse_shifted(model, "refine")
    count = (
        None
        if isinstance(sweeps, str) and sweeps == "auto"
        else checks.count('sweeps ("auto" or a count)', sweeps)
    )
    rules = [model._rule(mode).released() for mode in range(len(model.modes))]
    job = Job.prepare(cube, space, model.pretreatment, sigma, robust, rules)
    stop, (start, scales) = sweep_stop(job, count, tol), small_modes(model, job)
    identity = {"model": start, "constraints": rules_identity(rules), "tol": stop.tol}
    store = job.checkpoint(checkpoint, identity)
    with job.blocks() as blocks:
        scale = None
        if job.weighting.alpha is not None and job.weighting.scale is None:
            scale = noise_scale_of(model, job, blocks, store)
        solved = sweep_to_solved(job, blocks, [start], scales, scale, rules, stop, store, None)
    solved.outcome.start_losses = list(model.start_losses)
    solved.outcome.iterations = {**model.stats.get("iterations", {}), **solved.outcome.iterations}
    solved.stats |= {
        "reads": blocks.reads,
        "starts_agreeing": model.stats.get("starts_agreeing", 1),
    }
    doubts = trouble.about_data(solved.summary, solved.empty, job.layout.to_engine(space.names))
    doubts += trouble.about_convergence(solved.outcome, count is not None)
    if len(rules) > 2:
        doubts += trouble.about_components(solved, job.layout.to_engine(rules))
    if sigma is None and model.settings.get("sigma") is not None:
        doubts.append(
            "The model was fitted with sigma, but this refinement is unweighted. Pass sigma again."
        )
    settings = {
        **model.settings,
        "sweeps": count or "auto",
        "sigma": job.sigma,
        "robust": job.weighting.alpha,
    }
    return build_model(
        solved,
        job.space,
        job.layout,
        job.pretreatment,
        rules,
        settings | {"least_squares": True},
        doubts,
    )


def transform(
    model: Model, data: Any, *, mode: Any = None, sigma: Any = None, robust: float | None = None
) -> xr.DataArray:
    """The loadings of new pixels or samples, with the model's other modes held. One read.

    mode: the mode with new levels. By default the pixels; without them, the mode whose length
        differs from the model's, or else the first.
    sigma, robust: by default the model's noise model and Huber's α, if it has them.
    """
    free = _new_mode(model, data) if mode is None else model._space.index(mode)
    cube, space = match_model(model, data, free)
    refuse_shifted(model, "transform")
    sigma, robust = model_weights(model, sigma, robust)
    job = Job.prepare(cube, space, model.pretreatment, sigma, robust, rows=free)
    with job.blocks() as blocks:
        task = held_sweep(model, job, blocks)
        table = blocks.gather(blocks.read("Transform", task, _nothing)[1], Rows.table)
    scores, empty = table[:, :-2] / table[:, -2:-1], table[:, -1] > 0
    scores[empty] = np.nan
    if empty.any():
        warn(
            f"{empty.sum()} levels of mode {space.names[free]!r} have no observed value, so "
            "their loadings are NaN.",
            FitWarning,
        )
    return space.label(free, scores)


def _nothing(sums: dict[str, Any]) -> None:
    return None


def _new_mode(model: Model, data: Any) -> int:
    if not isinstance(model, Model):
        raise HsparafacError(f"The first argument must be a Model, not {type(model).__name__}.")
    cube, own = read_data(data, None)[0], model._space
    if "pixel" in own.modes or cube.ndim != len(own.sizes):
        return own.carrier
    sizes = (
        cube.sizes
        if set(cube.dims) == set(own.sizes)
        else dict(zip(own.sizes, cube.shape, strict=True))
    )
    changed = [
        at
        for at, dims in enumerate(own.modes.values())
        if any(sizes[d] != own.sizes[d] for d in dims)
    ]
    return changed[0] if changed else own.carrier


def refuse_shifted(model: Model, what: str) -> None:
    """Refuse a shifted model where the plain multilinear one is assumed."""
    if model.shifts is not None:
        raise HsparafacError(
            f"{what} does not apply to a shifted model. Use `shifted` and `residuals`."
        )


def model_weights(model: Model, sigma: Any, robust: float | None) -> tuple[Any, float | None]:
    """The given sigma and α, or else the model's own as far as it could store them."""
    stored = model.settings.get("sigma")
    if sigma is None and isinstance(stored, dict):
        sigma = EMCCDNoise(**stored)
    return sigma, model.settings.get("robust") if robust is None else robust


def small_modes(
    model: Model, job: Job, balanced: bool = True
) -> tuple[Factors, list[Array] | None]:
    """The factors of all modes but the rows in the job's scaled units, and those modes' scales."""
    if job.treatment.poisson and model._scales is None:
        job.treatment = replace(job.treatment, poisson=False)
    scaled = model._scaled() if job.treatment.poisson else [np.nan_to_num(f) for f in model.factors]
    factors = job.layout.to_engine(scaled)[1:]
    if balanced and all(rule.pinned is None for rule in model._rules):
        factors = balance(factors)
    return factors, job.layout.to_engine(model._scales)[
        1:
    ] if job.treatment.poisson and model._scales else None


def held_sweep(model: Model, job: Job, blocks: Blocks) -> Sweep:
    """The task that solves the job's rows with the model's other modes held."""
    factors, scales = small_modes(model, job, balanced=False)
    treatment, weighting = replace(job.treatment, scales=scales), job.weighting
    if weighting.alpha is not None and weighting.scale is None:
        known = model.stats.get("scale") if model.settings.get("sigma") is None else None
        weighting = replace(
            weighting, scale=known or noise_scale_of(model, job, blocks, Checkpoint())
        )
    unknown = np.isnan(khatri_rao(job.layout.to_engine(model.factors)[1:]).sum(axis=1))
    columns, rule = (
        khatri_rao(factors),
        Rule(model._rule(job.layout.order[0]).released().nonnegative),
    )
    reference = None if weighting.noise is None else columns
    return Sweep(
        treatment,
        slab_rows(treatment),
        columns,
        rule,
        weighting,
        reference,
        unknown if unknown.any() else None,
        last=True,
    )


def noise_scale_of(model: Model, job: Job, blocks: Blocks, store: Checkpoint) -> float:
    """The standard deviation of the residuals, from a sample of rows. One read."""
    factors, scales = small_modes(model, job)
    treatment = replace(job.treatment, scales=scales)
    use = partial(_sample_scale, factors, float(job.weighting.alpha or 0))
    return store.step(
        "survey", lambda: survey(blocks, treatment, sample_rows(treatment.row_size), use)
    )["scale"]


def _sample_scale(factors: Factors, alpha: float, loaded: Loaded) -> dict[str, float]:
    values, weights = loaded.values, loaded.weights
    model = [np.zeros((len(values), factors[0].shape[1])), *factors]
    problem: Dense | Weighted = Dense(values) if weights is None else Weighted(values, weights)
    for _ in range(4):  # outliers distort a row's first, plain solution
        model = [FREE.solve(*problem.normal(model, 0), model[0]), *factors]
        scale = estimate_scale(values, weights, model)
        problem = Weighted(
            values, np.ones(values.shape) if weights is None else weights, alpha * scale
        )
        problem.reweight(model)
    return {"scale": scale}


def sweep_stop(job: Job, count: int | None, tol: float | None) -> Stop:
    """When sweeps end. Sums of float32 products are good to about 1e-8, which sets the default."""
    default = 1e-7 if job.treatment.dtype == np.float32 else 1e-9
    return Stop(default if tol is None else checks.number("tol", tol, 0), count or MAX_SWEEPS)


def rules_identity(rules: Sequence[Rule]) -> list[Any]:
    """The constraints, for a checkpoint's fingerprint."""
    return [[rule.nonnegative, rule.shape, rule.pinned, rule.iterations] for rule in rules]


def sweep_to_solved(
    job: Job,
    blocks: Blocks,
    starts: Sequence[Factors],
    scales: list[Array] | None,
    scale: float | None,
    rules: Sequence[Rule],
    stop: Stop,
    store: Checkpoint,
    earlier: Outcome | None,
) -> Solved:
    """Sweep from the best of `starts`. `scale` is the noise's, `scales` the Poisson scaling's."""
    engine = job.layout.to_engine([rule.released() for rule in rules])
    if engine[0].shape is not None:
        raise HsparafacError(
            "Sweeps need one mode that is neither unimodal nor decreasing, to solve block by "
            "block. "
            "Free one mode, or fit in memory with core=None."
        )
    if scales is not None:
        engine[1:] = [rule.scaled(each) for rule, each in zip(engine[1:], scales, strict=True)]
    weighting = replace(job.weighting, scale=job.weighting.scale or scale)
    found = refine_streamed(
        blocks, replace(job.treatment, scales=scales), starts, engine, weighting, stop, store
    )
    fit, measures = found.fit, found.measures
    outcome = Outcome([(fit, 1)], [], {"sweeps": len(fit.history)})
    if earlier is not None:
        outcome = Outcome(
            [(fit, earlier.solutions[0][1])],
            earlier.start_losses,
            earlier.iterations | outcome.iterations,
        )
        if not (fit.converged or earlier.best.converged):
            fit.reason = earlier.best.reason
        if not job.weighted:  # with weights, the rivals' losses are of another kind
            outcome.solutions += [pair for pair in earlier.solutions[1:] if pair[0].loss > fit.loss]
    stats = {}
    if weighting.censored:
        measures["holes"] = 0  # the bias that they are a sign of is corrected
    if weighting.alpha is not None:
        stats = {"q_robust": fit.loss, "outliers": measures["outliers"], "scale": weighting.scale}
    every = None if scales is None else [found.row_scale, *scales]
    empty = [found.empty_rows, *measures["empty"]]
    return Solved(outcome, measures["total"], measures["q"], every, empty, measures, stats)
