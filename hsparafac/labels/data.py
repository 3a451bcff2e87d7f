"""Turning what users pass as data, sigma and dark into what the engine reads."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from .. import checks
from ..compression import Compression
from ..errors import HsparafacError
from ..io.guard import refuse_inputs
from ..io.open import as_cube
from ..io.origins import addresses_of, origins_of, states_of
from ..io.series import addresses
from ..kernels.constraints.per_mode import Rule
from ..kernels.detector import despike
from ..kernels.detector.noise import Weighting
from ..model import Model
from ..paths import PathLike, absolute, is_url, local_path
from ..pretreatment import EMCCDNoise, Pretreatment
from ..streaming.blocks import Blocks, open_blocks
from ..streaming.checkpoint import Checkpoint
from ..streaming.layout import Layout
from ..streaming.sources import Source, source_of
from ..streaming.treatment import Treatment, working_dtype
from .space import Modes, Space

_SPIKE_HEIGHT = 8.0
_SPECTRAL = ("wavelength", "wavenumber", "energy", "emission", "band", "channel")


def read_data(data: Any, modes: Modes) -> tuple[xr.DataArray, Space]:
    """The data as a DataArray, not loaded, and its modes."""
    if isinstance(data, Compression | Model):
        raise HsparafacError(
            f"This needs the data itself, not a {type(data).__name__}. Pass the cube."
        )
    cube = as_cube(data)
    unnamed = list(cube.dims) == [f"dim_{axis}" for axis in range(cube.ndim)]
    labelled = isinstance(data, xr.DataArray | xr.Dataset | str | os.PathLike) or not unnamed
    return cube, replace(Space.of(cube, modes, labelled), origins=addresses_of(cube))


def need_modes(space: Space, least: int, what: str) -> None:
    """Refuse data with too few modes."""
    if len(space.modes) < least:
        raise HsparafacError(
            f"{what} takes {least} or more modes, but this data has {len(space.modes)}: "
            f"{space.names}. Use pmf for a table or a single image, or `modes=` to keep "
            "dimensions apart."
        )


def match_model(model: Model, data: Any, free: int | None = None) -> tuple[xr.DataArray, Space]:
    """The data with the model's modes. Only mode number `free` may have other levels."""
    if not isinstance(model, Model):
        raise HsparafacError(f"The first argument must be a Model, not {type(model).__name__}.")
    (cube, given), own = read_data(data, None), model._space
    default = [f"dim_{axis}" for axis in range(cube.ndim)]
    if cube.ndim == len(own.sizes) and default in (list(cube.dims), list(own.sizes)):
        cube = cube.rename(dict(zip(cube.dims, own.sizes, strict=True)))
    modes = dict(own.modes)
    if free is not None:
        fixed = {dim for at, dims in enumerate(modes.values()) if at != free for dim in dims}
        rest = [str(dim) for dim in cube.dims if dim not in fixed]
        if not rest:
            cube = cube.expand_dims(rest := [modes[own.names[free]][0]])
        if set(rest) != set(modes[own.names[free]]):
            modes[own.names[free]] = tuple(rest)
    wanted = {dim: own.sizes.get(dim) for dims in modes.values() for dim in dims}
    loose = modes[own.names[free]] if free is not None else ()
    if set(wanted) != set(cube.dims) or any(
        cube.sizes[d] != wanted[d] for d in wanted if d not in loose
    ):
        raise HsparafacError(
            f"The model does not match the data: it was fitted to {own.sizes}, and the data is "
            f"{dict(cube.sizes)}. Pass the cube that was fitted, or use `transform` for new pixels."
        )
    for dim in set(wanted) - set(loose):
        if (
            dim in own.coords
            and dim in cube.coords
            and not _same(own.coords[dim].values, cube[dim].values)
        ):
            raise HsparafacError(
                f"The model does not match the data: their {dim!r} coordinates differ. Select or "
                f"interpolate the data to the model's, or drop them: cube.drop_vars({dim!r})."
            )
    space = Space.of(cube, modes)
    kept = {name: v for name, v in own.coords.items() if not set(v.dims) & set(loose)}
    coords, origins = {**kept, **space.coords}, own.origins + given.origins
    return cube, Space(space.sizes, space.modes, coords, space.attrs or own.attrs, origins)


