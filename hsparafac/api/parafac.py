"""`parafac`: the main fit, by whichever route suits the data."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any

from ..constraints import Constraints
from ..engine.choose import choose
from ..labels.checkpoints import with_checkpoint
from ..labels.options import Options
from ..labels.parafac_job import parafac_identity, parafac_job, parafac_settings
from ..labels.results import to_model
from ..labels.space import Modes
from ..model import Model
from ..pretreatment import Pretreatment
from ..streaming.progress import shown_as


@shown_as("Fitting")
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
    likelihood: str = "gaussian",
) -> Model:
    """Resolve data of three or more modes into `rank` components, each an outer product.

    data: a numpy, dask, zarr or xarray array, a path, or the result of `compress`. NaN is missing.
    modes: which dimensions form each mode. By default x, y and z merge into "pixel".
    method: "auto", "als", "dgn" or "pmf3", which reach the same least-squares fit; or "swatld",
        "asd" or "dtld", which are quick but not least squares. "irls" is the weighted fit of
        `analyse`: it finds the spectra on a sample, and then solves every pixel in one pass.
    constraints: "nonnegative", "unimodal", "decreasing" or an object such as `Fixed`, for all
        modes or in a mapping from mode to one or a list of them.
    core: the size of the compression that is fitted first, or None to fit the data directly.
        "auto" compresses a large cube in one read; a size does so as `compress` does, in two.
    sweeps: passes over the full data after that. "auto" goes to convergence for a small array
        and where weights or gaps need it, and otherwise takes none.
    sigma: each value's standard deviation, in any shape that broadcasts, or `EMCCDNoise`.
    robust: Huber's α, usually 4: residuals beyond α standard deviations count linearly.
    init: "random", "best-of-ten", "swatld", "asd", "dtld", a Model or a list of factors.
    starts: how many starts; the first is `init`. The best is kept. By default more are added,
        up to five times as many, until two have reached the best.
    tol, max_iter: a stage ends when its loss falls by less than `tol` (1e-9) of itself, or
        after `max_iter` (2000) iterations.
    seed: one seed gives one result, on every scheduler and chunking, to rounding.
    checkpoint: a folder that remembers finished passes, so that a killed job resumes.
    likelihood: "gaussian" is least squares. "poisson" is for few photons: it fits counts by
        maximum likelihood, non-negative, to a `tol` of 1e-7. For a camera it needs `EMCCDNoise`.

    A doubtful result comes with a `FitWarning`, and keeps it in `Model.warnings`.
    """
    options = Options(
        modes=modes, method=method, constraints=constraints, pretreatment=pretreatment, core=core,
        sweeps=sweeps, sigma=sigma, robust=robust, init=init, starts=starts, tol=tol,
        max_iter=max_iter, seed=seed, checkpoint=checkpoint, likelihood=likelihood,
    )  # fmt: skip
    border, job = parafac_job(data, rank, options)
    route, cost = choose(job)
    settings = parafac_settings(border, job, cost)
    job = with_checkpoint(border, job, checkpoint, parafac_identity(border, job, settings))
    return to_model(border, job, route.solve(job), settings)
