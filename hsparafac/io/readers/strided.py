"""The reader of flat binary layouts, which have an offset and a stride for each axis."""

from __future__ import annotations

import io
import math
import os
from collections.abc import Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import IO, Any

import numpy as np
from dask.utils import format_bytes

from ...errors import HsparafacError
from ...kernels.algebra import Array
from ...streaming.layout import Box
from ...streaming.sources import Reader, box_shape

# Reading across a gap is cheaper than another call up to about this size.
_GAP_BYTES = 4096
_SPAN_BYTES = 16 * 2**20
# Zstd, the strongest codec, gets this far on a constant image.
_MAX_EXPANSION = 2**15


def file_stamp(*paths: Path) -> str:
    """Describe files by their names, sizes and modification times."""
    statuses = [(path, path.stat()) for path in paths]
    return repr([(str(path), status.st_size, status.st_mtime_ns) for path, status in statuses])


class FileReader(Reader):
    """A reader of one array in local files.

    `files` are the file that was opened, then any others that hold its values. `part` tells which
    of the file's arrays this is.
    """

    def __init__(self, files: Sequence[Path], part: object) -> None:
        self.files = tuple(dict.fromkeys(files))
        self._stamp = f"{file_stamp(files[0])}{part}"
        self._content_version = file_stamp(*self.files[1:]) if self.files[1:] else ""

    def stamp(self) -> str:
        return self._stamp

    def content_version(self) -> str:
        return self._content_version


class BoundedFile(io.BufferedReader):
    """A file that reads no more than it has, for parsers that trust a header's lengths."""

    def __init__(self, path: Path) -> None:
        super().__init__(io.FileIO(str(path)))
        self._size = path.stat().st_size

    def read(self, size: int | None = -1) -> bytes:
        return super().read(size and min(size, max(self._size - self.tell(), 0)))


def dense_strides(shape: Sequence[int], itemsize: int) -> list[int]:
    """The strides of C order without padding."""
    return [math.prod(shape[axis + 1 :]) * itemsize for axis in range(len(shape))]


def check_expansion(path: Path | str, claimed: int, stored: int) -> None:
    """Refuse a header that claims more bytes of values than any compression gets from the file."""
    if claimed > _MAX_EXPANSION * stored:
        raise HsparafacError(
            f"The header of {path} is damaged, or nearly no values were written: it claims "
            f"{format_bytes(claimed)}, over {_MAX_EXPANSION:,} times the {format_bytes(stored)} "
            "that are stored. Copy or save it again."
        )


def whole_frames(
    path: Path | str, present: int, claimed: int, partial: bool, unit: str = "frames"
) -> int:
    """How many frames to read. A file that ends early is refused unless `partial`."""
    if present >= claimed:
        return claimed
    if present < 1:
        raise HsparafacError(
            f"{path} is truncated or its header is wrong: it holds no whole {unit}. Copy the file "
            "again."
        )
    if not partial:
        raise HsparafacError(
            f"{path} is truncated: it holds {present} whole {unit} of {claimed}. Copy the file "
            "again, or keep those with `partial=True`."
        )
    return present


def whole_steps(
    path: Path, is_complete: Array, axis: int, name: str, partial: bool, claimed: int | None = None
) -> int:
    """How many steps to read along an axis, given which planes are complete.

    The header may have `claimed` more steps than `is_complete` has.
    """
    present = int(np.nonzero(~is_complete)[axis].min(initial=is_complete.shape[axis]))
    return whole_frames(
        path, present, claimed or is_complete.shape[axis], partial, f"steps of {name}"
    )


class Strided(Reader):
    """Values in a file, in C order with any padding. They are returned in native byte order.

    The size is checked against the file before anything is allocated; with `partial`, the first
    axis is cut to what the file holds.
    """

    def __init__(
        self,
        path: Path,
        dtype: Any,
        shape: Sequence[int],
        offset: int = 0,
        strides: Sequence[int] | None = None,
        *,
        partial: bool = False,
    ) -> None:
        self.path, self.stored, self.offset = path, np.dtype(dtype), int(offset)
        self.files = (path,)
        self.dtype, shape = self.stored.newbyteorder("="), [int(length) for length in shape]
        if not shape or min(shape) < 1 or offset < 0:
            raise HsparafacError(
                f"{path} is empty or its header is damaged: it gives the shape {tuple(shape)} "
                f"at byte {offset}."
            )
        self.strides = list(strides or dense_strides(shape, self.stored.itemsize))
        frame = self._span(shape, 1)
        if self.strides[0] < frame:
            raise HsparafacError(f"The header of {path} is damaged: its frames would overlap.")
        with self._open() as file:
            present = (file.seek(0, os.SEEK_END) - self.offset - frame) // self.strides[0] + 1
        self.shape = (whole_frames(path, present, shape[0], partial), *shape[1:])

    def stamp(self) -> str:
        return repr([file_stamp(self.path), self.stored.str, self.offset, self.strides])

    def _open(self) -> AbstractContextManager[IO[bytes]]:
        return open(self.path, "rb", buffering=0)

    def _span(self, shape: Sequence[int], axis: int) -> int:
        """Bytes from the first value to the last, over the axes from `axis` on."""
        pairs = zip(shape[axis:], self.strides[axis:], strict=True)
        return sum((length - 1) * stride for length, stride in pairs) + self.stored.itemsize

    def read(self, box: Box) -> Array:
        shape = box_shape(box)
        out, split = np.empty(shape, self.stored), self.ndim
        # One call takes all axes from `split` on, as long as that skips little.
        while split > 0:
            span = self._span(shape, split - 1)
            useful = math.prod(shape[split - 1 :]) * out.itemsize
            gap = self.strides[split - 1] - self._span(shape, split)
            if span != useful and shape[split - 1] > 1 and (gap > _GAP_BYTES or span > _SPAN_BYTES):
                break
            split -= 1
        corner = sum(part.start * stride for part, stride in zip(box, self.strides, strict=True))
        starts = np.array([self.offset + corner])
        for length, stride in zip(shape[:split], self.strides, strict=False):
            starts = (starts[:, None] + stride * np.arange(length)).ravel()
        runs, span = out.reshape(len(starts), *shape[split:]), self._span(shape, split)
        with self._open() as file:
            if span * len(starts) == out.nbytes:
                view = out.reshape(-1).view(np.uint8).data
                for index, start in enumerate(starts.tolist()):
                    read_into(file, start, view[index * span : (index + 1) * span])
            else:
                buffer = bytearray(span)
                values = np.ndarray(shape[split:], self.stored, buffer, 0, self.strides[split:])
                for index, start in enumerate(starts.tolist()):
                    read_into(file, start, memoryview(buffer))
                    runs[index] = values
        return out if self.stored.isnative else out.byteswap(inplace=True).view(self.dtype)


def read_into(file: Any, start: int, view: memoryview) -> None:
    """Fill `view` with the file's bytes from `start` on."""
    file.seek(start)
    while len(view):
        if not (count := file.readinto(view)):
            raise HsparafacError(f"{file.name} has become shorter since it was opened.")
        view = view[count:]
