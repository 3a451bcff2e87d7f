"""`load`: opening a saved model or compression."""

from __future__ import annotations

import os

from ..compression import Compression, unpack_compression
from ..errors import HsparafacError
from ..io import stored
from ..model import Model, unpack_model


def load(path: str | os.PathLike[str]) -> Model | Compression:
    """Open what `save` wrote, or a model that `export` wrote as netCDF."""
    dataset = stored.read(path)
    unpack = unpack_model if dataset.attrs[stored.KIND] == "model" else unpack_compression
    try:
        return unpack(dataset)
    except (KeyError, ValueError, TypeError, IndexError) as error:
        raise HsparafacError(
            f"{path} is incomplete or damaged ({error!r}). Restore it, or fit again."
        ) from error
