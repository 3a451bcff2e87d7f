"""Matching a given instrument response to the data's time bins and detectors."""

from __future__ import annotations

import os
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..errors import HsparafacError
from ..io.responses import open_response
from ..kernels.algebra import Array
from ..kernels.parametric.responses import MeasuredResponse
from ..schema import SPECTRAL_NAMES, ModeSchema
from .time_axis import LIFETIME, NANOSECONDS, ArrivalTimes

_DETECTOR_NAMES = (*SPECTRAL_NAMES, "detector", "curve", "block")
_ONE_RESPONSE = (str, os.PathLike, xr.DataArray)
# A response's bins are merged while they are this many times narrower than the data's. One whose
# bins are that many times wider is refused.
_MAX_BIN_RATIO = 4
# The middle half of a response's light lies within this share of the data's window.
_MAX_SPREAD = 0.2


class MatchedResponse(NamedTuple):
    """A cleaned response, the mode of its detectors if it has several, and the data's times."""

    response: MeasuredResponse
    detector_mode: int | None
    times: ArrivalTimes


def labelled_response(given: Any, dim: str, length: int) -> xr.DataArray:
    """Anything that `irf` takes, loaded as (detector, "lifetime"). The first keeps its name."""
    if isinstance(given, list | tuple) and given and isinstance(given[0], _ONE_RESPONSE):
        return _stacked([labelled_response(each, dim, length) for each in given])
    response = open_response(given) if isinstance(given, str | os.PathLike) else _as_array(given)
    others = [name for name in response.dims if name not in _DETECTOR_NAMES]
    named = [name for name in (dim, LIFETIME) if name in response.dims]
    if not named and (not others or response.ndim > 2):
        raise HsparafacError(
            f"`irf` has the dimensions {list(response.dims)}, and none is named {LIFETIME!r}. Give "
            "a decay, or an array with one for each detector."
        )
    time = (named or sorted(others, key=lambda name: -abs(response.sizes[name] - length))[-1:])[0]
    detectors = [name for name in response.dims if name != time and response.sizes[name] > 1]
    detectors = [name for name in detectors if name in _DETECTOR_NAMES or not named][:1]
    summed = [name for name in response.dims if name not in (time, *detectors)]
    response = response.sum(summed, dtype=float, skipna=False).compute().rename({time: LIFETIME})
    return (response if detectors else response.expand_dims("detector")).transpose(..., LIFETIME)


def _as_array(given: Any) -> xr.DataArray:
    if hasattr(given, "to_xarray") and getattr(given, "ndim", 0) == 1:  # a pandas series
        return xr.DataArray(given.to_numpy(), {LIFETIME: given.index.to_numpy()}, LIFETIME)
    try:
        response = given if isinstance(given, xr.DataArray) else xr.DataArray(np.asarray(given))
    except (TypeError, ValueError):
        response = xr.DataArray(None)
    if response.dtype.kind not in "iuf" or not response.ndim:
        raise HsparafacError(
            f"`irf` must be a file or an array of numbers, not this {type(given).__name__}."
        )
    return response


def _stacked(responses: list[xr.DataArray]) -> xr.DataArray:
    parts = [each.drop_vars([each.dims[0]], errors="ignore") for each in responses]
    parts = [each.rename({each.dims[0]: "detector"}) for each in parts]
    try:
        return xr.concat(parts, "detector", join="exact")
    except ValueError:
        raise HsparafacError(
            "The responses in `irf` have different time bins. Record them alike."
        ) from None


