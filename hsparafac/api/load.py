"""`load`: opening a saved model or compression."""

from __future__ import annotations

import os

from ..compression import Compression, unpack_compression
from ..errors import HsparafacError
from ..io import stored
from ..model import Model, unpack_model


def load(path: str | os.PathLike[str]) -> Model | Compression:
    """Open what `save` wrote, or a model that `export` wrote as netCDF.

    Maps and bases that pass the memory budget are lazy, and come from a temporary copy.
    """
    saved = stored.read(path)
    unpack = unpack_model if saved.dataset.attrs[stored.KIND] == "model" else unpack_compression
    try:
        return unpack(saved)
    except (KeyError, ValueError, TypeError, IndexError) as error:
        raise HsparafacError(
            f"{path} is incomplete or damaged ({error!r}). Restore it, or fit again."
        ) from error
