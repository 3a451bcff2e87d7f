"""Converting a model back for the engine, together with the data that it is applied to."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ..engine.job import Cube, StartingModel
from ..engine.likelihoods import Likelihood
from ..errors import CodedWarning, HsparafacError, warn
from ..io.channels import channel_dim, labelled_transmitted, without_channels
from ..kernels.algebra.products import scale_levels
from ..kernels.constraints.per_mode import ModeConstraint
from ..labelled.registered import registered_like
from ..model import Model, lazy_factors, likelihood_of_model, model_state
from ..pretreatment import EMCCDNoise, Pretreatment
from ..schema import DETECTOR_LEVELS, ModeSchema, stated_number
from .axis_mapping import AxisMapping, prepare_cube
from .data import LabelledData, read_data, same_coordinates

# In counts. An estimated offset is this close to the stated one.
_SAME_OFFSET = 0.5


def scales_of(model: Model) -> list[Any]:
    """Each level's multiplier in the fit. One mode's may be lazy."""
    state = model_state(model)
    return state.scales or [np.broadcast_to(1.0, length) for length in state.schema.lengths]


def row_mode(model: Model) -> int:
    """The mode of a parametric fit whose levels were solved one by one, such as the pixels."""
    schema, curves = model_state(model).schema, model_state(model).parametric
    assert curves is not None
    free = set(range(len(schema.modes))) - {curves.mode, curves.detector_mode}
    longest = max(free, key=schema.lengths.__getitem__)
    return longest if schema.pixel_mode is None else schema.pixel_mode


def camera_of(model: Model) -> EMCCDNoise | None:
    """The camera's noise model that a model was fitted with, if any."""
    figures = model.settings.get("sigma")
    return EMCCDNoise(**figures) if isinstance(figures, dict) else None


def pretreatment_for(model: Model, cube: xr.DataArray) -> Pretreatment:
    """The model's pretreatment, adjusted if this cube states another offset or saturation."""
    pretreatment, model_attrs = model.pretreatment, model_state(model).schema.attrs
    offset, saturation = (stated_number(cube.attrs, name) for name in DETECTOR_LEVELS)
    fitted_offset = float(model_attrs.get("stated_offset", pretreatment.offset))
    if offset is not None and abs(offset - fitted_offset) > _SAME_OFFSET:
        if "stated_offset" in model_attrs:
            pretreatment = replace(
                pretreatment, offset=pretreatment.offset + offset - fitted_offset
            )
            warn(
                f"This data states an offset of {offset:g}, and the model's data stated "
                f"{fitted_offset:g}. So {pretreatment.offset:g} is subtracted in place of "
                f"{model.pretreatment.offset:g}."
            )
        else:  # the model's dark signal or a component may account for the difference
            CodedWarning.of(
                "other_offset",
                f"This data states an offset of {offset:g}, but the model subtracts "
                f"{pretreatment.offset:g} and does not know what its own data had. If that was "
                "another offset, the result is wrong: subtract the difference from this data "
                "first.",
            ).issue()
    if (
        pretreatment.saturation is not None
        and saturation is not None
        and "stated_saturation" in model_attrs
    ):
        raised = saturation - float(model_attrs["stated_saturation"])
        pretreatment = replace(pretreatment, saturation=pretreatment.saturation + raised)
    return pretreatment


def refuse_shifted(model: Model, function: str) -> None:
    """Refuse a shifted model where the plain multilinear one is assumed."""
    if model_state(model).shifts is not None:
        raise HsparafacError(
            f"{function} does not apply to a shifted model. Fit the data with `shifted()`, and "
            "check the fit with `residuals()`."
        )


def refuse_parametric(model: Model, function: str) -> None:
    """Refuse a shifted model, or a parametric Poisson fit, where free loadings are refitted."""
    refuse_shifted(model, function)
    if model_state(model).parametric is not None:
        raise HsparafacError(
            f"{function} does not apply to a model whose exponentials were fitted by the Poisson "
            "likelihood. That fit is final, and `diagnostics.lifetimes()` gives its errors."
        )


