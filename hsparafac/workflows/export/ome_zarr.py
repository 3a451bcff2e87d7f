"""Maps as multiscale OME-Zarr 0.5, written a band of lines at a time."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr
import zarr

from ...frontend.pixel_size import micrometres_per_unit, pixel_size, positions
from ...interrupts import poll
from ...io.readers import zarr_array as codec
from ...io.stores.output import Store
from ...io.stores.results import zarr_entries
from ...kernels.algebra import Array
from ...streaming.layout import BLOCK_BYTES
from ...streaming.lazy.rows import in_memory
from .image_layout import ImageLayout, mean_step, seconds

# A chunk's side where memory allows, and the side at or below which a level is the last.
_SIDE, _SMALLEST = 512, 64
_TYPE, _VERSION = np.dtype("<f4"), "0.5"


def write_ome_zarr(
    layout: ImageLayout, names: Sequence[str], colours: Sequence[str], store: Store
) -> None:
    """Write the maps. Each level halves y and x by means. Several images follow bioformats2raw."""
    *outer, height, width = layout.sizes.values()
    lines = max(min(_SIDE, 2 * BLOCK_BYTES // (8 * width * len(names))) // 2 * 2, 2)
    sides = [(height, width)]
    while len(sides) < 2 or max(sides[-1]) > _SMALLEST:
        sides.append((-(-sides[-1][0] // 2), -(-sides[-1][1] // 2)))
    chunks = [(min(lines, down), min(_SIDE**2 // lines, across)) for down, across in sides]
    channel_axis, descriptions = int("T" in layout.axes), {}

    def with_channel(index: Sequence[Any], channel: Any) -> tuple[Any, ...]:
        return *index[:channel_axis], channel, *index[channel_axis:]

    for number, (name, maps) in enumerate(layout.images()):
        group, ranges = f"{number}/" if layout.separate else "", np.zeros((len(names), 2))
        for plane in np.ndindex(*outer):
            plane_keys = [
                "/".join(map(str, with_channel(plane, index))) for index in range(len(names))
            ]
            parts = (
                maps.data[(*plane, slice(start, start + lines))]
                for start in range(0, height, lines)
            )
            bands = (_with_ranges_updated(in_memory(part).astype(_TYPE), ranges) for part in parts)
            for level, chunk in enumerate(chunks):
                keys = [f"{group}{level}/c/{plane_key}" for plane_key in plane_keys]
                bands = _halved(_written(store, keys, chunk, bands))
            for _ in bands:
                poll()
        descriptions[group] = _metadata(maps, layout.axes, len(sides), name)
        descriptions[group]["omero"] = _display(name, names, colours, ranges)

    def describe(root: zarr.Group) -> None:
        if layout.separate:
            root.attrs["ome"] = {"version": _VERSION, "bioformats2raw.layout": 3}
        for path, description in descriptions.items():
            image = root.create_group(path) if path else root
            image.attrs["ome"] = description
            for level, (side, chunk) in enumerate(zip(sides, chunks, strict=True)):
                image.create_array(
                    str(level),
                    shape=with_channel((*outer, *side), len(names)),
                    dtype=_TYPE,
                    chunks=(1, *[1] * len(outer), *chunk),
                    fill_value=np.nan,
                    dimension_names=with_channel(list(map(str.lower, layout.axes)), "c"),
                    **codec.codec_options(_TYPE),
                )

    store.finish(zarr_entries(xr.Dataset(), describe))


def _with_ranges_updated(band: Array, ranges: Array) -> Array:
    """Put the components first, and widen the `ranges` to hold the band's values."""
    band = np.ascontiguousarray(np.moveaxis(band, 2, 0))
    ranges[:, 0] = np.fmin(ranges[:, 0], np.fmin.reduce(band, axis=(1, 2)))
    ranges[:, 1] = np.fmax(ranges[:, 1], np.fmax.reduce(band, axis=(1, 2)))
    return band


def _written(store: Store, keys: Sequence[str], chunk: Any, bands: Iterator[Array]) -> Any:
    """Write the bands and pass them on. `keys` has the start of each component's chunk keys."""
    for row, band in enumerate(bands):
        columns = enumerate(range(0, band.shape[2], chunk[1]))
        for component, (column, left) in itertools.product(range(len(band)), columns):
            poll()
            key = f"{keys[component]}/{row}/{column}"
            store.put(key, *codec.encode(band[component, :, left : left + chunk[1]], chunk))
        yield band


def _halved(bands: Iterator[Array]) -> Any:
    """Yield one band of half the resolution for each two."""
    for first in bands:
        yield np.concatenate(
            [_means(band) for band in (first, *itertools.islice(bands, 1))], axis=1
        )


def _means(band: Array) -> Array:
    """The means of the pixels in each 2 × 2 that have a value."""
    band = np.pad(band, [(0, 0), *((0, n % 2) for n in band.shape[1:])], constant_values=np.nan)
    corners = [band[:, down::2, across::2] for down in (0, 1) for across in (0, 1)]
    counts = sum((corner == corner).astype(_TYPE) for corner in corners)
    with np.errstate(invalid="ignore"):
        return np.divide(
            sum(np.where(corner == corner, corner, 0) for corner in corners), counts, dtype=_TYPE
        )


def _axis(maps: xr.DataArray, letter: str, dim: str) -> tuple[dict[str, str], float, float]:
    """An axis's description, step and origin. Unevenly spaced levels get their mean step."""
    if letter == "T":
        if (times := seconds(maps[dim])) is None or not (step := mean_step(times)):
            return {"name": "t", "type": "time"}, 1.0, 0.0
        return {"name": "t", "type": "time", "unit": "second"}, step, float(times[0])
    description = {"name": letter.lower(), "type": "space"}
    coordinates = positions(maps[dim], micrometres_per_unit(maps[dim]))
    if size := pixel_size(maps, dim):
        return description | {"unit": "micrometer"}, size, float(coordinates[0])
    counts_pixels = np.array_equal(np.diff(coordinates)[:1], [1])
    return description, 1.0, float(coordinates[0]) if counts_pixels else 0.0


def _metadata(maps: xr.DataArray, dims: dict[str, str], levels: int, name: str) -> dict[str, Any]:
    descriptions = [_axis(maps, letter, dim) for letter, dim in dims.items()]
    descriptions.insert("T" in dims, ({"name": "c", "type": "channel"}, 1.0, 0.0))
    axes, steps, origins = map(list, zip(*descriptions, strict=True))
    datasets = []
    for level in range(levels):
        scale = np.multiply(steps, [1] * (maps.ndim - 2) + [2**level] * 2)
        moves = {"scale": scale, "translation": origins + (scale - steps) / 2}
        transforms = [{"type": kind, kind: values.tolist()} for kind, values in moves.items()]
        datasets.append({"path": str(level), "coordinateTransformations": transforms})
    image = {"name": name, "type": "mean", "axes": axes, "datasets": datasets}
    return {"version": _VERSION, "multiscales": [image]}


def _display(
    name: str, components: Sequence[str], colours: Sequence[str], ranges: Array
) -> dict[str, Any]:
    channels = []
    for index, (low, high) in enumerate(ranges.tolist()):
        window = dict.fromkeys(("min", "start"), low) | dict.fromkeys(("max", "end"), high or 1.0)
        look = {"color": colours[index][1:], "active": True, "window": window}
        channels.append({"label": components[index], **look})
    return {"name": name, "channels": channels, "rdefs": {"model": "color"}}
