"""How a model fits its data: core consistency, residual sums, leverage and influence."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from ..api.residuals import residuals
from ..compression import Compression, contents
from ..engine.job import Cube, Start
from ..errors import HsparafacError
from ..kernels.algebra import Array
from ..kernels.algebra.products import balance
from ..kernels.algebra.tucker import project_all
from ..labels.border import Border
from ..labels.given_model import (
    factor_products,
    match_model,
    model_in,
    refuse_shifted,
    scaled_factors,
)
from ..labels.space import ByMode, Space
from ..labels.tables import from_table, matched_sigma
from ..model import Model, held_factors, workings
from ..pretreatment import EMCCDNoise
from ..streaming.lazy_rows import LazyRows
from ..streaming.passes.residual_sums import ResidualPass, RowModel
from ..streaming.tally import mode_totals


def check_compression(model: Model, small: Compression) -> None:
    """Refuse a compression that the model cannot have come from."""
    own, other = workings(model), contents(small)
    scaled_alike = (own.scales is None) == (other.scales is None)
    same = scaled_alike and model.pretreatment.offset == small.pretreatment.offset
    if own.space.lengths != other.space.lengths or not same:
        raise HsparafacError(
            f"The model (modes {own.space.lengths}) does not match the compression "
            f"({other.space.lengths}) in shape or pretreatment. Pass the data that was fitted."
        )


def as_fitted(
    model: Model, data: Any, sigma: Any = None, rows: int | None = None
) -> tuple[Border, Cube, Start]:
    """The data, which may be a table, treated as the fit treated it."""
    given = match_model(model, from_table(data))
    if isinstance(sigma, EMCCDNoise):
        raise HsparafacError(
            "The diagnostics take sigma as an array, not as a noise model. Leave it out."
        )
    return model_in(model, given, sigma=matched_sigma(sigma, given.array), rows=rows)


def core_consistency(model: Model, data: Any) -> float:
    """How nearly the best Tucker core for the model's loadings is the superdiagonal of ones, in %.

    100 (1 - sum((core - ones)^2) / rank): the denominator is the rank, the sum of squares of the
    ideal core, as in Bro & Kiers 2003. Near 100 the components do not interact and the rank is
    not too high; below about 50 it is, or the data is not multilinear. The value depends on
    how a component's size is shared among the modes; here it is in one mode, as in `factors`.

    `data` is the cube (one read) or its compression. Missing values count as fitted exactly.
    """
    if not isinstance(data, Compression):
        border, cube, start = as_fitted(model, data)
    refuse_shifted(model, "Core consistency")
    if len(model.modes) < 3:
        raise HsparafacError(
            "Core consistency says nothing about a two-way model: it is always 100."
        )
    if isinstance(data, Compression):
        check_compression(model, data)
        each = enumerate(contents(data).tucker.bases)
        core = project_all(data.core, [_projected_dual(model, *pair) for pair in each])
        core[np.diag_indices(model.rank, core.ndim)] -= 1
    else:
        rows, *others = border.inward([np.linalg.pinv(f).T for f in scaled_factors(model)])
        task = ResidualPass(cube.treatment, start.factors, others)
        with cube.blocks() as blocks:
            state = blocks.tasks.deal(RowModel(start.rows, rows))
            core = blocks.read("Core consistency", task, state=state)[0].core
    return 100 * (1 - float(np.vdot(core, core)) / model.rank)


def _projected_dual(model: Model, mode: int, basis: Any) -> Array:
    """The transposed pseudo-inverse of a mode's loadings, in its basis."""
    factor, scales = held_factors(model)[mode], workings(model).scales
    scale = scales[mode] if scales else np.broadcast_to(1.0, len(factor))
    if isinstance(factor, LazyRows) or isinstance(basis, LazyRows):
        inverse = np.linalg.pinv(factor_products(factor, scale), hermitian=True)
        return factor_products(factor, scale, basis) @ inverse
    return basis.T @ np.linalg.pinv(np.nan_to_num(factor) * np.asarray(scale)[:, None]).T


def residual_sums(model: Model, data: Any, *, sigma: Any = None) -> ByMode[xr.DataArray]:
    """The sum of squared residuals of each pixel, wavelength and time step. One read.

    They are scaled as in the fit and divided by `sigma` if it is given, so each mode's add up to
    the loss (to Q for a robust fit). Structure in them is what the model lacks.
    """
    return _sums_and_counts(model, data, sigma)[0]


def _sums_and_counts(
    model: Model, data: Any, sigma: Any
) -> tuple[ByMode[xr.DataArray], list[Array]]:
    if model.shifts is not None:  # `residuals` needs it too, so it is opened here, once
        data = match_model(model, from_table(data)).array
    border, cube, start = as_fitted(model, data, sigma)
    space, lengths = border.space, cube.treatment.lengths
    if model.shifts is not None:
        squares = residuals(model, data) ** 2
        each = [squares.sum(set(squares.dims) - set(m)).transpose(*m) for m in space.modes.values()]
        sums = [own.values.ravel() for own in xr.Dataset(dict(enumerate(each))).compute().values()]
        counts = [np.full(len(own), squares.size // len(own)) for own in sums]
    else:
        task = ResidualPass(cube.treatment, start.factors)
        with cube.blocks() as blocks:
            columns, kept = blocks.read(
                "Residuals", task, state=blocks.tasks.deal(RowModel(start.rows))
            )
            rows = kept.gather()
        sums = border.outward([rows.squares, *mode_totals(columns.squares, lengths)])
        counts = border.outward([rows.seen, *mode_totals(columns.seen, lengths)])
    return _named(space, sums, "residual"), counts


def _named(space: Space, values: list[Array], name: str) -> ByMode[xr.DataArray]:
    return space.by_mode([space.label(mode, own).rename(name) for mode, own in enumerate(values)])


def leverage(model: Model) -> ByMode[xr.DataArray]:
    """How much each level alone determines its mode's loadings, from 0 to 1."""
    found = [np.einsum("ir,ri->i", f, np.linalg.pinv(f)) for f in balance(scaled_factors(model))]
    for own, factor in zip(found, model.factors, strict=True):
        own[np.isnan(factor[:, 0])] = np.nan
    return _named(workings(model).space, found, "leverage")


def influence(model: Model, data: Any, *, mode: Any = None, sigma: Any = None) -> xr.Dataset:
    """Which samples or pixels spoil the fit: `leverage`, mean squared `residual`, and `suspect`.

    A level is suspect if its residual is over 5 times the median, or its leverage is above both
    0.5 and 3 times the mean, so that a component is mostly its own. Such an outlier hides others:
    refit without the suspects and look again.
    """
    at = workings(model).space.carrier if mode is None else workings(model).space.index(mode)
    sums, counts = _sums_and_counts(model, data, sigma)
    residual = sums[at] / np.where(counts[at] > 0, counts[at], np.nan).reshape(sums[at].shape)
    pull, ratio = leverage(model)[at], residual / residual.median()
    suspect = (ratio > 5) | (pull > max(0.5, 3 * float(pull.mean())))
    return xr.Dataset({"leverage": pull, "residual": residual, "suspect": suspect})
