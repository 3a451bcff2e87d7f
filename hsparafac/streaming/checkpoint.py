"""Remembering finished passes, so that a killed job resumes.

A checkpoint is a folder with `checkpoint.json` (format version and a fingerprint of data and
settings) and one `.npz` file for each finished step. A resumed job runs from its beginning and
takes each step's result from its file. Files appear by renaming, so each is whole or absent.
"""

from __future__ import annotations

import hashlib
import io
import json
import os
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np

from ..errors import HsparafacError
from .sources import Reader

FORMAT = 1
_MANIFEST = "checkpoint.json"


class Checkpoint:
    """With `folder=None` nothing is remembered."""

    def __init__(self, folder: str | os.PathLike[str] | None = None, identity: Any = None) -> None:
        self.folder = None if folder is None else Path(folder)
        if self.folder is None:
            return
        mine = {key: fingerprint(value) for key, value in identity.items()}
        manifest = self.folder / _MANIFEST
        if not manifest.exists():
            if self.folder.is_file() or any(p.suffix != ".partial" for p in self.folder.glob("*")):
                raise HsparafacError(
                    f"{self.folder} exists and is not a checkpoint. Name a new folder."
                )
            self.folder.mkdir(parents=True, exist_ok=True)
            _write(manifest, json.dumps({"format": FORMAT, "fingerprint": mine}).encode())
            return
        try:
            stored = json.loads(manifest.read_bytes())
            version, theirs = int(stored["format"]), dict(stored["fingerprint"])
        except (ValueError, KeyError, TypeError) as error:
            raise HsparafacError(
                f"{manifest} is damaged. Delete the folder to start over."
            ) from error
        if version > FORMAT:
            raise HsparafacError(f"The checkpoint {self.folder} is from a newer release. Upgrade.")
        if other := sorted(key for key in {*mine, *theirs} if mine.get(key) != theirs.get(key)):
            raise HsparafacError(
                f"The checkpoint {self.folder} belongs to another job: it differs in "
                f"{', '.join(other)}. Name a new folder, or delete this one to start over."
            )

    def step(self, name: str, run: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        """The stored result of this step, or else `run()`, stored."""
        if self.folder is None:
            return run()
        path = self.folder / f"{name}.npz"
        if path.exists():
            try:
                with np.load(path, allow_pickle=False) as file:
                    text = str(file["tree"])
                    return json.loads(
                        text, object_hook=lambda d: file[d["array"]] if "array" in d else d
                    )
            except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
                raise HsparafacError(
                    f"{path} is damaged. Delete it to repeat that step."
                ) from error
        result, arrays, buffer = run(), dict[str, Any](), io.BytesIO()

        def set_aside(value: Any) -> Any:
            if isinstance(value, np.generic):
                return value.item()
            arrays[key := f"array{len(arrays)}"] = value
            return {"array": key}

        np.savez(buffer, tree=json.dumps(result, default=set_aside), **arrays)
        _write(path, buffer.getvalue())
        return result


def fingerprint(value: Any) -> str:
    """A digest of settings or data that is the same in every process."""

    def describe(item: Any) -> Any:
        if isinstance(item, Reader):
            return [item.stamp(), item.shape, item.dtype.str]
        if isinstance(item, da.Array):
            return item.name
        if isinstance(item, np.generic):
            return item.item()
        digest = hashlib.sha256()
        for part in np.atleast_2d(item):
            digest.update(np.ascontiguousarray(np.ma.filled(part)).data)
        return [digest.hexdigest(), item.shape, item.dtype.str]

    return hashlib.sha256(json.dumps(value, default=describe, sort_keys=True).encode()).hexdigest()


def _write(path: Path, content: bytes) -> None:
    partial = path.with_name(f"{path.name}.{os.getpid()}.partial")
    with partial.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)
