"""The job of `pmf`, and the settings that its model records."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .. import checks
from ..engine.job import Job
from ..errors import HsparafacError
from ..kernels.solvers.methods import IRLS
from ..kernels.solvers.multi_start import Recipe
from ..kernels.solvers.stopping import Stop
from ..kernels.solvers.two_way import TwoWayRecipe
from .border import Border, cube_in, pixel_modes
from .data import Labelled, read_data
from .given_spectra import given_spectra, spectral_mode
from .image_axes import image_advice
from .likelihood import likelihood_named, refuse
from .options import MAX_SWEEPS, Options, make_recipe, make_stop, search_settings
from .space import Space
from .tables import from_table, matched_sigma

_PURE, _STARTS = "pure", 20
# Sweeps know nothing of the steering, and many of them would slowly undo it.
_STEERED_SWEEPS = 3


def pmf_job(data: Any, rank: int, options: Options, rotate: Any = 0.0) -> tuple[Border, Job]:
    """Refuses options that contradict each other or the data."""
    array, space = read_data(from_table(data), options.modes)
    space, tol, max_iter = _two_modes(space), options.tol, options.max_iter
    pure = isinstance(rotate, str) and checks.choice("rotate, if no number,", rotate, [_PURE])
    rotate = 0.0 if pure else checks.number("rotate", rotate)
    method = checks.choice("method", options.method, ("auto", "pmf2", IRLS))
    likelihood = likelihood_named(options.likelihood)
    refuse(likelihood, rotate=rotate or pure, method=method == "pmf2")
    usual = _STARTS if options.init is None and not pure else 1
    starts = usual if options.starts is None else options.starts
    plain = replace(options, method="auto", init=None, starts=starts, max_iter=max_iter or 5000)
    if method == IRLS:
        if rotate:
            raise HsparafacError(f'method="{IRLS}" takes no rotate but "pure". Use method="auto".')
        plain = replace(options, max_iter=plain.max_iter)
    recipe, rows = replace(make_recipe(space, rank, plain), method=method), None
    _check(recipe, space)
    if method == IRLS:
        rows = pixel_modes(space)["rows"]
    if pure:
        rows = 1 - spectral_mode(space)
        _check_pure(recipe, options)
    elif options.init is not None:
        mode, spectra = given_spectra(options.init, space, recipe.rank)
        init, rows = [np.zeros((0, recipe.rank))] * 2, 1 - mode
        init[mode] = spectra
        recipe = replace(recipe, init=init)
    border, cube = cube_in(
        Labelled(array, space),
        options.pretreatment,
        sigma=matched_sigma(options.sigma, array),
        robust=options.robust,
        rules=recipe.rules,
        rows=rows,
        likelihood=likelihood,
    )
    recipe = TwoWayRecipe(
        **vars(recipe),
        rotate=border.inward([rotate, -rotate])[0],
        pure=bool(pure),
        calibrated=border.sigma == "array",
    )
    sweeps = _STEERED_SWEEPS if rotate else max_iter or MAX_SWEEPS
    stop = make_stop(tol, None, Stop(likelihood.tolerance or 1e-6, sweeps))
    job = border.job(cube, recipe, None, stop)
    return border, replace(job, may_sample=not rotate and tol is None and max_iter is None)


def pmf_settings(border: Border, job: Job) -> dict[str, Any]:
    """For `Model.settings`."""
    recipe = job.recipe
    assert isinstance(recipe, TwoWayRecipe)
    rotate = _PURE if recipe.pure else border.outward([recipe.rotate, -recipe.rotate])[0] + 0.0
    settings = {"model": "pmf", "rank": recipe.rank, "method": recipe.method, "rotate": rotate}
    settings |= {} if recipe.init is None else {"init": "given"}
    return settings | {"sigma": border.sigma, "robust": border.robust, **search_settings(recipe)}


def _check(recipe: Recipe, space: Space) -> None:
    if recipe.rank > min(space.lengths):
        raise HsparafacError(
            f"rank={recipe.rank} is above the shorter mode's length, {min(space.lengths)}. "
            "Lower it."
        )
    if recipe.temporary or (recipe.method == "pmf2" and not all(r.only_sign for r in recipe.rules)):
        raise HsparafacError(
            'pmf has no temporary constraints, and method="pmf2" only non-negativity. Use '
            'method="auto".'
        )


def _check_pure(recipe: Recipe, options: Options) -> None:
    unusable = {
        "init": options.init is not None,
        'method="pmf2"': recipe.method == "pmf2",
        "constraints other than non-negativity": not all(rule.only_sign for rule in recipe.rules),
    }
    if name := next((name for name, given in unusable.items() if given), None):
        raise HsparafacError(
            f'rotate="pure" takes the spectra from the data, and cannot honour {name}. Fit with '
            "it first, and give that model as `init` to a second fit."
        )


def is_two_way(space: Space) -> bool:
    """Whether at most two of its modes have several levels."""
    return sum(length > 1 for length in space.lengths) <= 2


def _two_modes(space: Space) -> Space:
    """The space with modes of length one merged away."""
    modes, lengths = dict(space.modes), dict(zip(space.names, space.lengths, strict=True))
    for name in [name for name in modes if lengths[name] == 1][: max(len(modes) - 2, 0)]:
        dims = modes.pop(name)
        modes[next(iter(modes))] += dims
    if len(modes) != 2:
        raise HsparafacError(
            f"pmf takes two modes, but this data has {len(space.modes)}: {space.names}. Use "
            "parafac, select one step of the series, or merge dimensions with `modes=`. "
            f"{image_advice(space)}".strip()
        )
    return replace(space, modes=modes)
