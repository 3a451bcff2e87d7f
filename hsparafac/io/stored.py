"""The stored form of models and compressions: an xarray Dataset in a zarr store."""

from __future__ import annotations

import hashlib
import json
import os
import re
import warnings
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import numpy as np
import xarray as xr
import zarr
from zarr.storage import MemoryStore

from ..errors import HsparafacError, MissingFileError, require
from ..kernels.algebra import Array
from ..pretreatment import Pretreatment
from ..space import Space
from .output import PathLike, is_url, local_path, new_store

Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)

_SLASHES, _LOOKALIKES = "/\\", "\N{DIVISION SLASH}\N{SET MINUS}"
FORMAT = 1
VERSION, KIND, META, DIGEST = (
    "hsparafac_format",
    "hsparafac_kind",
    "hsparafac_meta",
    "hsparafac_sha256",
)


def check_version(attrs: Any, path: PathLike) -> None:
    """Refuse what a later release wrote."""
    if int(attrs.get(VERSION, FORMAT)) > FORMAT:
        raise HsparafacError(
            f"{path} has format version {attrs[VERSION]}, and this release reads up to "
            f"{FORMAT}. Upgrade hsparafac."
        )


def plain(value: Any) -> Any:
    """A value as JSON can hold it."""
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value if isinstance(value, str | int | float | None) else str(value)


def storable(variable: xr.Variable) -> xr.Variable:
    """A coordinate with labels of any kind as text, and without a source file's encoding."""
    values = np.asarray(variable.values)
    if values.dtype.kind in "OSUT":
        values = values.astype(str).astype(object)
    return xr.Variable(variable.dims, values, plain(variable.attrs))


def escaped(data: Labelled) -> Labelled:
    """The data with a look-alike for the slashes in its names, which would make folders."""
    return _renamed(data, _SLASHES, _LOOKALIKES)


def _renamed(data: Labelled, old: str, new: str) -> Labelled:
    changed = (name for name in {*data.dims, *data.coords} if set(old) & set(str(name)))
    names = {name: str(name).translate(str.maketrans(old, new)) for name in changed}
    return data.rename(names) if names else data


class _Names:
    space: Space

    def name(self, prefix: str, mode: int) -> str:
        """The variable that holds something of one mode."""
        names = [re.sub(r"\W", "_", str(name)) for name in self.space.names]
        distinct = len({name.lower() for name in names}) == len(names)
        return f"{prefix}_{names[mode] if distinct else mode}"


class Packer(_Names):
    """Collects a result's arrays into a Dataset."""

    def __init__(
        self, kind: str, space: Space, pretreatment: Pretreatment, scales: list[Array] | None
    ) -> None:
        self.kind, self.space, self.pretreatment = kind, space, pretreatment
        self.variables: dict[str, xr.Variable] = {}
        self.coords = {name: storable(variable) for name, variable in space.coords.items()}
        self.per_mode("scale", scales)
        if pretreatment.dark is not None:
            dark = xr.DataArray(pretreatment.dark)
            self.add("dark", dark.dims, dark.values)

    def add(self, name: str, dims: Sequence[Hashable], values: Any) -> None:
        self.variables[name] = xr.Variable(dims, np.asarray(values))

    def per_mode(
        self, prefix: str, arrays: Sequence[Array | None] | None, last: Sequence[str] | None = None
    ) -> None:
        for mode, array in enumerate(arrays or ()):
            if array is not None:
                labelled = self.space.label(mode, array, last[mode] if last else "component")
                self.add(self.name(prefix, mode), labelled.dims, labelled.values)

    def dataset(self, meta: dict[str, Any]) -> xr.Dataset:
        space = self.space
        geometry = {
            "sizes": list(space.sizes.items()),
            "modes": list(space.modes.items()),
            "attrs": space.attrs,
        }
        meta = {**meta, **geometry, "pretreatment": self.pretreatment._settings()}
        dataset = xr.Dataset(
            self.variables,
            self.coords,
            {VERSION: FORMAT, KIND: self.kind, META: json.dumps(plain(meta))},
        )
        dataset = escaped(dataset)
        dataset.attrs[DIGEST] = _digest(dataset)
        return dataset


