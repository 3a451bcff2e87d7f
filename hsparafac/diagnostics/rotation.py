"""The range of a two-way model's loadings over the rotations that fit as well."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from ..engine.rotations import mixings_of
from ..engine.scores_fit import LONG
from ..errors import HsparafacError
from ..kernels.algebra.products import column_norms
from ..labels.space import ByMode
from ..model import Model, held_factors, workings
from .fit import as_fitted


def rotation_bands(model: Model, data: Any, sigma: Any) -> ByMode[xr.Dataset]:
    """Each rotation is normalised as the model is."""
    space, rules = workings(model).space, workings(model).final_rules
    if not any(rule.active for rule in rules):
        raise HsparafacError(
            "Without constraints any rotation of a two-way model fits as well, so it has no bands. "
            'Fit it with constraints="nonnegative".'
        )
    border, cube, start = as_fitted(model, data, sigma)
    mixings = mixings_of(cube, start)
    turns, found = border.outward([np.linalg.inv(mixings).mT, mixings]), ByMode[xr.Dataset]()
    plain = np.nan_to_num(np.asarray(held_factors(model)[free := 1 - space.carrier]))
    turned = np.linalg.qr(plain, mode="r") @ turns[free]
    growth = column_norms(turned.swapaxes(0, 1)).clip(1e-300) / column_norms(plain).clip(1e-300)
    turns[free], turns[1 - free] = turns[free] / growth[:, None], turns[1 - free] * growth[:, None]
    for mode, name in enumerate(space.names):
        if len(space.modes[name]) == 1 and space.lengths[mode] <= LONG:
            own = np.asarray(held_factors(model)[mode])
            lower, upper = own.copy(), own.copy()
            for some in np.array_split(turns[mode], 1 + len(mixings) * own.size // 2**21):
                each = own @ some
                np.minimum(lower, each.min(axis=0, initial=np.inf), out=lower)
                np.maximum(upper, each.max(axis=0, initial=-np.inf), out=upper)
            lower = lower.clip(0) if rules[mode].nonnegative else lower
            found[name] = xr.Dataset(
                {"lower": space.label(mode, lower), "upper": space.label(mode, upper)}
            )
    return found
