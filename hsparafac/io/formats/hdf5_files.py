"""The arrays in an HDF5 file and their values, wherever links and virtual datasets lead."""

from __future__ import annotations

import glob
import importlib
import os
import re
import threading
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from ...errors import HsparafacError, MissingFileError, require
from ...streaming.layout import Box
from ...streaming.sources import Reader
from ..indexed import Indexed
from ..strided import Strided

# h5py runs one call at a time anyway, and another reader's handles would get in the way.
_ONE_READ = threading.Lock()


def _h5py() -> Any:
    return require("h5py", "hdf5", "Reading HDF5")


def open_file(path: Path, others: Sequence[Path] = ()) -> Any:
    """The file for reading, with a kind of locking under which the `others` that it uses open too.

    HDF5 refuses a file that a writer has locked, or that is open here with other locking. Version
    1 reads a virtual dataset's source that it refuses as fill values, and may open it with default
    locking whatever we choose. So there each is tried first.
    """
    h5py = _h5py()
    with suppress(ImportError):
        importlib.import_module("hdf5plugin")  # registers its filters
    if others and h5py.version.hdf5_version_tuple < (2,):
        for other in others:
            h5py.File(other, "r").close()
        return h5py.File(path, "r")
    for locking in (False, None, True) if others else (None, False, True):
        try:
            for other in _open_here(others):
                h5py.File(other, "r", locking=locking).close()
            return h5py.File(path, "r", locking=locking)
        except OSError as error:
            if locking or not re.search(r"\block", str(error).replace(str(path), "")):
                raise


def _open_here(paths: Sequence[Path]) -> list[Path]:
    """Those of the files that this process may have open."""
    h5f, held = _h5py().h5f, set()
    kinds = h5f.OBJ_FILE | h5f.OBJ_GROUP | h5f.OBJ_DATASET
    for item in h5f.get_obj_ids(h5f.OBJ_ALL, kinds) if paths else ():
        with suppress(ValueError, RuntimeError):  # closed meanwhile
            held.add(os.path.basename(os.fsdecode(h5f.get_name(item))))
    return [path for path in paths if path.name in held]


@dataclass
class Contents:
    """A file's groups and datasets by path, and the files of its links that lead nowhere."""

    path: Path
    groups: dict[str, Any] = field(default_factory=dict)
    datasets: dict[str, Any] = field(default_factory=dict)
    broken: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, path: Path, file: Any) -> Contents:
        contents = cls(path, {"": file})
        contents._visit(file, "", [file.id])
        return contents

    def _visit(self, group: Any, prefix: str, above: list[Any]) -> None:
        h5py = _h5py()
        for name in group:
            if not isinstance(name, str):  # h5py gives bytes for a name that is not UTF-8
                continue
            link = group.get(name, getlink=True)
            try:
                item = group[name]
            except (KeyError, OSError, RuntimeError):
                if isinstance(link, h5py.HardLink):
                    raise
                if isinstance(link, h5py.ExternalLink):
                    self.broken[prefix + name] = f"{link.path} in {link.filename}"
                continue
            if isinstance(item, h5py.Dataset):
                self.datasets[prefix + name] = item
            elif isinstance(item, h5py.Group) and item.id not in above and len(above) < 50:
                self.groups[prefix + name] = item
                self._visit(item, f"{prefix}{name}/", [*above, item.id])

    def numeric(self) -> dict[str, Any]:
        """The arrays of real numbers."""
        found = self.datasets.items()
        return {name: item for name, item in found if item.shape and item.dtype.kind in "biuf"}

    def refuse_broken(self, wanted: str | None) -> None:
        """Refuse if `wanted` lies behind a broken link; if it is None, if anything does."""
        for name, target in self.broken.items():
            if wanted is None or f"{wanted}/".startswith(f"{name}/"):
                other = " To read another array, give variable= (--variable)." * (wanted is None)
                raise MissingFileError(
                    f"{name} in {self.path} links to {target}, which is missing. Put that file "
                    f"beside it.{other}"
                )


def distinct(datasets: dict[str, Any]) -> dict[str, Any]:
    """Each dataset under the first of its names."""
    names = {item.id: name for name, item in reversed(datasets.items())}
    return {name: item for name, item in datasets.items() if names[item.id] == name}


def reader_of(path: Path, dataset: Any, name: str) -> Reader:
    """Contiguous data is read in place, which needs no lock; the rest goes through h5py.

    `name` leads to the dataset from the root of `path`.
    """
    h5py, files = _h5py(), [path, *files_of(dataset)]
    written = dataset.id.get_storage_size() >= dataset.nbytes
    contiguous = dataset.id.get_create_plist().get_layout() == h5py.h5d.CONTIGUOUS
    ordinary = dataset.id.get_type().equal(h5py.h5t.py_create(dataset.dtype))
    if contiguous and written and ordinary and not dataset.external:
        reader = Strided(files[1], dataset.dtype, dataset.shape, dataset.id.get_offset())
        reader.files = tuple(dict.fromkeys(files))
        return reader
    opener, chunk = partial(_Dataset, path, name), _chunk_of(dataset)
    return Indexed(opener, dataset.shape, dataset.dtype, chunk, files=files, part=f"/{name}")


