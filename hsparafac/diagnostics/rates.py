"""Bleaching and lifetime curves as rates."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ..aliases import Mode
from ..errors import CodedWarning, HsparafacError
from ..frontend.given_model import scales_of
from ..kernels.algebra import Array
from ..labelled.normalisation import column_sums
from ..labelled.time_axis import series_times
from ..model import Model, lazy_factors, likelihood_of_model, model_state
from ..phrases import listing, plural
from ..streaming.lazy.algebra import factor_products
from ..streaming.lazy.rows import map_rows

DECAYING_MODES = ("time", "lifetime")
# Above this rank the errors of mixing take too long to work out, and are left out.
_MAX_MIXING_RANK = 24


def decay_rates(model: Model, *, mode: Mode | None = None) -> xr.Dataset:
    """Fit each component's curve with a plateau and one exponential, or two if one does not fit.

    The errors include the noise and how it mixes the components, but no bias. The non-negative maps
    of a dim cube cause some bias, and so does a wrong rank.

    Parameters
    ----------
    model : Model
        The fitted model.
    mode : str or int, optional
        The mode that decays; by default "time" or "lifetime". Its coordinate gives the unit, and
        durations are taken in seconds.

    Returns
    -------
    xarray.Dataset
        The variables in the notes, for each component.

    Notes
    -----
    ``rate``, ``plateau``
        The rate of the slower exponential, per unit of time; and the plateau, as a fraction of the
        curve's value at ``start``.
    ``rate_error``, ``plateau_error``
        Their standard errors.
    ``rate_lower``, ``rate_upper``, ``plateau_lower``, ``plateau_upper``
        Their 95 % intervals.
    ``exponentials``
        The number of exponentials. A constant has none, a rate of 0 and a plateau of 1. A pulse
        that ends with its rise, such as scattered light, has NaN for both.
    ``fast_rate``, ``fast_rate_error``, ``fast_share``
        The second exponential's rate, its standard error and its fraction of the start, or NaN.
    ``start``, ``fit``
        The time at which the fit begins, which is after any rise; and the fitted curve from there
        on.

    Examples
    --------
    >>> import hsparafac
    >>> model = hsparafac.simulate((18, 32, 32, 64)).truth
    >>> hsparafac.diagnostics.decay_rates(model)["rate"].units
    '1/step'
    """
    decay_mode = _decaying_mode(model, mode)
    rates = fitted_rates(model, decay_mode)
    is_uncertain = rates["rate_error"].values > np.abs(rates["rate"].values)
    if uncertain := np.flatnonzero(is_uncertain & (rates["exponentials"].values > 0)).tolist():
        CodedWarning(
            "uncertain_rates",
            "The series is too short to tell a slow decay from a plateau: the rate is smaller "
            f"than its error for {plural('component', len(uncertain))} {listing(uncertain)}. "
            "Record for longer.",
        ).issue()
    return rates


def fitted_rates(model: Model, decay_mode: int) -> xr.Dataset:
    """`decay_rates` of a mode, without its warning."""
    from scipy.special import stdtrit

    from ..kernels.decay import MIN_TIME_POINTS, DecayCurve

    schema, factor = model_state(model).schema, np.asarray(lazy_factors(model)[decay_mode])
    loadings = schema.label(decay_mode, factor)
    axis = loadings[loadings.dims[0]]
    times, unit = series_times(axis)
    order = np.argsort(times, kind="stable")
    order = order[np.isfinite(factor[order, 0] + times[order])]
    order = order[: _window_end(factor[order])]
    if loadings.ndim != 2 or len(order) < MIN_TIME_POINTS or not np.diff(times[order]).all():
        raise HsparafacError(
            f"A rate needs {MIN_TIME_POINTS} or more different times along one dimension, but mode "
            f"{schema.names[decay_mode]!r} has {len(set(times[order]))} among {len(factor)} levels."
        )
    scale, mixing = _noise(model, decay_mode)
    rows, curves = [], np.full(factor.shape, np.nan)
    for column, values in enumerate(factor.T):
        curve = DecayCurve(times[order], values[order], scale[order], mixing[column][order])
        decay = curve.decay()
        curves[order[decay.first :], column], count = decay.curve, len(decay.rates)
        rates, errors = (
            np.r_[values_of_decay, np.nan, np.nan]
            for values_of_decay in (decay.rates, decay.rate_errors)
        )
        slow = (rates[0], errors[0]) if count else (0.0, curve.slope_error(decay.first))
        if decay.first and not count:  # all of its fall was within the rise
            slow, decay = (np.nan, np.nan), replace(decay, plateau=np.nan, plateau_error=np.nan)
        row, width = dict[str, Any](), stdtrit(decay.degrees_of_freedom, 0.975)
        for name, (estimate, error) in {
            "rate": slow,
            "plateau": (decay.plateau, decay.plateau_error),
        }.items():
            row |= {name: estimate, f"{name}_error": error}
            row |= {
                f"{name}_lower": estimate - width * error,
                f"{name}_upper": estimate + width * error,
            }
        row |= {"exponentials": count, "fast_rate": rates[1], "fast_rate_error": errors[1]}
        row |= {"fast_share": decay.amplitudes[1] if count == 2 else np.nan}
        rows.append(row | {"start": axis.values[order[decay.first]]})
    columns = {
        name: (
            "component",
            np.array([row[name] for row in rows]),
            {"units": f"1/{unit}"} if "rate" in name else {},
        )
        for name in rows[0]
    }
    return xr.Dataset({**columns, "fit": loadings.copy(data=curves).drop_attrs(deep=False)})


def _decaying_mode(model: Model, mode: Any) -> int:
    schema = model_state(model).schema
    named = [name for name in DECAYING_MODES if name in schema.modes]
    if mode is None and len(named) != 1:
        raise HsparafacError(f"Say which of the modes {schema.names} decays, with `mode`.")
    return schema.index(named[0] if mode is None else mode)


def _window_end(curves: Array) -> int:
    """The end of the usable levels. A photon counter's last bins may be gated off, one partly."""
    signal = np.abs(curves).sum(axis=1)
    lit = np.flatnonzero(signal > 1e-6 * signal.max(initial=0))
    is_gated = len(lit) > 16 and lit[-1] < len(signal) - 1 and signal[lit[-2]] > 0.01 * signal.max()
    return int(lit[-1]) if is_gated else len(signal)


