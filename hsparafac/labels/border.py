"""The way in: users' arrays and options become what the engine takes.

The border remembers what the way out needs to put the modes back and to label them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import dask.array as da
import numpy as np
import xarray as xr

from .. import checks
from ..engine.job import Compressed, Cube, Job
from ..engine.likelihoods import GAUSSIAN, Likelihood
from ..errors import CodedWarning, HsparafacError, warn
from ..io.channels import labelled_transmitted
from ..kernels.algebra import Array
from ..kernels.constraints.per_mode import Rule
from ..kernels.detector import despike
from ..kernels.detector.models import choose_noise
from ..kernels.detector.noise import Known
from ..kernels.solvers.multi_start import Recipe
from ..kernels.solvers.stopping import Stop
from ..pretreatment import EMCCDNoise, Pretreatment
from ..streaming.layout import BLOCK_BYTES, Layout
from ..streaming.sources import Source, source_of
from ..streaming.treatment import Treatment, as_stored, working_dtype
from ..streaming.workers import learn_worker_size
from .data import Labelled, companion, inputs_of, side_array
from .likelihood import refuse
from .registered import keeping_marks
from .space import SPECTRAL, Space

T = TypeVar("T")

_SPIKE_HEIGHT = 8.0
STEPS = ("time", "t", "step", "frame", "scan")


@dataclass(frozen=True, eq=False, kw_only=True)
class Border:
    """The user's side of a job.

    sigma, robust: as a model's settings record them.
    warnings: those that came with the data.
    init: the start as it was given, which identifies a checkpoint.
    """

    space: Space
    layout: Layout
    pretreatment: Pretreatment
    sigma: str | dict[str, float] | None = None
    robust: float | None = None
    likelihood: Likelihood = GAUSSIAN
    warnings: Sequence[CodedWarning] = ()
    init: Any = None

    def inward(self, items: Sequence[T]) -> list[T]:
        """One item a mode, from the user's order to the engine's."""
        return [items[mode] for mode in self.layout.order]

    def outward(self, items: Sequence[T]) -> list[T]:
        """The inverse of `inward`."""
        return [items[at] for at in np.argsort(self.layout.order)]

    def job(self, data: Cube | Compressed, recipe: Recipe, sweeps: int | None, stop: Stop) -> Job:
        """The job for a recipe in the user's mode order. `stop` ends its sweeps."""
        init = recipe.init
        if isinstance(init, list):
            init = [np.asarray(factor) for factor in self.inward(init)]
        core = recipe.core and self.inward(recipe.core)
        return Job(
            data=data,
            recipe=replace(recipe, rules=self.inward(recipe.rules), init=init, core=core),
            names=self.inward(self.space.names),
            carrier=self.layout.order.index(self.space.carrier),
            spectral=self._place(SPECTRAL),
            steps=self._place(STEPS),
            sweeps=sweeps,
            sweep_stop=stop,
        )

    def _place(self, names: Sequence[str]) -> int | None:
        """Where the engine has the mode with the first of these names."""
        own = [str(name).lower() for name in self.inward(self.space.names)]
        return next((own.index(name) for name in names if name in own), None)


