"""Becker & Hickl SDT. sdtfile would load every block, so we take only its records."""

from __future__ import annotations

import io
import math
import zipfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from ...errors import require, warn
from ...streaming.runtime.resources import check_memory
from ...streaming.sources import Reader
from ..readers.indexed import Indexed
from ..readers.strided import Strided, dense_strides
from ..readers.unpacked import Unpacked, unpack
from ..readers.views import stacked
from .base import Opened, Options, choose_image, truncated, unreadable

_DECAYS, _PURPOSE = ("DECAY_BLOCK", "PAGE_BLOCK", "IMG_BLOCK"), "Reading Becker & Hickl SDT"
_IMAGE, _ZIP, _LZ4, _MANY = 0x60, 0x1000, 0x4000, 0x7FFF
_FIFO_IMAGE = 13
# In Hz. Older files have other numbers where the rates of the laser's pulses belong.
_SYNC_RATES = 1e3, 1e9


class _Block(NamedTuple):
    """A block of `length` bytes, which are stored from `start` to `end`."""

    start: int
    end: int
    length: int
    flags: int
    dtype: np.dtype[Any]
    info: Any

    def field(self, name: str) -> Any:
        """A field of the measurement's description, or 0 if an older file lacks it."""
        return self.info[name].item() if name in self.info.dtype.names else 0

    @property
    def bins(self) -> int:
        return self.field("adc_re") % 2**16 or 2**16

    @property
    def bin_width(self) -> float:
        """The width of a time bin in ns."""
        gain = self.field("tac_g")
        return 1e9 * float(self.info["tac_r"] / (gain * self.bins)) if gain else 0.0

    @property
    def period(self) -> float | None:
        """The time between two pulses in ns, if a steady, undivided rate of them was recorded."""
        if "StopInfo" not in self.info.dtype.names or self.field("syn_fd") > 1:
            return None
        low, high = (float(self.info["StopInfo"][f"{end}_sync_rate"]) for end in ("min", "max"))
        is_steady = _SYNC_RATES[0] < low <= high < min(1.01 * low, _SYNC_RATES[1])
        return 2e9 / (low + high) if is_steady else None


def read(path: Path, options: Options) -> Opened:
    with path.open("rb") as file:
        blocks = list(_blocks(path, file))
    if not blocks:
        raise unreadable(
            path, "is an SDT without decays, such as one of correlations", "Use sdtfile."
        )
    layouts = [_layout(path, block) for block in blocks]
    alike = len(
        {
            (*sizes.items(), block.dtype, block.bin_width)
            for block, (sizes, _) in zip(blocks, layouts, strict=True)
        }
    )
    chosen = list(range(len(blocks)))
    if options.variable is not None or alike > 1:
        shapes = {str(index): list(sizes.values()) for index, (sizes, _) in enumerate(layouts)}
        chosen = [choose_image(path, shapes, options.variable)]
    readers = [_reader(path, blocks[number], *layouts[number]) for number in chosen]
    block, dims = blocks[chosen[0]], list(layouts[chosen[0]][0])
    if len(readers) == 1:
        opened = Opened(readers[0], dims)
    else:
        opened = Opened(stacked(readers), ["block" if "channel" in dims else "channel", *dims])
    opened.set_time_bins(block.bin_width, block.period)
    if "x" in dims and block.field("extension_used") and "minfo_ext" in block.info.dtype.names:
        field, sizes = float(block.info["minfo_ext"]["image_size"]), layouts[chosen[0]][0]
        for dim in "yx" if sizes.get("y") == sizes["x"] and field > 0 else ():
            opened.set_spacing(dim, field / sizes[dim], "µm")
    counted = block.dtype.kind == "u" and block.field("incr") <= 1
    module = block.field("mod_type").partition(b"\0")[0].decode("cp1252", "replace")
    return opened.with_attributes(detector=module, photon_counting=int(counted), units="counts")


def _blocks(path: Path, file: IO[bytes]) -> Iterator[_Block]:
    """Yield the blocks that hold decays."""
    library = require("sdtfile.sdtfile", "becker-hickl", _PURPOSE)

    def record(dtype: Any, offset: int) -> Any:
        file.seek(offset)
        if len(content := file.read((dtype := np.dtype(dtype)).itemsize)) < dtype.itemsize:
            raise truncated(path, "it ends within a header")
        return np.frombuffer(content, dtype.newbyteorder("<"))[0]

    header = record(library.FILE_HEADER, 0)
    if header["header_valid"] != 0x5555 and header["chksum"] != 0x55AA:
        raise ValueError("its header is not marked as valid")
    count, size = int(header["no_of_data_blocks"]), int(header["meas_desc_block_length"])
    wide, offset = header["revision"] & 15 >= 15, int(header["data_block_offs"])
    described = library.record_dtype(library.MEASURE_INFO, size)
    for _ in range(header["reserved1"] if count == _MANY else count):
        block_header = record(library.BLOCK_HEADER if wide else library.BLOCK_HEADER_OLD, offset)
        start, following = (
            int(block_header[name]) + (int(block_header[f"{name}_ext"]) << 32 if wide else 0)
            for name in ("data_offs", "next_block_offs")
        )
        flags, length = int(block_header["block_type"]), int(block_header["block_length"])
        end = following if flags & (_ZIP | _LZ4) else start + length
        if end > path.stat().st_size:
            raise truncated(path, "a block of values ends after it")
        if (kind := library.BlockType(flags)).contents in _DECAYS:
            description_offset = int(header["meas_desc_block_offs"]) + size * int(
                block_header["meas_desc_block_no"]
            )
            yield _Block(
                start, end, length, flags, kind.dtype, record(described, description_offset)
            )
        if following <= offset:
            break
        offset = following


