"""Bands around a model's loadings: by the jack-knife, or over a two-way model's rotations."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from .. import checks
from ..aliases import DataOrTable
from ..engine.assess.thresholds import UNRELATED
from ..engine.likelihoods import passes_over
from ..errors import CodedWarning, HsparafacError
from ..frontend.given_model import refuse_parametric
from ..frontend.refinement import refined
from ..kernels.algebra import Array, matching
from ..kernels.algebra.products import column_norms, unit_columns
from ..kernels.constraints.per_mode import ModeConstraint
from ..kernels.detector.huber import HuberNoise
from ..model import Model, lazy_factors, likelihood_of_model, model_state
from ..pretreatment import Sigma
from ..schema import ByMode
from ..streaming.lazy.algebra import small_equivalents
from ..streaming.lazy.rows import map_rows
from ..streaming.runtime.progress import shown_as
from .fit import as_fitted
from .rotation import rotation_bands

_GROUPS = 20


@shown_as("Finding the bands")
def bands(
    model: Model, data: DataOrTable, *, level: float = 0.95, sigma: Sigma = None
) -> ByMode[xr.Dataset]:
    """Compute confidence bands for the spectra and the decays.

    For three or more modes they come from a jack-knife: the pixels, or else the first mode's
    samples, are divided into 20 groups, and the model is refitted without each. These bands show
    the noise, level by level. They do not reveal a wrong rank.

    For two modes they hold the rotations of the model that fit equally well, which are searched on
    a sample of the rows in one read.

    Parameters
    ----------
    model : Model
        The fitted model.
    data : array, xarray.DataArray, pandas.DataFrame or path
        The data that it was fitted to.
    level : float, default 0.95
        The confidence level of jack-knife bands.
    sigma : array-like or EMCCDNoise, optional
        Give it if the fit had one.

    Returns
    -------
    dict of xarray.Dataset
        By the name of each mode that has bands: ``lower``, ``upper`` and, from the jack-knife,
        ``standard_error``.

    Notes
    -----
    A small array is refitted exactly. A large one is read once, and refitted from its sums to first
    order.

    Non-negativity and shape constraints bias a fit, and a jack-knife cannot see bias. So such a
    model is first refined without them, at one read for each sweep. Its bands are those of that
    fit, widened to hold the model's own loadings, and cut at zero where those are non-negative. A
    Poisson model cannot do without non-negativity, so its bands are too narrow for a dim cube.

    Examples
    --------
    >>> import hsparafac
    >>> cube = hsparafac.simulate((8, 32, 32, 64), photons=400).cube
    >>> pretreatment = hsparafac.Pretreatment(offset=100, scaling="poisson")
    >>> model = hsparafac.parafac(cube, 4, pretreatment=pretreatment)
    >>> hsparafac.diagnostics.bands(model, cube)["wavelength"]["lower"].shape
    (64, 4)
    """
    refuse_parametric(model, "bands")
    as_fitted(model, data, sigma)  # refuses unfit input before any read
    rows = len(lazy_factors(model)[model_state(model).schema.size_mode])
    if not 0 < checks.number("level", level) < 1:
        raise HsparafacError(f"`level` is a probability such as 0.95, not {level}.")
    if len(model.modes) == 2:
        return rotation_bands(model, data, sigma)
    if rows <= max(model.rank, 2):
        raise HsparafacError("Bands need more pixels or samples than components.")
    constraints = model_state(model).final_constraints
    if not any(constraint.nonnegative or constraint.shape for constraint in constraints):
        return _jack_knife(model, data, level, sigma)
    centre = _unbiased(model, data, sigma) if likelihood_of_model(model).is_least_squares else model
    result = _jack_knife(centre, data, level, sigma)
    for name, band in result.items():
        loadings, nonnegative = (
            model.loadings[name],
            constraints[model.modes.index(name)].nonnegative,
        )
        band["lower"] = np.minimum(band["lower"], loadings).clip(0 if nonnegative else -np.inf)
        band["upper"] = np.maximum(band["upper"], loadings)
    return result


def _alpha(model: Model, sigma: Any) -> float | None:
    """The model's Huber's α, unless its residuals were measured in other units than now."""
    comparable = (model.settings.get("sigma") is None) == (sigma is None)
    return model.settings.get("robust") if comparable else None


def _unbiased(model: Model, data: Any, sigma: Any) -> Model:
    """The model refined with only its fixed loadings as constraints, in its own order and signs."""
    constraints = [
        ModeConstraint(fixed=constraint.fixed) for constraint in model_state(model).constraints
    ]
    unconstrained = replace(
        model,
        factors=lazy_factors(model),
        _state=replace(model_state(model), constraints=constraints),
    )
    unconstrained = refined(unconstrained, data, sigma=sigma, robust=_alpha(model, sigma))
    pairs = map(small_equivalents, lazy_factors(model), lazy_factors(unconstrained))
    original, refitted = map(list, zip(*pairs, strict=True))
    between = np.abs(matching.congruence(original, refitted))
    order, size_mode = matching.assign(between)[1], model_state(model).schema.size_mode
    if (lowest := between[np.arange(model.rank), order].min()) < UNRELATED:
        CodedWarning.of(
            "constrained_fit",
            "Without its constraints, this fit moves to other components (congruence "
            f"{lowest:.2f}). So the constraints decide the result, not the data, and its bands "
            "are wide and only approximate. Try a lower rank.",
        ).issue()
    signs = np.array(
        [(a * b[:, order]).sum(axis=0) for a, b in zip(original, refitted, strict=True)]
    )
    signs = np.where(signs < 0, -1.0, 1.0)
    signs[size_mode] *= signs.prod(axis=0)
    pairs_with_signs = zip(lazy_factors(unconstrained), signs, strict=True)
    factors = [
        map_rows(partial(_reordered, order, sign), factor) for factor, sign in pairs_with_signs
    ]
    return replace(unconstrained, factors=factors)


def _reordered(order: Array, signs: Array, rows: Array) -> Array:
    return rows[:, order] * signs


def _jack_knife(model: Model, data: Any, level: float, sigma: Any) -> ByMode[xr.Dataset]:
    from scipy.special import stdtrit

    mapping, cube, start = as_fitted(model, data, sigma, rows=model_state(model).schema.size_mode)
    groups, alpha = min(len(start.loadings), _GROUPS), _alpha(model, sigma)
    if alpha:
        cube = replace(cube, noise=HuberNoise(cube.noise, alpha, model.stats["scale"]))
    with passes_over(cube, one_task=cube.is_small) as passes:
        refits = zip(*passes.replicates(start, groups), strict=True)
    width, result = stdtrit(groups - 1, (1 + level) / 2), ByMode[xr.Dataset]()
    for mode, mode_refits in enumerate(mapping.to_user_order([(), *refits])):
        if mode_refits:
            factor = np.asarray(lazy_factors(model)[mode])
            loadings, observed = np.nan_to_num(factor), ~np.isnan(factor)
            replicates = np.array([unit_columns(refit * observed) for refit in mode_refits])
            signs = np.sign((replicates * loadings).sum(axis=1, keepdims=True))
            spread = np.sqrt(groups - 1) * (replicates * (signs * column_norms(loadings))).std(
                axis=0
            )
            error = mapping.schema.label(mode, np.where(observed, spread, np.nan))
            lower, upper = (model.loadings[mode] + side * width * error for side in (-1, 1))
            band = xr.Dataset({"lower": lower, "upper": upper, "standard_error": error})
            result[model.modes[mode]] = band
    return result
