"""Recognising channels of transmitted light, and leaving channels out."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..errors import HsparafacError
from ..kernels.algebra import Array
from .levels import at_levels

# A coordinate that is true for the channels of transmitted light.
TRANSMITTED = "transmitted"
_TRANSMITTED_NAME = re.compile(
    r"(?<![a-z0-9])(t[ _-]?pmt|td|tld?|chd|esid|bright[ _-]?field|bf|dic|dia|dodt|phase|phc"
    r"|trans(mi(tted|ssion))?|trans[ _-]?pmt|pmt[ _-]?trans)[0-9]?(?![a-z0-9])"
    r"(?![ _-]?(tomato|eos|golgi|rfp|lanyfp))",
    re.I,
)
# In nm. Channels that are further apart are each a dye's filter, and do not sample a spectrum. No
# microscope detects light below the second.
_MAX_BAND_SPACING, _MIN_WAVELENGTH = 35.0, 200.0


def is_transmitted_name(name: Any) -> bool:
    """Whether this is a name that microscope software, or its users, give to transmitted light."""
    return _TRANSMITTED_NAME.search(str(name)) is not None


def is_transmitted_method(illumination: str | None, contrast: str | None) -> bool:
    """Whether the IlluminationType and ContrastMethod of OME-XML or CZI mean transmitted light."""
    if contrast in ("Brightfield", "Phase", "DIC", "HoffmanModulation", "ObliqueIllumination"):
        return True
    return illumination == "Transmitted" and contrast != "Fluorescence"


def is_spectrum(centres: Array) -> bool:
    """Whether these band centres, in nm, are three or more close bands in order."""
    steps = np.diff(centres)
    in_order = (steps > 0).all() or (steps < 0).all()
    return bool(len(centres) > 2 and in_order and np.median(abs(steps)) <= _MAX_BAND_SPACING)


def channel_dim(cube: xr.DataArray) -> str | None:
    """The dimension of the detectors, or of a spectrum's bands."""
    return next((dim for dim in ("channel", "wavelength") if dim in cube.dims), None)


def labelled_transmitted(cube: xr.DataArray) -> list[int]:
    """The channels that the file marks, that are named so, or whose band is at 0 nm.

    None count if that holds for all, since such data is no fluorescence.
    """
    if (dim := channel_dim(cube)) is None:
        return []
    marked = np.zeros(cube.sizes[dim], bool)
    for name, coord in cube.coords.items():
        if coord.dims != (dim,):
            continue
        values = coord.values
        if name == TRANSMITTED:
            marked |= values.astype(bool)
        elif name == dim and values.dtype.kind in "OUT":
            marked |= [is_transmitted_name(label) for label in values]
        elif name == "wavelength" and values.dtype.kind in "iuf":
            is_light = (values == 0) | (values >= _MIN_WAVELENGTH)
            marked |= (values == 0) & (is_light.all() and len(values) > 3)
    return [] if marked.all() else np.flatnonzero(marked).tolist()


def without_channels(cube: xr.DataArray, positions: Sequence[int]) -> xr.DataArray:
    """Leave channels out.

    Those that remain become wavelengths if they are a spectrum. A single one loses its dimension.
    """
    if not positions:
        return cube
    dim = channel_dim(cube)
    if dim is None or max(positions) >= cube.sizes[dim] or len(set(positions)) == cube.sizes[dim]:
        raise HsparafacError(
            f"`drop_channels={list(positions)}` does not fit data with the dimensions "
            f"{dict(cube.sizes)}. Count its channels or wavelengths from 0, and keep at least one."
        )
    kept = [index for index in range(cube.sizes[dim]) if index not in positions]
    remaining = at_levels(cube, dim, kept)
    if TRANSMITTED in remaining.coords and not remaining[TRANSMITTED].any():
        remaining = remaining.drop_vars(TRANSMITTED)
    centres = remaining.coords.get("emission_wavelength")
    has_bands = centres is not None and centres.dims == (dim,) and is_spectrum(centres.values)
    if has_bands and "wavelength" not in remaining.dims:
        remaining = remaining.swap_dims({dim: "emission_wavelength"}).drop_vars(
            dim, errors="ignore"
        )
        remaining = remaining.rename(emission_wavelength="wavelength")
    remaining.encoding = {key: value for key, value in cube.encoding.items() if key == "source"}
    return remaining