def _same(first: np.ndarray[Any, Any], second: np.ndarray[Any, Any]) -> bool:
    if first.dtype.kind in "iuf" and second.dtype.kind in "iuf":
        return bool(
            np.allclose(first, second, rtol=1e-6, atol=1e-6 * np.ptp(first), equal_nan=True)
        )
    return first.astype(str).tolist() == second.astype(str).tolist() or np.array_equal(
        first, second
    )


def companion(name: str, given: Any, cube: xr.DataArray) -> xr.DataArray:
    """`given` with the cube's dimensions in order, of length one where it is to be broadcast."""
    if isinstance(given, pd.DataFrame):
        given = given.to_numpy(float)
    array = xr.DataArray(given) if np.isscalar(given) else as_cube(given, name)
    if (
        list(array.dims) == [f"dim_{axis}" for axis in range(array.ndim)]
        and array.dims != cube.dims
    ):
        array = xr.DataArray(array.data, dims=_dims_for(name, array.shape, cube))
    for dim, size in array.sizes.items():
        if dim not in cube.dims or size not in (1, cube.sizes[dim]):
            raise HsparafacError(
                f"{name} has the shape {dict(array.sizes)}, which does not broadcast to the "
                f"data's {dict(cube.sizes)}. Give it the data's dimensions, or some of them."
            )
        if (
            size > 1
            and dim in array.coords
            and dim in cube.coords
            and not _same(array[dim].values, cube[dim].values)
        ):
            raise HsparafacError(
                f"{name} and the data have different {dim!r} coordinates. Align them."
            )
    return array.expand_dims([dim for dim in cube.dims if dim not in array.dims]).transpose(
        *cube.dims
    )


def _dims_for(name: str, shape: tuple[int, ...], cube: xr.DataArray) -> Sequence[Any]:
    """Names for a plain array's axes: a spectrum, numpy's broadcasting, or a frame."""
    dims = list(cube.dims)
    choices = [dims[len(dims) - len(shape) :]]
    if len(shape) == 1 and "wavelength" in dims:
        choices.insert(0, ["wavelength"])
    if "time" in dims:
        choices.append([dim for dim in dims if dim != "time"])
    for choice in choices:
        if len(choice) == len(shape) and all(
            n in (1, cube.sizes[d]) for n, d in zip(shape, choice, strict=True)
        ):
            return choice
    raise HsparafacError(
        f"{name} has the shape {shape}, which does not broadcast to the data's {cube.shape}. "
        "Give it the data's shape, or make it a DataArray with some of the data's dimensions."
    )


def choose_layout(
    space: Space, pretreatment: Pretreatment, rules: Sequence[Rule] = (), rows: int | None = None
) -> Layout:
    """Rows are the longest mode that can be solved a block at a time, so one without a shape.

    Despiking works within a row and along its wide mode, which must then be the spectral one.
    """
    lengths, wide = space.lengths, None
    if pretreatment.despike:
        named = [space.names.index(name) for name in _SPECTRAL if name in space.modes]
        wide = (
            named[0] if named else max(m for m in range(len(lengths)) if space.names[m] != "pixel")
        )
        if rows is None and "pixel" in space.modes:
            rows = space.carrier
    if rows is None:
        free = [mode for mode in range(len(lengths)) if mode != wide]
        rows = max(free, key=lambda mode: (not (rules and rules[mode].shape), lengths[mode]))
    layout = Layout.choose(
        tuple(space.sizes.values()), space.axes, rows, None if wide == rows else wide
    )
    steps, channels = layout.row_shape
    if pretreatment.despike and (
        wide == rows or steps < despike.MIN_STEPS or channels < despike.MIN_CHANNELS
    ):
        raise HsparafacError(
            f"Telling spikes from real peaks takes {despike.MIN_STEPS} spectra of a pixel with "
            f"{despike.MIN_CHANNELS} channels each; here are {steps} with {channels}. Use robust=4."
        )
    return layout


def spike_height(pretreatment: Pretreatment) -> float | None:
    """The despiking threshold, in standard deviations."""
    return _SPIKE_HEIGHT if pretreatment.despike is True else float(pretreatment.despike) or None


