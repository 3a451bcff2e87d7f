"""`refine`: sweeps over the full data from a model in hand."""

from __future__ import annotations

import os
from typing import Any

from ..labels.refinement import refined
from ..labels.results import with_warnings
from ..model import Model
from ..streaming.progress import shown_as


@shown_as("Refining")
def refine(
    model: Model,
    data: Any,
    *,
    sweeps: str | int = "auto",
    sigma: Any = None,
    robust: float | None = None,
    tol: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    likelihood: str | None = None,
) -> Model:
    """Improve a model on the full data, at one read a sweep. The loss never rises.

    The model's pretreatment and constraints are kept; `sigma` and `robust` are those of this call.

    sweeps: at most this many; "auto" goes on to convergence.
    tol: stop when the loss falls by less than this fraction (1e-7; 1e-9 for float64 data).
    checkpoint: a folder that remembers finished sweeps, so that a killed job resumes.
    likelihood: "gaussian" or "poisson"; by default the model's. With "poisson" the model's scaling
        falls away, and its `EMCCDNoise` stays unless another is given.
    """
    options: dict[str, Any] = {
        "sweeps": sweeps,
        "tol": tol,
        "checkpoint": checkpoint,
        "likelihood": likelihood,
    }
    return with_warnings(refined(model, data, sigma=sigma, robust=robust, **options))
