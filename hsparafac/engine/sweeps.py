"""Refinement on the full data: sweeps of one read each, accelerated and never rising."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from ..errors import HsparafacError
from ..kernels.algebra import Factors
from ..kernels.algebra.products import khatri_rao, unit_columns
from ..kernels.blas import single_thread
from ..kernels.compiled.loops import Measures
from ..kernels.constraints.per_mode import Rule, scaled_rules
from ..kernels.solvers.accelerate import Anderson, flatten, unflatten
from ..kernels.solvers.als import als
from ..kernels.solvers.outcome import Outcome
from ..kernels.solvers.problems import Summed
from ..kernels.solvers.stopping import STILL, SWEEPS, Fit, Stop
from ..streaming.blocks import Blocks
from ..streaming.passes.sweep import Sweep, SweepSums
from ..streaming.tally import Summary, check_total, summarise
from ..streaming.tasks import Kept
from .job import Job, Seen, Solution
from .sweeper import Sweeper, check_loss, collect_maps

_Read: TypeAlias = Callable[..., tuple["_Step", Kept]]

_INNER = Stop(1e-12, 100)
_ON_SAMPLE = 1e-6
# One less the cosine between a loading before and after a sweep, up to which it is still.
_STILL = 3e-4


@dataclass(frozen=True, eq=False, kw_only=True)
class _Step:
    """The other modes after a read, and their loss. Only a start's has `summary` and `total`."""

    factors: Factors
    loss: float
    q: float
    outliers: int
    summary: Summary | None = None
    total: float = 0.0


class _Descent(NamedTuple):
    """Where sweeps ended. The `fit` lacks the rows, which are `kept`."""

    fit: Fit
    kept: Kept | None
    summary: Summary
    total: float
    measures: Measures


def _read(
    blocks: Blocks,
    base: Sweep,
    rules: Sequence[Rule],
    label: str,
    factors: Factors,
    earlier: Kept | None,
    last: bool = False,
    first: bool = False,
) -> tuple[_Step, Kept]:
    task = replace(base, columns=khatri_rao(factors), first=first, last=last)
    return blocks.read(label, task, partial(_update, task, factors, rules[1:]), earlier)


def _descend(
    job: Job, read: _Read, starts: list[Factors], stop: Stop, until_still: bool
) -> _Descent:
    sweeper = Sweeper(job, _Step, read)
    for number, start in enumerate(starts, 1):
        opening = sweeper.start(number, start, first=True)
        if sweeper.keep_if_lowest(opening.loss):
            step, trial = opening, start
    summary, total, accelerator = step.summary, step.total, Anderson()
    # float32 products leave rounding of this size in the residuals.
    rounding = total * (50 if job.cube.treatment.dtype == np.float32 else 1)
    history, calm, accepted, verdict = [step.loss], 0, True, None
    reason = STILL if until_still and _is_still(trial, step.factors) else None
    while reason is None and len(history) < stop.max_iter:
        factors = step.factors
        proposal = accelerator.propose(flatten(trial), flatten(factors)) if accepted else None
        trial = factors if proposal is None else unflatten(proposal, factors)
        new = sweeper.sweep("sweep", trial)
        if accepted := proposal is None or new.loss <= step.loss:
            sweeper.keep()
            verdict = stop.reason(step.loss, min(new.loss, step.loss), rounding)
            calm = calm + 1 if verdict else 0
            step, reason = new, verdict if calm == 2 else None
            reason = STILL if until_still and _is_still(trial, step.factors) else reason
        else:
            accelerator.reject()
        history.append(step.loss)
    assert summary is not None
    # A second calm sweep only confirms the first, so the count may end between them.
    fit = Fit(list(step.factors), step.loss, reason or verdict or SWEEPS, history)
    return _Descent(fit, sweeper.kept, summary, total, Measures(step.loss, step.q, step.outliers))


def _prepared(job: Job, blocks: Blocks, starts: Sequence[Factors]) -> tuple[_Read, list[Factors]]:
    treatment, noise, rules = job.cube.treatment, job.cube.noise, job.recipe.final_rules
    if rules[0].shape is not None:
        raise HsparafacError(
            "Sweeps need one mode that is neither unimodal nor decreasing, to solve block by "
            "block. Free one mode, or fit in memory with core=None."
        )
    rules[1:] = scaled_rules(rules[1:], treatment.scales)
    sized = [_of_unit_size(start, rules) for start in starts]
    columns, slab = khatri_rao(sized[0]), treatment.slab_rows()
    base = Sweep(treatment, slab, columns, rule=rules[0], noise=noise, reference=columns)
    return partial(_read, blocks, base, rules), sized


