"""Refinement on the full data: sweeps of one read each, accelerated and never rising."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..errors import HsparafacError
from ..kernels.algebra import Array, Factors
from ..kernels.algebra.products import khatri_rao, unit_columns
from ..kernels.blas import single_thread
from ..kernels.constraints.per_mode import Rule
from ..kernels.detector.noise import Weighting
from ..kernels.solvers.accelerate import Anderson, flatten, unflatten
from ..kernels.solvers.als import als
from ..kernels.solvers.problems import Summed
from ..kernels.solvers.stopping import SWEEPS, Fit, Stop
from ..streaming.blocks import Blocks, Kept, Sums
from ..streaming.checkpoint import Checkpoint
from ..streaming.passes.scores import check_total, slab_rows
from ..streaming.passes.sweep import Rows, Sweep
from ..streaming.treatment import Treatment, summarise

_INNER = Stop(1e-12, 100)


@dataclass(eq=False)
class Refined:
    """The fit in scaled units, each row's scale, the rows without data, and the last measures."""

    fit: Fit
    row_scale: Array
    empty_rows: Array
    measures: dict[str, Any]


def refine_streamed(
    blocks: Blocks,
    treatment: Treatment,
    starts: Sequence[Factors],
    rules: Sequence[Rule],
    weighting: Weighting,
    stop: Stop,
    checkpoint: Checkpoint,
) -> Refined:
    """Sweep from the best of `starts`, which hold every mode but the rows, in scaled units.

    Each start costs a read. With Huber's weights or censoring a sweep knows only an upper bound
    of the loss after its update, so one more read measures the returned model.
    """
    starts = [_of_unit_size(start, rules) for start in starts]
    base = Sweep(treatment, slab_rows(treatment), khatri_rao(starts[0]), rules[0], weighting)
    if weighting.noise is not None:
        base = replace(base, reference=base.columns)

    def sweep(
        name: str, factors: Factors, state: Kept | None, first: bool = False, last: bool = False
    ) -> tuple[dict[str, Any], Kept | None]:
        task = replace(base, columns=khatri_rao(factors), first=first, last=last)
        kept: Kept | None = None

        def run() -> dict[str, Any]:
            nonlocal kept
            finish = partial(_update, task, factors, rules[1:])
            result, kept = blocks.read(name.replace("-", " ").capitalize(), task, finish, state)
            return result

        return (run() if last else checkpoint.step(name, run)), kept

    opening = [sweep(f"start-{at + 1}", start, None, first=True) for at, start in enumerate(starts)]
    best = int(np.argmin([result["loss"] for result, _ in opening]))
    result, kept = opening[best]
    measures, accelerator = result, Anderson()
    del opening
    # float32 products leave rounding of this size in the residuals.
    rounding = measures["total"] * (50 if treatment.dtype == np.float32 else 1)
    history, trial = [result["loss"]], list(starts[best])
    reason, calm, accepted = None, 0, True
    while reason is None and len(history) < stop.max_iter:
        factors = result["factors"]
        proposal = accelerator.propose(flatten(trial), flatten(factors)) if accepted else None
        trial = factors if proposal is None else unflatten(proposal, factors)
        new, new_kept = sweep(f"sweep-{len(history) + 1}", trial, kept)
        accepted = proposal is None or new["loss"] <= result["loss"]
        if accepted:
            verdict = stop.reason(result["loss"], min(new["loss"], result["loss"]), rounding)
            calm = calm + 1 if verdict else 0
            reason = verdict if calm == 2 else None
            result, kept = new, new_kept
        else:
            accelerator.reject()
        history.append(result["loss"])
    if weighting.iterative or kept is None:
        result, kept = sweep("last-read", result["factors"], kept, last=True)
        history[-1] = result["loss"]
    assert kept is not None
    table = blocks.gather(kept, Rows.table)
    fit = Fit([table[:, :-2], *result["factors"]], result["loss"], reason or SWEEPS, history)
    return Refined(fit, table[:, -2], table[:, -1] > 0, {**measures, **result})


def _of_unit_size(factors: Factors, rules: Sequence[Rule]) -> Factors:
    """Leave each component's size to the rows, unless fixed loadings set it.

    A fit may end with one mode huge and another tiny, which float32 products cannot hold.
    """
    none = np.zeros(factors[0].shape[1], bool)
    rows, *held = (none if r.pinned is None else ~np.isnan(r.pinned).all(axis=0) for r in rules)
    return [
        np.where(rows | own, factor, unit_columns(factor))
        for factor, own in zip(factors, held, strict=True)
    ]


def _update(task: Sweep, factors: Factors, rules: Sequence[Rule], sums: Sums) -> dict[str, Any]:
    """Iterate the other modes to convergence from a read's sums."""
    loss = float(sums["loss"])
    result: dict[str, Any] = {"loss": loss, "q": float(sums["q"]), "factors": factors}
    result["outliers"] = int(sums.get("outliers", 0))
    if task.first:
        summary = summarise(task.treatment, sums)
        if not summary["observed"]:
            raise HsparafacError("Every value is missing. Check the mask and `saturation`.")
        result |= {**summary, "total": check_total(float(sums["squares"]), summary, task.treatment)}
    if not np.isfinite(loss):
        raise HsparafacError(
            f"The model's residuals are outside the range of {task.treatment.dtype}. Bring the "
            "data, sigma and any fixed loadings nearer to 1, or use float64."
        )
    if task.last:
        return result
    grams = sums.get("gram", 0.0)
    if "grams" in sums:
        plain = np.broadcast_to(grams, (task.columns.shape[1],) * 2)
        grams = sums["grams"] + plain[np.triu_indices(len(plain))][:, None]
    with single_thread():
        fit = als(
            Summed(factors, loss, sums["sums"], grams, "grams" in sums), factors, rules, _INNER
        )
    return {**result, "loss": max(fit.loss, 0.0), "q": max(fit.loss, 0.0), "factors": fit.factors}
