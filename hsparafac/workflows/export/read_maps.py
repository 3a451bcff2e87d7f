"""Opening exported maps again, lazily and with their names and colours."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np
import xarray as xr

from ...io.known_formats import signature
from ...io.open import open_cube
from ...io.readers.zarr_hierarchy import Hierarchy


class ExportedMaps(NamedTuple):
    """The `maps` have the dimension "component", and "position" if the file has several images."""

    maps: xr.DataArray
    names: list[str]
    colours: list[str]


def read_maps(path: Path) -> ExportedMaps | None:
    """Open what `write_tiff` or `write_ome_zarr` wrote. None for any other file."""
    if path.is_dir():
        return _from_zarr(path)
    return _from_tiff(path) if signature(path) == "TIFF" else None


def _from_tiff(path: Path) -> ExportedMaps | None:
    import tifffile

    try:
        with tifffile.TiffFile(path) as file:
            root = ElementTree.fromstring(file.ome_metadata or "<none/>")
    except Exception:  # whoever opens it next says what is wrong
        return None
    images = root.findall("{*}Image/{*}Pixels")
    if not images or not root.get("Creator", "").startswith("tifffile"):
        return None
    channels = [channel.attrib for channel in images[0].findall("{*}Channel")]
    names = [channel.get("Name", "") for channel in channels]
    is_plain = all("Color" in each and "EmissionWavelength" not in each for each in channels)
    if not (all(names) and is_plain and (images[0].get("Type") == "float" or names == ["labels"])):
        return None
    maps = _stacked(path, [str(number) for number in range(len(images))], len(names))
    for plane in images[0].findall("{*}Plane")[:1]:
        for dim in {"z", "y", "x"} & set(map(str, maps.dims)):
            start = float(plane.get(f"Position{dim.upper()}", 0))
            maps = maps.assign_coords({dim: maps[dim].copy(data=maps[dim].values + start)})
    colours = [f"#{int(channel['Color']) >> 8 & 0xFFFFFF:06X}" for channel in channels]
    return ExportedMaps(maps, names, colours)


def _from_zarr(path: Path) -> ExportedMaps | None:
    images = sorted(
        (each for each in path.iterdir() if each.name.isdigit()), key=lambda each: int(each.name)
    )
    for group in (path, *images[:1]):
        try:
            image = Hierarchy(group).attrs["ome"]
            channels, method = image["omero"]["channels"], image["multiscales"][0]["type"]
            names, colours = ([each[key] for each in channels] for key in ("label", "color"))
        except (OSError, ValueError, LookupError, TypeError):
            continue
        if method == "mean":
            maps = _stacked(
                path, [""] if group == path else [each.name for each in images], len(names)
            )
            is_ours = maps.dtype == np.float32
            return ExportedMaps(maps, names, [f"#{each}" for each in colours]) if is_ours else None
    return None


def _stacked(path: Path, variables: list[str], rank: int) -> xr.DataArray:
    images = []
    for variable in variables:
        image = open_cube(path, variable=variable if len(variables) > 1 else None)
        dim = next((dim for dim in image.dims if dim not in ("time", "z", "y", "x")), None)
        images.append(
            image.rename({dim: "component"}) if dim else image.expand_dims(component=rank)
        )
    return xr.concat(images, "position", join="override") if len(images) > 1 else images[0]
