"""How a model fits its data: core consistency, residual sums, leverage and influence."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from ..aliases import Data, DataOrTable, Mode
from ..api.residuals import residuals
from ..compression import Compression, compression_state
from ..engine.job import Cube, StartingModel
from ..engine.likelihoods import passes_over
from ..errors import HsparafacError
from ..frontend.axis_mapping import AxisMapping
from ..frontend.compressions import note_filling
from ..frontend.given_model import match_model, prepare_model, refuse_parametric, scales_of
from ..frontend.tables import from_table, matched_sigma
from ..io.stores.large_variables import chunks_in_order
from ..kernels.algebra import Array
from ..kernels.algebra.tucker import project_all
from ..kernels.inspection.consistency import consistency_of_core
from ..model import Model, lazy_factors, likelihood_of_model, model_state
from ..pretreatment import Sigma
from ..schema import ByMode, ModeSchema
from ..streaming.layout import quasi_random
from ..streaming.lazy.algebra import factor_products, orthonormaliser
from ..streaming.lazy.rows import LazyRows, MemoryBudget, batch_chunks, map_rows, zip_batches
from ..streaming.preprocessing.tally import mode_totals
from ..streaming.runtime.progress import shown_as

_MAX_SORTED = 2**20


def check_compression(model: Model, compression: Compression) -> None:
    """Refuse a compression that the model cannot have come from."""
    if not likelihood_of_model(model).is_least_squares:
        raise HsparafacError("A compression cannot judge a Poisson model. Pass the cube.")
    of_model, of_compression = model_state(model), compression_state(compression)
    scaled_alike = (of_model.scales is None) == (of_compression.scales is None)
    same = scaled_alike and model.pretreatment.offset == compression.pretreatment.offset
    if of_model.schema.lengths != of_compression.schema.lengths or not same:
        raise HsparafacError(
            f"The model (modes {of_model.schema.lengths}) does not match the compression "
            f"({of_compression.schema.lengths}) in shape or pretreatment. Pass the data that was "
            "fitted."
        )


def as_fitted(
    model: Model, data: Any, sigma: Any = None, rows: int | None = None
) -> tuple[AxisMapping, Cube, StartingModel]:
    """Prepare the data, which may be a table, as the fit did."""
    given = match_model(model, from_table(data))
    return prepare_model(model, given, sigma=matched_sigma(sigma, given.array), rows=rows)


@shown_as("Fitting the core")
def core_consistency(model: Model, data: Data | Compression) -> float:
    """Measure how well the data supports components that do not interact, in per cent.

    This is the core consistency diagnostic, CORCONDIA: ``100 * (1 - sum((core - ones)**2) /
    rank)``. Here ``core`` is the best Tucker core for the model's loadings, and ``ones`` is the
    superdiagonal core of a PARAFAC model. The value depends on how a component's size is shared
    among the modes; it is taken in one mode, as in `Model.factors`.

    Parameters
    ----------
    model : Model
        A model of three or more modes. A Poisson model's core is weighted by its variances.
    data : array, xarray.DataArray, path or Compression
        The cube, which is read once, or its compression. With missing values the core is fitted to
        the observed ones, which takes the cube and a second read.

    Returns
    -------
    float
        Near 100, the rank is not too high. Below about 50, it is too high or the data is not
        multilinear.

    References
    ----------
    Bro and Kiers (2003), "A new efficient method for determining the number of components in
    PARAFAC models".

    Examples
    --------
    >>> import hsparafac
    >>> cube = hsparafac.simulate((8, 32, 32, 64), photons=400, detector="counting").cube
    >>> model = hsparafac.parafac(cube, 3, constraints="nonnegative")
    >>> hsparafac.diagnostics.core_consistency(model, cube) > 90
    True
    """
    if not isinstance(data, Compression):
        _, cube, start = as_fitted(model, data)
    refuse_parametric(model, "Core consistency")
    if len(model.modes) < 3:
        raise HsparafacError(
            "Core consistency says nothing about a two-way model: it is always 100."
        )
    if isinstance(data, Compression):
        check_compression(model, data)
        note_filling(data, "This core consistency")
        return consistency_of_compression(model, data)
    with passes_over(cube) as passes:
        return passes.core_consistency(start)


def consistency_of_compression(model: Model, compression: Compression) -> float:
    """`core_consistency` from a compression's core."""
    duals = map(
        _projected_dual,
        lazy_factors(model),
        scales_of(model),
        compression_state(compression).tucker.bases,
    )
    core = project_all(compression.core, list(duals))
    core[np.diag_indices(model.rank, core.ndim)] -= 1
    return consistency_of_core(core)


