"""What blocks are read from: numpy arrays, dask arrays, and readers that a task calls itself."""

from __future__ import annotations

import itertools
import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import dask.array as da
import numpy as np

from ..kernels.algebra import Array
from .layout import BLOCK_BYTES, Box, Chunks, boxes_of


class Reader:
    """A picklable array on disk that returns any box of itself.

    `grid` has the chunks that are decoded as a whole, or None if any box is as cheap as another.
    A task with a reader takes its blocks one after the other, so it can sum over many blocks
    while holding one.
    """

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    grid: Chunks | None = None
    fastest_axis: int = -1

    def read(self, box: Box) -> Array:
        raise NotImplementedError

    def stamp(self) -> str:
        """Text that changes whenever the contents may have."""
        raise NotImplementedError

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, key: tuple[slice | int, ...]) -> Array:
        """What dask asks of an array: slices and integers, one for each axis."""
        ranges = [range(length)[index] for length, index in zip(self.shape, key, strict=True)]
        spans = [[r] if isinstance(r, int) else r for r in ranges]
        if not all(spans):
            return np.empty([len(r) for r in ranges if not isinstance(r, int)], self.dtype)
        box = tuple(slice(min(s[0], s[-1]), max(s[0], s[-1]) + 1) for s in spans)
        within = tuple(0 if isinstance(r, int) else slice(None, None, r.step) for r in ranges)
        return self.read(box)[within]


Source: TypeAlias = "Array | da.Array | Reader"

_READERS: weakref.WeakValueDictionary[str, Reader] = weakref.WeakValueDictionary()


def lazy(reader: Reader, chunks: Chunks) -> da.Array:
    """The reader as a dask array, which `source_of` can turn back."""
    from dask.base import tokenize

    name = "cube-" + tokenize(reader.stamp(), reader.shape, reader.dtype.str, chunks)
    reader = _READERS.setdefault(name, reader)
    meta = np.empty((0,) * reader.ndim, reader.dtype)
    return da.from_array(reader, chunks, name=name, fancy=False, meta=meta)


def source_of(array: Any) -> Source:
    """The reader behind a dask array that is still as it was opened; otherwise the array."""
    if isinstance(array, da.Array) and f"original-{array.name}" in array.dask:
        return _READERS.get(array.name, array)
    return array


def grid_of(source: Source) -> Chunks | None:
    """The chunks that must not be split."""
    if isinstance(source, Reader):
        return source.grid
    return source.chunks if isinstance(source, da.Array) else None


def block_bytes(source: Source, row_axes: Sequence[int]) -> int:
    """How large blocks should be. Where rows vary fastest in a file, small ones mean many seeks."""
    planar = (
        isinstance(source, Reader)
        and source.grid is None
        and source.fastest_axis % source.ndim in row_axes
    )
    return 6 * BLOCK_BYTES if planar else BLOCK_BYTES


@dataclass(frozen=True)
class _Read:
    reader: Reader
    box: Box


def parts(source: Source, chunks: Chunks) -> list[Any]:
    """One task argument for each block; `fetch` turns it into the block.

    Axes of length one are broadcast: every block gets them whole.
    """
    own = tuple((1,) if n == 1 else sizes for n, sizes in zip(source.shape, chunks, strict=True))
    if isinstance(source, da.Array):
        found = source.rechunk(own, method="tasks").to_delayed()
    else:
        found = np.empty([len(sizes) for sizes in own], object)
        for index, box in zip(np.ndindex(found.shape), boxes_of(own), strict=True):
            found[index] = Opaque(_Read(source, box) if isinstance(source, Reader) else source[box])
    return list(np.broadcast_to(found, [len(sizes) for sizes in chunks]).ravel())


class Opaque:
    """Keeps dask from searching a task's argument for keys and collections."""

    def __init__(self, value: Any) -> None:
        self.value = value


def fetch(part: Any) -> Array:
    """The block that an argument from `parts` stands for, with NaN for masked values."""
    part = part.value if isinstance(part, Opaque) else part
    if isinstance(part, _Read):
        return part.reader.read(part.box)
    if np.ma.isMaskedArray(part):
        return np.ma.filled(part.astype(np.result_type(part.dtype, np.float32)), np.nan)
    return np.asarray(part)


def overlaps(grid: Chunks, box: Box) -> list[tuple[tuple[int, ...], Box, Box]]:
    """For each chunk that `box` touches: its index, the overlap within it, and within `box`."""
    along: list[Sequence[tuple[int, slice, slice]]] = []
    for sizes, wanted in zip(grid, box, strict=True):
        edges = np.cumsum([0, *sizes])
        first, last = np.searchsorted(edges, [wanted.start, wanted.stop - 1], side="right") - 1
        spans = []
        for at in range(first, last + 1):
            edge = int(edges[at])
            low, high = max(wanted.start, edge), min(wanted.stop, edge + sizes[at])
            within = slice(low - wanted.start, high - wanted.start)
            spans.append((at, slice(low - edge, high - edge), within))
        along.append(spans)
    return [tuple(zip(*spans, strict=True)) for spans in itertools.product(*along)]  # type: ignore[misc]


def box_shape(box: Box) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in box)
