"""Replacing a set of files in a folder all at once, and leaving its other files alone.

The new files are written to a hidden folder first. Moving them in takes several renames, so
meanwhile the folder is swapped with a snapshot: a copy made of hard links, with the new files in
it. Under its own name the folder is thus all old or all new at every moment, and afterwards it is
the same folder, for any program that has it open.

Where the system cannot make a snapshot, the old files still all leave before the first new one
arrives.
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

from ...errors import OutputExistsError
from ...paths import flush, flush_folder, writing
from .output import leftovers, partial_path, remove, retry_rename, swap

MANIFEST = ".hsparafac-manifest.json"
# In a folder with more files of others, linking them would take long.
_MAX_LINKS = 10_000
# The parts of the hidden folder, and its list of the names that come and go.
_NEW, _OLD, _SNAPSHOT, _CHANGING = "new", "old", "stand-in", "changing.json"


def read_manifest(folder: Path) -> dict[str, str | None] | None:
    """The names that were written, each with its checksum. None without a manifest."""
    try:
        listed = dict(json.loads((folder / MANIFEST).read_text("utf-8"))["files"])
    except (OSError, ValueError, KeyError, TypeError):
        return None
    return {name: listed[name] for name in os.listdir(folder) if name in listed}


def checksum(path: Path) -> str | None:
    """The checksum of a file, or of a stored result's metadata, which has that of its values."""
    hashed_file = path / "zarr.json" if path.is_dir() else path
    if path.is_symlink() or not hashed_file.is_file():
        return None
    with hashed_file.open("rb") as file:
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
        work_folder = _make_work_folder(folder)
        try:
            (new := work_folder / _NEW).mkdir()
            yield new
            _write_manifest(new)
            if not folder.exists():
                retry_rename(partial(new.rename, folder), folder)
            else:
                _commit(work_folder, folder, {*outgoing, MANIFEST}, renamed)
            flush_folder(folder.parent)
        finally:
            _clear(work_folder, folder)
    clear_leftovers(folder)


def clear_leftovers(folder: Path) -> None:
    """Remove the hidden folders that killed writers of `folder` have left."""
    for place in (folder, folder / folder.name):
        for path, writer_is_dead in list(leftovers(place)):
            if writer_is_dead and path.suffix == ".partial":
                _clear(path, folder)


def _make_work_folder(folder: Path) -> Path:
    """Make the hidden folder beside `folder`, or inside it if renaming from there would fail."""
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


def _commit(
    work_folder: Path, folder: Path, outgoing: set[str], renamed: Mapping[str, str]
) -> None:
    incoming = os.listdir(work_folder / _NEW)
    (work_folder / _CHANGING).write_text(
        json.dumps([*incoming, *outgoing, *renamed, *renamed.values()]), "utf-8"
    )
    (work_folder / _OLD).mkdir()
    snapshot = work_folder / _SNAPSHOT
    has_snapshot = _link_snapshot(work_folder, folder, outgoing, renamed)
    original = folder.stat()
    try:
        destination = snapshot if has_snapshot and swap(snapshot, folder) else folder
        # A manifest leaves last and arrives first, so that it always lists the results present.
        leaving = sorted(outgoing & set(os.listdir(destination)), key=MANIFEST.__eq__)
        moves = [(destination / name, destination / kept) for name, kept in renamed.items()]
        moves += [(destination / name, work_folder / _OLD / name) for name in leaving]
        moves += [
            (work_folder / _NEW / name, destination / name)
            for name in sorted(incoming, key=MANIFEST.__ne__)
        ]
        _move_all_or_none(moves, folder)
        flush_folder(destination)
    finally:
        if not os.path.samestat(original, folder.stat()):
            swap(snapshot, folder)


def _link_snapshot(
    work_folder: Path, folder: Path, outgoing: set[str], renamed: Mapping[str, str]
) -> bool:
    """Make the folder as it will be, out of hard links. Returns whether that was possible."""
    if work_folder.parent == folder or sys.platform not in ("linux", "darwin"):
        return False
    snapshot, links = work_folder / _SNAPSHOT, 0
    staying = [path for path in folder.iterdir() if path.name not in outgoing]
    pending = [(path, snapshot / renamed.get(path.name, path.name)) for path in staying]
    pending += [(path, snapshot / path.name) for path in (work_folder / _NEW).iterdir()]
    try:
        snapshot.mkdir()
        shutil.copymode(folder, snapshot)
        while pending and links <= _MAX_LINKS:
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
    flush_folder(snapshot)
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
            retry_rename(partial(source.rename, target), folder / source.name)
    except BaseException:
        for source, target in reversed(begun):
            if not os.path.lexists(source):
                target.rename(source)
        raise


def _clear(work_folder: Path, folder: Path) -> None:
    """Remove a hidden folder.

    Other programs may have saved files in its snapshot, or in the original that a killed writer
    left in the snapshot's place. Those files go back to `folder`.
    """
    with suppress(OSError, ValueError):
        if (snapshot := work_folder / _SNAPSHOT).exists() and (work_folder / _CHANGING).exists():
            changing = json.loads((work_folder / _CHANGING).read_text("utf-8"))
            for path in list(snapshot.iterdir()):
                if path.name not in changing:
                    _return_to(path, folder / path.name)
        remove(work_folder)


def _return_to(path: Path, place: Path) -> None:
    if not os.path.lexists(place):
        path.rename(place)
    elif path.is_dir() and not path.is_symlink():
        for child in list(path.iterdir()):
            _return_to(child, place / child.name)
    elif path.lstat().st_mtime_ns > place.lstat().st_mtime_ns:  # saved anew, so it is no link now
        path.replace(place)
