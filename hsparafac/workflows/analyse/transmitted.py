"""Finding the channels of transmitted light, and leaving them out of what `analyse` was given."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ... import checks
from ...engine.assess.thresholds import MIN_IMAGE_PIXELS
from ...errors import HsparafacError, warn
from ...frontend.data import companion, open_companion
from ...io.channels import channel_dim, labelled_transmitted, without_channels
from ...kernels.detector.transmitted import transmitted_channels
from ...pretreatment import Pretreatment
from ...schema import Modes, ModeSchema
from ..findings import METADATA, Finding, estimated
from .reading import OpenedData

# The most values that are examined, and the levels of each further dimension among them. No
# microscope with a detector for transmitted light has more channels than the last number.
_VALUES, _LEVELS, _MAX_CHANNELS = 2**22, 4, 64
_MIN_LINES = 32
_REMEDY = "To fit it too, give `drop_channels=[]`."


class Fluorescence(NamedTuple):
    """The data without the channels that are left out, and the options as they then apply."""

    source: OpenedData
    modes: Modes
    dark: Any
    bad_channels: Sequence[int] | None
    dropped: tuple[int, ...] = ()


def without_transmitted_light(
    source: OpenedData,
    drop_channels: Any,
    modes: Modes,
    dark: Any,
    bad_channels: Sequence[int] | None,
    unselected: tuple[int, ...] = (),
) -> Fluorescence:
    """Drop those channels, and the `unselected` ones.

    Transmitted light that the user has named as bad stays, since the fit ignores it.
    """
    original, unchanged = source.cube, Fluorescence(source, modes, dark, bad_channels)
    bad = Pretreatment(bad_channels=() if bad_channels is None else bad_channels).bad_channels
    schema, dim = ModeSchema.of(original, modes), channel_dim(original)
    is_spectral = schema.modes[schema.names[schema.spectral_mode]] == (dim,)
    if drop_channels is not None:
        dropped = checks.positions("drop_channels", drop_channels)
    elif (finding := _finding(original)) and not (is_spectral and set(finding.value) <= set(bad)):
        dropped, source.findings["transmitted"] = finding.value, finding
        warn(finding.evidence)
    else:
        dropped = ()
    if not (dropped := tuple(sorted({*dropped, *unselected}))):
        return unchanged
    cube = without_channels(original, dropped)
    selection = [f"data = data.drop_isel({dim}={list(dropped)})"]
    if dim in cube.dims:
        new_dims = [dim]
    elif cube.ndim == original.ndim:
        new_dims = ["wavelength"]
        selection += [
            "data = data.assign_coords(channel=data.emission_wavelength.variable)",
            "data = data.drop_vars('emission_wavelength').rename(channel='wavelength')",
        ]
    else:
        new_dims = []
        selection.append(f"data = data.squeeze({dim!r}, drop=True)")
    if modes is not None:
        renamed = {
            name: tuple(new for old in dims for new in (new_dims if old == dim else [old]))
            for name, dims in schema.modes.items()
        }
        modes = {
            str(dims[0]) if name == dim else name: tuple(map(str, dims))
            for name, dims in renamed.items()
            if dims
        }
    if bad and is_spectral:
        bad_channels = [
            channel - sum(other < channel for other in dropped)
            for channel in bad
            if channel not in dropped
        ]
    opening = source.opening | {"drop_channels": dropped} if source.paths else source.opening
    source = source._replace(cube=cube, opening=opening, selection=tuple(selection))
    return Fluorescence(
        source, modes, _dark_for(dark, original, cube, dropped), bad_channels, dropped
    )


def _dark_for(dark: Any, original: xr.DataArray, cube: xr.DataArray, dropped: Sequence[int]) -> Any:
    """Drop the same channels from a dark signal that has all of the file's channels."""
    try:
        signal = (
            None if dark is None else companion("dark", open_companion(dark, original), original)
        )
    except HsparafacError:  # it may suit the channels that remain
        return dark
    if signal is None or signal.sizes[dim := channel_dim(original)] == 1:
        return dark
    values = signal.drop_isel({dim: list(dropped)}).values
    values = values if cube.ndim == original.ndim else values.squeeze(original.dims.index(dim))
    return xr.DataArray(values, dims=cube.dims)


def _finding(cube: xr.DataArray) -> Finding | None:
    """The finding of transmitted channels, with their indices as its value, or None."""
    if positions := labelled_transmitted(cube):
        evidence = (
            f"{_named(cube, positions)} is transmitted light according to the file's metadata"
        )
        return Finding(tuple(positions), METADATA, f"{evidence}, and is left out. {_REMEDY}")
    images, is_spectrum = _images(cube), channel_dim(cube) == "wavelength"
    if images is not None and (positions := transmitted_channels(images, is_spectrum)):
        evidence = (
            f"{_named(cube, positions)} is bright where all others are dark, so it is taken for "
            f"transmitted light and is left out. {_REMEDY}"
        )
        return estimated(tuple(positions), evidence, doubtful=True)
    return None


def _named(cube: xr.DataArray, positions: list[int]) -> str:
    labels = cube[channel_dim(cube)].values
    names = (
        f"{index} ({labels[index]})" if labels.dtype.kind in "OUT" else str(index)
        for index in positions
    )
    return f"Channel {' and '.join(names)} (counted from 0)"


def _images(cube: xr.DataArray) -> np.ndarray | None:
    """The middle of the image as (channel, pixel), averaged over a few steps or planes."""
    dim, plane = channel_dim(cube), [dim for dim in cube.dims if dim in ("z", "y", "x")][-2:]
    has_wavelengths = dim == "wavelength" and dim in cube.coords
    if dim is None or has_wavelengths or len(plane) < 2 or "lifetime" in cube.dims:
        return None
    if not 1 < cube.sizes[dim] <= _MAX_CHANNELS:
        return None
    others = [name for name in cube.dims if name not in (dim, *plane)]
    steps = {name: math.ceil(cube.sizes[name] / _LEVELS) for name in others}
    sample = cube.isel({name: slice(step // 2, None, step) for name, step in steps.items()})
    side = math.isqrt(_VALUES * math.prod(cube.sizes[name] for name in plane) // sample.size)
    across = max(side, min(max(cube.chunksizes.get(plane[1], (0,))), side**2 // _MIN_LINES))
    # Where chunks hold whole lines, a wide window has to decode far fewer of them than a square.
    lengths = {plane[0]: min(side**2 // across, side), plane[1]: across}
    starts = {name: max(cube.sizes[name] - lengths[name], 0) // 2 for name in plane}
    sample = sample.isel(
        {name: slice(start, start + lengths[name]) for name, start in starts.items()}
    )
    values = sample.transpose(dim, *plane, *others).values
    with np.errstate(all="ignore"):
        images = values.mean(axis=tuple(range(3, values.ndim)), dtype=float).reshape(
            len(values), -1
        )
    images = images[:, np.isfinite(images).all(axis=0)]
    return images if images.shape[1] >= MIN_IMAGE_PIXELS else None
