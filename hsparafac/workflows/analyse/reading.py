"""Opening whatever `analyse` is given, and naming its axes if it has no names."""

from __future__ import annotations

import math
import os
from typing import Any, NamedTuple

import xarray as xr

from ...errors import HsparafacError, SeveralArraysError, warn
from ...io.open import as_cube, open_cube
from ...io.tables import is_table, read_table
from ...labels.border import STEPS
from ...labels.data import is_unnamed, read_data
from ...labels.image_axes import image_names, likely_plane
from ...labels.space import SPATIAL, Modes
from ...labels.tables import from_table
from .findings import Findings, estimated

_TABLE = ("sheet", "decimal", "encoding")
# Of several arrays in a file, one that is so many times larger than the others is the data.
_LARGER = 20


class Read(NamedTuple):
    """`paths` and `opening` open the same `cube` again. Of an array, `opening` has only the `dims`
    that its axes were given, and `selection` the code that leaves out its channels."""

    cube: xr.DataArray
    paths: list[str]
    opening: dict[str, Any]
    findings: Findings
    selection: tuple[str, ...] = ()

    @property
    def is_table(self) -> bool:
        return len(self.paths) == 1 and is_table(self.paths[0])


def read(data: Any, modes: Modes, opening: dict[str, Any]) -> Read:
    """`opening` has options of `open_cube`, or of `read_table`."""
    several = isinstance(data, list | tuple) and len(data) > 0
    listed = list(data) if several else [data]
    if not all(isinstance(own, str | os.PathLike) for own in listed):
        if opening:
            raise HsparafacError(f"The options {list(opening)} are for files, not for an array.")
        found = Read(read_data(from_table(data), modes).array, [], {}, Findings())
    else:
        found = Read(xr.DataArray(), [os.fspath(own) for own in listed], dict(opening), Findings())
        found = found._replace(cube=_opened(found))
    if modes is not None or not (names := _names(found.cube)):
        return found
    sizes = ", ".join(f"{dim} {size}" for dim, size in zip(names, found.cube.shape, strict=True))
    evidence = "Guessed from their lengths and names. If that is wrong, give dims= (--dims)."
    found.findings["axes"] = estimated(sizes, evidence)
    if is_unnamed(found.cube):
        warn(f"The axes have no names, and are taken as {sizes}. If that is wrong, name them.")
    found.opening["dims"] = ",".join(names)
    renamed = found.cube.rename(dict(zip(found.cube.dims, names, strict=True)))
    return found._replace(cube=_opened(found) if found.paths else renamed)


def _opened(found: Read) -> xr.DataArray:
    paths, opening = found.paths, found.opening
    if wrong := [name for name in opening if (name in _TABLE) != found.is_table]:
        kind = "a table" if found.is_table else "this kind of file"
        raise HsparafacError(f"The options {wrong} do not apply to {kind}. Leave them out.")
    if found.is_table:
        table = from_table(read_table(paths[0], **opening) if opening else paths[0])
        table.encoding["source"] = paths[0]
        return as_cube(table)
    try:
        return open_cube(paths if len(paths) > 1 else paths[0], **opening)
    except SeveralArraysError as error:
        sizes = sorted((math.prod(shape), name) for name, shape in error.shapes.items())
        if sizes[-1][0] < _LARGER * sizes[-2][0]:
            raise
    opening["variable"] = sizes[-1][1]
    found.findings["variable"] = estimated(sizes[-1][1], "It is by far the file's largest array.")
    return _opened(found)


def _names(cube: xr.DataArray) -> list[str] | None:
    """For a bare series of spectral images, or where its axes have other names than ours."""
    dims = [str(dim) for dim in cube.dims]
    if is_unnamed(cube) and cube.ndim == 4:
        at, names = likely_plane(cube.shape), ["time", "wavelength"]
        if at != 1 and cube.shape[2 - at] > cube.shape[3 - at]:  # the shorter is the time
            names.reverse()
        return [*names[:at], "y", "x", *names[at:]]
    image = image_names(dims)
    if len(image) not in (2, 3):
        return None
    lower = [dim.lower() for dim in image]
    usual = (
        lower if len(set(lower) & set(SPATIAL)) == len(image) else ["z", "y", "x"][-len(image) :]
    )
    renamed = dict(zip(image, usual, strict=True))
    if "time" not in dims and len(dims) > len(image) + 1:
        renamed |= dict.fromkeys([dim for dim in dims if dim.lower() in STEPS][:1], "time")
    names = [renamed.get(dim, dim) for dim in dims]
    return None if names == dims else names