def _image_shapes(block: _Block) -> Iterator[tuple[tuple[int, ...], tuple[int, ...]]]:
    """What the header allows as (channel, y, x), and how that would be stored, likeliest first.

    FIFO imaging sets the fields `image_*` and other modes `scan_*`. The others may be left from an
    earlier measurement. A width may be padded to a multiple of four, or sides to powers of two.
    """
    is_fifo = block.field("meas_mode") == _FIFO_IMAGE
    curves = block.length // (block.bins * block.dtype.itemsize)
    for prefix in ("image", "scan") if is_fifo else ("scan", "image"):
        y, x, ry, rx = (block.field(f"{prefix}_{name}") for name in ("y", "x", "ry", "rx"))
        if y < 1 or x < 1:
            continue
        down, across = (1 << (side - 1).bit_length() for side in (y, x))
        for sides in [{(y, x)}, {(y, x + -x % 4)}, {(y, across), (down, x), (down, across)}]:
            for routes in (1, max(ry, 1) * max(rx, 1)):
                fitting = [side for side in sides if routes * math.prod(side) == curves]
                if len(fitting) == 1:
                    yield (routes, y, x), (routes, *fitting[0])


def _layout(path: Path, block: _Block) -> tuple[dict[str, int], list[int]]:
    """The dimensions and their strides."""
    curves, rest = divmod(block.length, block.bins * block.dtype.itemsize)
    dims, (shown, stored) = ("channel", "y", "x"), next(_image_shapes(block), ((), ()))
    if rest or not curves:
        raise unreadable(
            path, "is an SDT whose block has no whole number of decays", "Use sdtfile."
        )
    if not shown and block.flags & 0xF0 == _IMAGE:
        warn(
            f"The {curves} decays of {path.name} do not fit its image. Give `dims` to arrange them."
        )
    named = list(zip(dims, shown, strict=True)) if shown else [("curve", curves)]
    strides = dense_strides([*(stored or [curves]), block.bins], block.dtype.itemsize)
    sizes = dict([*named, ("lifetime", block.bins)])
    kept_strides = [step for step, size in zip(strides, sizes.values(), strict=True) if size > 1]
    return {dim: size for dim, size in sizes.items() if size > 1}, kept_strides


def _reader(path: Path, block: _Block, sizes: dict[str, int], strides: list[int]) -> Reader:
    shape = list(sizes.values())
    if not block.flags & (_ZIP | _LZ4):
        return Strided(path, block.dtype, shape, block.start, strides)
    opener = partial(_unpacked, path, block, shape, strides)
    return Indexed(opener, shape, block.dtype, None, files=[path], part=block.start)


def _unpacked(path: Path, block: _Block, shape: list[int], strides: list[int]) -> Reader:
    with path.open("rb") as file:
        within = io.BufferedReader(_Window(file, block.start, block.end))
        if block.flags & _LZ4:
            check_memory(2 * block.length, f"Unpacking {path.name}", "Save it without LZ4.")
            codecs = require("imagecodecs", "becker-hickl", _PURPOSE)
            packed: IO[bytes] = io.BytesIO(codecs.lz4f_decode(within.read(), out=block.length))
        else:
            packed = (archive := zipfile.ZipFile(within)).open(archive.infolist()[0])
        return Unpacked(unpack(path, packed, block.length), path, block.dtype, shape, 0, strides)


class _Window(io.RawIOBase):
    """A stretch of a file, as a file with two more bytes of zero.

    Some blocks end within their zip archive's last field, the length of an empty comment.
    """

    def __init__(self, file: IO[bytes], start: int, end: int) -> None:
        self.file, self.start, self.size, self.position = file, start, end - start, 0

    def readable(self) -> bool:
        return True

    seekable = readable

    def seek(self, offset: int, whence: int = 0) -> int:
        self.position = max((0, self.position, self.size + 2)[whence] + offset, 0)
        return self.position

    def readinto(self, buffer: Any) -> int:
        count = max(min(len(buffer), self.size + 2 - self.position), 0)
        self.file.seek(self.start + self.position)
        stored = self.file.read(max(min(count, self.size - self.position), 0))
        buffer[:count] = stored.ljust(count, b"\0")
        self.position += count
        return count
