"""Opening whatever `analyse` is given, and naming its axes if it has no names."""

from __future__ import annotations

import math
import os
from typing import Any, NamedTuple

import xarray as xr

from ...errors import HsparafacError, SeveralArraysError, warn
from ...frontend.axis_mapping import TIME_NAMES
from ...frontend.data import is_unnamed, read_data
from ...frontend.image_axes import image_names, likely_plane
from ...frontend.tables import from_table
from ...io.as_cube import as_cube
from ...io.open import OpeningKeywords, open_cube
from ...io.tables.read import is_table, read_table
from ...labelled.time_axis import LIFETIME, follows_pulse
from ...schema import SPATIAL_NAMES, Modes
from ..findings import Findings, estimated

_TABLE_OPTIONS = ("sheet", "decimal", "encoding")
# Of several arrays in a file, one that is this many times larger than the others is the data.
_DOMINANT_SIZE_RATIO = 20


class FileKeywords(OpeningKeywords, total=False):
    """The keywords of `open_cube` and `read_table` that `analyse` passes on."""

    sheet: str | int | None
    decimal: str | None
    encoding: str | None


class OpenedData(NamedTuple):
    """The data, and how to open it again.

    Attributes
    ----------
    paths, opening
        The files and the options that give the same `cube`. For an array, `opening` has only the
        `dims` that its axes were given.
    selection
        For an array, the code that leaves out its dropped channels.
    """

    cube: xr.DataArray
    paths: list[str]
    opening: dict[str, Any]
    findings: Findings
    selection: tuple[str, ...] = ()

    @property
    def is_table(self) -> bool:
        return len(self.paths) == 1 and is_table(self.paths[0])


def open_data(
    data: Any,
    modes: Modes,
    opening: dict[str, Any],
    is_image: bool = False,
    has_pulses: bool = False,
) -> OpenedData:
    """Open the data. `opening` has options of `open_cube`, or of `read_table`.

    With `is_image`, three axes without names are taken as one spectral image. With
    `has_pulses`, unnamed axes are taken as an image of decays, or of spectra and decays.
    """
    several = isinstance(data, list | tuple) and len(data) > 0
    listed = list(data) if several else [data]
    if not all(isinstance(item, str | os.PathLike) for item in listed):
        if opening:
            raise HsparafacError(f"The options {list(opening)} are for files, not for an array.")
        opened = OpenedData(read_data(from_table(data), modes).array, [], {}, Findings())
    else:
        opened = OpenedData(
            xr.DataArray(), [os.fspath(item) for item in listed], dict(opening), Findings()
        )
        opened = opened._replace(cube=_opened(opened))
    if has_pulses and modes is None:
        opened = _with_lifetime_axis(opened)
    if modes is not None or not (names := _guess_dims(opened.cube, is_image or has_pulses)):
        return opened
    if has_pulses and is_unnamed(opened.cube):  # the time bins outnumber any channels
        names = [{"wavelength": LIFETIME, "time": "wavelength"}.get(name, name) for name in names]
    sizes = ", ".join(f"{dim} {size}" for dim, size in zip(names, opened.cube.shape, strict=True))
    evidence = (
        "These names were guessed from the axes' lengths and names. If they are wrong, give `dims`."
    )
    opened.findings["axes"] = estimated(sizes, evidence)
    if is_unnamed(opened.cube):
        warn(
            f"The axes have no names, so they are taken as {sizes}. If that is wrong, name them "
            "with `dims`."
        )
    opened.opening["dims"] = ",".join(names)
    renamed = opened.cube.rename(dict(zip(opened.cube.dims, names, strict=True)))
    return opened._replace(cube=_opened(opened) if opened.paths else renamed)


def _with_lifetime_axis(opened: OpenedData) -> OpenedData:
    """Name an axis in ns or ps "lifetime", unless there is one."""
    cube = opened.cube
    dims = [dim for dim in cube.dims if follows_pulse(dim, cube[dim].attrs)]
    return opened._replace(cube=cube.rename({dims[0]: LIFETIME})) if len(dims) == 1 else opened


def _opened(opened: OpenedData) -> xr.DataArray:
    paths, opening = opened.paths, opened.opening
    if wrong := [name for name in opening if (name in _TABLE_OPTIONS) != opened.is_table]:
        kind = "a table" if opened.is_table else "this kind of file"
        raise HsparafacError(f"The options {wrong} do not apply to {kind}. Leave them out.")
    if opened.is_table:
        table = from_table(read_table(paths[0], **opening) if opening else paths[0])
        table.encoding["source"] = paths[0]
        return as_cube(table)
    try:
        return open_cube(paths if len(paths) > 1 else paths[0], **opening)
    except SeveralArraysError as error:
        sizes = sorted((math.prod(shape), name) for name, shape in error.shapes.items())
        if sizes[-1][0] < _DOMINANT_SIZE_RATIO * sizes[-2][0]:
            raise
    opening["variable"] = sizes[-1][1]
    opened.findings["variable"] = estimated(sizes[-1][1], "It is by far the file's largest array.")
    return _opened(opened)


def _guess_dims(cube: xr.DataArray, is_image: bool) -> list[str] | None:
    """Name the axes of a series of spectral images that has no names, or unusual ones."""
    dims = [str(dim) for dim in cube.dims]
    if is_unnamed(cube) and cube.ndim == 3 and is_image:
        return ["wavelength", "y", "x"] if likely_plane(cube.shape) else ["y", "x", "wavelength"]
    if is_unnamed(cube) and cube.ndim == 4:
        axis, names = likely_plane(cube.shape), ["time", "wavelength"]
        if axis != 1 and cube.shape[2 - axis] > cube.shape[3 - axis]:  # the shorter is the time
            names.reverse()
        return [*names[:axis], "y", "x", *names[axis:]]
    image = image_names(dims)
    if len(image) not in (2, 3):
        return None
    lower = [dim.lower() for dim in image]
    standard = (
        lower
        if len(set(lower) & set(SPATIAL_NAMES)) == len(image)
        else ["z", "y", "x"][-len(image) :]
    )
    renamed = dict(zip(image, standard, strict=True))
    if "time" not in dims and len(dims) > len(image) + 1:
        renamed |= dict.fromkeys([dim for dim in dims if dim.lower() in TIME_NAMES][:1], "time")
    names = [renamed.get(dim, dim) for dim in dims]
    return None if names == dims else names
