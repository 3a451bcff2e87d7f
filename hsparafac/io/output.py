"""Writing outputs so that they appear whole or not at all, and replace nothing unasked."""

from __future__ import annotations

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import fsspec

from ..errors import HsparafacError, OutputExistsError

PathLike = str | os.PathLike[str]

_ROOTS = ("zarr.json", ".zgroup", ".zarray")
_PAIRED = ("", ".hdr", ".rpl", ".raw", ".img", ".dat", ".bsq", ".bil", ".bip")


def is_url(path: PathLike) -> bool:
    """Whether this is an fsspec URL that is not a local file."""
    return "://" in str(path) and not str(path).startswith("file://")


def local_path(path: PathLike) -> Path:
    """An absolute path, so that workers with another working folder find it too."""
    return Path(os.path.abspath(os.path.expanduser(os.fspath(path).removeprefix("file://"))))


def check_output(path: PathLike, overwrite: bool, folder: bool = False) -> None:
    """Refuse an output that exists. Even when asked, only a file or a zarr store is replaced."""
    files, name = fsspec.url_to_fs(str(path) if is_url(path) else local_path(path).as_posix())
    files.invalidate_cache()
    if not files.exists(name):
        if not is_url(path) and not local_path(path).parent.is_dir():
            raise HsparafacError(
                f"Cannot write {path}: its folder does not exist. Create it first."
            )
        return
    if not overwrite:
        raise OutputExistsError(
            f"{path} already exists. Choose another name, or ask to overwrite it (--overwrite)."
        )
    if files.isdir(name):
        store = any(files.exists(f"{name}/{root}") for root in _ROOTS)
        if not (folder and (store or not files.ls(name))):
            raise OutputExistsError(
                f"{path} is a folder that this would not write, so it is not overwritten. "
                "Remove it yourself."
            )


def refuse_own_source(sources: Iterable[PathLike], target: PathLike) -> None:
    """Refuse an output that would replace a source, its header or data file, or lie within it."""
    goal = local_path(target).resolve()
    for source in sources:
        if is_url(source) or is_url(target):
            same = str(source).rstrip("/") == str(target).rstrip("/")
        else:
            path = local_path(source).resolve()
            paired = (
                goal.is_file()
                and goal.suffix.lower() in _PAIRED
                and goal.with_suffix("") in (path, path.with_suffix(""))
            )
            same = paired or path.is_relative_to(goal) or goal.is_relative_to(path)
        if same:
            raise HsparafacError(
                f"The output {target} is the source, or a part of it. Choose another name."
            )


@contextmanager
def new_file(path: PathLike, overwrite: bool) -> Iterator[Path]:
    """A temporary path to write, which takes the name `path` if all goes well."""
    if is_url(path):
        raise HsparafacError(f"{path} must be a local file. Only zarr stores are written to URLs.")
    with _replacing(path, overwrite, False) as partial:
        yield partial


@contextmanager
def _replacing(path: PathLike, overwrite: bool, folder: bool) -> Iterator[Path]:
    check_output(path, overwrite, folder)
    target = local_path(path)
    partial, old = (
        target.with_name(f".{target.name}.{secrets.token_hex(4)}.{end}")
        for end in ("partial", "old")
    )
    try:
        yield partial
        check_output(path, overwrite, folder)
        if target.is_dir() or (target.exists() and folder):
            target.rename(old)
        try:
            partial.replace(target)
        finally:
            if old.exists() and not target.exists():
                old.rename(target)
    finally:
        _remove(partial)
    _remove(old)


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


@dataclass(frozen=True)
class Store:
    """A zarr store being written. It can be sent to workers."""

    root: str

    def put(self, key: str, *parts: bytes) -> None:
        if is_url(self.root):
            files, name = fsspec.url_to_fs(self.root)
            files.pipe_file(f"{name}/{key}", b"".join(parts))
            return
        path = Path(self.root)
        for name in key.split("/")[:-1]:  # never the root: an abandoned store must stay removed
            (path := path / name).mkdir(exist_ok=True)
        with open(Path(self.root, key), "wb") as file:
            file.writelines(parts)

    def finish(self, entries: Mapping[str, bytes]) -> None:
        """Write the remaining keys. Metadata goes last, so that nothing opens too early."""
        for key in sorted(entries, key=lambda key: (key.endswith("zarr.json"), -key.count("/"))):
            self.put(key, entries[key])


@contextmanager
def new_store(path: PathLike, overwrite: bool) -> Iterator[Store]:
    """A store to fill. A local one is built under a temporary name.

    Object stores cannot rename, so there an old store is removed first.
    """
    if not is_url(path):
        with _replacing(path, overwrite, True) as partial:
            partial.mkdir()
            yield Store(str(partial))
        return
    check_output(path, overwrite, True)
    files, name = fsspec.url_to_fs(str(path))

    def clear() -> None:
        files.invalidate_cache()
        if files.exists(name):
            files.rm(name, recursive=True)

    clear()
    try:
        yield Store(str(path).rstrip("/"))
    except BaseException:
        clear()
        raise
    files.invalidate_cache()