def _noise(model: Model, decay_mode: int) -> tuple[Array, list[Array]]:
    """The scales that whiten a mode's levels, and each component's `mixing_errors`."""
    from ..kernels.decay import mixing_errors

    factors, constraints = lazy_factors(model), model_state(model).final_constraints
    scales = (
        scales_of(model) if likelihood_of_model(model).is_least_squares else _photon_scales(factors)
    )
    scale, fixed = (
        np.asarray(scales[decay_mode]),
        any(constraint.fixed is not None for constraint in constraints),
    )
    unmixed = scale, [np.zeros((len(scale), 1))] * model.rank
    # Given loadings have no such errors, and a table's rotation is not a matter of noise.
    if np.isnan(model.loss) or fixed or len(factors) < 3 or model.rank > _MAX_MIXING_RANK:
        return unmixed
    grams = [factor_products(*pair) for pair in zip(factors, scales, strict=True)]
    if not all(np.diagonal(gram).all() for gram in grams):  # a component is zero
        return unmixed
    scaled = np.nan_to_num(np.asarray(factors[decay_mode])) * scale[:, None]
    return scale, mixing_errors(scaled, grams[:decay_mode] + grams[decay_mode + 1 :])


def _photon_scales(factors: list[Any]) -> list[Any]:
    """One over the root of each level's photons, of which it has at least one."""
    sums = [column_sums(factor) for factor in factors]
    others = (np.prod(np.delete(sums, mode, 0), axis=0) for mode in range(len(sums)))
    return [
        map_rows(
            lambda rows, other_sums=other_sums: (
                np.maximum(np.nan_to_num(rows) @ other_sums, 1.0) ** -0.5
            ),
            factor,
        )
        for factor, other_sums in zip(factors, others, strict=True)
    ]
