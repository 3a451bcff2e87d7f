"""The lifetimes of a reconvolution fit, their images, and the phasors of its pixels."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from ..errors import HsparafacError
from ..frontend.given_model import row_mode
from ..kernels.algebra import Array
from ..kernels.parametric.fitted import FittedCurves, Timing
from ..kernels.parametric.means import MEAN_NAMES, MeanLifetimes
from ..labelled.normalisation import count_multipliers
from ..model import Model, lazy_factors, model_state
from ..streaming.passes.sample import read_sample
from ..streaming.passes.weighted import preprocess_sample
from .fit import as_fitted

ARRIVAL_TIME = "arrival_time"
_STANDARD_ERRORS = 1.96
# The number of values, and the limits on the number of pixels, of which phasors are taken.
_PHASOR_SAMPLE = 2**23, (256, 2**15)


def has_lifetimes(model: Model) -> bool:
    curves = model_state(model).parametric
    return curves is not None and curves.timing is not None


def decay_fit(model: Model) -> tuple[FittedCurves, Timing]:
    """A model's curves and what it found of the instrument. Refuses a model without lifetimes."""
    if (curves := model_state(model).parametric) is None or curves.timing is None:
        raise HsparafacError(
            "This model has no fitted lifetimes. Fit data that has a dimension named 'lifetime' "
            "with `analyse()`, or give that mode the constraint `Exponential`. For bleaching "
            "curves, use `diagnostics.decay_rates()`."
        )
    return curves, curves.timing


def lifetimes(model: Model) -> xr.Dataset:
    """Return the components' lifetimes with their errors, and images of the mean lifetime.

    The errors include the noise of the photons and of a measured response, and the uncertainty of
    the response's shift and of the background. If the fit leaves more than noise, they are
    multiplied by ``attrs["error_factor"]``, and the model has a warning.

    Parameters
    ----------
    model : Model
        From `analyse` or `batch` of data with a lifetime axis, or from `pmf` or `parafac` with
        `Exponential` on that axis.

    Returns
    -------
    xarray.Dataset
        The variables in the notes. Times are in ns.

    Notes
    -----
    ``lifetime``, ``lifetime_error``, ``lifetime_lower``, ``lifetime_upper``
        Each component's lifetime, its standard error and its 95 % interval.
    ``amplitude_share``, ``intensity_share``
        Its share of the decay's height and of the photons, over all pixels. Scattered light and
        components that do not decay have none, and are left out of the means.
    ``mean_lifetime``, ``intensity_mean_lifetime``
        Each pixel's mean, weighted by the amplitudes and by the photons. NaN without photons.
    ``counts``
        Each pixel's fitted counts, without the background.
    ``decay``, ``fit``, ``response``
        Along ``arrival_time``: the data and the model summed over everything else, and the
        instrument response, which sums to one. The fit is NaN in the bins that were left out.

    The attributes are the laser's ``period``, the ``response`` ("measured", "fitted" or "none"),
    the ``reduced_chi_square`` of the summed decay, and the ``error_factor``.

    Examples
    --------
    >>> import numpy as np
    >>> import xarray as xr
    >>> import hsparafac
    >>> times = np.arange(128) * 0.2
    >>> irf = np.exp(-(((times - 1.5) / 0.3) ** 2))
    >>> decay = np.convolve(irf, np.exp(-times / 2.5))[:128]
    >>> counts = np.random.default_rng(0).poisson(20 * decay, (32, 32, 128))
    >>> axis = {"lifetime": ("lifetime", times, {"units": "ns"})}
    >>> image = xr.DataArray(counts, axis, ("y", "x", "lifetime"))
    >>> model = hsparafac.analyse(image, irf=irf).model
    >>> hsparafac.diagnostics.lifetimes(model)["lifetime"].values.round(1)
    array([2.5])
    """
    curves, timing = decay_fit(model)
    schema, factors = model_state(model).schema, lazy_factors(model)
    means, rows, unit = MeanLifetimes.of(curves, factors), row_mode(model), {"units": timing.unit}
    multipliers = count_multipliers(factors, rows)[rows]
    counts = schema.label(rows, factors[rows]) * multipliers
    totals = counts.sum(counts.dims[:-1]).values
    errors = curves.lifetime_errors
    by_component = {
        "lifetime": curves.lifetimes,
        "lifetime_error": errors,
        "lifetime_lower": (curves.lifetimes - _STANDARD_ERRORS * errors).clip(0),
        "lifetime_upper": curves.lifetimes + _STANDARD_ERRORS * errors,
    }
    variables: dict[str, Any] = {
        name: ("component", each, unit) for name, each in by_component.items()
    }
    for name, shares in zip(("amplitude", "intensity"), means.shares(totals), strict=True):
        variables[f"{name}_share"] = "component", shares
    for name, pair in zip(MEAN_NAMES, means.weights(), strict=True):
        above, below = ((counts * each).sum("component", skipna=False) for each in pair)
        variables[name] = (above / below.where(below > 0)).assign_attrs(unit)
    variables["counts"] = counts.sum("component", skipna=False)
    response = timing.response.between(timing.times).sum(axis=0)
    variables["decay"] = ARRIVAL_TIME, curves.observed.sum(axis=0)
    variables["fit"] = ARRIVAL_TIME, np.where(curves.is_open, curves.fitted.sum(axis=0), np.nan)
    variables["response"] = ARRIVAL_TIME, response / (response.sum() or 1.0)
    coords = {
        ARRIVAL_TIME: (ARRIVAL_TIME, timing.times[:-1], unit),
        "name": ("component", model.names),
    }
    attrs = {
        "period": timing.period,
        "response": timing.response_source,
        "reduced_chi_square": curves.misfit.reduced_chi_square,
        "error_factor": curves.misfit.error_factor,
    }
    return xr.Dataset(variables, coords, attrs)


