"""Joining several files into one array, in natural order and without gaps."""

from __future__ import annotations

import glob
import itertools
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import HsparafacError, MissingFileError, warn
from ..paths import PathLike, is_url, local_path
from .axes import SPECTRAL_AXES, same_axis
from .formats.base import Opened
from .readers.views import Joined, Transposed, stacked
from .text import natural_key

# What a number in a file's name counts, by the word before it.
COUNTER_WORDS = {
    "ch": "channel", "channel": "channel", "z": "z", "slice": "z", "pos": "position",
    "position": "position",
}  # fmt: skip
_SEPARATE = "If they are different fields, analyse them with `batch()`."


def find_files(source: PathLike | Sequence[PathLike]) -> list[Path]:
    """The files that a path, a pattern or a list of them names."""
    paths: list[Path] = []
    for entry in [source] if isinstance(source, str | os.PathLike) else source:
        path = local_path(entry)
        if path.exists() or not glob.has_magic(str(entry)):
            paths.append(path)
        elif matches := _matches(entry):
            paths += map(local_path, matches)
        else:
            raise MissingFileError(f"No file matches {entry}. Check the pattern.")
    if not paths or len(set(paths)) < len(paths):
        raise HsparafacError("The list of files is empty, or names a file twice.")
    return sorted(paths, key=natural_key)


def _matches(pattern: PathLike) -> list[str]:
    """The files of a pattern. The part of it that names an existing folder is taken literally."""
    path = local_path(pattern)
    folder = next(parent for parent in path.parents if parent.is_dir())
    matches = glob.glob(os.path.join(glob.escape(str(folder)), path.relative_to(folder)))
    return matches or glob.glob(os.path.expanduser(pattern))


def addresses(source: PathLike | Sequence[PathLike]) -> list[PathLike]:
    """Every path and URL that a source names, with patterns expanded. None need exist."""
    names: list[PathLike] = []
    for entry in [source] if isinstance(source, str | os.PathLike) else source:
        is_pattern = not is_url(entry) and glob.has_magic(str(entry))
        names.append(entry)
        names += _matches(entry) if is_pattern and not local_path(entry).exists() else ()
    return names


def word_before(text: str) -> str:
    """The word that ends the text before a number."""
    return re.split(r"[^a-z]", text.rstrip("_- "))[-1]


def _counter(paths: Sequence[Path]) -> tuple[str, list[tuple[int, Path]]]:
    """The one number that tells the names apart, for each file, and the text before it."""
    keys = [natural_key(path) for path in paths]
    keys_and_paths = zip(keys, paths, strict=True)
    alike = [(key, path) for key, path in keys_and_paths if key[::2] == keys[-1][::2]]
    varying = [
        start for start in range(1, len(keys[-1]), 2) if len({key[start] for key, _ in alike}) > 1
    ]
    if len(varying) != 1:
        return "", []
    return keys[-1][varying[0] - 1], [(key[varying[0]], path) for key, path in alike]


def counts_several(paths: Sequence[Path]) -> bool:
    """Whether the names are alike, but no one number in them tells the files apart."""
    keys = [natural_key(path) for path in paths]
    columns = zip(*(key[1::2] for key in keys), strict=False)
    alike = len(paths) > 1 and all(key[::2] == keys[0][::2] for key in keys)
    return alike and 1 < max((len(set(column)) for column in columns), default=0) < len(paths)


def first_gap(numbers: Sequence[int]) -> tuple[int, int] | None:
    """After which of the numbers one is skipped, and which one.

    An even step other than one is a way of counting, not a gap.
    """
    steps = [after - before for before, after in itertools.pairwise(numbers)]
    usual = 1 if steps == [2] else min(steps, default=1)
    return next(
        ((index, numbers[index] + usual) for index, step in enumerate(steps) if step != usual), None
    )


def check_gaps(paths: Sequence[Path]) -> None:
    """Refuse numbers that skip."""
    numbered = _counter(paths)[1]
    if (gap := first_gap([number for number, _ in numbered])) is not None:
        before, after = (path.name for _, path in numbered[gap[0] : gap[0] + 2])
        raise HsparafacError(
            f"The series has a gap: number {gap[1]} is missing between {before} and {after}. Add "
            f"the file, or give `gaps=True` if the numbers are meant to skip. {_SEPARATE}"
        )


