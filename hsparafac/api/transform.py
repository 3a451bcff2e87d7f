"""`transform`: the loadings of new pixels or samples."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from ..engine.likelihoods import passes_over
from ..engine.maps import in_units
from ..errors import CodedWarning
from ..labels.data import read_data
from ..labels.given_model import camera_of, match_model, model_in, refuse_shifted
from ..labels.space import Space
from ..model import Model, workings
from ..streaming.lazy_rows import Room
from ..streaming.passes.row_basis import row_facts
from ..streaming.progress import shown_as


@shown_as("Solving the maps")
def transform(
    model: Model, data: Any, *, mode: Any = None, sigma: Any = None, robust: float | None = None
) -> xr.DataArray:
    """The loadings of new pixels or samples, with the model's other modes held. One read.

    They follow the model's likelihood.

    mode: the mode with new levels. By default the pixels; without them, the mode whose length
        differs from the model's, or else the first.
    sigma, robust: by default the model's noise model and Huber's α, if it has them.

    Loadings that pass the memory budget are returned as a dask array.
    """
    space = workings(model).space
    free = _new_mode(space, data) if mode is None else space.index(mode)
    given = match_model(model, data, free)
    refuse_shifted(model, "transform")
    sigma = camera_of(model) if sigma is None else sigma
    robust = model.settings.get("robust") if robust is None else robust
    _, cube, start = model_in(model, given, sigma=sigma, robust=robust, rows=free)
    scale = None if start.had_sigma else model.stats.get("scale")
    with passes_over(cube.at_noise_scale(scale)) as passes:
        kept = passes.solve_pixels(start)
    loadings = in_units(kept, np.arange(model.rank), np.ones(model.rank))
    if empty := int(row_facts(kept, True).empty.sum()):
        levels = f"{empty} levels of mode {space.names[free]!r}"
        CodedWarning(
            "empty_levels", f"{levels} have no observed value, so their loadings are NaN."
        ).issue()
    return given.space.label(free, Room().fetched(loadings))


def _new_mode(own: Space, data: Any) -> int:
    array = read_data(data, None).array
    if "pixel" in own.modes or array.ndim != len(own.sizes):
        return own.carrier
    named = set(array.dims) == set(own.sizes)
    sizes = array.sizes if named else dict(zip(own.sizes, array.shape, strict=True))
    changed = [any(sizes[d] != own.sizes[d] for d in dims) for dims in own.modes.values()]
    return changed.index(True) if any(changed) else own.carrier
