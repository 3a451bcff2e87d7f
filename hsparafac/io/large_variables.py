"""A result's large variables, such as maps: hashed and written a chunk at a time, never whole."""

from __future__ import annotations

import os
from collections.abc import Hashable, Iterator
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from ..interrupts import poll
from ..kernels.algebra import Array
from ..streaming.layout import BLOCK_BYTES, Chunks, boxes_of, merge_chunks
from ..streaming.progress import Run
from ..streaming.resources import active_client
from . import chunks as codec
from .output import LocalStore, Store


def _chunks(values: Any) -> Chunks:
    """Regular ones that follow each other in C order, as lazy maps have."""
    if isinstance(values, da.Array):
        return values.chunks
    return merge_chunks(values.shape, None, range(values.ndim), 8, BLOCK_BYTES)


def in_order(values: Any) -> Iterator[Array]:
    """The values in C order, a chunk at a time."""
    if not isinstance(values, da.Array) and values.size * 8 <= BLOCK_BYTES:
        return iter([values])
    return (np.asarray(values[box]) for box in boxes_of(_chunks(values)))


def set_aside(dataset: xr.Dataset) -> tuple[xr.Dataset, dict[Hashable, Any]]:
    """The dataset with lazy blanks that give the large variables' metadata, and their values."""
    large, blanks = {}, {}
    for name, own in dataset.data_vars.variables.items():
        if own.chunks or (own.dtype == np.float64 and own.nbytes > BLOCK_BYTES):
            large[name], chunks = own.data, _chunks(own.data)
            encoding = {"chunks": tuple(map(max, chunks)), **codec.codec_options(own.dtype)}
            blank = da.empty(own.shape, chunks=chunks, dtype=own.dtype)
            blanks[name] = xr.Variable(own.dims, blank, own.attrs, encoding)
    return dataset.assign(blanks), large


def write_large(store: Store, large: dict[Hashable, Any]) -> list[str]:
    """Lazy values are written by the workers, if they see the store. Returns the chunks' keys."""
    run, keys, tasks = Run("Saving"), [], []
    for name, values in large.items():
        chunks = _chunks(values)
        lazy = values.to_delayed() if isinstance(values, da.Array) and _is_shared(store) else None
        for index, box in zip(np.ndindex(*map(len, chunks)), boxes_of(chunks), strict=True):
            keys.append(f"{name}/c/{'/'.join(map(str, index))}")
            write = partial(_write_chunk, store, keys[-1], tuple(map(max, chunks)))
            if lazy is None:
                write(values[box])
            else:
                tasks.append(run.task("save", write, lazy[index]))
    if tasks:
        run.compute(tasks)
    return keys


def _is_shared(store: Store) -> bool:
    if (client := active_client()) is None or not isinstance(store, LocalStore):
        return True
    return all(client.run(os.path.isdir, store.root).values())


def _write_chunk(store: Store, key: str, shape: tuple[int, ...], values: Any) -> None:
    poll()
    store.put(key, *codec.encode(np.asarray(values), shape))
