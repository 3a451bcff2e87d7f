"""Tables of spectra as dye libraries offer them: which column is the axis, and which emission."""

from __future__ import annotations

import re
from contextlib import suppress

import numpy as np
import pandas as pd

from ...errors import HsparafacError
from .labels import is_spectral_axis

_WORD = r"(?<![^\W_])({})(?![^\W_])"
_EMISSION = re.compile(_WORD.format("em|emi|emis|emission|fluorescence"), re.I)
_EXCITATION = re.compile(_WORD.format("ex|exc|excitation|ab$|abs|absorption|absorbance|2p"), re.I)
_UNIT = re.compile(r"[(\[]\s*(%|a\.?u\.?|normali[sz]ed|relative)?\s*[)\]]|%$", re.I)


def emission_spectra(table: pd.DataFrame, source: str, name: str, channels: int) -> pd.DataFrame:
    """The columns of emission under their dyes' names, with NaN in blank cells.

    The index is the axis as numbers or labels, or a `RangeIndex` if the table has none. A column
    whose heading names no dye gets the `name`. `source` describes the table in errors.
    """
    table = _with_axis(table, channels)
    is_number = [np.isfinite(_numbers(pd.Index([label]))).any() for label in table.index]
    if 0.5 < np.mean(is_number or [0]) < 1:
        row = is_number.index(False)
        raise HsparafacError(
            f"{source} has {table.index[row]!r} as the wavelength of row {row + 1}. Correct or "
            "remove that row."
        )
    is_emission = [bool(_EMISSION.search(str(heading))) for heading in table.columns]
    is_excitation = [bool(_EXCITATION.search(str(heading))) for heading in table.columns]
    table = table.loc[:, np.array(is_emission) | ~np.array(is_excitation)]
    if table.empty:
        raise HsparafacError(
            f"{source} has no emission spectrum, only excitation or absorption. Download the "
            "emission too."
        )
    try:
        table = table.astype(float)
    except (TypeError, ValueError) as error:
        raise HsparafacError(f"{source} must hold only numbers ({error}).") from None
    names = [_dye_name(heading) for heading in table.columns]
    if len(names) > 1:
        names = [dye or f"{name} {number}" for number, dye in enumerate(names, 1)]
    return table.set_axis([dye or name for dye in names], axis=1)


def _with_axis(table: pd.DataFrame, channels: int) -> pd.DataFrame:
    """Move the axis into the index, from a column or from the headings."""
    if named := [heading for heading in table.columns if is_spectral_axis(heading)]:
        table = table.set_index(named[0])
    elif _is_axis(table.columns) and not _is_axis(table.index):
        table = table.T
    elif isinstance(table.index, pd.RangeIndex) and table.shape[1] > 1:
        first = table.iloc[:, 0]
        if _is_axis(first) and (len(table) != channels or first.min() > 200):
            table = table.set_index(table.columns[0])
    if _is_axis(table.index):
        return table.set_axis(_numbers(table.index))
    return table.reset_index(drop=True) if _is_count(table.index) else table


def _numbers(labels: pd.Index | pd.Series) -> pd.Index:
    with suppress(ValueError, TypeError):
        return pd.Index(
            [float(re.sub(r"\s*nm$", "", str(label)).replace(",", ".")) for label in labels]
        )
    return pd.Index([])


def _is_count(labels: pd.Index | pd.Series) -> bool:
    numbers = _numbers(labels)
    return bool(len(numbers) and numbers[0] in (0, 1) and (np.diff(numbers) == 1).all())


def _is_axis(labels: pd.Index | pd.Series) -> bool:
    """Whether these are three or more numbers, rising or falling unless they are an index."""
    numbers = _numbers(labels)
    is_ordered = numbers.is_monotonic_increasing or numbers.is_monotonic_decreasing
    return (
        len(numbers) > 2 and not _is_count(labels) and (is_ordered or isinstance(labels, pd.Index))
    )


def _dye_name(heading: object) -> str:
    if not isinstance(heading, str):
        return ""
    name = re.sub(r"^'(?=\s*[=+\-@])", "", heading)  # which keeps a spreadsheet from running it
    if not _EMISSION.search(name):
        return name
    return " ".join(_UNIT.sub("", _EMISSION.sub("", name)).split()).strip(" _-.:,/")
