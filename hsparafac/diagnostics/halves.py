"""How well the components repeat in two halves of the data."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from .. import checks
from ..compression import Compression, contents
from ..engine.likelihoods import passes_over
from ..kernels.algebra import Array, Factors, matching
from ..kernels.algebra.products import scale_levels
from ..kernels.algebra.tucker import Tucker
from ..kernels.blas import single_thread
from ..kernels.constraints.per_mode import FREE, scaled_rules
from ..kernels.solvers.als import als
from ..kernels.solvers.ladder import sound_starts
from ..kernels.solvers.multi_start import Recipe, fit_core
from ..kernels.solvers.problems import Expanded
from ..kernels.solvers.stopping import Stop
from ..labels.compressions import FILLED, Ranks, compress_cube, filled_share, note_filling
from ..labels.given_model import match_model, refuse_shifted
from ..model import Model, held_factors, likelihood_of_model, workings
from ..streaming.progress import shown_as
from .fit import as_fitted, check_compression

_STOP = Stop(1e-8, 300)


@shown_as("Fitting the halves")
def split_half(model: Model, data: Any, *, seed: int = 0) -> xr.DataArray:
    """How well each component repeats in two halves of the data that are fitted apart.

    The longest mode is split into interleaved halves, and the congruence of their other modes'
    loadings is returned. Above 0.95 a component is reproducible; one that fits noise is not.
    `data` is a compression, or a cube that is compressed as for a fit. With missing values the
    halves are fitted to the observed ones, in a sample of a large cube. A Poisson model needs the
    cube.
    """
    seed = checks.count("seed", seed, 0)
    refuse_shifted(model, "split_half")
    if isinstance(data, Compression):
        note_filling(data, "This split-half agreement")
        return core_agreement(model, data, seed)
    given, size = match_model(model, data), max(2 * model.rank, 8)
    if likelihood_of_model(model).is_least_squares:
        ranks = Ranks(model.rank, seed)
        small = compress_cube(given.array, size, given.space.modes, model.pretreatment, ranks)
        if filled_share(small) < FILLED:
            return core_agreement(model, small, seed)
    _, cube, start = as_fitted(model, given.array)
    with passes_over(cube) as passes:
        return _labelled(passes.split_half(start, seed))


def core_agreement(model: Model, data: Compression, seed: int) -> xr.DataArray:
    """`split_half` from the two half cores of a compression."""
    small, rows = contents(data), data.settings["order"][0]
    is_other = workings(model).space.lengths != small.space.lengths
    if is_other or not likelihood_of_model(model).is_least_squares:
        check_compression(model, data)
    rules, bases = workings(model).final_rules, list(small.tucker.bases)
    factors = list(held_factors(model))
    rules[rows], bases[rows] = FREE, np.eye(size := bases[rows].shape[1])
    factors[rows], scales = np.zeros((size, model.rank)), small.scales and small.scales[:]
    if scales:
        scales[rows] = np.ones(size)
    rules = scaled_rules(rules, scales)
    recipe = Recipe(rank=model.rank, rules=rules, stop=_STOP, starts=3, seed=seed)
    fits = [scale_levels([np.nan_to_num(np.asarray(factor)) for factor in factors], scales)]
    with single_thread():
        for core in map(np.ascontiguousarray, small.halves):
            # With its share of the noise, a half's loss means what the whole fit's does.
            half = Tucker(core, bases, [], float(np.vdot(core, core)) + small.tucker.discarded / 2)
            fits.append(_fit_half(half, recipe, fits[0], rows))
    return _labelled(matching.repeats(*(fit[:rows] + fit[rows + 1 :] for fit in fits)))


def _fit_half(half: Tucker, recipe: Recipe, whole: Factors, rows: int) -> Factors:
    """The better of a fit from its own starts and one from the whole fit."""
    own, problem, start = fit_core(half, recipe).best, Expanded(half), list(whole)
    start[rows] = FREE.solve(*problem.normal(start, rows), start[rows])
    near = als(problem, start, recipe.rules, _STOP)
    sound = sound_starts([own.factors], whole, rows)
    return own.factors if sound and not near.loss < own.loss else near.factors


def _labelled(agreement: Array) -> xr.DataArray:
    coords = {"component": np.arange(len(agreement))}
    return xr.DataArray(agreement, coords, "component", "split_half")
