"""Files of an instrument response: text, a PicoQuant recording of any kind, or any cube."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np
import xarray as xr

from ..errors import HsparafacError
from ..paths import PathLike, is_url, local_path
from .formats import ptu
from .open import open_cube
from .signatures import is_text
from .tables.read import read_table
from .text import is_count, read_numbers, read_text

_UNIT = re.compile(r"(?:[(\[/_]|\bin )\s*(fs|ps|ns|[uµμ]s|s)\b", re.I)


def open_response(path: PathLike) -> xr.DataArray:
    """A response with the dimension "lifetime". Its coordinate may lack a unit, or be absent."""
    file = None if is_url(path) else local_path(path)
    if file is None or not file.is_file():
        return open_cube(path)
    if file.suffix.lower() == ".ptu":
        return ptu.summed_decays(file)
    if file.suffix.lower() in (".xlsx", ".xlsm"):
        table = read_table(file).reset_index()
        return _labelled(table.select_dtypes("number").to_numpy(float), " ".join(map(str, table)))
    return _from_text(file) if is_text(file) else open_cube(path)


def _from_text(path: Path) -> xr.DataArray:
    rows = read_numbers(path)
    # Lines of a header may begin with a number too.
    width = len(rows[-1]) if rows else 0
    first = next((index for index, row in enumerate(rows) if len(row) == width), 0)
    if len(rows) - first < 3 or any(len(row) != width for row in rows[first:]):
        raise HsparafacError(
            f"{path} is not a table of a response. It needs one column of counts for each "
            "detector, which may follow a column of times, and the same columns in every line."
        )
    return _labelled(np.array(rows[first:]), read_text(path)[:4096])


def _labelled(table: np.ndarray, header: str) -> xr.DataArray:
    coords = {}
    if table.shape[1] > 1 and is_count(table[:, 0]):
        table = table[:, 1:]
    if table.shape[1] > 1 and (np.diff(table[:, 0]) > 0).all():
        unit = _UNIT.search(header)
        attrs = {"units": unit[1].lower()} if unit else {}
        coords["lifetime"], table = ("lifetime", table[:, 0], attrs), table[:, 1:]
    return xr.DataArray(table, coords, ("lifetime", "channel"))
