"""The bleaching and decay rates that are shown with a model's components."""

from __future__ import annotations

from contextlib import suppress
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import xarray as xr

from ..diagnostics.decays import decay_fit, has_lifetimes
from ..diagnostics.rates import DECAYING_MODES, fitted_rates
from ..errors import HsparafacError
from ..model import Model, model_state
from ..phrases import with_error

_CONSTANT_SHARE = 0.02
_RATES = WeakKeyDictionary[Model, dict[Any, xr.Dataset]]()


def image_rates(model: Model) -> dict[Any, xr.Dataset]:
    """The rates of an image's modes that decay. In other data, time is seldom exponential."""
    if model in _RATES:  # a report asks several times
        return _RATES[model]
    schema, rates = model_state(model).schema, {}
    for name in DECAYING_MODES if "pixel" in schema.modes else ():
        with suppress(HsparafacError):  # no such mode, or too few steps
            rates[name] = fitted_rates(model, schema.index(name))
    return _RATES.setdefault(model, rates)


def shown_rates(model: Model) -> dict[Any, xr.Dataset]:
    """The `image_rates`, except for a mode whose lifetimes say more."""
    exact = model.modes[decay_fit(model)[0].mode] if has_lifetimes(model) else None
    return {mode: rates for mode, rates in image_rates(model).items() if mode != exact}


def rate_lines(rates: xr.Dataset) -> list[str]:
    """One component's rates in words. Those of a curve that hardly changes mean nothing."""
    curve = rates["fit"].values[np.isfinite(rates["fit"].values)]
    if rates["exponentials"] and np.ptp(curve) < _CONSTANT_SHARE * np.abs(curve).max():
        return [f"constant within {np.ceil(100 * np.ptp(curve) / np.abs(curve).max()):.0f} %"]
    unit, names = (
        rates["rate"].attrs["units"][1:],
        ["rate", "fast_rate"][: int(rates["exponentials"])],
    )
    lines = [
        f"{with_error(rates[name].item(), rates[f'{name}_error'].item())} {unit}" for name in names
    ]
    lines = [f"rising, {lines[0]}", *lines[1:]] if lines and curve[-1] > curve[0] else lines
    return lines or ["constant" if rates["rate"] == 0 else "no rate"]