def inputs_of(given: Any) -> Sequence[str]:
    """The paths and URLs behind an array, or those that a path or pattern names."""
    if isinstance(given, str | os.PathLike):
        return [str(absolute(address)) for address in addresses(given)]
    return addresses_of(given)


@dataclass(eq=False)
class Job:
    """A cube with everything that a pass over it needs."""

    cube: xr.DataArray
    space: Space
    pretreatment: Pretreatment
    layout: Layout
    treatment: Treatment
    weighting: Weighting
    companions: dict[str, Source]
    sigma: str | dict[str, float] | None

    @classmethod
    def prepare(
        cls,
        cube: xr.DataArray,
        space: Space,
        pretreatment: Pretreatment | None,
        sigma: Any = None,
        robust: float | None = None,
        rules: Sequence[Rule] = (),
        rows: int | None = None,
    ) -> Job:
        pre = Pretreatment() if pretreatment is None else pretreatment
        if not isinstance(pre, Pretreatment):
            raise HsparafacError(f"pretreatment must be a hsparafac.Pretreatment, not {pre!r}.")
        layout, companions = choose_layout(space, pre, rules, rows), dict[str, Source]()
        read = [given for given in (pre.dark, sigma) if given is not None]
        space = replace(space, origins=space.origins + tuple(a for r in read for a in inputs_of(r)))
        if pre.dark is not None:
            dark = companion("dark", pre.dark, cube).compute()
            if not np.isfinite(dark.values).all():
                raise HsparafacError("dark holds NaN or infinite values. Fill them in first.")
            companions["dark"] = dark.values
            spread = [dim for dim in dark.dims if dark.sizes[dim] == 1]
            pre = Pretreatment(dark=dark.squeeze(spread, drop=True), **pre._settings())
        noise, described = None, None if sigma is None else "array"
        if isinstance(sigma, EMCCDNoise):
            noise = (sigma.excess * sigma.gain, sigma.read_noise**2)
        elif sigma is not None:
            array = companion("sigma", sigma, cube)
            small = isinstance(array.data, da.Array) and array.size <= layout.row_size
            companions["sigma"] = array.values if small else array.data
        alpha = None if robust is None else checks.number("robust (Huber's α)", robust, 0, True)
        treatment = Treatment(
            layout.lengths[1:],
            working_dtype(cube.dtype),
            pre.offset,
            # Scaling cancels in residual / sigma, so with sigma there is nothing for it to do.
            pre.scaling == "poisson" and sigma is None,
            pre.saturation,
            pre.missing,
            spike_height(pre),
        )
        censored = noise is not None and pre.saturation is not None
        weighting = Weighting(alpha, None if sigma is None else 1.0, noise, censored)
        return cls(
            cube,
            space,
            pre,
            layout,
            treatment,
            weighting,
            companions,
            dict(vars(sigma)) if noise else described,
        )

    @property
    def source(self) -> Source:
        return source_of(self.cube.data)

    @property
    def weighted(self) -> bool:
        """Whether sigma or Huber's weights were asked for."""
        return self.sigma is not None or self.weighting.alpha is not None

    def blocks(self, whole: bool = False) -> AbstractContextManager[Blocks]:
        """The cube's blocks; with `whole`, for a single task that takes them all."""
        return open_blocks(self.source, self.layout, self.companions, whole)

    def checkpoint(self, folder: PathLike | None, settings: Mapping[str, Any]) -> Checkpoint:
        """The checkpoint of this job with these further settings."""
        if folder is None:
            return Checkpoint()
        if is_url(folder):
            raise HsparafacError(f"A checkpoint must be a local folder, not the URL {folder}.")
        refuse_inputs(folder, self.space.origins, "checkpoint")
        sigma = self.companions.get("sigma")
        identity = {
            "data": [self.source, self.layout.axes],
            "pretreatment": [self.pretreatment._settings(), self.companions.get("dark")],
            "sigma": [self.sigma, sigma],
            "robust": self.weighting.alpha,
        }
        files = states_of([*origins_of(self.source), *origins_of(sigma)])
        return Checkpoint(local_path(folder), {**identity, **settings}, files)