def cube_in(
    data: Labelled,
    pretreatment: Pretreatment | None,
    *,
    sigma: Any = None,
    robust: float | None = None,
    rules: Sequence[Rule] = (),
    rows: int | None = None,
    wide: int | None = None,
    likelihood: Likelihood = GAUSSIAN,
    notices: bool = True,
) -> tuple[Border, Cube]:
    """`rules` guide the choice of the rows, unless `rows` names that mode.

    A look before a fit leaves the `notices` to that.
    """
    (array, space), pre = data, Pretreatment() if pretreatment is None else pretreatment
    if not isinstance(pre, Pretreatment):
        raise HsparafacError(f"pretreatment must be a hsparafac.Pretreatment, not {pre!r}.")
    if notices:
        _note_transmitted(array, pre)
    if array.chunks or array.nbytes > BLOCK_BYTES:  # a smaller array is fitted in this process
        learn_worker_size()
    array, doubts = keeping_marks(array, pre)
    is_array = sigma is not None and not isinstance(sigma, EMCCDNoise)
    refuse(likelihood, scaling=pre.scaling, sigma=is_array, robust=robust is not None)
    layout, companions = _layout(space, bool(pre.despike), rules, rows, wide), dict[str, Source]()
    read = [given for given in (pre.dark, sigma) if given is not None]
    space = replace(space, origins=space.origins + tuple(a for r in read for a in inputs_of(r)))
    if pre.dark is not None:
        dark = companion("dark", side_array(pre.dark, array), array).compute()
        if not np.isfinite(dark.values).all():
            raise HsparafacError("dark holds NaN or infinite values. Fill them in first.")
        companions["dark"] = dark.values
        spread = [dim for dim in dark.dims if dark.sizes[dim] == 1]
        pre = replace(pre, dark=dark.squeeze(spread, drop=True))
    if pre.bad_channels:  # NaN in the dark makes a gap
        companions["dark"] = companions.get("dark", np.float32(0)) + _gaps(space, pre.bad_channels)
    known = Known(ceiling=pre.saturation is not None, likelihood=likelihood.name)
    described: str | dict[str, float] | None = None
    if isinstance(sigma, EMCCDNoise):
        known = known._replace(camera=(sigma.excess * sigma.gain, sigma.read_noise**2))
        described = dict(vars(sigma))
    elif sigma is not None:
        each = companion("sigma", sigma, array)
        small = isinstance(each.data, da.Array) and each.size <= layout.row_size
        companions["sigma"] = each.values if small else each.data
        known, described = known._replace(sigma=True), "array"
    alpha = None if robust is None else checks.number("robust (Huber's α)", robust, 0, True)
    treatment = Treatment(
        layout.lengths[1:],
        working_dtype(array.dtype),
        offset=pre.offset,
        # Scaling cancels in residual / sigma, so with sigma there is nothing for it to do.
        poisson=pre.scaling == "poisson" and sigma is None,
        saturation=pre.saturation,
        missing=as_stored(pre.missing, array.dtype),
        despike=_SPIKE_HEIGHT if pre.despike is True else float(pre.despike) or None,
    )
    noise = choose_noise(known._replace(alpha=alpha))
    if noise.photon and treatment.despike:  # a lone photon in the dark is none
        treatment = replace(treatment, least_spike=treatment.despike * noise.photon)
    border = Border(space=space, layout=layout, pretreatment=pre, sigma=described, robust=alpha)
    border = replace(border, likelihood=likelihood, warnings=doubts)
    return border, Cube(source_of(array.data), layout, treatment, noise, companions)


def _note_transmitted(array: xr.DataArray, pre: Pretreatment) -> None:
    if transmitted := set(labelled_transmitted(array)) - set(pre.bad_channels):
        warn(
            f"Channel {min(transmitted)} (from 0) is transmitted light, but is fitted as part of "
            f"every spectrum. Leave it out with drop_channels={sorted(transmitted)} "
            "(--drop-channels) when opening the file."
        )


def pixel_modes(space: Space) -> dict[str, Any]:
    """The `rows` and `wide` of `cube_in` for a pass that solves whole pixels or samples."""
    rows = int(np.argmax(space.lengths)) if space.pixel_mode is None else space.pixel_mode
    return {"rows": rows, "wide": None if rows == space.channels else space.channels}


def check_bad_channels(space: Space, channels: Sequence[int]) -> None:
    name, length = space.names[space.channels], space.lengths[space.channels]
    if channels and (channels[-1] >= length or len(channels) == length):
        raise HsparafacError(
            f"bad_channels={list(channels)} does not suit the {length} channels of {name!r}. "
            "Count them from 0, and keep at least one."
        )


def _gaps(space: Space, channels: Sequence[int]) -> Array:
    """Zeros that broadcast to the data, with NaN in these channels."""
    check_bad_channels(space, channels)
    length = space.lengths[space.channels]
    marks = np.where(np.isin(np.arange(length), channels), np.float32(np.nan), np.float32(0))
    axes, sizes = space.axes[space.channels], list(space.sizes.values())
    marks = marks.reshape([sizes[axis] for axis in axes]).transpose(np.argsort(axes))
    return marks.reshape([size if axis in axes else 1 for axis, size in enumerate(sizes)])


def _layout(
    space: Space, despikes: bool, rules: Sequence[Rule], rows: int | None, wide: int | None
) -> Layout:
    """Rows are the longest mode that can be solved a block at a time, so one without a shape.

    Despiking works within a row and along its wide mode, which must then be the spectral one.
    """
    lengths = space.lengths
    if despikes and wide is None:
        wide = space.channels
        if rows is None and "pixel" in space.modes:
            rows = space.carrier
    if rows is None:
        free = [mode for mode in range(len(lengths)) if mode != wide]
        rows = max(free, key=lambda mode: (not (rules and rules[mode].shape), lengths[mode]))
    shape = tuple(space.sizes.values())
    layout = Layout.choose(shape, space.axes, rows, None if wide == rows else wide)
    steps, channels = layout.row_shape
    too_few = wide == rows or steps < despike.MIN_STEPS or channels < despike.MIN_CHANNELS
    if despikes and too_few:
        raise HsparafacError(
            f"Telling spikes from real peaks takes {despike.MIN_STEPS} spectra of a pixel with "
            f"{despike.MIN_CHANNELS} channels each; here are {steps} with {channels}. Use robust=4."
        )
    return layout