def matched_response(
    given: Any, schema: ModeSchema, mode: int, times: ArrivalTimes
) -> MatchedResponse:
    """Read, check and clean the response for a mode with these `times`."""
    dim = schema.modes[schema.names[mode]][0]
    response = labelled_response(given, dim, len(times.starts))
    response, detector_mode = _for_detectors(response, schema, mode)
    values = np.asarray(response.values, float)
    if not np.isfinite(values).all():
        raise HsparafacError("`irf` holds NaN or infinite values. Fill them in, or cut them off.")
    own, times = _times(response, times)
    bin_width = own.bin_width
    while bin_width * _MAX_BIN_RATIO <= times.bin_width * 1.001:
        values, bin_width = np.add.reduceat(values, range(0, values.shape[1], 2), 1), 2 * bin_width
    first, period = 0, round((times.period or np.inf) / bin_width, 6)
    if values.shape[1] > 1.1 * period:  # it has several pulses, of which one is kept
        peak = int(np.argmax(values.sum(axis=0)))
        first = int(np.clip(peak - period / 4, 0, values.shape[1] - period))
        values = values[:, first : first + int(period)]
    cleaned = MeasuredResponse.of(float(own.starts[0]) + first * bin_width, bin_width, values)
    if cleaned is None or _is_broad(cleaned, float(np.ptp(times.edges))):
        raise HsparafacError(
            "`irf` has no short pulse above its background"
            f"{' in some of its detectors' * (len(values) > 1)}. Check that it is the instrument "
            "response, or leave it out so that one is fitted."
        )
    return MatchedResponse(cleaned, detector_mode, times)


def _is_broad(response: MeasuredResponse, window: float) -> bool:
    shares = response.light.cumsum(axis=1) / response.light.sum(axis=1, keepdims=True)
    middle_bins = np.count_nonzero((shares > 0.25) & (shares < 0.75), axis=1).max()
    return bool(middle_bins * response.bin_width > _MAX_SPREAD * window)


def _times(response: xr.DataArray, data: ArrivalTimes) -> tuple[ArrivalTimes, ArrivalTimes]:
    """The times of the response and of the data. One that has none takes the other's."""
    length, axis = response.sizes[LIFETIME], response.coords.get(LIFETIME)
    own = ArrivalTimes.of(None if axis is None else axis.variable, length)
    if "bins" in (own.unit, data.unit):
        if length != len(data.starts):
            raise HsparafacError(
                f"`irf` has {length} time bins and the data has {len(data.starts)}, but the width "
                f"of {'its' if own.unit == 'bins' else 'the data’s'} bins is unknown. Give both "
                "their times as a coordinate with units, or give a response with the data's bins."
            )
        own = data = own._replace(period=data.period or own.period) if data.unit == "bins" else data
    elif not own.is_stated and length > 1:  # the unit in which its bins are most like the data's
        factors = np.array([*NANOSECONDS.values(), 1e-9])
        factor = factors[np.argmin(np.abs(np.log(factors * own.bin_width / data.bin_width)))]
        own = own._replace(starts=factor * own.starts)
    even = own.starts[0] + own.bin_width * np.arange(length) if length > 2 else np.inf
    if not (np.abs(own.starts - even) < 0.25 * own.bin_width).all():
        raise HsparafacError(
            "The times of `irf` must rise in three or more even steps. Check for missing lines."
        )
    if own.bin_width > _MAX_BIN_RATIO * data.bin_width * 1.001:
        raise HsparafacError(
            f"The bins of `irf` are {own.bin_width:.3g} ns wide, far coarser than the data's "
            f"{data.bin_width:.3g} ns. Check its unit, or record it with the data's settings."
        )
    return own, data


def _for_detectors(
    response: xr.DataArray, schema: ModeSchema, mode: int
) -> tuple[xr.DataArray, int | None]:
    name, count = response.dims[0], len(response)
    if count == 1:
        return response, None
    spectral = [schema.index(each) for each in (name, *SPECTRAL_NAMES) if each in schema.modes]
    unnamed = [
        index
        for index, length in enumerate(schema.lengths)
        if index not in (mode, schema.map_mode) and length == count
    ]
    for index in (spectral or unnamed)[:1]:
        if (labels := _labels_in(response, name, schema)) is not None:
            return response.sel({name: labels}), index
        if schema.lengths[index] == count:
            return response, index
    found = schema.lengths[spectral[0]] if spectral else 1
    raise HsparafacError(
        f"`irf` has {count} detectors, but the data has {found}. Give one response, or one for "
        "each of the data's channels."
    )


def _labels_in(response: xr.DataArray, dim: Hashable, schema: ModeSchema) -> Array | None:
    """The data's labels of a dimension, if the response has them all."""
    if dim not in response.coords or (axis := schema.coords.get(str(dim))) is None:
        return None
    return axis.values if np.isin(axis.values, response[dim].values).all() else None