def component_phasors(model: Model) -> Array:
    """Each component's phasor as g + is."""
    curves, timing = decay_fit(model)
    return 1 / (1 - 2j * np.pi * curves.lifetimes / timing.phasor_period)


def pixel_phasors(model: Model, data: Any) -> tuple[Array, Array]:
    """The phasors of a sample of the pixels, and their photons.

    They are corrected for the response and the background. What was not recorded of a period is
    taken from the pixel's fit, so that a single exponential lies on the universal circle.
    """
    curves, timing = decay_fit(model)
    factors, (mapping, cube, start) = lazy_factors(model), as_fitted(model, data)
    with cube.blocks() as blocks:
        sample = read_sample(blocks, 0, size=_PHASOR_SAMPLE)[0]
    pixels = preprocess_sample(cube.block_of(sample), cube.preprocessing, False)
    is_used = sample.is_uniform
    loadings = np.nan_to_num(np.asarray(start.loadings[sample.rows[is_used]]))
    residuals = pixels.values[is_used] - loadings @ start.profiles.T - start.background
    residuals *= pixels.weights_or_ones()[is_used] & cube.is_open
    frequency, response = 2j * np.pi / timing.phasor_period, timing.response
    centres = response.start + (np.arange(response.light.shape[1]) + 0.5) * response.bin_width
    reference = response.light @ np.exp(frequency * centres) / response.light.sum(axis=1)
    waves = np.exp(frequency * (timing.times[1:] + timing.times[:-1]) / 2) / reference[:, None]
    waves = curves.per_column(waves, mapping.layout.order[1:], cube.preprocessing.lengths)
    photons = loadings * start.profiles.sum(axis=0) / curves.mean_curves(factors).sum(axis=0)
    totals = photons.sum(axis=1) + residuals.sum(axis=1)
    sums = (
        photons @ component_phasors(model) + residuals @ waves.real + 1j * (residuals @ waves.imag)
    )
    return sums[totals > 0] / totals[totals > 0], totals[totals > 0]
