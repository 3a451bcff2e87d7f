"""How well the components repeat in parts of the data: split halves and jack-knife bands."""

from __future__ import annotations

import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from .. import checks
from ..api.compress import compress
from ..api.plan import is_small
from ..api.refine import refine, refuse_shifted
from ..compression import Compression
from ..errors import FitWarning, HsparafacError, warn
from ..kernels.algebra import Array, Factors, matching
from ..kernels.algebra.products import khatri_rao, unit_columns
from ..kernels.algebra.tucker import Tucker
from ..kernels.blas import single_thread
from ..kernels.constraints.per_mode import FREE, Rule
from ..kernels.solvers.als import als
from ..kernels.solvers.multi_start import Recipe, fit_core
from ..kernels.solvers.problems import Dense, Weighted
from ..kernels.solvers.stopping import Stop
from ..labels.data import Job, match_model
from ..labels.space import ByMode
from ..model import Model
from ..streaming.blocks import Sums
from ..streaming.layout import scatter
from ..streaming.passes.residual_sums import ResidualPass
from ..streaming.passes.survey import Loaded, survey
from .fit import check_compression, job_for

_GROUPS = 20
_SAME = 0.8
_STOP = Stop(1e-12, 500)


def split_half(model: Model, data: Any, *, seed: int = 0) -> xr.DataArray:
    """How well each component repeats in two halves of the data that are fitted apart.

    The longest mode is split into interleaved halves, and the congruence of their other modes'
    loadings is returned. Above 0.95 a component is reproducible; one that fits noise is not.
    `data` is a compression, or a cube that is compressed (two reads).
    """
    if not isinstance(data, Compression):
        cube, space = match_model(model, data)
        data = compress(
            cube, max(2 * model.rank, 8), modes=space.modes, pretreatment=model.pretreatment
        )
    refuse_shifted(model, "split_half")
    if model._space.lengths != data._space.lengths:
        check_compression(model, data)
    rows, scales = (
        data.settings["order"][0],
        data._scales or [np.ones(n) for n in data._space.lengths],
    )
    rules = [
        FREE if mode == rows else model._rule(mode).released().scaled(scale)
        for mode, scale in enumerate(scales)
    ]
    bases = [
        np.eye(basis.shape[1]) if mode == rows else basis
        for mode, basis in enumerate(data._tucker.bases)
    ]
    recipe, halves = (
        Recipe(
            rank=model.rank,
            rules=rules,
            stop=Stop(1e-7, 300),
            starts=3,
            seed=checks.count("seed", seed, 0),
        ),
        [],
    )
    with single_thread():
        for core in map(np.ascontiguousarray, data._halves):
            factors = fit_core(
                Tucker(core, bases, [], float(np.vdot(core, core))), recipe
            ).best.factors
            halves.append(factors[:rows] + factors[rows + 1 :])
    own = [
        np.nan_to_num(f) * s[:, None]
        for mode, (f, s) in enumerate(zip(model.factors, scales, strict=True))
        if mode != rows
    ]
    between = np.abs(matching.congruence(*halves))
    agreement = between[matching.assign(between)][
        matching.assign(np.abs(matching.congruence(own, halves[0])))[1]
    ]
    return xr.DataArray(agreement, {"component": np.arange(model.rank)}, "component", "split_half")


def bands(model: Model, data: Any, *, level: float = 0.95, sigma: Any = None) -> ByMode[xr.Dataset]:
    """Jack-knife confidence bands for spectra and decays: `lower`, `upper` and `standard_error`.

    The pixels, or else the first mode's samples, are dealt into 20 groups, and the model is
    refitted without each. A small array is refitted exactly. A large one is read once and
    refitted from its sums, to first order.

    Non-negativity and shapes bias a fit, and a jack-knife cannot see bias. So such a model is first
    refined without them, at one read a sweep. Its bands are those of that fit, widened to hold the
    model's own loadings and cut at zero where those are non-negative.

    Bands show noise, level by level, and not a wrong rank. Pass `sigma` if the fit had one.
    """
    refuse_shifted(model, "bands")
    job_for(model, data, sigma)  # refuses unfit input before any read
    rows = len(model.factors[model._space.carrier])
    if not 0 < checks.number("level", level) < 1:
        raise HsparafacError(f"level is a probability such as 0.95, not {level}.")
    if len(model.modes) < 3 or rows <= max(model.rank, 2):
        raise HsparafacError(
            "Bands need three or more modes, and more pixels or samples than components."
        )
    rules = [model._rule(mode).released() for mode in range(len(model.modes))]
    if not any(rule.nonnegative or rule.shape for rule in rules):
        return _jack_knife(model, data, level, sigma)
    found = _jack_knife(_unbiased(model, data, sigma), data, level, sigma)
    for name, band in found.items():
        own, nonnegative = model.loadings[name], rules[model.modes.index(name)].nonnegative
        band["lower"] = np.minimum(band["lower"], own).clip(0 if nonnegative else -np.inf)
        band["upper"] = np.maximum(band["upper"], own)
    return found


