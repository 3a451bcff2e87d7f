"""A model on its way back into the engine, with the data that it is to meet."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ..engine.job import Cube, Start
from ..errors import CodedWarning, HsparafacError, warn
from ..io.channels import channel_dim, labelled_transmitted, without_channels
from ..kernels.algebra import Array
from ..kernels.algebra.products import column_norms, scale_levels
from ..kernels.constraints.per_mode import Rule
from ..model import Model, held_factors, workings
from ..pretreatment import EMCCDNoise, Pretreatment
from ..streaming.lazy_rows import side_by_side
from .border import Border, cube_in
from .data import Labelled, read_data, same_coordinates
from .likelihood import POISSON
from .registered import registered_like
from .space import DETECTOR_LEVELS, Space, stated_number

# In counts. An estimated offset is this close to the stated one.
_SAME_OFFSET = 0.5


def scales_of(model: Model) -> list[Any]:
    """Each level's multiplier in the fit. One mode's may be lazy."""
    own = workings(model)
    return own.scales or [np.broadcast_to(1.0, length) for length in own.space.lengths]


def _triangle(runs: Iterable[Array], columns: int) -> Array:
    """The triangular factor of a matrix that comes in runs of rows."""
    upper = np.zeros((columns, columns))
    for run in runs:
        upper = np.asarray(np.linalg.qr(np.vstack([upper, run]), mode="r"))
    return upper


def stand_ins(first: Any, second: Any) -> list[Array]:
    """Two small matrices whose columns have the same products as those of two factors, which may
    be lazy. A level that either lacks is left out."""
    runs = map(np.hstack, side_by_side(first, second))
    known = (run[~np.isnan(run.sum(axis=1))] for run in runs)
    return np.hsplit(_triangle(known, first.shape[1] + second.shape[1]), [first.shape[1]])


def orthonormaliser(factor: Any, scale: Any) -> Array:
    """The matrix P for which F P is orthonormal, where F is a factor with its rows scaled and NaN
    as zero. F's pseudo-inverse is P (F P).T."""
    runs = (np.nan_to_num(rows) * by[:, None] for rows, by in side_by_side(factor, scale))
    upper = _triangle(runs, factor.shape[1])
    norms = np.where(upper.any(axis=0), column_norms(upper), 1.0)
    return np.linalg.pinv(upper / norms) / norms[:, None]


def factor_products(factor: Any, scale: Any = None, other: Any = None) -> Array:
    """`other.T` times a factor with its rows scaled and NaN as zero, or else its Gram matrix.

    What is lazy passes through the client in runs, and stays lazy.
    """
    scale = np.broadcast_to(1.0, len(factor)) if scale is None else scale
    total: Any = 0.0
    for rows, by, *left in side_by_side(factor, scale, *([] if other is None else [other])):
        scaled = np.nan_to_num(rows) * by[:, None]
        total += (left[0] if left else scaled).T @ scaled
    return total


def was_counted(model: Model) -> bool:
    """Whether it was fitted by Poisson likelihood."""
    return model.settings.get("likelihood") == POISSON


def camera_of(model: Model) -> EMCCDNoise | None:
    """The noise model that it was fitted with, if any."""
    figures = model.settings.get("sigma")
    return EMCCDNoise(**figures) if isinstance(figures, dict) else None


def pretreatment_for(model: Model, cube: xr.DataArray) -> Pretreatment:
    """The model's, adjusted if the cube states another offset or saturation than its data did."""
    pre, before = model.pretreatment, workings(model).space.attrs
    offset, saturation = (stated_number(cube.attrs, name) for name in DETECTOR_LEVELS)
    fitted_offset = float(before.get("stated_offset", pre.offset))
    if offset is not None and abs(offset - fitted_offset) > _SAME_OFFSET:
        if "stated_offset" in before:
            pre = replace(pre, offset=pre.offset + offset - fitted_offset)
            warn(
                f"This data states an offset of {offset:g}, and the model's data stated "
                f"{fitted_offset:g}. So {pre.offset:g} is subtracted in place of "
                f"{model.pretreatment.offset:g}."
            )
        else:  # the dark or a component may hold the rest
            CodedWarning(
                "other_offset",
                f"This data states an offset of {offset:g}, but the model subtracts {pre.offset:g} "
                "and does not know what its own data had. If that was another offset, the result "
                "is wrong: subtract the difference from this data first.",
            ).issue()
    if pre.saturation is not None and saturation is not None and "stated_saturation" in before:
        raised = saturation - float(before["stated_saturation"])
        pre = replace(pre, saturation=pre.saturation + raised)
    return pre