def _projected_dual(factor: Any, scale: Any, basis: Any) -> Array:
    """The transposed pseudo-inverse of a mode's loadings, in its basis."""
    if any(isinstance(array, LazyRows) for array in (factor, scale, basis)):
        inverse = np.linalg.pinv(factor_products(factor, scale), hermitian=True)
        return factor_products(factor, scale, basis) @ inverse
    dual = np.linalg.pinv(np.nan_to_num(np.asarray(factor)) * np.asarray(scale)[:, None]).T
    return basis.T @ dual


def residual_sums(model: Model, data: DataOrTable, *, sigma: Sigma = None) -> ByMode[xr.DataArray]:
    """Sum the squared residuals of each pixel, wavelength and time step, in one read.

    Any structure in the sums is something that the model lacks. The residuals are scaled as in the
    fit, so each mode's sums add up to the loss, or to Q for a robust fit. For a Poisson model they
    are deviances.

    Parameters
    ----------
    model : Model
        The fitted model.
    data : array, xarray.DataArray, pandas.DataFrame or path
        The data that it was fitted to.
    sigma : array-like or EMCCDNoise, optional
        The standard deviations by which the residuals are divided. Give it if the fit had one.

    Returns
    -------
    dict of xarray.DataArray
        By the name of each mode, one sum for each level.

    Examples
    --------
    >>> import hsparafac
    >>> simulation = hsparafac.simulate((8, 32, 32, 64))
    >>> hsparafac.diagnostics.residual_sums(simulation.truth, simulation.cube)["pixel"].dims
    ('y', 'x')
    """
    schema, sums, _ = _sums_and_counts(model, data, sigma)
    return schema.label_sums(sums, "residual")


