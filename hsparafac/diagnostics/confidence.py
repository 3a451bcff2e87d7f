"""Bands around a model's loadings: by the jack-knife, or over a two-way model's rotations."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from .. import checks
from ..engine.assess.thresholds import UNRELATED
from ..engine.likelihoods import passes_over
from ..errors import CodedWarning, HsparafacError
from ..kernels.algebra import Array, matching
from ..kernels.algebra.products import column_norms, unit_columns
from ..kernels.constraints.per_mode import Rule
from ..kernels.detector.huber import Huber
from ..labels.given_model import refuse_shifted
from ..labels.refinement import refined
from ..labels.space import ByMode
from ..model import Model, held_factors, likelihood_of_model, workings
from ..streaming.lazy_algebra import stand_ins
from ..streaming.lazy_rows import by_rows
from ..streaming.progress import shown_as
from .fit import as_fitted
from .rotation import rotation_bands

_GROUPS = 20


@shown_as("Finding the bands")
def bands(model: Model, data: Any, *, level: float = 0.95, sigma: Any = None) -> ByMode[xr.Dataset]:
    """Jack-knife confidence bands for spectra and decays: `lower`, `upper` and `standard_error`.

    The pixels, or else the first mode's samples, are dealt into 20 groups, and the model is
    refitted without each. A small array is refitted exactly. A large one is read once and
    refitted from its sums, to first order.

    Non-negativity and shapes bias a fit, and a jack-knife cannot see bias. So such a model is first
    refined without them, at one read a sweep. Its bands are those of that fit, widened to hold the
    model's own loadings and cut at zero where those are non-negative. A Poisson model cannot do
    without non-negativity, so its bands are too narrow for a dim cube.

    Jack-knife bands show noise, level by level, and not a wrong rank.

    A two-way model's bands hold its rotations that fit as well: `lower` and `upper`, for each mode
    that is not an image. They come from a search on a sample of rows, in one read.

    Pass `sigma` if the fit had one.
    """
    refuse_shifted(model, "bands")
    as_fitted(model, data, sigma)  # refuses unfit input before any read
    rows = len(held_factors(model)[workings(model).space.carrier])
    if not 0 < checks.number("level", level) < 1:
        raise HsparafacError(f"level is a probability such as 0.95, not {level}.")
    if len(model.modes) == 2:
        return rotation_bands(model, data, sigma)
    if rows <= max(model.rank, 2):
        raise HsparafacError("Bands need more pixels or samples than components.")
    rules = workings(model).final_rules
    if not any(rule.nonnegative or rule.shape for rule in rules):
        return _jack_knife(model, data, level, sigma)
    centre = _unbiased(model, data, sigma) if likelihood_of_model(model).is_least_squares else model
    found = _jack_knife(centre, data, level, sigma)
    for name, band in found.items():
        own, nonnegative = model.loadings[name], rules[model.modes.index(name)].nonnegative
        band["lower"] = np.minimum(band["lower"], own).clip(0 if nonnegative else -np.inf)
        band["upper"] = np.maximum(band["upper"], own)
    return found


def _alpha(model: Model, sigma: Any) -> float | None:
    """The model's Huber's α, unless its residuals were measured in other units than now."""
    comparable = (model.settings.get("sigma") is None) == (sigma is None)
    return model.settings.get("robust") if comparable else None


def _unbiased(model: Model, data: Any, sigma: Any) -> Model:
    """The model refined with only its fixed loadings as constraints, in its own order and signs."""
    rules = [Rule(pinned=rule.pinned) for rule in workings(model).rules]
    loose = replace(
        model, factors=held_factors(model), _workings=replace(workings(model), rules=rules)
    )
    loose = refined(loose, data, sigma=sigma, robust=_alpha(model, sigma))
    pairs = map(stand_ins, held_factors(model), held_factors(loose))
    own, other = map(list, zip(*pairs, strict=True))
    between = np.abs(matching.congruence(own, other))
    order, carrier = matching.assign(between)[1], workings(model).space.carrier
    if (least := between[np.arange(model.rank), order].min()) < UNRELATED:
        CodedWarning(
            "constrained_fit",
            f"Without its constraints this fit moves to other components (congruence {least:.2f}). "
            "The constraints decide it, not the data, so its bands are wide and rough. Try a "
            "lower rank.",
        ).issue()
    signs = np.array([(a * b[:, order]).sum(axis=0) for a, b in zip(own, other, strict=True)])
    signs = np.where(signs < 0, -1.0, 1.0)
    signs[carrier] *= signs.prod(axis=0)
    each = zip(held_factors(loose), signs, strict=True)
    factors = [by_rows(partial(_turned, order, sign), factor) for factor, sign in each]
    return replace(loose, factors=factors)


def _turned(order: Array, signs: Array, rows: Array) -> Array:
    return rows[:, order] * signs


def _jack_knife(model: Model, data: Any, level: float, sigma: Any) -> ByMode[xr.Dataset]:
    from scipy.special import stdtrit

    border, cube, start = as_fitted(model, data, sigma, rows=workings(model).space.carrier)
    groups, alpha = min(len(start.loadings), _GROUPS), _alpha(model, sigma)
    if alpha:
        cube = replace(cube, noise=Huber(cube.noise, alpha, model.stats["scale"]))
    with passes_over(cube, whole=cube.is_small) as passes:
        refits = zip(*passes.replicates(start, groups), strict=True)
    width, found = stdtrit(groups - 1, (1 + level) / 2), ByMode[xr.Dataset]()
    for mode, own in enumerate(border.outward([(), *refits])):
        if own:
            factor = np.asarray(held_factors(model)[mode])
            loadings, seen = np.nan_to_num(factor), ~np.isnan(factor)
            each = np.array([unit_columns(refit * seen) for refit in own])
            signs = np.sign((each * loadings).sum(axis=1, keepdims=True))
            spread = np.sqrt(groups - 1) * (each * (signs * column_norms(loadings))).std(axis=0)
            error = border.space.label(mode, np.where(seen, spread, np.nan))
            lower, upper = (model.loadings[mode] + side * width * error for side in (-1, 1))
            band = xr.Dataset({"lower": lower, "upper": upper, "standard_error": error})
            found[model.modes[mode]] = band
    return found