def usual_dimension(paths: Sequence[Path], first: Opened) -> str:
    """Runs of frames continue each other. Other files are time steps, or what their names count."""
    word = word_before(_counter(paths)[0])
    return "frame" if first.dims[0] == "frame" else COUNTER_WORDS.get(word, "time")


def join(paths: Sequence[Path], members: Sequence[Opened], along: str) -> Opened:
    """Join along a dimension that the files have, or along a new first one."""
    first = members[0]
    axis = first.dims.index(along) if along in first.dims else None

    def signature(opened: Opened) -> tuple[object, ...]:
        shape = [length for index, length in enumerate(opened.reader.shape) if index != axis]
        return opened.dims, shape, opened.reader.dtype

    others = {
        name: coord for name, coord in first.coords.items() if name not in ("timestamp", along)
    }
    shared = {name: coord for name, coord in others.items() if along not in np.atleast_1d(coord[0])}
    for path, member in zip(paths, members, strict=True):
        if signature(member) != signature(first):
            raise HsparafacError(
                f"{path.name} has the shape {member.reader.shape} and type {member.reader.dtype}, "
                f"but {paths[0].name} has {first.reader.shape} and {first.reader.dtype}. They "
                f"cannot be joined. {_SEPARATE}"
            )
        for name in set(SPECTRAL_AXES) & set(shared):
            if not same_axis(shared[name][1], _values(member, name), name):
                raise HsparafacError(
                    f"{path.name} and {paths[0].name} differ in {name}. They cannot be joined."
                )
        if "channel" in shared and "channel" in member.coords:
            _compare_channels(paths[0], first, path, member)
    readers = [member.reader for member in members]
    if axis is None:
        for name, (dims, values, attrs) in first.coords.items():
            member_values = [member.coords[name][1] for member in members if name in member.coords]
            scalar = not np.ndim(values) and not all(
                _agree(other, values) for other in member_values
            )
            if name == "timestamp" or scalar:
                shared.pop(name, None)
                if len(member_values) == len(members):
                    shared[name] = (
                        (along, *np.atleast_1d(dims).tolist()),
                        np.stack(member_values),
                        attrs,
                    )
        return Opened(stacked(readers), [along, *first.dims], shared, first.attrs)
    for name, (dims, _, attrs) in first.coords.items():
        in_all = all(name in member.coords for member in members)
        if list(np.atleast_1d(dims)) == [along] and in_all:
            values = np.concatenate([member.coords[name][1] for member in members])
            if name != along or len(np.unique(values)) == len(values):
                shared[name] = (dims, values, attrs)
    order = [axis, *(other for other in range(len(first.dims)) if other != axis)]
    joined = Joined([Transposed(reader, order) for reader in readers])
    return Opened(Transposed(joined, np.argsort(order).tolist()), first.dims, shared, first.attrs)


def _values(opened: Opened, name: str) -> Any:
    return opened.coords[name][1] if name in opened.coords else ()


def _compare_channels(first_path: Path, first: Opened, path: Path, member: Opened) -> None:
    """A channel that stands elsewhere in another file would be mixed with another dye's."""
    ours, theirs = (np.asarray(_values(opened, "channel")).tolist() for opened in (first, member))
    differ = f"{path.name} has the channels {theirs}, but {first_path.name} has {ours}."
    if any(name in ours and name != ours[index] for index, name in enumerate(theirs)):
        raise HsparafacError(f"{differ} Open them one by one, and join them with xarray.concat.")
    if ours != theirs:
        warn(f"{differ} They are joined in their order, under the first file's names.")


def _agree(first: Any, second: Any) -> bool:
    first, second = np.asarray(first), np.asarray(second)
    if first.shape == second.shape and first.dtype.kind == second.dtype.kind == "f":
        return bool(np.allclose(first, second, rtol=1e-6, atol=0, equal_nan=True))
    return np.array_equal(first, second)
