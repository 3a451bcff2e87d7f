"""How a model fits its data: core consistency, residual sums, leverage and influence."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ..api.refine import refuse_shifted, small_modes
from ..api.residuals import residuals
from ..compression import Compression
from ..errors import HsparafacError
from ..kernels.algebra import Array, Factors
from ..kernels.algebra.products import balance
from ..kernels.algebra.tucker import project_all
from ..labels.data import Job, match_model
from ..labels.space import ByMode
from ..labels.tables import from_table, matched_sigma
from ..model import Model
from ..streaming.passes.residual_sums import ResidualPass
from ..streaming.treatment import mode_totals


def check_compression(model: Model, small: Compression) -> None:
    """Refuse a compression that the model cannot have come from."""
    same = (model._scales is None) == (
        small._scales is None
    ) and model.pretreatment.offset == small.pretreatment.offset
    if model._space.lengths != small._space.lengths or not same:
        raise HsparafacError(
            f"The model (modes {model._space.lengths}) does not match the compression "
            f"({small._space.lengths}) in shape or pretreatment. Pass the data that was fitted."
        )


def job_for(
    model: Model, data: Any, sigma: Any = None, rows: int | None = None
) -> tuple[Job, Factors]:
    """A job that treats the data as the fit did, and the factors of all modes but the rows."""
    cube, space = match_model(model, from_table(data))
    pretreatment = model.pretreatment
    job = Job.prepare(cube, space, pretreatment, matched_sigma(sigma, cube), rows=rows)
    if job.weighting.noise is not None:
        raise HsparafacError(
            "The diagnostics take sigma as an array, not as a noise model. Leave it out."
        )
    factors, scales = small_modes(model, job, balanced=False)
    job.treatment = replace(job.treatment, scales=scales)
    return job, factors


def core_consistency(model: Model, data: Any) -> float:
    """How nearly the best Tucker core for the model's loadings is the superdiagonal of ones, in %.

    100 (1 - sum((core - ones)^2) / rank): the denominator is the rank, the sum of squares of the
    ideal core, as in Bro & Kiers 2003. Near 100 the components do not interact and the rank is
    not too high; below about 50 it is, or the data is not multilinear. The value depends on
    how a component's size is shared among the modes; here it is in one mode, as in `factors`.

    `data` is the cube (one read) or its compression. Missing values count as fitted exactly.
    """
    if not isinstance(data, Compression):
        job, factors = job_for(model, data)
    refuse_shifted(model, "Core consistency")
    if len(model.modes) < 3:
        raise HsparafacError(
            "Core consistency says nothing about a two-way model: it is always 100."
        )
    if isinstance(data, Compression):
        check_compression(model, data)
        duals = [np.linalg.pinv(factor).T for factor in model._scaled()]
        core = project_all(data.core, data._tucker.project(duals))
        core[np.diag_indices(model.rank, core.ndim)] -= 1
    else:
        duals = [np.linalg.pinv(factor).T for factor in job.layout.to_engine(model._scaled())]
        table = np.hstack([np.nan_to_num(model.factors[job.layout.order[0]]), duals[0]])
        with job.blocks() as blocks:
            task = ResidualPass(job.treatment, factors, duals[1:])
            core = blocks.read("Core consistency", task, state=blocks.deal(table))[0]["core"]
    return 100 * (1 - float(np.vdot(core, core)) / model.rank)


def residual_sums(model: Model, data: Any, *, sigma: Any = None) -> ByMode[xr.DataArray]:
    """The sum of squared residuals of each pixel, wavelength and time step. One read.

    They are scaled as in the fit and divided by `sigma` if it is given, so each mode's add up to
    the loss (to Q for a robust fit). Structure in them is what the model lacks.
    """
    return _sums_and_counts(model, data, sigma)[0]


def _sums_and_counts(
    model: Model, data: Any, sigma: Any
) -> tuple[ByMode[xr.DataArray], list[Array]]:
    job, factors = job_for(model, data, sigma)
    if model.shifts is not None:
        squares = residuals(model, job.cube) ** 2
        each = [
            squares.sum([d for d in squares.dims if d not in dims]).transpose(*dims)
            for dims in job.space.modes.values()
        ]
        sums = [
            found.values.ravel() for found in xr.Dataset(dict(enumerate(each))).compute().values()
        ]
        counts = [np.full(len(found), job.cube.size // len(found)) for found in sums]
    else:
        with job.blocks() as blocks:
            table = blocks.deal(np.nan_to_num(model.factors[job.layout.order[0]]))
            columns, kept = blocks.read(
                "Residuals", ResidualPass(job.treatment, factors), state=table
            )
            rows = blocks.gather(kept, np.asarray)
        sums, counts = (
            job.layout.to_user([rows[:, at], *mode_totals(columns[key], job.treatment.lengths)])
            for at, key in enumerate(("squares", "seen"))
        )
    return job.space.by_mode(
        [job.space.label(*pair).rename("residual") for pair in enumerate(sums)]
    ), counts


def leverage(model: Model) -> ByMode[xr.DataArray]:
    """How much each level alone determines its mode's loadings, from 0 to 1."""
    found = []
    for mode, factor in enumerate(balance(model._scaled())):
        own = np.einsum("ir,ri->i", factor, np.linalg.pinv(factor))
        found.append(
            model._space.label(
                mode, np.where(np.isnan(model.factors[mode][:, 0]), np.nan, own)
            ).rename("leverage")
        )
    return model._space.by_mode(found)


def influence(model: Model, data: Any, *, mode: Any = None, sigma: Any = None) -> xr.Dataset:
    """Which samples or pixels spoil the fit: `leverage`, mean squared `residual`, and `suspect`.

    A level is suspect if its residual is over 5 times the median, or its leverage is above both
    0.5 and 3 times the mean, so that a component is mostly its own. Such an outlier hides others:
    refit without the suspects and look again.
    """
    at = model._space.carrier if mode is None else model._space.index(mode)
    sums, counts = _sums_and_counts(model, data, sigma)
    residual = sums[at] / np.where(counts[at] > 0, counts[at], np.nan).reshape(sums[at].shape)
    pull, ratio = leverage(model)[at], residual / residual.median()
    suspect = (ratio > 5) | (pull > max(0.5, 3 * float(pull.mean())))
    return xr.Dataset({"leverage": pull, "residual": residual, "suspect": suspect})
