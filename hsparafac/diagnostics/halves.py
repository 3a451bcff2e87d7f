"""How well the components repeat in two halves of the data."""

from __future__ import annotations

import numpy as np
import xarray as xr

from .. import checks
from ..aliases import Data
from ..compression import Compression, compression_state
from ..engine.likelihoods import passes_over
from ..frontend.compressions import (
    MAX_FILLED_SHARE,
    ForRanks,
    compress_cube,
    filled_share,
    note_filling,
)
from ..frontend.given_model import match_model, refuse_parametric
from ..kernels.algebra import Array, Factors, matching
from ..kernels.algebra.products import scale_levels
from ..kernels.algebra.tucker import Tucker
from ..kernels.blas import single_thread
from ..kernels.constraints.per_mode import UNCONSTRAINED, scaled_constraints
from ..kernels.solvers.als import als
from ..kernels.solvers.multi_start import SolverOptions, fit_core
from ..kernels.solvers.next_rank import starts_without_spikes
from ..kernels.solvers.problems import TuckerProblem
from ..kernels.solvers.stopping import StoppingRule
from ..model import Model, lazy_factors, likelihood_of_model, model_state
from ..streaming.runtime.progress import shown_as
from .fit import as_fitted, check_compression

_STOP = StoppingRule(1e-8, 300)


@shown_as("Fitting the halves")
def split_half(model: Model, data: Data | Compression, *, seed: int = 0) -> xr.DataArray:
    """Measure how well each component repeats in two halves of the data, fitted separately.

    The longest mode is split into two interleaved halves, and the loadings of the other modes are
    compared.

    Parameters
    ----------
    model : Model
        The fitted model.
    data : array, xarray.DataArray, path or Compression
        The cube or its compression. With missing values, the halves are fitted to the observed
        ones, in a sample of a large cube. A Poisson model needs the cube.
    seed : int, default 0
        The seed of the halves' random starts.

    Returns
    -------
    xarray.DataArray
        Each component's congruence between the halves. Above 0.95 a component is reproducible; one
        that fits noise is not.

    Examples
    --------
    >>> import hsparafac
    >>> cube = hsparafac.simulate((8, 32, 32, 64), photons=400).cube
    >>> pretreatment = hsparafac.Pretreatment(offset=100, scaling="poisson")
    >>> model = hsparafac.parafac(cube, 4, constraints="nonnegative", pretreatment=pretreatment)
    >>> bool(hsparafac.diagnostics.split_half(model, cube).min() > 0.95)
    True
    """
    seed = checks.count("seed", seed, 0)
    refuse_parametric(model, "split_half")
    if isinstance(data, Compression):
        note_filling(data, "This split-half agreement")
        return split_half_of_compression(model, data, seed)
    given, size = match_model(model, data), max(2 * model.rank, 8)
    if likelihood_of_model(model).is_least_squares:
        ranks = ForRanks(model.rank, seed)
        compression = compress_cube(
            given.array, size, given.schema.modes, model.pretreatment, ranks
        )
        if filled_share(compression) < MAX_FILLED_SHARE:
            return split_half_of_compression(model, compression, seed)
    _, cube, start = as_fitted(model, given.array)
    with passes_over(cube) as passes:
        return _labelled(passes.split_half(start, seed))


def split_half_of_compression(model: Model, data: Compression, seed: int) -> xr.DataArray:
    """`split_half` from the two half cores of a compression."""
    state, rows = compression_state(data), data.settings["order"][0]
    is_other = model_state(model).schema.lengths != state.schema.lengths
    if is_other or not likelihood_of_model(model).is_least_squares:
        check_compression(model, data)
    constraints, bases = model_state(model).final_constraints, list(state.tucker.bases)
    factors = list(lazy_factors(model))
    constraints[rows], bases[rows] = UNCONSTRAINED, np.eye(size := bases[rows].shape[1])
    factors[rows], scales = np.zeros((size, model.rank)), state.scales and state.scales[:]
    if scales:
        scales[rows] = np.ones(size)
    constraints = scaled_constraints(constraints, scales)
    solver_options = SolverOptions(
        rank=model.rank, constraints=constraints, stop=_STOP, starts=3, seed=seed
    )
    fits = [scale_levels([np.nan_to_num(np.asarray(factor)) for factor in factors], scales)]
    with single_thread():
        for core in map(np.ascontiguousarray, state.halves):
            # With its share of the noise, a half's loss means what the whole fit's does.
            half = Tucker(core, bases, [], float(np.vdot(core, core)) + state.tucker.discarded / 2)
            fits.append(_fit_half(half, solver_options, fits[0], rows))
    return _labelled(
        matching.split_half_congruence(*(fit[:rows] + fit[rows + 1 :] for fit in fits))
    )


def _fit_half(half: Tucker, solver_options: SolverOptions, whole: Factors, rows: int) -> Factors:
    """The better of a fit from its own starts and one from the whole fit."""
    from_own_starts, problem, start = (
        fit_core(half, solver_options).best,
        TuckerProblem(half),
        list(whole),
    )
    start[rows] = UNCONSTRAINED.solve(*problem.normal_equations(start, rows), start[rows])
    from_whole = als(problem, start, solver_options.constraints, _STOP)
    is_without_spikes = starts_without_spikes([from_own_starts.factors], whole, rows)
    return (
        from_own_starts.factors
        if is_without_spikes and not from_whole.loss < from_own_starts.loss
        else from_whole.factors
    )


def _labelled(agreement: Array) -> xr.DataArray:
    coords = {"component": np.arange(len(agreement))}
    return xr.DataArray(agreement, coords, "component", "split_half")
