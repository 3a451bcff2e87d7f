"""What tells one job's checkpoint from another's. These keys and values are part of its format."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ..engine.job import Job
from ..engine.likelihoods import GAUSSIAN
from ..errors import HsparafacError
from ..io.guard import refuse_inputs
from ..io.origins import origins_of, states_of
from ..paths import PathLike, is_url, local_path
from ..pretreatment import settings_of
from ..streaming.checkpoint import Checkpoint, identified_by
from .border import Border

# Only the identity of a job on the one-read route has this key.
ROUTE = "route"


def is_by_whole_product(folder: PathLike | None) -> bool:
    """Whether there is a checkpoint that the one-read route did not write."""
    names = None if folder is None or is_url(folder) else identified_by(local_path(folder))
    return names is not None and ROUTE not in names


def with_checkpoint(
    border: Border, job: Job, folder: PathLike | None, settings: Mapping[str, Any]
) -> Job:
    """The job with a checkpoint in `folder`, which `settings` identify beside the data."""
    if folder is None:
        return job
    if is_url(folder):
        raise HsparafacError(f"A checkpoint must be a local folder, not the URL {folder}.")
    refuse_inputs(folder, border.space.origins, "checkpoint")
    source, companions = job.cube.source, job.cube.companions
    rules = border.outward(job.recipe.rules)
    identity = {
        "data": [source, border.layout.axes],
        "pretreatment": [settings_of(border.pretreatment), companions.get("dark")],
        "sigma": [border.sigma, companions.get("sigma")],
        "robust": border.robust,
        "constraints": [[r.nonnegative, r.shape, r.pinned, r.iterations] for r in rules],
        **settings,
    }
    if border.likelihood is not GAUSSIAN:
        identity["likelihood"] = border.likelihood.name
    files = states_of([*origins_of(source), *origins_of(companions.get("sigma"))])
    return replace(job, checkpoint=Checkpoint(local_path(folder), identity, files))
