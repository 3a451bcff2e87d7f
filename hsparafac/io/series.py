"""Several files as one array: in natural order, without gaps."""

from __future__ import annotations

import glob
import itertools
import os
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..errors import HsparafacError, MissingFileError
from .formats.base import Opened
from .output import PathLike, local_path
from .text import natural_key
from .views import Joined, Transposed, stacked

_COUNTED = {"ch": "channel", "channel": "channel", "z": "z"}


def find_files(source: PathLike | Sequence[PathLike]) -> list[Path]:
    """The files that a path, a pattern or a list of them names."""
    paths: list[Path] = []
    for entry in [source] if isinstance(source, str | os.PathLike) else source:
        path = local_path(entry)
        if path.exists() or not glob.has_magic(str(entry)):
            paths.append(path)
        elif found := glob.glob(os.path.expanduser(entry)):
            paths += map(local_path, found)
        else:
            raise MissingFileError(f"No file matches {entry}. Check the pattern.")
    if not paths or len(set(paths)) < len(paths):
        raise HsparafacError("The list of files is empty, or names a file twice.")
    return sorted(paths, key=natural_key)


def _counter(paths: Sequence[Path]) -> tuple[str, list[tuple[int, Path]]]:
    """The one number that tells the names apart, for each file, and the text before it."""
    keys = [natural_key(path) for path in paths]
    alike = [
        (key, path) for key, path in zip(keys, paths, strict=True) if key[::2] == keys[-1][::2]
    ]
    varying = [at for at in range(1, len(keys[-1]), 2) if len({key[at] for key, _ in alike}) > 1]
    if len(varying) != 1:
        return "", []
    return keys[-1][varying[0] - 1], [(key[varying[0]], path) for key, path in alike]


def check_gaps(paths: Sequence[Path]) -> None:
    """Refuse numbers that skip. An even step other than one is a way of counting, not a gap."""
    numbered = _counter(paths)[1]
    steps = [b[0] - a[0] for a, b in itertools.pairwise(numbered)]
    usual = 1 if steps == [2] else min(steps, default=1)
    for step, ((number, before), (_, after)) in zip(
        steps, itertools.pairwise(numbered), strict=True
    ):
        if step != usual:
            raise HsparafacError(
                f"The series has a gap: number {number + usual} is missing between "
                f"{before.name} and "
                f"{after.name}. Add the file, or pass gaps=True (--gaps) if the numbers are meant."
            )


def join(paths: Sequence[Path], members: Sequence[Opened], along: str | None) -> Opened:
    """Join along a dimension that the files have, or along a new first one.

    By default runs of several frames continue each other, and anything else is a time step.
    """
    first = members[0]
    if along is None:
        word = re.split(r"[^a-z]", _counter(paths)[0].rstrip("_- "))[-1]
        along = "frame" if first.dims[0] == "frame" else _COUNTED.get(word, "time")
    axis = first.dims.index(along) if along in first.dims else None

    def form(opened: Opened) -> tuple[object, ...]:
        shape = [length for at, length in enumerate(opened.reader.shape) if at != axis]
        return opened.dims, shape, opened.reader.dtype

    shared = {
        name: coord
        for name, coord in first.coords.items()
        if along not in np.atleast_1d(coord[0]) and name != "timestamp"
    }
    for path, member in zip(paths, members, strict=True):
        if form(member) != form(first):
            raise HsparafacError(
                f"{path.name} has the shape {member.reader.shape} and type "
                f"{member.reader.dtype}, but "
                f"{paths[0].name} has {first.reader.shape} and {first.reader.dtype}. They "
                "cannot be joined."
            )
        mine = member.coords.get("wavelength")
        if "wavelength" in shared and (
            mine is None or not np.allclose(mine[1], shared["wavelength"][1], rtol=1e-6)
        ):
            raise HsparafacError(
                f"{path.name} and {paths[0].name} have different wavelengths. They cannot be "
                "joined."
            )
    readers = [member.reader for member in members]
    if axis is None:
        if all("timestamp" in member.coords for member in members):
            stamps = np.stack([member.coords["timestamp"][1] for member in members])
            shared["timestamp"] = ((along, first.coords["timestamp"][0]), stamps, {"units": "s"})
        return Opened(stacked(readers), [along, *first.dims], shared, first.attrs)
    for name, (dims, _, attrs) in first.coords.items():
        if list(np.atleast_1d(dims)) == [along] and all(
            name in member.coords for member in members
        ):
            values = np.concatenate([member.coords[name][1] for member in members])
            if name != along or len(np.unique(values)) == len(values):
                shared[name] = (dims, values, attrs)
    order = [axis, *(other for other in range(len(first.dims)) if other != axis)]
    joined = Joined([Transposed(reader, order) for reader in readers])
    return Opened(Transposed(joined, np.argsort(order).tolist()), first.dims, shared, first.attrs)
