"""Loadings that a user gives, brought to the levels of a mode by their coordinates."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..errors import HsparafacError, warn
from ..io.axes import tolerance
from ..io.table_labels import is_spectral_axis
from ..kernels.algebra import Array
from .space import Space

# Coordinates this close, as a share of their size, are the same. It allows for float32.
_SAME = 1e-6


def loadings_for(given: Any, space: Space, mode: int, what: str) -> Array:
    """As (level, column). Labelled values go by their coordinates, and others by position."""
    name, length = space.names[mode], space.lengths[mode]
    dims = space.modes[name]
    given = _named(given, space, dims)
    if isinstance(given, xr.DataArray) and set(dims) <= set(given.dims):
        labelled = given.transpose(*dims, ...)
        given = np.asarray(labelled, float)
        for axis, dim in enumerate(dims):
            if dim in labelled.coords and dim in space.coords:
                have, wanted = labelled[dim].values, space.coords[dim].values
                moved = _along(np.moveaxis(given, axis, 0), have, wanted, dim, what)
                given = np.moveaxis(moved, 0, axis)
    array, shape = np.asarray(given, float), tuple(space.sizes[dim] for dim in dims)
    if array.shape[: len(shape)] != shape and array.shape[:1] != (length,):
        raise HsparafacError(
            f"{what} of shape {array.shape} do not suit mode {name!r}: give {length} rows, and a "
            "column for each component. A DataArray with coordinates may be on another grid."
        )
    return array.reshape(length, -1)


def _named(given: Any, space: Space, dims: tuple[str, ...]) -> Any:
    """A table, or an array whose axis has another name, under the mode's dimension.

    Its labels count only if they can be meant for that dimension, which row numbers are not.
    """
    if len(dims) > 1 or dims[0] not in space.coords:
        return given
    if isinstance(given, pd.DataFrame):
        axis_columns = [name for name in given.columns if is_spectral_axis(name)]
        given = given.set_index(axis_columns[0]) if axis_columns else given
    if isinstance(given, pd.Series | pd.DataFrame):
        indexes = list(given.axes)
    elif isinstance(given, xr.DataArray) and dims[0] not in given.dims:
        indexes = [given.get_index(dim) for dim in given.dims]
    else:
        return given
    for axis, index in enumerate(indexes):
        if space.coords[dims[0]].dtype.kind in "iuf" and index.dtype.kind == "O":
            with suppress(ValueError, TypeError):  # numbers in a table's header are text
                index = index.astype(float)
        if index.name == dims[0] or _meets(index, space.coords[dims[0]].values):
            values = np.moveaxis(np.asarray(given, float), axis, 0).reshape(len(index), -1)
            return xr.DataArray(values, {dims[0]: np.asarray(index)}, (dims[0], "component"))
    return given


def _meets(index: pd.Index, wanted: Array) -> bool:
    have = np.asarray(index)
    if not len(have) or index.nlevels > 1 or index.equals(pd.RangeIndex(len(index))):
        return False
    if (numbers := _as_numbers(have, wanted)) is None:
        return bool(np.isin(wanted.astype(str), have.astype(str)).any())
    return bool(numbers[0].min() <= numbers[1].max() and numbers[1].min() <= numbers[0].max())


def _as_numbers(have: Array, wanted: Array) -> tuple[Array, Array] | None:
    """Both on one scale, or None if they are labels."""
    if have.dtype.kind in "iuf" and wanted.dtype.kind in "iuf":
        return have.astype(float), wanted.astype(float)
    if have.dtype.kind == wanted.dtype.kind and have.dtype.kind in "mM":
        second = np.timedelta64(1, "s")
        return (have - wanted[0]) / second, (wanted - wanted[0]) / second
    return None


def _along(values: Array, have: Array, wanted: Array, dim: str, what: str) -> Array:
    """The values, which stand at `have` along their first axis, at `wanted`."""
    numbers, where = _as_numbers(have, wanted), f"{what} along {dim!r}"
    own, its = numbers or (have.astype(str), wanted.astype(str))
    if own.shape == its.shape and np.array_equal(own, its, equal_nan=numbers is not None):
        return values
    if len(np.unique(own)) < max(len(own), 1) or (numbers and np.isnan(own).any()):
        raise HsparafacError(f"{where} have repeated or missing coordinates. Give each one once.")
    if numbers is None:
        if absent := its[(places := pd.Index(own).get_indexer(pd.Index(its))) < 0].tolist():
            raise HsparafacError(f"{where} lack {absent[:5]}. Add them; NaN leaves one free.")
        return values[places]
    if not np.isfinite(its).all():
        raise HsparafacError(
            f"{where} cannot be matched to the data, whose {dim!r} coordinate has missing values. "
            "Fill those in, or drop those levels."
        )
    order = np.argsort(own)
    own, values = own[order], values[order]
    close = min(_SAME * np.abs(own).max(), 0.01 * np.diff(own).min(initial=np.inf))
    near = max(close, min(tolerance(own, dim), tolerance(its, dim)))
    if len(own) == len(its) and np.abs(own - np.sort(its)).max() <= near:
        close = near  # the data's own axis, calibrated on another day
    reach = max(close, tolerance(its, dim))
    if not (own[0] - reach <= its.min() and its.max() <= own[-1] + reach):
        raise HsparafacError(
            f"{where} run from {have.min()} to {have.max()} and do not cover the data's "
            f"{wanted.min()} to {wanted.max()}. Check their unit, extend them, or crop the data."
        )
    place = np.interp(its, own, np.arange(len(own)))
    nearest, below = np.rint(place).astype(int), place.astype(int)
    if (exact := np.abs(own[nearest] - its) <= close).all():
        return values[nearest]
    warn(f"{where} are on another grid than the data, and were interpolated linearly to it.")
    share = (place - below).reshape(-1, *[1] * (values.ndim - 1))
    found = (1 - share) * values[below] + share * values[np.minimum(below + 1, len(own) - 1)]
    found[exact] = values[nearest[exact]]
    return found
