"""The identity of a job, by which a checkpoint recognises it. It is part of the stored format."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ..engine.job import Job
from ..engine.likelihoods import GAUSSIAN
from ..errors import HsparafacError
from ..io.readers.origins import origins_of, states_of
from ..io.stores.guard import refuse_inputs
from ..io.stores.results import json_compatible
from ..paths import PathLike, is_url, local_path
from ..pretreatment import settings_of
from ..streaming.checkpoint import Checkpoint, identity_keys
from .axis_mapping import AxisMapping

# Only the identity of a job on the one-read route has this key.
ROUTE = "route"


def is_two_read_checkpoint(folder: PathLike | None) -> bool:
    """Whether there is a checkpoint that the one-read route did not write."""
    names = None if folder is None or is_url(folder) else identity_keys(local_path(folder))
    return names is not None and ROUTE not in names


def with_checkpoint(
    mapping: AxisMapping, job: Job, folder: PathLike | None, settings: Mapping[str, Any]
) -> Job:
    """Give the job a checkpoint in `folder`, identified by the data and the `settings`."""
    if folder is None:
        return job
    if is_url(folder):
        raise HsparafacError(f"`checkpoint` must be a local folder, not the URL {folder}.")
    refuse_inputs(folder, mapping.schema.origins, "checkpoint")
    source, companions = job.cube.source, job.cube.companions
    mode_constraints = mapping.to_user_order(job.options.constraints)
    identity = {
        "data": [source, mapping.layout.axes],
        "pretreatment": [settings_of(mapping.pretreatment), companions.get("dark")],
        "sigma": [mapping.sigma, companions.get("sigma")],
        "robust": mapping.robust,
        "constraints": [
            [constraint.nonnegative, constraint.shape, constraint.fixed, constraint.iterations]
            for constraint in mode_constraints
        ],
        **settings,
    }
    if families := [each.family.to_record() for each in mode_constraints if each.family]:
        identity["families"] = json_compatible(families)
    if mapping.likelihood is not GAUSSIAN:
        identity["likelihood"] = mapping.likelihood.name
    files = states_of([*origins_of(source), *origins_of(companions.get("sigma"))])
    return replace(job, checkpoint=Checkpoint(local_path(folder), identity, files))
