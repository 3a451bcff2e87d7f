"""Zarr arrays as readers, and the chunk encoding that `convert` writes.

Local chunks in that encoding are decoded directly, which takes half the time of zarr's
asynchronous pipeline. Everything else goes through zarr.
"""

from __future__ import annotations

import hashlib
import os
import struct
from typing import Any

import google_crc32c
import numpy as np
import zarr
from numcodecs import blosc
from zarr.codecs import BloscCodec, BytesCodec, Crc32cCodec
from zarr.core.sync import sync
from zarr.storage import FsspecStore, LocalStore

from ..errors import HsparafacError
from ..kernels.algebra import Array
from ..streaming.layout import Box, regular
from ..streaming.sources import Reader, box_shape, overlaps

# An attribute of arrays that we wrote. Every chunk of those exists, so a missing one is damage.
MARK = "hsparafac_id"

_LEVEL = 9  # LZ4 then uses its largest blocks
_CRC_OF_INTACT = 0x48674BC7  # of any bytes followed by their own CRC-32C


def codec_options(dtype: np.dtype[Any]) -> dict[str, Any]:
    """The arguments of `create_array` that match `encode`."""
    compressor = BloscCodec(cname="lz4", clevel=_LEVEL, shuffle="shuffle", typesize=dtype.itemsize)
    return {"serializer": BytesCodec(endian="little"), "compressors": [compressor, Crc32cCodec()]}


def encode(values: Array, shape: tuple[int, ...]) -> tuple[bytes, bytes]:
    """One chunk of `shape`, padded if the values are fewer: its bytes and their checksum."""
    if values.shape != shape:
        values = np.pad(
            values, [(0, full - n) for n, full in zip(values.shape, shape, strict=True)]
        )
    little = np.ascontiguousarray(values, values.dtype.newbyteorder("<"))
    packed = blosc.compress(little, b"lz4", _LEVEL, blosc.SHUFFLE)
    return packed, struct.pack("<I", google_crc32c.value(packed))


class ZarrReader(Reader):
    """A zarr array in any store."""

    def __init__(self, array: zarr.Array[Any]) -> None:
        self.array, self.shape, self.dtype = array, array.shape, array.dtype.newbyteorder("=")
        self.grid = tuple(map(regular, array.shape, array.chunks))
        self.ours, self.folder, self._instance = MARK in array.attrs, None, os.urandom(8)
        if type(array.store) is LocalStore:
            self.folder = os.path.abspath(array.store.root / array.path)
            self.array = zarr.open_array(self.folder, mode="r")
        codecs = [codec.to_dict() for codec in getattr(array.metadata, "codecs", ())]
        names = [codec["name"] for codec in codecs]
        self._checked = names == ["bytes", "blosc", "crc32c"]
        self._direct = self.folder is not None and (self._checked or names == ["bytes", "blosc"])
        self._direct = self._direct and codecs[0].get("configuration", {}).get("endian") != "big"

    def stamp(self) -> str:
        """A local store's file sizes and times; otherwise its address and identifier."""
        digest = hashlib.sha256(f"{self.array.store_path}{self.array.attrs.get(MARK)}".encode())
        if self.folder is None and not isinstance(self.array.store, FsspecStore):
            digest.update(self._instance)  # a store without an address is like no other
        for folder, _, names in sorted(os.walk(self.folder)) if self.folder else ():
            for name in sorted(names):
                status = os.stat(os.path.join(folder, name))
                digest.update(f"{folder}{name}{status.st_size}{status.st_mtime_ns}".encode())
        return digest.hexdigest()

    def read(self, box: Box) -> Array:
        assert self.grid is not None
        touched = overlaps(self.grid, box)
        if not self._direct:
            return self._through_zarr(box, touched)
        if len(touched) == 1:
            return self._decode(touched[0][0])[touched[0][1]]
        out = np.empty(box_shape(box), self.dtype)
        for index, within, target in touched:
            out[target] = self._decode(index)[within]
        return out

    def _damaged(self, what: str) -> HsparafacError:
        return HsparafacError(
            f"The store {self.folder or self.array.store_path} is damaged: {what}. Copy it again "
            "from its origin, or convert the source file again."
        )

    def _decode(self, index: tuple[int, ...]) -> Array:
        key, out = (
            self.array.metadata.encode_chunk_key(index),
            np.empty(self.array.chunks, self.dtype.newbyteorder("<")),
        )
        try:
            with open(os.path.join(str(self.folder), key), "rb") as file:
                content = file.read()
        except FileNotFoundError:
            if self.ours or not os.path.isdir(str(self.folder)):
                raise self._damaged(f"chunk {key} is missing") from None
            out[...] = self.array.fill_value
            return out
        packed = memoryview(content)[: len(content) - 4 * self._checked]
        intact = len(packed) >= 16 and struct.unpack_from("<I4xI", packed, 4) == (
            out.nbytes,
            len(packed),
        )
        if not intact or (self._checked and google_crc32c.value(content) != _CRC_OF_INTACT):
            raise self._damaged(f"chunk {key} is corrupt")
        try:
            blosc.decompress(packed, out)
        except RuntimeError as error:
            raise self._damaged(f"chunk {key} is corrupt") from error
        return out

    def _through_zarr(self, box: Box, touched: list[tuple[tuple[int, ...], Box, Box]]) -> Array:
        try:
            out = np.asarray(self.array[box], self.dtype)
        except (ValueError, RuntimeError, EOFError) as error:
            key = self.array.metadata.encode_chunk_key(touched[0][0])
            raise self._damaged(f"a chunk at or after {key} is corrupt ({error})") from error
        for index, _, target in touched if self.ours and not self.array.shards else ():
            key, part = self.array.metadata.encode_chunk_key(index), out[target]
            if (
                not part.flat[0]
                and not part.any()
                and not sync((self.array.store_path / key).exists())
            ):
                raise self._damaged(f"chunk {key} is missing")
        return out
