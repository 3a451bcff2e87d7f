"""`convert`: any cube to a zarr store in the engine's block layout."""

from __future__ import annotations

import os
import uuid
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
import zarr

from ..errors import HsparafacError
from ..streaming.layout import BLOCK_BYTES, Box, Chunks, boxes_of, merge_chunks, regular
from ..streaming.progress import compute_with_progress
from ..streaming.sources import Source, block_bytes, box_shape, fetch, grid_of, parts, source_of
from ..streaming.staging import staged
from . import chunks as codec
from . import stored
from .open import as_cube, open_cube, row_axes
from .output import PathLike, Store, check_output, is_url, new_file, new_store, refuse_own_source
from .series import find_files


def convert(
    source: Any, target: PathLike, *, overwrite: bool = False, **options: Any
) -> xr.DataArray:
    """Copy a cube, unchanged in values and type, to a zarr store that is quick to fit. Returns it.

    source: anything that `open_cube` opens, with its `options`; or an array.
    overwrite: replace an existing store, once the new one is whole.
    """
    named = isinstance(source, str | os.PathLike) or (
        isinstance(source, list | tuple)
        and all(isinstance(entry, str | os.PathLike) for entry in source)
    )
    if named:
        remote = isinstance(source, str) and is_url(source)
        refuse_own_source([source] if remote else find_files(source), target)
    elif options:
        raise HsparafacError(
            f"The options {list(options)} are for opening files. Label the array with xarray "
            "instead."
        )
    check_output(target, overwrite, True)
    cube = open_cube(source, **options) if named else as_cube(source)
    if is_url(target) and overwrite and not named and cube.chunks is not None:
        raise HsparafacError(
            "A store at a URL cannot be overwritten from a lazy array, which may be reading "
            "it. Choose a new name."
        )
    axes = row_axes(cube.dims, cube.shape)
    with (
        new_store(target, overwrite) as store,
        staged(source_of(cube.data), axes, notice=False) as ready,
    ):
        blocks, chunk = _aligned(ready, axes)
        entries = _metadata(stored.escaped(cube), chunk)
        write = dask.delayed(partial(_write_block, store, chunk), name="convert", pure=False)
        starts = ([part.start for part in box] for box in boxes_of(blocks))
        compute_with_progress(list(map(write, starts, parts(ready, blocks))), "Converting")
        store.finish(entries)
    return open_cube(target)


def _aligned(source: Source, axes: tuple[int, ...]) -> tuple[Chunks, tuple[int, ...]]:
    """Blocks to read and a chunk shape that divides them, so that one task writes each chunk."""
    shape, itemsize, grid = source.shape, source.dtype.itemsize, grid_of(source)
    ideal = [sizes[0] for sizes in merge_chunks(shape, None, axes, itemsize, BLOCK_BYTES)]
    blocks = merge_chunks(shape, grid, axes, itemsize, block_bytes(source, axes))
    sizes = [max(each) for each in blocks]
    if grid is None:
        sizes = [
            n if size == n else max(size // c, 1) * c
            for size, c, n in zip(sizes, ideal, shape, strict=True)
        ]
    chunk = tuple(
        min(most, size)
        if size == n
        else max(d for d in range(1, min(most, size) + 1) if size % d == 0)
        for size, most, n in zip(sizes, ideal, shape, strict=True)
    )
    return tuple(map(regular, shape, sizes)), chunk


def _write_block(store: Store, chunk: tuple[int, ...], start: list[int], part: Any) -> None:
    block = fetch(part)
    for box in boxes_of(tuple(map(regular, block.shape, chunk))):
        index = (
            (first + within.start) // size
            for first, within, size in zip(start, box, chunk, strict=True)
        )
        store.put("cube/c/" + "/".join(map(str, index)), *codec.encode(block[box], chunk))


def _metadata(cube: xr.DataArray, chunk: tuple[int, ...]) -> dict[str, bytes]:
    cube = cube.reset_index(
        [dim for dim, index in cube.indexes.items() if dim in cube.dims and index.nlevels > 1]
    )
    coords = {name: stored.storable(coord.variable) for name, coord in cube.coords.items()}
    attrs = {key: value for key, value in stored.plain(cube.attrs).items() if key != "_FillValue"}
    dtype = cube.dtype.newbyteorder("=")

    def add_cube(group: zarr.Group) -> None:
        names = [str(dim) for dim in cube.dims]
        attributes = {**attrs, codec.MARK: uuid.uuid4().hex}
        group.create_array(
            "cube",
            shape=cube.shape,
            dtype=dtype,
            chunks=chunk,
            fill_value=0,
            dimension_names=names,
            attributes=attributes,
            **codec.codec_options(dtype),
        )

    return stored.zarr_entries(
        xr.Dataset(coords=coords, attrs={stored.VERSION: stored.FORMAT, stored.KIND: "cube"}),
        add_cube,
    )


def write_flat(cube: xr.DataArray, path: PathLike, *, overwrite: bool = False) -> None:
    """Stream a cube to a headerless file in C order, or to a .npy file."""
    with new_file(path, overwrite) as partial_path:
        with partial_path.open("wb") as file:
            if str(path).lower().endswith(".npy"):
                header = {"descr": cube.dtype.str, "fortran_order": False, "shape": cube.shape}
                np.lib.format.write_array_header_1_0(file, header)
            offset = file.tell()
            file.truncate(offset + cube.nbytes)
        blocks = da.asarray(cube.data).chunks
        write = dask.delayed(
            partial(_write_box, str(partial_path), offset, cube.shape), name="write", pure=False
        )
        compute_with_progress(
            list(map(write, boxes_of(blocks), parts(source_of(cube.data), blocks))), "Writing"
        )


def _write_box(path: str, offset: int, shape: tuple[int, ...], box: Box, part: Any) -> None:
    block = np.ascontiguousarray(fetch(part))
    cut = max(
        (axis for axis, length in enumerate(box_shape(box)) if length < shape[axis]), default=0
    )
    with open(path, "r+b") as file:
        for index in np.ndindex(block.shape[:cut]):
            corner = [
                part.start + (index[axis] if axis < cut else 0) for axis, part in enumerate(box)
            ]
            file.seek(offset + int(np.ravel_multi_index(corner, shape)) * block.itemsize)
            file.write(block[index].data)
