"""The separate data files that a folder or a pattern names, and their names without endings."""

from __future__ import annotations

import glob
import re
from pathlib import Path

from ..errors import HsparafacError, warn
from ..paths import PathLike, file_name, is_url, local_path
from ..phrases import listing
from .formats import ndtiff, spool, zarr_stores
from .known_formats import FORMATS, signature
from .series import find_files
from .tables.read import is_table
from .text import natural_key

_ENDINGS = (*(ending for entry in FORMATS.values() for ending in entry.endings), ".zarr")
_NOTES = re.compile(r"read.?me|licen[cs]e|notes?|thumbs|desktop", re.I)


def file_stem(path: PathLike) -> str:
    """A file's name without its ending, which may have two parts, as .ome.tif has."""
    name = file_name(path)
    return re.sub(r"(\.ome|\.fits|\.zarr)?\.[A-Za-z][A-Za-z0-9]*$", "", name, flags=re.I) or name


def data_files(source: PathLike, with_tables: bool = False) -> list[PathLike]:
    """The files that match a pattern, or the data files in a folder. Any other source is itself."""
    if is_url(source):
        return [source]
    path = local_path(source)
    if not path.exists() and glob.has_magic(str(source)):
        return [*find_files(source)]
    if not path.is_dir() or _is_one_dataset(path):
        return [source]
    entries = [
        entry
        for entry in path.iterdir()
        if entry.name[0] != "." and not _NOTES.fullmatch(entry.stem)
    ]
    files = [entry for entry in entries if _is_data(entry) or (with_tables and is_table(entry))]
    if not files:
        raise HsparafacError(f"The folder {source} has no file of a known format. Name the files.")
    stems = {file.stem for file in files}  # a header's data file has its name
    if skipped := sorted(
        entry.name for entry in entries if entry.is_file() and entry.stem not in stems
    ):
        warn(f"In {source}, files of no known format were left out: {listing(skipped[:5])}.")
    return [*sorted(files, key=natural_key)]


def _is_one_dataset(folder: Path) -> bool:
    is_store = folder.suffix == ".zarr" or zarr_stores.is_store(folder)
    return bool(is_store or spool.is_spool(folder) or ndtiff.index_of(folder))


def _is_data(path: Path) -> bool:
    if path.is_dir():
        return _is_one_dataset(path)
    return path.name.lower().endswith(_ENDINGS) or signature(path) in FORMATS