@shown_as("Summing the residuals")
def _sums_and_counts(
    model: Model, data: Any, sigma: Any
) -> tuple[ModeSchema, list[Any], list[Any]]:
    """Each mode's residual sums and numbers of observed values. Those of the rows are lazy."""
    if is_shifted := model_state(model).shifts is not None:  # `residuals` needs it open too
        data = match_model(model, from_table(data)).array
    mapping, cube, start = as_fitted(model, data, sigma)
    schema, lengths = mapping.schema, cube.preprocessing.lengths
    if is_shifted:
        squares = residuals(model, data) ** 2
        lazy_sums = [
            squares.sum(set(squares.dims) - set(dims)).transpose(*dims)
            for dims in schema.modes.values()
        ]
        budget = MemoryBudget()
        loaded = xr.Dataset(
            {
                index: mode_sums
                for index, mode_sums in enumerate(lazy_sums)
                if budget.reserve(mode_sums.nbytes)
            }
        )
        loaded = loaded.compute()  # together, in one read
        sums: list[Any] = [
            loaded[index].values.ravel()
            if index in loaded
            else LazyRows.from_batches(
                batch.ravel()
                for batch in chunks_in_order(
                    mode_sums.data.rechunk(batch_chunks(mode_sums.shape, 8))
                )
            )
            for index, mode_sums in enumerate(lazy_sums)
        ]
        return (
            schema,
            sums,
            [np.broadcast_to(squares.size // len(mode_sums), len(mode_sums)) for mode_sums in sums],
        )
    with passes_over(cube) as passes:
        columns, state = passes.residual_sums(start)
    squared: list[Any] = [
        LazyRows.field(state, "squares", 0.0),
        *mode_totals(columns.squares, lengths),
    ]
    counts = [LazyRows.field(state, "observed", 0), *mode_totals(columns.observed, lengths)]
    return schema, mapping.to_user_order(squared), mapping.to_user_order(counts)


def leverage(model: Model) -> ByMode[xr.DataArray]:
    """Measure how much each level alone determines its mode's loadings.

    Parameters
    ----------
    model : Model
        The fitted model.

    Returns
    -------
    dict of xarray.DataArray
        By the name of each mode, one value from 0 to 1 for each level. They add up to the rank.

    Examples
    --------
    >>> import hsparafac
    >>> model = hsparafac.simulate((8, 32, 32, 64)).truth
    >>> round(float(hsparafac.diagnostics.leverage(model)["wavelength"].sum()))
    4
    """
    schema = model_state(model).schema
    return schema.label_sums(
        list(map(_leverage, lazy_factors(model), scales_of(model))), "leverage"
    )


def _leverage(factor: Any, scale: Any) -> Any:
    matrix = orthonormaliser(factor, scale)

    def of_rows(rows: Array, row_scale: Array) -> Array:
        values = ((np.nan_to_num(rows) @ matrix) ** 2).sum(axis=1) * row_scale**2
        return np.where(np.isnan(rows[:, 0]), np.nan, values)

    return map_rows(of_rows, factor, scale)


def influence(
    model: Model, data: DataOrTable, *, mode: Mode | None = None, sigma: Sigma = None
) -> xr.Dataset:
    """Find the samples or pixels that distort the fit, in one read.

    A level is suspect if its residual is over 5 times the median. It is also suspect if its
    leverage is above both 0.5 and 3 times the mean, so that a component describes mostly that
    level. Such an outlier hides others, so refit without the suspects and look again.

    Parameters
    ----------
    model : Model
        The fitted model.
    data : array, xarray.DataArray, pandas.DataFrame or path
        The data that it was fitted to.
    mode : str or int, optional
        The mode to examine. By default the pixels, or else the first mode.
    sigma : array-like or EMCCDNoise, optional
        Give it if the fit had one.

    Returns
    -------
    xarray.Dataset
        For each level: its ``leverage``, its mean squared ``residual``, and whether it is
        ``suspect``.

    Examples
    --------
    >>> import hsparafac
    >>> simulation = hsparafac.simulate((8, 32, 32, 64))
    >>> list(hsparafac.diagnostics.influence(simulation.truth, simulation.cube))
    ['leverage', 'residual', 'suspect']
    """
    index = (
        model_state(model).schema.size_mode
        if mode is None
        else model_state(model).schema.index(mode)
    )
    schema, sums, counts = _sums_and_counts(model, data, sigma)
    residual = map_rows(
        lambda values, observed: values / np.where(observed > 0, observed, np.nan),
        sums[index],
        counts[index],
    )
    leverages = _leverage(lazy_factors(model)[index], scales_of(model)[index])
    totals = sum(
        np.array([np.nansum(values), np.isfinite(values).sum()])
        for (values,) in zip_batches(leverages)
    )
    max_leverage, median_residual = max(0.5, 3 * np.divide(*np.asarray(totals))), _median(residual)
    suspect = map_rows(
        lambda values, row_leverage: (values > 5 * median_residual) | (row_leverage > max_leverage),
        residual,
        leverages,
    )
    MemoryBudget().fetch_in_place(arrays := [leverages, residual, suspect])
    names = "leverage", "residual", "suspect"
    return xr.Dataset(
        {name: schema.label(index, values) for name, values in zip(names, arrays, strict=True)}
    )


def _median(values: Any) -> float:
    """The median of at most about a million of the values, evenly spread, ignoring NaN."""
    share, parts, end = _MAX_SORTED / len(values), [], 0
    for (batch,) in zip_batches(values):
        parts.append(batch[quasi_random(np.arange(end, end := end + len(batch))) < share])
    return float(np.nanmedian(np.concatenate(parts)))
