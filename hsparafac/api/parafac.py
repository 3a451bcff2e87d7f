"""`parafac`: the main fit, by whichever route suits the data."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from ..compression import Compression
from ..constraints import Constraints
from ..engine.doubts import components as trouble
from ..engine.loaded import fit_loaded, pilot
from ..errors import HsparafacError
from ..kernels.algebra.matching import agreement
from ..kernels.blas import single_thread
from ..kernels.constraints.per_mode import any_active
from ..kernels.detector.noise import Weighting
from ..kernels.solvers.multi_start import Recipe, fit_core
from ..kernels.solvers.stopping import Fit, Stop
from ..labels.data import Job, need_modes, read_data
from ..labels.options import check_solver_memory, core_sizes, for_engine, make_recipe
from ..labels.results import Solved, build_model
from ..labels.space import Modes, Space
from ..model import Model
from ..pretreatment import Pretreatment
from ..streaming.checkpoint import Checkpoint
from ..streaming.layout import Layout
from ..streaming.passes.survey import Loaded, survey
from .compress import Compressed, compress_blocks, unlabelled
from .plan import Route, choose_route
from .refine import rules_identity, sweep_stop, sweep_to_solved


def parafac(
    data: Any,
    rank: int,
    *,
    modes: Modes = None,
    method: str = "auto",
    constraints: Constraints = None,
    pretreatment: Pretreatment | None = None,
    core: str | int | Sequence[int] | Mapping[Any, int] | None = "auto",
    sweeps: str | int = "auto",
    sigma: Any = None,
    robust: float | None = None,
    init: Any = None,
    starts: int | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    seed: int | None = 0,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Model:
    """Resolve data of three or more modes into `rank` components, each an outer product.

    data: a numpy, dask, zarr or xarray array, a path, or the result of `compress`. NaN is missing.
    modes: which dimensions form each mode. By default x, y and z merge into "pixel".
    method: "auto", "als", "dgn" or "pmf3", which reach the same least-squares fit; or "swatld",
        "asd" or "dtld", which are quick but not least squares.
    constraints: "nonnegative", "unimodal", "decreasing" or an object such as `Fixed`, for all
        modes or in a mapping from mode to one or a list of them.
    core: the size of the compression that is fitted first, or None to fit the data directly.
    sweeps: passes over the full data after that. "auto" goes to convergence for a small array
        and where weights or gaps need it, and otherwise takes none.
    sigma: each value's standard deviation, in any shape that broadcasts, or `EMCCDNoise`.
    robust: Huber's α, usually 4: residuals beyond α standard deviations count linearly.
    init: "random", "best-of-ten", "swatld", "asd", "dtld", a Model or a list of factors.
    starts: how many starts; the first is `init`. The best is kept.
    tol, max_iter: a stage ends when its loss falls by less than `tol` (1e-9) of itself, or
        after `max_iter` (2000) iterations.
    seed: one seed gives one result, on every scheduler and chunking, to rounding.
    checkpoint: a folder that remembers finished passes, so that a killed job resumes.

    A doubtful result comes with a `FitWarning`, and keeps it in `Model.warnings`.
    """
    if isinstance(data, Compression):
        unusable = {"modes": modes, "pretreatment": pretreatment, "sigma": sigma, "robust": robust}
        unusable |= {"checkpoint": checkpoint, "sweeps": None if sweeps in ("auto", 0) else sweeps}
        _refuse_for_compression(unusable, core, data)
        recipe = make_recipe(
            data._space, rank, method, constraints, init, starts, tol, max_iter, seed
        )
        return _fit_compression(data, recipe, core)

    cube, space = read_data(data, modes)
    need_modes(space, 3, "PARAFAC")
    recipe = make_recipe(space, rank, method, constraints, init, starts, tol, max_iter, seed)
    job = Job.prepare(cube, space, pretreatment, sigma, robust, recipe.rules)
    route = choose_route(job, recipe, core, sweeps)
    settings = _settings(recipe, route.sizes and job.layout.to_user(route.sizes))
    settings |= {
        "sweeps": sweeps if route.sweeps is None else route.sweeps,
        "sigma": job.sigma,
        "robust": job.weighting.alpha,
    }
    identity = {
        key: settings[key]
        for key in ("rank", "method", "core", "starts", "tol", "max_iter", "seed")
    }
    identity |= {"init": recipe.init, "constraints": rules_identity(recipe.rules)}
    store = job.checkpoint(checkpoint, identity)
    if route.in_memory:
        fallback = None if core is None else job.layout.to_engine(core_sizes(core, space, rank))
        solved, doubts = _fit_in_memory(job, recipe, route, fallback, tol, store), list[str]()
    else:
        solved, doubts = _fit_streamed(job, recipe, route, tol, store)
    doubts = (
        trouble.about_data(solved.summary, solved.empty, job.layout.to_engine(space.names)) + doubts
    )
    return _finish(solved, job.space, job.layout, job.pretreatment, recipe, settings, doubts)


def _fit_in_memory(
    job: Job,
    recipe: Recipe,
    route: Route,
    fallback: list[int] | None,
    tol: float | None,
    store: Checkpoint,
) -> Solved:
    with_errors = recipe.method == "pmf3" and route.sizes is None and not route.sweeps
    with_errors &= not any(rule.shape or rule.pinned is not None for rule in recipe.rules)
    carrier = job.layout.order.index(job.space.carrier) if with_errors else None
    recipe = replace(recipe, core=fallback, direct=route.sizes is None)
    with job.blocks(whole=True) as blocks:
        use = partial(fit_loaded, recipe, job.layout, job.weighting, carrier)
        solved: Solved = survey(blocks, job.treatment, job.layout.lengths[0], use)
        censored = job.weighting.censored and solved.summary["counts"]["saturated"]
        if route.sweeps or (route.sweeps is None and censored):
            scales = solved.scales and solved.scales[1:]
            start, scale = solved.outcome.best.factors[1:], solved.stats.get("scale")
            stop = sweep_stop(job, route.sweeps, tol)
            solved = sweep_to_solved(
                job, blocks, [start], scales, scale, recipe.rules, stop, store, solved.outcome
            )
    solved.stats["reads"] = blocks.reads
    return solved


def _fit_streamed(
    job: Job, recipe: Recipe, route: Route, tol: float | None, store: Checkpoint
) -> tuple[Solved, list[str]]:
    assert route.sizes is not None
    use = partial(_fit_sample, job.layout, job.weighting, replace(recipe, core=route.sizes))
    with job.blocks() as blocks:
        found = compress_blocks(
            blocks, job.treatment, route.sizes, "auto", use, store, job.weighted
        )
        solved = _fit_core(found, job.layout, recipe)
        if route.sweeps or (route.sweeps is None and (job.weighted or found.gaps)):
            start = store.step("core", lambda: {"factors": solved.outcome.best.factors[1:]})[
                "factors"
            ]
            starts, scale = [start], None
            if found.pilot is not None:
                scale = found.pilot["scale"]
                # The core has seen every row but not the weights; the sample, the other way round.
                if (job.weighted or found.gaps) and agreement(start, found.pilot["factors"]) < 0.99:
                    starts.append(found.pilot["factors"])
            scales, stop = found.scales and found.scales[1:], sweep_stop(job, route.sweeps, tol)
            solved = sweep_to_solved(
                job, blocks, starts, scales, scale, recipe.rules, stop, store, solved.outcome
            )
            solved.summary["below_zero"], doubts = found.summary["below_zero"], []
        else:
            doubts = _about_unrefined(found, job.layout, recipe)
    solved.stats["reads"] = blocks.reads
    return solved, doubts


def _fit_sample(
    layout: Layout, weighting: Weighting, recipe: Recipe, loaded: Loaded
) -> dict[str, Any]:
    if loaded.weights is not None:
        recipe.solver.check_weights("missing values", True)
    quick = replace(recipe, method="auto", starts=min(recipe.starts, 3), stop=Stop(1e-6, 300))
    return pilot(quick, layout, weighting, loaded)


def _fit_core(found: Compressed, layout: Layout, recipe: Recipe) -> Solved:
    with single_thread():
        outcome = fit_core(found.tucker, for_engine(recipe, layout, found.scales))
    best: Fit = outcome.best
    best.loss = max(best.loss, 0.0)
    # Constrained loadings leave the bases, where the core cannot tell how well they fit.
    stats = {
        "loss_is_estimate": any_active(recipe.rules) or found.gaps > 0 or found.method == "sketch"
    }
    return Solved(
        outcome, found.tucker.total, best.loss, found.scales, found.empty, found.summary, stats
    )


def _about_unrefined(found: Compressed, layout: Layout, recipe: Recipe) -> list[str]:
    doubts = trouble.about_core(
        layout.to_user(found.tucker.core.shape), layout.to_user(layout.lengths), recipe.rank
    )
    share = found.gaps / (found.gaps + found.summary["observed"])
    if share > 0.01:
        doubts.append(
            f"{100 * share:.1f} % of the values were missing and were filled in for the "
            "compression, "
            "so this fit is approximate. `refine(model, cube)` fits the observed values alone."
        )
    return doubts


def _refuse_for_compression(options: dict[str, Any], core: Any, compression: Compression) -> None:
    if options["pretreatment"] == compression.pretreatment:
        options["pretreatment"] = None
    for name, value in options.items():
        if value is not None or (name == "sweeps" and core is None):
            settled = name in ("modes", "pretreatment")
            remedy = (
                f"Give {name} to `compress`."
                if settled
                else "Fit the cube, or `refine(model, cube)` afterwards."
            )
            option = name if value is not None else "core=None"
            raise HsparafacError(
                f"{option} needs the cube itself and cannot be honoured on a compression. {remedy}"
            )


def _fit_compression(compression: Compression, recipe: Recipe, core: Any) -> Model:
    space = compression._space
    layout = Layout.choose(tuple(space.sizes.values()), space.axes)
    found = unlabelled(compression, layout.order)
    if not (isinstance(core, str) and core == "auto"):
        sizes = core_sizes(core, space, recipe.rank)
        if any(size > held for size, held in zip(sizes, compression.core.shape, strict=True)):
            raise HsparafacError(
                f"core={core!r} is larger than this compression's {compression.core.shape}. "
                "Compress again."
            )
        found.tucker = found.tucker.truncated(layout.to_engine(sizes))
    shape = found.tucker.core.shape
    recipe.check_shape(shape, "a core")
    check_solver_memory(recipe, shape)
    solved = _fit_core(found, layout, recipe)
    solved.stats["reads"] = 0
    settings = {
        **_settings(recipe, layout.to_user(shape)),
        "sweeps": 0,
        "sigma": None,
        "robust": None,
    }
    doubts = compression.warnings + _about_unrefined(found, layout, recipe)
    return _finish(solved, space, layout, compression.pretreatment, recipe, settings, doubts)


def _settings(recipe: Recipe, core: Sequence[int] | None) -> dict[str, Any]:
    return {
        "model": "parafac",
        "rank": recipe.rank,
        "method": recipe.method,
        "least_squares": recipe.solver.least_squares,
        "core": core and list(core),
        "init": "given" if isinstance(recipe.init, list) else recipe.init,
        "starts": recipe.starts,
        "tol": recipe.stop.tol,
        "max_iter": recipe.stop.max_iter,
        "seed": recipe.seed,
    }


def _finish(
    solved: Solved,
    space: Space,
    layout: Layout,
    pretreatment: Pretreatment,
    recipe: Recipe,
    settings: dict[str, Any],
    doubts: list[str],
) -> Model:
    doubts += trouble.about_convergence(solved.outcome, settings["sweeps"] != "auto")
    doubts += trouble.about_components(solved, layout.to_engine(recipe.rules))
    return build_model(solved, space, layout, pretreatment, recipe.rules, settings, doubts)