class Unpacker(_Names):
    """The inverse of `Packer`."""

    def __init__(self, dataset: xr.Dataset) -> None:
        self.meta = json.loads(dataset.attrs[META])
        self.dataset = dataset = _renamed(dataset, _LOOKALIKES, _SLASHES)
        coords = {
            str(name): xr.Variable(coord.dims, np.asarray(coord.values), coord.attrs)
            for name, coord in dataset.coords.items()
            if name != "component"
        }
        modes = {name: tuple(dims) for name, dims in self.meta["modes"]}
        self.space = Space(dict(self.meta["sizes"]), modes, coords, self.meta["attrs"])
        self.scales = self.per_mode("scale") if self.has("scale") else None
        self.pretreatment = Pretreatment(dark=dataset.get("dark"), **self.meta["pretreatment"])

    def has(self, prefix: str) -> bool:
        return self.name(prefix, 0) in self.dataset

    def _one(self, prefix: str, mode: int) -> Array:
        values, merged = self.dataset[self.name(prefix, mode)].values, len(self.space.axes[mode])
        return values.reshape(-1, *values.shape[merged:])

    def per_mode(self, prefix: str) -> list[Array]:
        return [self._one(prefix, mode) for mode in range(len(self.space.modes))]

    def per_mode_or_none(self, prefix: str) -> list[Array | None]:
        modes = range(len(self.space.modes))
        return [
            self._one(prefix, m) if self.name(prefix, m) in self.dataset else None for m in modes
        ]


def _digest(dataset: xr.Dataset) -> str:
    """Zarr reads a lost chunk as zeros or NaN, so the values are checked as a whole."""
    digest = hashlib.sha256()
    for name in sorted(map(str, dataset.data_vars)):
        values = np.ascontiguousarray(dataset[name].values, "<f8")
        digest.update(name.encode() + np.where(np.isnan(values), np.inf, values + 0.0).tobytes())
    return digest.hexdigest()


def zarr_entries(
    dataset: xr.Dataset, extend: Callable[[zarr.Group], None] | None = None
) -> dict[str, bytes]:
    """The keys and contents of a zarr store that holds `dataset`, and what `extend` adds to it."""
    entries: dict[str, Any] = {}
    store = MemoryStore(entries)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
        dataset.to_zarr(store, mode="w", zarr_format=3, consolidated=False)
        if extend:
            extend(zarr.open_group(store))
        zarr.consolidate_metadata(store)
    return {key: buffer.to_bytes() for key, buffer in entries.items()}


def write(dataset: xr.Dataset, path: PathLike, overwrite: bool) -> None:
    """Save a result."""
    with new_store(path, overwrite) as store:
        store.finish(zarr_entries(dataset))


def kind_of(path: PathLike) -> str | None:
    """What a store that we wrote holds: a "cube", "model" or "compression". Otherwise None."""
    try:
        kind = zarr.open_group(str(path) if is_url(path) else local_path(path), mode="r").attrs.get(
            KIND
        )
    except (OSError, ValueError, TypeError):
        return None
    return kind if isinstance(kind, str) else None


def read(path: PathLike) -> xr.Dataset:
    """A saved result, loaded and checked."""
    where = str(path) if is_url(path) else str(local_path(path))
    if not is_url(path) and not os.path.exists(where):
        raise MissingFileError(f"{path} does not exist. Check the name.")
    netcdf = os.path.isfile(where)
    if netcdf and where.lower().endswith(".nc"):
        require("h5netcdf", "hdf5", "Reading netCDF")
    try:
        with (
            xr.open_dataset(where, engine="h5netcdf")
            if netcdf
            else xr.open_zarr(where, chunks=None, consolidated=False) as dataset
        ):
            check_version(dataset.attrs, path)
            if dataset.attrs.get(KIND) not in ("model", "compression"):
                raise HsparafacError(
                    f"{path} is not a saved model or compression. Open cubes with `open_cube`."
                )
            dataset.load()
    except HsparafacError:
        raise
    except Exception as error:
        raise HsparafacError(
            f"{path} is not a saved model or compression, or it is damaged ({error})."
        ) from error
    if _digest(dataset) != dataset.attrs.get(DIGEST):
        raise HsparafacError(
            f"{path} is damaged: its values do not match their checksum. Restore it, or fit again."
        )
    return dataset