def refuse_shifted(model: Model, what: str) -> None:
    """Refuse a shifted model where the plain multilinear one is assumed."""
    if workings(model).shifts is not None:
        raise HsparafacError(
            f"{what} does not apply to a shifted model. Use `shifted` and `residuals`."
        )


def match_model(model: Model, data: Any, free: int | None = None) -> Labelled:
    """The data with the model's modes. Only mode number `free` may have other levels.

    The cube that a model's was registered from is registered again, by the shifts that it holds.
    """
    own, (cube, given) = workings(model).space, read_data(data, None)
    default = [f"dim_{axis}" for axis in range(cube.ndim)]
    if cube.ndim == len(own.sizes) and default in (list(cube.dims), list(own.sizes)):
        cube = cube.rename(dict(zip(cube.dims, own.sizes, strict=True)))
    if cube.sizes.get(dim := channel_dim(cube)) != own.sizes.get(str(dim)):  # as `analyse` fits it
        cube = without_channels(cube, labelled_transmitted(cube))
    cube, modes = registered_like(own, cube) if free is None else cube, dict(own.modes)
    if free is not None:
        fixed = {dim for at, dims in enumerate(modes.values()) if at != free for dim in dims}
        rest = [str(dim) for dim in cube.dims if dim not in fixed]
        if not rest:
            cube = cube.expand_dims(rest := [modes[own.names[free]][0]])
        if set(rest) != set(modes[own.names[free]]):
            modes[own.names[free]] = tuple(rest)
    wanted = {dim: own.sizes.get(dim) for dims in modes.values() for dim in dims}
    loose = modes[own.names[free]] if free is not None else ()
    same = (cube.sizes[dim] == wanted[dim] for dim in wanted if dim not in loose)
    if set(wanted) != set(cube.dims) or not all(same):
        raise HsparafacError(
            f"The model does not match the data: it was fitted to {own.sizes}, and the data is "
            f"{dict(cube.sizes)}. Pass the cube that was fitted, or use `transform` for new pixels."
        )
    for dim in set(wanted) - set(loose):
        if not same_coordinates(own, cube, dim):
            raise HsparafacError(
                f"The model does not match the data: their {dim!r} coordinates differ. Select or "
                f"interpolate the data to the model's, or drop them: cube.drop_vars({dim!r})."
            )
    space = Space.of(cube, modes)
    kept = {name: v for name, v in own.coords.items() if not set(v.dims) & set(loose)}
    coords, origins = {**kept, **space.coords}, own.origins + given.origins
    attrs = own.attrs | space.attrs
    if "units" in space.attrs and "simulated" not in space.attrs:  # measured data
        attrs.pop("simulated", None)
    space = replace(space, coords=coords, attrs=attrs, origins=origins)
    return Labelled(cube, space)


def model_in(
    model: Model,
    data: Labelled,
    *,
    sigma: Any = None,
    robust: float | None = None,
    rows: int | None = None,
    rules: Sequence[Rule] = (),
    counted: bool | None = None,
) -> tuple[Border, Cube, Start]:
    """The data treated and scaled as it was for the model, and the model as the engine takes it.

    `counted` asks for the Poisson likelihood or against it. By default the model decides.
    """
    counted = was_counted(model) if counted is None else counted
    pre = pretreatment_for(model, data.array)
    if counted:  # a camera's figures say what a count is, so they stay
        pre, sigma = replace(pre, scaling=None), camera_of(model) if sigma is None else sigma
    border, cube = cube_in(
        data, pre, sigma=sigma, robust=robust, rules=rules, rows=rows, counted=counted
    )
    own = workings(model)
    scaled = cube.treatment.poisson and own.scales
    scales = list(map(np.asarray, border.inward(scaled)[1:])) if scaled else None
    treatment = replace(cube.treatment, poisson=scales is not None, scales=scales)
    loadings, *others = border.inward(held_factors(model))
    others = list(map(np.asarray, others))
    start = Start(
        loadings=loadings,
        factors=scale_levels([np.nan_to_num(factor) for factor in others], scales),
        unknown=[np.isnan(factor.sum(axis=1)) for factor in others],
        rules=border.inward(own.final_rules),
        had_sigma=model.settings.get("sigma") is not None,
        counted=was_counted(model),
    )
    return border, replace(cube, treatment=treatment), start