def match_model(model: Model, data: Any, free: int | None = None) -> LabelledData:
    """Label the data with the model's modes. Only the mode `free` may have other levels.

    If the model was fitted to a registered cube, the original is registered again by the model's
    shifts.
    """
    model_schema, (cube, given) = model_state(model).schema, read_data(data, None)
    default = [f"dim_{axis}" for axis in range(cube.ndim)]
    if cube.ndim == len(model_schema.sizes) and default in (
        list(cube.dims),
        list(model_schema.sizes),
    ):
        cube = cube.rename(dict(zip(cube.dims, model_schema.sizes, strict=True)))
    if cube.sizes.get(dim := channel_dim(cube)) != model_schema.sizes.get(
        str(dim)
    ):  # as `analyse` fits it
        cube = without_channels(cube, labelled_transmitted(cube))
    cube, modes = (
        registered_like(model_schema, cube) if free is None else cube,
        dict(model_schema.modes),
    )
    if free is not None:
        kept_dims = {
            dim for index, dims in enumerate(modes.values()) if index != free for dim in dims
        }
        rest = [str(dim) for dim in cube.dims if dim not in kept_dims]
        if not rest:
            cube = cube.expand_dims(rest := [modes[model_schema.names[free]][0]])
        if set(rest) != set(modes[model_schema.names[free]]):
            modes[model_schema.names[free]] = tuple(rest)
    wanted = {dim: model_schema.sizes.get(dim) for dims in modes.values() for dim in dims}
    free_dims = modes[model_schema.names[free]] if free is not None else ()
    same = (cube.sizes[dim] == wanted[dim] for dim in wanted if dim not in free_dims)
    if set(wanted) != set(cube.dims) or not all(same):
        raise HsparafacError(
            f"The model does not match the data: it was fitted to {model_schema.sizes}, and the "
            f"data is {dict(cube.sizes)}. Give the data that was fitted, or use `transform()` for "
            "new pixels."
        )
    for dim in set(wanted) - set(free_dims):
        if not same_coordinates(model_schema, cube, dim):
            raise HsparafacError(
                f"The model does not match the data: their {dim!r} coordinates differ. Select or "
                "interpolate the data to the model's coordinates, or drop them with "
                f"`cube.drop_vars({dim!r})`."
            )
    schema = ModeSchema.of(cube, modes)
    model_coords = {
        name: coord
        for name, coord in model_schema.coords.items()
        if not set(coord.dims) & set(free_dims)
    }
    coords, origins = {**model_coords, **schema.coords}, model_schema.origins + given.origins
    attrs = model_schema.attrs | schema.attrs
    if "units" in schema.attrs and "simulated" not in schema.attrs:  # measured data
        attrs.pop("simulated", None)
    schema = replace(schema, coords=coords, attrs=attrs, origins=origins)
    return LabelledData(cube, schema)


def prepare_cube_for(
    model: Model,
    data: LabelledData,
    likelihood: Likelihood | None = None,
    sigma: Any = None,
    **options: Any,
) -> tuple[AxisMapping, Cube]:
    """Prepare the data with the model's pretreatment and, by default, its likelihood."""
    likelihood, pretreatment = (
        likelihood or likelihood_of_model(model),
        pretreatment_for(model, data.array),
    )
    if not likelihood.is_least_squares:  # the camera's gain defines a count, so it is kept
        pretreatment, sigma = (
            replace(pretreatment, scaling=None),
            camera_of(model) if sigma is None else sigma,
        )
    return prepare_cube(data, pretreatment, sigma=sigma, likelihood=likelihood, **options)


def prepare_model(
    model: Model,
    data: LabelledData,
    *,
    sigma: Any = None,
    robust: float | None = None,
    rows: int | None = None,
    mode_constraints: Sequence[ModeConstraint] = (),
    likelihood: Likelihood | None = None,
) -> tuple[AxisMapping, Cube, StartingModel]:
    """Prepare the data as it was for the model, and convert the model for the engine.

    The `likelihood` is the model's by default.
    """
    if rows is None and model_state(model).parametric is not None:
        rows = row_mode(model)
    mapping, cube = prepare_cube_for(
        model, data, likelihood, sigma, robust=robust, mode_constraints=mode_constraints, rows=rows
    )
    state = model_state(model)
    scaled = cube.preprocessing.poisson and state.scales
    scales = list(map(np.asarray, mapping.to_engine_order(scaled)[1:])) if scaled else None
    preprocessing = replace(cube.preprocessing, poisson=scales is not None, scales=scales)
    loadings, *others = mapping.to_engine_order(lazy_factors(model))
    others = list(map(np.asarray, others))
    start = StartingModel(
        loadings=loadings,
        row_scale=mapping.to_engine_order(scaled)[0]
        if scaled
        else np.broadcast_to(1.0, len(loadings)),
        factors=scale_levels([np.nan_to_num(factor) for factor in others], scales),
        unknown=[np.isnan(factor.sum(axis=1)) for factor in others],
        constraints=mapping.to_engine_order(state.final_constraints),
        had_sigma=model.settings.get("sigma") is not None,
        likelihood=likelihood_of_model(model).name,
    )
    if (curves := state.parametric) is not None:
        if mapping.layout.order[0] in (curves.mode, curves.detector_mode):
            raise HsparafacError("An exponential model applies only to new pixels or samples.")
        columns = curves.in_columns(lazy_factors(model), mapping.layout.order[1:])
        start = replace(start, exact_profiles=columns.profiles, background=columns.background)
        cube = replace(cube, is_open=columns.is_open)
    return mapping, replace(cube, preprocessing=preprocessing), start