class _Dataset:
    """Opens the file for each read. A lasting handle would lock it, and hide a rewrite from the
    next one, since HDF5 shares what it knows of a file between the handles of a process."""

    def __init__(self, path: Path, name: str) -> None:
        self.path, self.name, self.folder = path, name, ""
        self.others, self.others_are_hdf5 = list[Path](), True

    def each(self, boxes: Sequence[Box]) -> Any:
        with _ONE_READ:
            if self.folder != os.getcwd():  # HDF5 looks for other files there too
                with open_file(self.path) as file:
                    self.others = sorted(set(files_of(file[self.name])) - {self.path})
                    self.others_are_hdf5 = not file[self.name].external
                self.folder = os.getcwd()
            if lost := [file for file in self.others if not file.exists()]:
                raise _missing(lost[0], self.path)
            with open_file(self.path, self.others if self.others_are_hdf5 else ()) as file:
                return list(map(file[self.name].__getitem__, boxes))


def files_behind(path: Path, name: str) -> list[Path]:
    """The further files of a dataset that another library reads, which may not miss them."""
    with open_file(path) as file:
        if (dataset := file.get(name)) is None:
            return []
        return list(files_of(dataset)) if dataset.is_virtual else [Path(dataset.file.filename)]


def files_of(dataset: Any, depth: int = 0) -> Iterator[Path]:
    """The dataset's file, then all others that hold its values.

    HDF5 reads fill values in place of a virtual dataset's source that it cannot open, so each is
    checked here.
    """
    yield (own := Path(os.path.abspath(dataset.file.filename)))
    _need_filters(dataset, own)
    left = dataset.nbytes
    for name, start, size in dataset.external or ():
        if not os.path.isfile(name):  # HDF5 looks for these from the working folder
            raise _missing(name, own)
        if left > 0 and os.path.getsize(name) < start + min(size, left):  # the rest would read as 0
            raise HsparafacError(
                f"{name}, which holds values of {own}, is truncated. Copy it again."
            )
        left -= size
        yield Path(os.path.abspath(name))
    for path, name in _sources(dataset, own) if depth < 20 else ():
        with open_file(path) as file:
            if name not in file or not hasattr(file.get(name), "dtype"):
                raise _missing(f"{name} in {path}", own)
            yield from files_of(file[name], depth + 1)


def _sources(dataset: Any, own: Path) -> Iterator[tuple[Path, str]]:
    if not dataset.is_virtual:
        return
    plist = dataset.id.get_create_plist()
    count = plist.get_virtual_count()
    pairs = [(plist.get_virtual_filename(n), plist.get_virtual_dsetname(n)) for n in range(count)]
    for file, name in dict.fromkeys(pairs):
        for path in [own] if file == "." else _locate(file, own):
            if "%b" in name:
                continue
            try:
                open_file(path).close()
            except OSError as error:
                raise HsparafacError(
                    f"{path}, a source of the virtual dataset in {own}, is damaged ({error}). "
                    "Copy it again."
                ) from error
            yield path, name.replace("%%", "%")


def _locate(name: str, own: Path) -> list[Path]:
    """A source's files, in HDF5's order of search. "%b" in a name counts from 0."""
    given = Path(name.replace("%%", "%"))
    relative = Path(given.name) if given.is_absolute() else given
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(own.parent))
    folders = [Path(prefix) for prefix in prefixes.split(os.pathsep) if prefix]
    folders += [own.parent, Path(), own.resolve().parent]
    for place in [given] * given.is_absolute() + [folder / relative for folder in folders]:
        text = os.path.abspath(place)
        if "%b" not in name and os.path.isfile(text):
            return [Path(text)]
        form = re.compile(re.escape(text).replace("%b", "[0-9]+"))
        present = [p for p in glob.glob(glob.escape(text).replace("%b", "*")) if form.fullmatch(p)]
        series = [Path(text.replace("%b", str(number))) for number in range(len(present))]
        if lost := [path for path in series if not path.is_file()]:
            raise _missing(lost[0], own)
        if series:
            return series
    raise _missing(name, own)


def _missing(source: object, own: Path) -> MissingFileError:
    return MissingFileError(
        f"{source}, which holds values of {own}, is missing. Copy all the files, and keep them "
        "in the same places relative to each other."
    )


def _chunk_of(dataset: Any) -> tuple[int, ...] | None:
    """A virtual dataset has no chunks, but pays for those of its sources."""
    for path, name in _sources(dataset, Path(os.path.abspath(dataset.file.filename))):
        with open_file(path) as file:
            chunk = file[name].chunks
        if chunk is None or len(chunk) > dataset.ndim:
            return None
        return tuple(map(min, (1,) * (dataset.ndim - len(chunk)) + chunk, dataset.shape))
    return dataset.chunks and tuple(dataset.chunks)


def _need_filters(dataset: Any, path: Path) -> None:
    plist = dataset.id.get_create_plist()
    for code, _, _, name in map(plist.get_filter, range(plist.get_nfilters())):
        if not _h5py().h5z.filter_avail(code):
            require("hdf5plugin", "hdf5", f"The compression of {path}")
            raise HsparafacError(
                f"{path} is compressed with the HDF5 filter {code} "
                f"({name.decode(errors='replace')}), which is not installed. Point "
                "HDF5_PLUGIN_PATH to it, or save the file with another compression."
            )
