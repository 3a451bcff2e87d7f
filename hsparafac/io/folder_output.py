"""Replacing a set of files in a folder as a whole, and leaving its other files alone.

The new files are written to a hidden folder first. Moving them in takes several renames, so
meanwhile the folder is swapped with a stand-in: a copy made of hard links, with the new files in
it. Under its own name the folder is thus all old or all new at every moment, and afterwards it
is the same folder, for any program that has it open.

Where there can be no stand-in, the old files still all leave before the first new one arrives.
"""

from __future__ import annotations

import hashlib
import json
import os
import shutil
import sys
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

from ..errors import OutputExistsError
from ..paths import flush, flush_folder, writing
from .output import leftovers, partial_path, patiently, remove, swap

MANIFEST = ".hsparafac-manifest.json"
# In a folder with more files of others, linking them would take long.
_MOST_LINKS = 10_000
# The parts of the hidden folder, and its list of the names that come and go.
_NEW, _OLD, _STAND_IN, _CHANGING = "new", "old", "stand-in", "changing.json"


def read_manifest(folder: Path) -> dict[str, str | None] | None:
    """The names that were written, each with its checksum. None without a manifest."""
    try:
        listed = dict(json.loads((folder / MANIFEST).read_text("utf-8"))["files"])
    except (OSError, ValueError, KeyError, TypeError):
        return None
    return {name: listed[name] for name in os.listdir(folder) if name in listed}


def checksum(path: Path) -> str | None:
    """Of a file, or of a stored result's metadata, which has a checksum of its values."""
    listed = path / "zarr.json" if path.is_dir() else path
    if path.is_symlink() or not listed.is_file():
        return None
    with listed.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@contextmanager
def new_files(
    folder: Path, outgoing: Collection[str], renamed: Mapping[str, str]
) -> Iterator[Path]:
    """A folder to fill. If all goes well, its entries and their manifest arrive in `folder`.

    In the same step the `outgoing` entries leave, and the `renamed` ones get their new names.
    """
    folder = Path(os.path.realpath(folder))
    with writing(folder):
        folder.parent.mkdir(parents=True, exist_ok=True)
        work = _work_folder(folder)
        try:
            (new := work / _NEW).mkdir()
            yield new
            _write_manifest(new)
            if not folder.exists():
                patiently(partial(new.rename, folder), folder)
            else:
                _commit(work, folder, {*outgoing, MANIFEST}, renamed)
            flush_folder(folder.parent)
        finally:
            _clear(work, folder)
    for place in (folder, folder / folder.name):
        for path, writer_is_dead in list(leftovers(place)):
            if writer_is_dead and path.suffix == ".partial":
                _clear(path, folder)


def _work_folder(folder: Path) -> Path:
    """Beside the folder if things can be renamed from there into it; otherwise inside."""
    beside = partial_path(folder)
    if not folder.exists():
        beside.mkdir()
        return beside
    (inside := folder / beside.name).mkdir()
    try:
        return inside.rename(beside)
    except OSError:  # a mount point, or a parent that is not ours
        return inside


def _write_manifest(new: Path) -> None:
    checksums = {path.name: checksum(path) for path in sorted(new.iterdir())}
    (new / MANIFEST).write_text(json.dumps({"format": 1, "files": checksums}, indent=1), "utf-8")
    for path in filter(Path.is_file, new.iterdir()):
        with path.open("r+b") as file:
            flush(file)
    flush_folder(new)


def _commit(work: Path, folder: Path, outgoing: set[str], renamed: Mapping[str, str]) -> None:
    incoming = os.listdir(work / _NEW)
    (work / _CHANGING).write_text(
        json.dumps([*incoming, *outgoing, *renamed, *renamed.values()]), "utf-8"
    )
    (work / _OLD).mkdir()
    stand_in = work / _STAND_IN
    has_stand_in = _link_stand_in(work, folder, outgoing, renamed)
    original = folder.stat()
    try:
        place = stand_in if has_stand_in and swap(stand_in, folder) else folder
        # A manifest leaves last and arrives first, so that it always lists the results present.
        leaving = sorted(outgoing & set(os.listdir(place)), key=MANIFEST.__eq__)
        moves = [(place / name, place / kept) for name, kept in renamed.items()]
        moves += [(place / name, work / _OLD / name) for name in leaving]
        moves += [(work / _NEW / n, place / n) for n in sorted(incoming, key=MANIFEST.__ne__)]
        _move_all_or_none(moves, folder)
        flush_folder(place)
    finally:
        if not os.path.samestat(original, folder.stat()):
            swap(stand_in, folder)


def _link_stand_in(
    work: Path, folder: Path, outgoing: set[str], renamed: Mapping[str, str]
) -> bool:
    """Whether the folder as it will be could be made of hard links."""
    if work.parent == folder or sys.platform not in ("linux", "darwin"):
        return False
    stand_in, links = work / _STAND_IN, 0
    staying = [path for path in folder.iterdir() if path.name not in outgoing]
    pending = [(path, stand_in / renamed.get(path.name, path.name)) for path in staying]
    pending += [(path, stand_in / path.name) for path in (work / _NEW).iterdir()]
    try:
        stand_in.mkdir()
        shutil.copymode(folder, stand_in)
        while pending and links <= _MOST_LINKS:
            source, copy = pending.pop()
            if source.is_dir() and not source.is_symlink():
                copy.mkdir()
                shutil.copymode(source, copy)
                pending += [(path, copy / path.name) for path in source.iterdir()]
            else:
                os.link(source, copy, follow_symlinks=False)
            links += source.is_relative_to(folder)
    except OSError:  # a disk without hard links, or files of another user
        return False
    if pending:
        return False
    flush_folder(stand_in)
    return True


def _move_all_or_none(moves: list[tuple[Path, Path]], folder: Path) -> None:
    begun = []
    try:
        for source, target in moves:
            if os.path.lexists(target):
                raise OutputExistsError(
                    f"{folder / target.name} appeared while the results were being written. Move "
                    "it, or choose another folder. Nothing was replaced."
                )
            begun.append((source, target))
            patiently(partial(source.rename, target), folder / source.name)
    except BaseException:
        for source, target in reversed(begun):
            if not os.path.lexists(source):
                target.rename(source)
        raise


def _clear(work: Path, folder: Path) -> None:
    """Remove a hidden folder. Others may have saved files in its stand-in, or in the original that
    a killed writer left in the stand-in's place; those go to the folder."""
    with suppress(OSError, ValueError):
        if (stand_in := work / _STAND_IN).exists() and (work / _CHANGING).exists():
            changing = json.loads((work / _CHANGING).read_text("utf-8"))
            for path in list(stand_in.iterdir()):
                if path.name not in changing:
                    _return_to(path, folder / path.name)
        remove(work)


def _return_to(path: Path, place: Path) -> None:
    if not os.path.lexists(place):
        path.rename(place)
    elif path.is_dir() and not path.is_symlink():
        for child in list(path.iterdir()):
            _return_to(child, place / child.name)
    elif path.lstat().st_mtime_ns > place.lstat().st_mtime_ns:  # saved anew, so it is no link now
        path.replace(place)
