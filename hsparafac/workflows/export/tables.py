"""Loadings, rates and measurements as CSV tables."""

from __future__ import annotations

import csv
import re
from collections.abc import Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from ...io.stores.large_variables import chunks_with_boxes


def as_text(value: Any) -> Any:
    """Keep a spreadsheet from running a label as a formula."""
    formula = isinstance(value, str) and re.match(r"\s*[=+\-@]|[\t\r]", value)
    return f"'{value}" if formula and not re.fullmatch(r"[-+][0-9.]+", value) else value


def write_csv(array: xr.DataArray, components: Sequence[str], path: Path) -> None:
    dims, rank = array.dims[:-1], array.shape[-1]
    names = [
        f"{dim} ({array[dim].attrs['units']})" if "units" in array[dim].attrs else str(dim)
        for dim in dims
    ]
    labels = [[as_text(label) for label in array[dim].to_index()] for dim in dims]
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow([*map(as_text, names), *map(as_text, components)])
        batches = (batch.reshape(-1, rank) for _, batch in chunks_with_boxes(array.data))
        lines = (line.tolist() for batch in batches for line in batch)
        for labels_of_row, values in zip(product(*labels), lines, strict=True):
            writer.writerow(
                [*labels_of_row, *("" if value != value else value for value in values)]
            )


def write_rates(rates: Mapping[Any, xr.Dataset], names: Sequence[str], path: Path) -> None:
    """`decay_rates` of some modes, with a line for each component."""
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        for index, (mode, mode_rates) in enumerate(rates.items()):
            table = mode_rates.drop_vars("fit")
            if not index:
                writer.writerow(["component", "mode", "rate_unit", *table.data_vars, "name"])
            unit = as_text(mode_rates["rate"].attrs["units"])
            for row in zip(
                mode_rates["component"].values,
                *(column.values for column in table.values()),
                strict=True,
            ):
                writer.writerow(
                    [
                        row[0],
                        mode,
                        unit,
                        *("" if value != value else as_text(value) for value in row[1:]),
                        as_text(names[row[0]]),
                    ]
                )


def write_table(table: pd.DataFrame, path: Path) -> None:
    """A table with its index as the first columns, and NaN as empty cells."""
    table = table.reset_index(allow_duplicates=True)
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(map(as_text, table.columns))
        for row in table.itertuples(index=False):
            writer.writerow("" if value != value else as_text(value) for value in row)
