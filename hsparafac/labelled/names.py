"""The components' names: describing a component by its spectrum, and checking given names."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ..errors import HsparafacError
from ..kernels.algebra import Array
from ..phrases import listing
from ..schema import SPECTRAL_NAMES, ModeSchema

# In nm. An axis of wavelengths that states no unit is taken to be in nm if it lies within these.
_LIGHT = 200.0, 3000.0


def wavelengths_of(schema: ModeSchema) -> Array | None:
    """The spectral mode's wavelengths in nm, or None if it has none."""
    dims = schema.modes[schema.names[schema.spectral_mode]]
    if len(dims) > 1:
        return None
    name = dims[0] if dims[0] in ("wavelength", "emission") else "emission_wavelength"
    axis = schema.coords.get(name)
    if axis is None or axis.dims != dims or axis.dtype.kind not in "iuf":
        return None
    values = axis.values.astype(float)
    is_light = ((values >= _LIGHT[0]) & (values <= _LIGHT[1])).all()
    return values if is_light and axis.attrs.get("units", "nm") == "nm" else None


def emission_peaks(schema: ModeSchema, spectra: Any) -> Array:
    """The wavelength in nm of each column's maximum, or NaN if that is unknown."""
    if (wavelengths := wavelengths_of(schema)) is None:
        return np.full(spectra.shape[1], np.nan)
    return wavelengths[np.nan_to_num(np.asarray(spectra)).argmax(axis=0)]


def peak_name(schema: ModeSchema, spectrum: Array) -> str | None:
    """Describe a spectrum by its peak, as in "525 nm". None if the mode is not spectral."""
    mode, peak = schema.names[schema.spectral_mode], int(np.nan_to_num(spectrum).argmax())
    axis = schema.coords.get(schema.modes[mode][0])
    if mode not in SPECTRAL_NAMES or len(schema.modes[mode]) > 1:
        return None
    if axis is not None and axis.dtype.kind in "OUT" and str(axis.values[peak]).strip():
        return " ".join(str(axis.values[peak]).split())
    if (wavelengths := wavelengths_of(schema)) is not None:
        return f"{wavelengths[peak]:.0f} nm"
    if axis is not None and axis.dtype.kind in "iuf" and "units" in axis.attrs:
        return f"{axis.values[peak]:.4g} {axis.attrs['units']}"
    return f"channel {peak}"


def made_unique(names: Iterable[str], taken: Iterable[str] = ()) -> list[str]:
    """Number the names that repeat an earlier or a `taken` one, as in "525 nm (2)"."""
    used, unique = set(taken), []
    for name in names:
        numbered = (f"{name} ({number})" for number in itertools.count(2))
        unique.append(next(new for new in itertools.chain([name], numbered) if new not in used))
        used.add(unique[-1])
    return unique


def checked_names(names: Sequence[Any]) -> list[str]:
    """Refuse names that are no text, are empty, have control characters or repeat."""
    for name in names:
        if not (isinstance(name, str) and name.strip() and " ".join(name.split()).isprintable()):
            raise HsparafacError(f"A component's name must be some text, not {name!r}.")
    cleaned = [" ".join(name.split()) for name in names]
    if repeated := [name for name, count in Counter(cleaned).items() if count > 1]:
        raise HsparafacError(
            f"Two components would have the name {repeated[0]!r}. Give each its own name."
        )
    return cleaned


def with_changes(current: Sequence[Any], changes: Any, names: Sequence[str]) -> list[Any]:
    """Apply `changes`: a value for every component, or a mapping from some names or indices."""
    if not isinstance(changes, Mapping):
        is_list = isinstance(changes, Iterable) and not isinstance(changes, str)
        if not is_list or len(values := list(changes)) != len(names):
            raise HsparafacError(
                f"Give a mapping from some of the names {list(names)}, or a list with an entry for "
                f"each of them, not {changes!r}."
            )
        return values
    changed = list(current)
    for key, value in changes.items():
        if key in names:
            changed[names.index(key)] = value
        elif isinstance(key, int | np.integer) and 0 <= key < len(names):
            changed[key] = value
        else:
            raise HsparafacError(
                f"There is no component {key!r}. The components are {listing(map(repr, names))}."
            )
    return changed