def converge(job: Job, blocks: Blocks, starts: Sequence[Factors]) -> Factors:
    """Like `sweep`, for the other modes' factors alone."""
    read, sized = _prepared(job, blocks, starts)
    return _descend(job, read, sized, job.sweep_stop.loosened(_ON_SAMPLE), False).fit.factors


def sweep(
    job: Job,
    blocks: Blocks,
    starts: Sequence[Factors],
    earlier: Solution | None = None,
    until_still: bool = False,
) -> Solution:
    """Sweep from the best of `starts`, which hold every mode but the rows, in scaled units.

    Each start costs a read. Under iterative noise a sweep knows only an upper bound of the loss
    after its update, so one more read measures the returned model. With `until_still`, a read
    that hardly turns the loadings is the last, and that bound is then the loss. A noise that
    depends on the signal takes it from the first start.
    """
    (read, sized), noise = _prepared(job, blocks, starts), job.cube.noise
    fit, kept, summary, total, measures = _descend(job, read, sized, job.sweep_stop, until_still)
    if not kept or (noise.iterative and fit.reason != STILL):
        step, kept = read("Last read", fit.factors, kept, last=True)
        fit.history[-1] = fit.loss = step.loss
        measures = Measures(step.loss, step.q, step.outliers)
    maps = dict(earlier.maps) if earlier else {}
    if maps or not earlier:
        maps[fit], seen = collect_maps(job, kept, summary, total)
        fit.factors.insert(0, maps[fit].root)
    else:  # the client has arrays as long as the rows already
        rows = kept.gather()
        seen = Seen.of(summary, total, rows.scale, rows.empty)
        fit.factors.insert(0, rows.loadings)
    outcome = Outcome([(fit, 1)], [], {"sweeps": len(fit.history)})
    if earlier is not None:
        before = earlier.outcome
        outcome.credit(before.start_losses, before.agreeing)
        outcome.iterations = before.iterations | outcome.iterations
        outcome.exhausted = before.exhausted
        if not (fit.converged or before.best.converged):
            fit.reason = before.best.reason
        if not noise.weighted:  # with weights, the rivals' losses are of another kind
            outcome.solutions += [pair for pair in before.solutions[1:] if pair[0].loss > fit.loss]
        summary = replace(summary, below_zero=earlier.seen.summary.below_zero)
    if noise.takes_bounds:
        summary = replace(summary, holes=0)  # the bias that they are a sign of is corrected
    seen = replace(seen, summary=summary)
    stats = noise.stats(measures)
    if fit.reason == STILL and noise.iterative:
        stats["loss_is_estimate"] = True
    return Solution(outcome, seen, measures.q, stats, reads=blocks.reads, maps=maps)


def _is_still(before: Factors, after: Factors) -> bool:
    each = zip(map(unit_columns, before), map(unit_columns, after), strict=True)
    return all((((old - new) ** 2).sum(axis=0) / 2 <= _STILL).all() for old, new in each)


def _of_unit_size(factors: Factors, rules: Sequence[Rule]) -> Factors:
    """Leave each component's size to the rows, unless fixed loadings set it.

    A fit may end with one mode huge and another tiny, which float32 products cannot hold.
    """
    none = np.zeros(factors[0].shape[1], bool)
    rows, *held = (none if r.pinned is None else ~np.isnan(r.pinned).all(axis=0) for r in rules)
    each = zip(factors, held, strict=True)
    return [np.where(rows | own, factor, unit_columns(factor)) for factor, own in each]


def _update(task: Sweep, factors: Factors, rules: Sequence[Rule], sums: SweepSums) -> _Step:
    """Iterate the other modes to convergence from a read's sums."""
    step = _Step(factors=factors, loss=float(sums.loss), q=float(sums.q), outliers=sums.outliers)
    if sums.tally is not None:
        summary = summarise(task.treatment, sums.tally)
        total = check_total(sums.total, summary, task.treatment)
        step = replace(step, summary=summary, total=total)
    check_loss(step.loss, task.treatment.dtype)
    if sums.pulls is None:
        return step
    grams = np.zeros((task.columns.shape[1],) * 2) if sums.gram is None else sums.gram
    if sums.grams is not None:
        grams = sums.grams + grams[np.triu_indices(len(grams))][:, None]
    with single_thread():
        problem = Summed(factors, step.loss, sums.pulls, grams, sums.grams is not None)
        fit = als(problem, factors, rules, _INNER)
    return replace(
        step,
        factors=fit.factors,
        loss=max(fit.loss, 0.0),
        q=max(step.q + fit.loss - step.loss, 0.0),
    )
