"""The plugin's reader: results as a layer for each dye, and data as one layer."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import xarray as xr

from ..api.load import load
from ..errors import HsparafacError, SeveralArraysError
from ..io.open import open_cube
from ..io.stores.folder import MANIFEST
from ..io.stores.results import kind_of
from ..kernels.parametric.means import MEAN_NAMES
from ..model import Model
from ..workflows.analysis_result import (
    BATCH_FILE,
    FIELDS_FOLDER,
    LABELS_IMAGE,
    MAPS_IMAGE,
    MEANS_IMAGE,
    MODEL_FILE,
)
from ..workflows.export.read_maps import ExportedMaps, read_maps
from . import layers
from .layers import METADATA_KEY, LayerData, Unplaced
from .source import FileSource


def reader_for(path: str | list[str]) -> Callable[[Any], list[LayerData]] | None:
    """The function that reads a local path, or None to leave it to another plugin."""
    paths = [path] if isinstance(path, str | Path) else path
    return read if len(paths) == 1 and Path(paths[0]).exists() else None


def read(path: str | list[str]) -> list[LayerData]:
    file = Path(path if isinstance(path, str | Path) else path[0]).absolute()
    if (file / BATCH_FILE).is_file():
        raise HsparafacError(
            f"{file} holds a batch. Open the folder of one of its fields, in "
            f"{file / FIELDS_FOLDER}."
        )
    if (file / MODEL_FILE).is_dir():
        images = (file / name for name in (MAPS_IMAGE, MEANS_IMAGE, LABELS_IMAGE))
        exported = [read_maps(image) for image in images if image.is_file()]
        # The maps may have been removed or saved again. Release 2's, without a manifest, are not
        # in counts.
        if None in exported or not all((file / name).is_file() for name in (MAPS_IMAGE, MANIFEST)):
            return read(str(file / MODEL_FILE))
        found = [layer for maps in filter(None, exported) for layer in _exported_layers(maps)]
    elif kind_of(file) == "model":
        model = load(file)
        assert isinstance(model, Model)
        found = list(layers.model_layers(model))
    elif maps := read_maps(file):
        found = list(_exported_layers(maps))
    else:
        return list(_data_layers(file))
    if not found:
        raise HsparafacError(f"The model in {file} has no image. Look at its report instead.")
    if len(found) == 1:
        found[0][1]["visible"] = True
    return list(map(layers.by_coordinates, found))


def _exported_layers(exported: ExportedMaps) -> Iterator[Unplaced]:
    maps, names, colours = exported
    if names == [*MEAN_NAMES, "counts"]:
        yield layers.lifetime_layer(*(maps.isel(component=index, drop=True) for index in (0, -1)))
    elif maps.dtype.kind == "u":
        yield layers.labels_layer(maps.isel(component=0, drop=True))
    else:
        yield from layers.dye_layers(maps, names, colours)


def _data_layers(file: Path) -> Iterator[LayerData]:
    """A layer for each of the file's images, which remembers how it was opened."""
    try:
        cubes: dict[str | None, xr.DataArray] = {None: open_cube(file)}
    except SeveralArraysError as error:
        images = [name for name, shape in error.shapes.items() if len(shape) > 1]
        cubes = {name: open_cube(file, variable=name) for name in images}
    if not (cubes := {variable: cube for variable, cube in cubes.items() if cube.ndim > 1}):
        raise HsparafacError(f"{file} holds a single curve, not an image.")
    for number, (variable, cube) in enumerate(cubes.items()):
        name = file.stem if variable is None else f"{file.stem}: {variable}"
        data, keywords, kind = layers.by_coordinates(layers.cube_layer(cube, name))
        source = FileSource(str(file), variable, cube, data)
        yield data, keywords | {"visible": not number, "metadata": {METADATA_KEY: source}}, kind
