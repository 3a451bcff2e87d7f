"""Files of an instrument response: text, a PicoQuant recording of any kind, or any cube."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from ..errors import HsparafacError
from ..paths import PathLike, is_url, local_path
from .formats import ptu
from .open import open_cube
from .signatures import is_text
from .tables.read import read_table
from .text import is_count, read_numbers, read_text

_NUMBER = re.compile(r"\s*[-+]?[.,]?[0-9]")
_UNIT = re.compile(r"(?:[(\[/_]|\bin )\s*(fs|ps|ns|[uµμ]s|s)\b", re.I)


def open_response(path: PathLike) -> xr.DataArray:
    """A response with the dimension "lifetime". Its coordinate may lack a unit, or be absent."""
    file = None if is_url(path) else local_path(path)
    if file is None or not file.is_file():
        return open_cube(path)
    if file.suffix.lower() == ".ptu":
        return ptu.summed_decays(file)
    has_header = file.suffix.lower() in (".csv", ".tsv") and not _NUMBER.match(read_text(file))
    if has_header or file.suffix.lower() in (".xlsx", ".xlsm"):
        table = read_table(file)
        table = table.reset_index(drop=isinstance(table.index, pd.RangeIndex))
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
    """Columns that rise throughout are times, or only count the lines."""
    is_axis, coords = (np.diff(table, axis=0) > 0).all(axis=0), {}
    if is_axis.all():
        raise HsparafacError("The table in `irf` has no column of counts. Export it with them.")
    if axes := [column for column in table.T[is_axis] if not is_count(column)]:
        unit = _UNIT.search(header)
        coords["lifetime"] = "lifetime", axes[0], {"units": unit[1].lower()} if unit else {}
    return xr.DataArray(table[:, ~is_axis], coords, ("lifetime", "channel"))
