"""The job of `parafac` and `plan`, and the settings that its model records."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..compression import Compression, contents
from ..engine.cost import Cost
from ..engine.job import Cube, Job
from ..engine.routes import one_read
from ..engine.scores_fit import LONG
from ..errors import HsparafacError
from ..kernels.solvers.methods import IRLS
from ..kernels.solvers.multi_start import Recipe
from ..model import Model
from .border import Border, cube_in, pixel_modes
from .checkpoints import ROUTE, is_by_whole_product
from .compressions import compression_in
from .data import need_modes, read_data
from .image_axes import note_image_axes
from .likelihood import likelihood_named
from .options import (
    Options,
    core_sizes,
    is_auto,
    make_recipe,
    search_settings,
    sweep_count,
    sweep_stop,
)

_OF_THE_CUBE = ("modes", "pretreatment", "sigma", "robust", "checkpoint")


def parafac_job(data: Any, rank: int, options: Options) -> tuple[Border, Job]:
    """Refuses options that contradict each other or the data."""
    if isinstance(data, Compression):
        return _compression_job(data, rank, options)
    given = read_data(data, options.modes)
    need_modes(given.space, 3, "PARAFAC")
    recipe = make_recipe(given.space, rank, options)
    border, cube = cube_in(
        given,
        options.pretreatment,
        sigma=options.sigma,
        robust=options.robust,
        rules=recipe.rules,
        likelihood=likelihood_named(options.likelihood),
        **(pixel_modes(given.space) if recipe.method == IRLS else {}),
    )
    count, solver, weighted = sweep_count(options.sweeps, 0), recipe.solver, cube.noise.weighted
    is_direct = options.core is None or recipe.method == IRLS
    core = None if is_direct else core_sizes(options.core, given.space, recipe.rank)
    if weighted:
        solver.check_weights("weights (sigma, robust)", core is not None)
    if count and not solver.least_squares:
        raise HsparafacError(
            f"Sweeps would replace the {recipe.method.upper()} result by least squares. Use "
            f'init="{recipe.method}".'
        )
    if core is not None:
        recipe.check_shape(core, "a core")
    # A method that is asked for by name is meant to run on the data itself, where it can.
    direct = is_auto(options.core) and recipe.method != "auto" and (solver.weighs or not weighted)
    recipe = replace(recipe, core=core, direct=direct)
    border, recipe = _started(border, recipe, options)
    job = border.job(cube, recipe, count, sweep_stop(cube, count, options.tol))
    note_image_axes(given.space, options.modes)
    whole = not is_auto(options.core) or is_by_whole_product(options.checkpoint)
    return border, replace(
        job, whole_product=whole, may_sample=count is None and options.tol is None
    )


def _compression_job(small: Compression, rank: int, options: Options) -> tuple[Border, Job]:
    unusable = {name: getattr(options, name) is not None for name in _OF_THE_CUBE}
    likelihood = likelihood_named(options.likelihood)
    unusable[f'likelihood="{likelihood.name}"'] = not likelihood.is_least_squares
    unusable[f'method="{IRLS}"'] = options.method == IRLS
    unusable["pretreatment"] &= options.pretreatment != small.pretreatment
    core = options.core
    unusable |= {"sweeps": options.sweeps not in ("auto", 0, None), "core=None": core is None}
    if name := next((name for name, given in unusable.items() if given), None):
        remedy = "Fit the cube, or `refine(model, cube)` afterwards."
        remedy = f"Give {name} to `compress`." if name in ("modes", "pretreatment") else remedy
        raise HsparafacError(
            f"{name} needs the cube itself and cannot be honoured on a compression. {remedy}"
        )
    recipe = make_recipe(space := contents(small).space, rank, options)
    sizes = small.core.shape if is_auto(core) else core_sizes(core, space, recipe.rank)
    if np.greater(sizes, small.core.shape).any():
        raise HsparafacError(
            f"core={core!r} is larger than this compression's {small.core.shape}. Compress again."
        )
    recipe.check_shape(sizes, "a core")
    border, found = compression_in(small, sizes)
    border, recipe = _started(border, recipe, options)
    return border, border.job(found, recipe, 0, recipe.stop)


def _started(border: Border, recipe: Recipe, options: Options) -> tuple[Border, Recipe]:
    """A model's long maps are left out of a start, since its other modes imply them."""
    init, rows = recipe.init, border.layout.order[0]
    if isinstance(options.init, Model) and isinstance(init, list) and len(init[rows]) > LONG:
        recipe = replace(recipe, init=[*init[:rows], np.zeros((0, recipe.rank)), *init[rows + 1 :]])
    return replace(border, init=init), recipe


def parafac_settings(border: Border, job: Job, cost: Cost) -> dict[str, Any]:
    """For `Model.settings`."""
    recipe = job.recipe
    return {
        "model": "parafac",
        "rank": recipe.rank,
        "method": recipe.method,
        "least_squares": recipe.solver.least_squares and border.likelihood.is_least_squares,
        "core": cost.core and border.outward(cost.core),
        "init": "given" if isinstance(recipe.init, list) else recipe.init,
        **search_settings(recipe),
        "sweeps": "auto" if job.sweeps is None else job.sweeps,
        "sigma": border.sigma,
        "robust": border.robust,
    }


def parafac_identity(border: Border, job: Job, settings: dict[str, Any]) -> dict[str, Any]:
    """The settings that a checkpoint must share. More sweeps may follow those that it holds."""
    keys = ("rank", "method", "core", "starts", "tol", "max_iter", "seed")
    projected = (
        isinstance(job.data, Cube) and border.likelihood.is_least_squares and one_read.suits(job)
    )
    route = {ROUTE: "one read"} if projected else {}
    return {key: settings[key] for key in keys} | {"init": border.init} | route