def _unbiased(model: Model, data: Any, sigma: Any) -> Model:
    """The model refined with only its fixed loadings as constraints, in its own order and signs."""
    loose = replace(model, _rules=[Rule(pinned=rule.pinned) for rule in model._rules])
    comparable = (model.settings.get("sigma") is None) == (sigma is None)
    robust = model.settings.get("robust") if comparable else None
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        loose = refine(loose, data, sigma=sigma, robust=robust)
    own, other = ([np.nan_to_num(factor) for factor in m.factors] for m in (model, loose))
    between = np.abs(matching.congruence(own, other))
    order, carrier = matching.assign(between)[1], model._space.carrier
    if (least := between[np.arange(model.rank), order].min()) < _SAME:
        warn(
            f"Without its constraints this fit moves to other components (congruence {least:.2f}). "
            "The constraints decide it, not the data, so its bands are wide and rough. Try a "
            "lower rank.",
            FitWarning,
        )
    signs = np.array([(a * b[:, order]).sum(axis=0) for a, b in zip(own, other, strict=True)])
    signs = np.where(signs < 0, -1.0, 1.0)
    signs[carrier] *= signs.prod(axis=0)
    factors = [factor[:, order] * sign for factor, sign in zip(loose.factors, signs, strict=True)]
    return replace(loose, factors=factors)


def _jack_knife(model: Model, data: Any, level: float, sigma: Any) -> ByMode[xr.Dataset]:
    from scipy.special import stdtrit

    job, factors = job_for(model, data, sigma, rows=model._space.carrier)
    groups = min(job.layout.lengths[0], _GROUPS)
    scales = job.treatment.scales or [np.ones(len(factor)) for factor in factors]
    rules = job.layout.to_engine(
        [Rule(pinned=model._rule(m).pinned) for m in range(len(scales) + 1)]
    )
    rules[1:] = [rule.scaled(scale) for rule, scale in zip(rules[1:], scales, strict=True)]
    replicates = _replicates(model, job, factors, rules, groups)
    width, found = stdtrit(groups - 1, (1 + level) / 2), {}
    for at, mode in enumerate(job.layout.order[1:]):
        loadings = np.nan_to_num(model.factors[mode])
        seen = ~np.isnan(model.factors[mode])
        each = np.array(
            [unit_columns(replicate[at] / scales[at][:, None] * seen) for replicate in replicates]
        )
        each *= np.sign((each * loadings).sum(axis=1, keepdims=True)) * np.linalg.norm(
            loadings, axis=0
        )
        error = job.space.label(
            mode, np.where(seen, np.sqrt(groups - 1) * each.std(axis=0), np.nan)
        )
        centre = model.loadings[mode]
        found[mode] = xr.Dataset(
            {
                "lower": centre - width * error,
                "upper": centre + width * error,
                "standard_error": error,
            }
        )
    return ByMode((job.space.names[mode], found[mode]) for mode in sorted(found))


def _replicates(
    model: Model, job: Job, factors: Factors, rules: list[Rule], groups: int
) -> list[Factors]:
    loadings, alpha = (
        np.nan_to_num(model.factors[job.layout.order[0]]),
        model.settings.get("robust"),
    )
    comparable = (model.settings.get("sigma") is None) == (job.sigma is None)
    cutoff = alpha * model.stats["scale"] if alpha and comparable else None
    with job.blocks(is_small(job)) as blocks:
        if is_small(job):
            return survey(
                blocks,
                job.treatment,
                len(loadings),
                partial(_refit_exactly, loadings, factors, rules, cutoff, groups),
            )
        task = ResidualPass(job.treatment, factors, None, groups, cutoff)
        return blocks.read(
            "Bands",
            task,
            partial(_refit_from_sums, factors, rules, len(loadings)),
            blocks.deal(loadings),
        )[0]


def _refit_exactly(
    loadings: Array,
    factors: Factors,
    rules: list[Rule],
    cutoff: float | None,
    groups: int,
    loaded: Loaded,
) -> list[Factors]:
    group, found = np.argsort(np.argsort(scatter(loaded.rows))) * groups // len(loaded.rows), []
    with single_thread():
        for kept in (np.flatnonzero(group != number) for number in range(groups)):
            values = loaded.values[kept]
            problem: Dense | Weighted = Dense(values)
            if loaded.weights is not None or cutoff is not None:
                problem = Weighted(
                    values,
                    np.ones(values.shape) if loaded.weights is None else loaded.weights[kept],
                    cutoff,
                )
            start = [loadings[kept] * loaded.scale[kept, None], *factors]
            found.append(
                als(
                    problem,
                    start,
                    [rules[0].at_rows(kept).scaled(loaded.scale[kept]), *rules[1:]],
                    _STOP,
                ).factors[1:]
            )
    return found


def _refit_from_sums(factors: Factors, rules: list[Rule], rows: int, sums: Sums) -> list[Factors]:
    """The rows enter only through their Gram matrix, so a root of it stands in for them."""
    columns, weights = khatri_rao(factors), sums["weights"] / sums["size"]
    # The rows' own noise inflates their Gram matrix, which would make the bands too narrow.
    noise = (
        sums["squares"].sum()
        / sums["seen"].sum()
        * np.linalg.pinv(columns.T @ (weights[:, None] * columns))
    )
    values, vectors = np.linalg.eigh(sums["gram"] - rows * noise)
    root = (vectors * np.sqrt(np.maximum(values, 1e-6 * values[-1]))).T
    shape, found = (len(root), *map(len, factors)), []
    pulls = (sums["pulls"] - sums["pulls"].mean(axis=0)) / np.where(weights > 0, weights, np.inf)
    free = [FREE, *rules[1:]]
    with single_thread():
        for pull in pulls * len(pulls) / (len(pulls) - 1):
            array = (root @ columns.T - np.linalg.solve(root.T, pull)).reshape(shape)
            problem = Weighted(array, np.tile(weights, (len(root), 1)).reshape(shape))
            found.append(als(problem, [root, *factors], free, _STOP).factors[1:])
    return found
