"""`pmf`: weighted, non-negative factorisation of a table or a single image."""

from __future__ import annotations

from typing import Any

from ..constraints import Constraints
from ..engine.choose import choose
from ..labels.options import Options
from ..labels.pmf_job import pmf_job, pmf_settings
from ..labels.results import to_model
from ..labels.space import Modes
from ..model import Model
from ..pretreatment import Pretreatment
from ..streaming.progress import shown_as


@shown_as("Fitting")
def pmf(
    data: Any,
    rank: int,
    *,
    modes: Modes = None,
    sigma: Any = None,
    robust: float | None = None,
    constraints: Constraints = "nonnegative",
    rotate: float | str = 0.0,
    method: str = "auto",
    pretreatment: Pretreatment | None = None,
    init: Any = None,
    starts: int | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    seed: int | None = 0,
    likelihood: str = "gaussian",
) -> Model:
    """Positive matrix factorisation (Paatero 1997) of data with two modes. NaN is missing.

    data: an array, an image, a DataFrame, or the path of a CSV, TSV or xlsx table.
    sigma: each value's standard deviation. A table of them is matched by its labels.
    robust: Huber's α, usually 4.
    constraints: as for `parafac`. `Fixed` with zeros among NaN holds single elements at zero.
    rotate: "pure" takes the spectra of the purest pixels or samples, and fits only the maps. A
        number above 0 favours subtracting components in the first mode and adding them in the
        second, which makes the first mode's loadings sparser; below 0, the reverse. Try 1.
    init: the first start: a Model, or spectra alone with a column for each component. Labelled
        ones are aligned with the data as `Fixed` is.
    starts: 20, or 1 with `init`.
    method: "auto" is accelerated alternating least squares; "pmf2" is the paper's slower algorithm;
        "irls" is the weighted fit of `analyse`, as in `parafac`.
    likelihood: "poisson" fits photon counts by maximum likelihood, as in `parafac`.

    Two-way models are seldom unique. A warning says when this one is not, and `diagnostics.bands`
    shows how far it can rotate. `stats` has `q`, `q_robust` and `q_expected`; Q far above the
    expected means a missing component or too small a sigma.
    """
    options = Options(
        modes=modes, method=method, constraints=constraints, pretreatment=pretreatment,
        sigma=sigma, robust=robust, init=init, starts=starts, tol=tol, max_iter=max_iter,
        seed=seed, likelihood=likelihood,
    )  # fmt: skip
    border, job = pmf_job(data, rank, options, rotate)
    return to_model(border, job, choose(job)[0].solve(job), pmf_settings(border, job))
