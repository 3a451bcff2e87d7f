"""The members of a batch: its files by name, and the wells or positions that each holds."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...errors import HsparafacError, SeveralArraysError
from ...frontend.pixels import pixel_dims
from ...io.levels import at_levels, with_whole_period
from ...io.listing import data_files, file_stem
from ...labelled.names import made_unique
from ...paths import absolute, is_url
from ...schema import FIELD_NAMES
from ..analyse.field import Field
from ..analyse.reading import OpenedData, open_data
from ..analyse.request import Request

# In the path of a mask or of regions, this stands for each member's name.
_NAME = "{name}"


class Member(NamedTuple):
    """A `source`, which is a path or an array, or one `variable` or `position` within it."""

    name: str
    source: Any
    variable: str | None = None
    position: dict[str, int] = {}

    @property
    def path(self) -> str:
        return self.source if isinstance(self.source, str) else ""

    def opened(self, request: Request) -> OpenedData:
        opening = {
            **request.opening,
            **({} if self.variable is None else {"variable": self.variable}),
        }
        return open_data(self.source, request.modes, opening, True, request.has_pulses)

    def parts(self, request: Request) -> list[tuple[Member, OpenedData | None]]:
        """The fields of view in the source, each with its opened file if that is at hand."""
        try:
            opened = self.opened(request)
        except SeveralArraysError as error:
            images = [name for name, shape in error.shapes.items() if sum(n > 1 for n in shape) > 2]
            if not images:
                raise
            return [(Member(f"{self.name} {name}", self.source, name), None) for name in images]
        sizes = {dim: opened.cube.sizes[dim] for dim in FIELD_NAMES if dim in opened.cube.dims}
        if request.modes is not None or not {"y", "x"} <= set(opened.cube.dims):
            sizes = {}
        parts: list[tuple[Member, OpenedData | None]] = []
        for levels in np.ndindex(*sizes.values()):
            position = dict(zip(sizes, levels, strict=True))
            words = [f"{dim} {level}" for dim, level in position.items() if sizes[dim] > 1]
            parts.append(
                (self._replace(name=" ".join([self.name, *words]), position=position), opened)
            )
        return parts

    def field(self, request: Request, opened: OpenedData | None = None) -> Field:
        """Open the member, with its own mask and regions."""
        opened = opened or self.opened(request)
        for dim, level in self.position.items():
            opened = opened._replace(cube=at_levels(opened.cube, dim, [level]))
        opened = opened._replace(cube=with_whole_period(opened.cube))
        mask, regions = self._own("mask", request.mask), self._own("regions", request.regions)
        field = Field.of(opened, replace(request, mask=mask, regions=regions), loads=False)
        pixel_dims(field.data.schema, "A batch")
        return field

    def _own(self, option: str, given: Any) -> Any:
        if isinstance(given, Mapping):
            if self.name not in given:
                raise HsparafacError(
                    f"`{option}` has no entry for {self.name!r}. Add one, or None."
                )
            return given[self.name]
        is_path = isinstance(given, str | os.PathLike)
        return os.fspath(given).replace(_NAME, self.name) if is_path else given


def with_absolute_paths(given: Any) -> Any:
    """Make every path in an option absolute, for workers that have another working folder."""
    if isinstance(given, Mapping) and all(isinstance(key, str) for key in given):
        return {key: with_absolute_paths(item) for key, item in given.items()}
    if isinstance(given, list | tuple):
        return list(map(with_absolute_paths, given))
    return str(absolute(given)) if isinstance(given, str | os.PathLike) else given


def list_members(files: Any, earlier: Mapping[str, str]) -> list[Member]:
    """Expand folders and patterns, and name each source. `earlier` has names by their paths."""
    if isinstance(files, Mapping):
        members = [Member(str(name), with_absolute_paths(item)) for name, item in files.items()]
    else:
        sources: list[Any] = []
        for item in files if isinstance(files, list | tuple) else [files]:
            is_path = isinstance(item, str | os.PathLike)
            sources += with_absolute_paths(data_files(item)) if is_path else [item]
        paths = [source for source in sources if isinstance(source, str)]
        if repeated := [path for path, count in Counter(paths).items() if count > 1]:
            raise HsparafacError(f"{repeated[0]} is listed twice. List each file once.")
        names = _names(paths, earlier)
        listed = (
            names[source] if isinstance(source, str) else f"image {number}"
            for number, source in enumerate(sources)
        )
        members = list(map(Member, made_unique(listed), sources))
    if not members:
        raise HsparafacError("The list of files is empty. Check the folder or the pattern.")
    return members


def _names(paths: list[str], earlier: Mapping[str, str]) -> dict[str, str]:
    """Each file's stem, with its ending or its folders as far as they are needed to be unique.

    An earlier file that has moved away leaves its name to the one that now has its stem.
    """
    names = {path: name for path, name in earlier.items() if is_url(path) or os.path.exists(path)}
    remaining, depth = [path for path in paths if path not in names], 0
    while remaining and depth <= max(len(Path(path).parts) for path in remaining):
        for ending in (file_stem, os.path.basename):
            candidates = {
                path: "/".join([*Path(path).parts[-depth - 1 : -1], ending(path)])
                for path in remaining
            }
            counts = Counter(name.casefold() for name in [*names.values(), *candidates.values()])
            names |= {
                path: name for path, name in candidates.items() if counts[name.casefold()] == 1
            }
            remaining = [path for path in remaining if path not in names]
        depth += 1
    return names | {path: path for path in remaining}
