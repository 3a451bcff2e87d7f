"""Tables as people save them: CSV, TSV and xlsx, with titles and local number formats."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ... import checks
from ...errors import HsparafacError, MissingFileError, quiet_library, require, warn
from ...paths import PathLike, local_path
from ..signatures import is_text
from ..text import decode
from .labels import ID, Row, count_labels, is_axis, row_index, with_axis_first
from .numbers import MISSING, choose_decimal, clean, is_number, is_word, looks_numeric, to_number

_SUMMARY = re.compile(r"(grand )?totals?|sum|summe|mean|average|median")


def is_table(path: PathLike) -> bool:
    """Whether the ending is that of a table. Those that binary files have too need text inside."""
    if (name := str(path).lower()).endswith((".dat", ".asc", ".prn")):
        file = local_path(path)
        return file.is_file() and is_text(file)
    return name.endswith((".csv", ".tsv", ".tab", ".txt", ".xlsx", ".xlsm", ".xls"))


def read_table(
    path: PathLike,
    *,
    sheet: str | int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    r"""Read a table of numbers with its row and column labels.

    The separator, decimal mark, encoding and title lines are detected. Empty cells and "NA" are
    missing values. Labels that are dates become dates if they can be read in only one way, and
    otherwise stay text. Leading columns that are axes, such as stage positions, are labels too. A
    column of wavelengths becomes a numeric index wherever it stands. A column of remarks and a line
    of units are left out, with a notice.

    Parameters
    ----------
    path : path
        A CSV, TSV, text or .xlsx file.
    sheet : str or int, optional
        Which sheet of a workbook, by name or counted from 0. Needed if several have data.
    decimal : {".", ","}, optional
        The decimal mark, for a file that leaves it open.
    encoding : str, optional
        The text encoding. By default UTF-8 or UTF-16 is detected, and otherwise Windows-1252 is
        assumed.

    Returns
    -------
    pandas.DataFrame
        The numbers as floats, with the labels as index and columns.

    Examples
    --------
    >>> from pathlib import Path
    >>> import hsparafac
    >>> _ = Path("dyes.csv").write_text("nm;GFP;YFP\n500;0,5;0,1\n510;1,0;0,4\n520;0,7;0,9\n")
    >>> hsparafac.read_table("dyes.csv")["GFP"].tolist()
    [0.5, 1.0, 0.7]
    """
    return _read(path, sheet, decimal, encoding, clean)


def read_spectra_table(path: PathLike) -> pd.DataFrame:
    """Read a table as `read_table` does, but take "45 %" as 45."""
    return _read(path, None, None, None, _without_per_cent)


def _without_per_cent(cell: Any) -> Any:
    number = clean(cell.strip().removesuffix("%")) if isinstance(cell, str) else cell
    return number if looks_numeric(number) else clean(cell)


def _read(
    path: PathLike,
    sheet: str | int | None,
    decimal: str | None,
    encoding: str | None,
    cleaned: Callable[[Any], Any],
) -> pd.DataFrame:
    file = local_path(path)
    checks.choice("decimal", decimal, (None, ".", ","))
    if not file.is_file():
        raise MissingFileError(f"{path} does not exist. Check the name.")
    content = file.read_bytes()
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise HsparafacError(f"{path} is an old or encrypted Excel file. Save it as .xlsx or CSV.")
    if content.startswith(b"PK\x03\x04"):
        rows, separator = _from_workbook(file, sheet), ""
    else:
        rows, separator = _from_text(file, content, encoding)
    header, body = _header_and_body(
        file, [(line, list(map(cleaned, cells))) for line, cells in rows]
    )
    header, body = with_axis_first(file, header, body)
    labels = count_labels(file, header, body)
    columns = _number_columns(file, header, body, labels)
    cells = [(line, column, row[column]) for line, row in body for column in columns]

    def describe_cell(line: int, column: int) -> str:
        heading = column + 1 if header is None else repr(str(header[column]))
        return f"{file.name}, line {line}, column {heading}"

    if not cells:
        raise HsparafacError(f"{path} has no columns of numbers. Check its separator and header.")
    axis_cells = (
        [(line, 0, row[0]) for line, row in body] if _has_axis(file, header, body, labels) else []
    )
    mark = decimal or choose_decimal([*cells, *axis_cells], separator, describe_cell)
    numbers = [to_number(cell, mark, line, column, describe_cell) for line, column, cell in cells]
    values = np.array(numbers).reshape(len(body), -1)
    if (values == -999).any():
        warn(
            f"{file.name} holds -999, which is read as a number. If it marks missing values, "
            "empty those cells."
        )
    names = None if header is None else [str(header[column]) for column in columns]
    if names and (repeated := [name for name, count in Counter(names).items() if count > 1]):
        raise HsparafacError(
            f"{file.name} has the column label {repeated[0]!r} more than once. Make the labels "
            "unique."
        )
    index: pd.Index = pd.RangeIndex(len(body))
    if axis_cells:
        index = pd.Index(
            [
                to_number(cell, mark, line, column, describe_cell)
                for line, column, cell in axis_cells
            ]
        )
    elif labels:
        index = row_index([row[:labels] for _, row in body])
    heading = " ".join(map(str, (header or [])[:labels])).strip()
    return pd.DataFrame(values, index.rename(heading or None), names)


def _has_axis(path: Path, header: list[Any] | None, body: list[Row], labels: int) -> bool:
    """Whether the rows' labels are one column of measured numbers, such as wavelengths."""
    if labels != 1 or header is None or not is_axis(header[0]):
        return False
    others = [(line, row[0]) for line, row in body if not looks_numeric(row[0])]
    if 0 < 2 * len(others) < len(body):
        warn(
            f"{path.name}, line {others[0][0]}, has {str(others[0][1])!r} as its {header[0]}, so "
            "that column stays text and cannot be interpolated. Correct or remove the line."
        )
    return not others


def _from_workbook(path: Path, sheet: str | int | None) -> list[Row]:
    openpyxl = require("openpyxl", "excel", "Reading Excel files")
    try:
        with quiet_library():
            book = openpyxl.load_workbook(io.BytesIO(path.read_bytes()), data_only=True)
    except Exception as error:
        raise HsparafacError(f"{path} is damaged or not an Excel workbook ({error}).") from error
    filled = [page.title for page in book.worksheets if page.max_row > 1]
    if sheet is None and len(filled) == 1:
        sheet = filled[0]
    pages = [
        page
        for index, page in enumerate(book.worksheets)
        if sheet in (page.title, index, str(index))
    ]
    if not pages:
        raise HsparafacError(f"{path} has the sheets {book.sheetnames}. Choose one with `sheet`.")
    return list(enumerate(map(list, pages[0].iter_rows(values_only=True)), start=1))


def _from_text(path: Path, content: bytes, encoding: str | None) -> tuple[list[Row], str]:
    try:
        text, guessed = decode(content if encoding is None else content.decode(encoding).encode())
    except (UnicodeError, LookupError) as error:
        raise HsparafacError(f"{path} cannot be read as {encoding}: {error}") from error
    if guessed:
        warn(
            f"{path.name} is not UTF-8, so Windows-1252 is assumed. If labels look wrong, give "
            "the `encoding`."
        )

    def split(separator: str) -> list[Row]:
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        return [(reader.line_num, cells) for cells in reader]

    def regularity(separator: str) -> float:
        """The share of lines that have the usual number of fields, if that is more than one."""
        widths = Counter(len(cells) for _, cells in split(separator) if any(cells))
        width, count = widths.most_common(1)[0] if widths else (0, 0)
        return count / widths.total() if width > 1 else 0.0

    try:
        # A tab or semicolon on most lines separates, whatever commas there are.
        separator = next(
            (candidate for candidate in "\t;|" if regularity(candidate) > 0.5), None
        ) or max(", ", key=lambda candidate: min(regularity(candidate), 0.3))
        rows = split(separator)
    except csv.Error as error:
        raise HsparafacError(f"{path} is not a text table ({error}).") from error
    rows = [
        (line, cells) for line, cells in rows if not "".join(cells[:1]).lower().startswith("sep=")
    ]
    return rows, separator


def _header_and_body(path: Path, rows: list[Row]) -> tuple[list[Any] | None, list[Row]]:
    """The header, if any, and the rows of data, without titles, notes and empty columns."""

    def filled(row: Row) -> int:
        return sum(cell != "" for cell in row[1])

    rows = [row for row in rows if filled(row)]
    if len(rows) < 2:
        raise HsparafacError(
            f"{path} is empty, or has a single line. A table needs a header and rows."
        )
    usual = np.median([filled(row) for row in rows])
    width = Counter(len(cells) for _, cells in rows).most_common(1)[0][0]

    def is_prose(row: Row) -> bool:
        short = filled(row) <= max(usual / 2, 1) or len(row[1]) < width - 1
        return usual > 1 and short and not any(map(looks_numeric, row[1][1:]))

    def is_title(row: Row) -> bool:
        return is_prose(row) or (str(row[1][0]).startswith("#") and len(row[1]) != width)

    def has_only_numbers(row: Row) -> bool:
        return len(row[1]) == width and all(looks_numeric(cell) for cell in row[1] if cell != "")

    start = next((index for index, row in enumerate(rows) if not is_title(row)), len(rows) - 1)
    # Numbers that run on into the data are data, even if only their first column is filled.
    while (
        start
        and rows[start][1][0] != ""
        and all(map(has_only_numbers, rows[start - 1 : start + 1]))
    ):
        start -= 1
    rows = rows[start:]
    while (
        len(rows) > 1
        and is_prose(rows[-1])
        and (len(rows[-1][1]) < width or len(str(rows[-1][1][0]).split()) > 2)
    ):
        warn(f"{path.name}, line {rows.pop()[0]}, is taken for a note and left out.")
    if len(rows[0][1]) == width - 1 and all(cells[-1] != "" for _, cells in rows[1:2]):
        rows[0][1].insert(0, "")  # R leaves out the corner
    for index, (line, cells) in enumerate(rows):
        cut = index and len(cells) < width and len(cells) != len(rows[0][1])
        if cut or any(cell != "" for cell in cells[width:]):
            raise HsparafacError(
                f"{path.name}, line {line}, has {len(cells)} cells where other lines have "
                f"{width}. Correct that line."
            )
        cells += [""] * (width - len(cells))
    used = [index for index in range(width) if any(cells[index] != "" for _, cells in rows)]
    first, *body = [(line, [cells[column] for column in used]) for line, cells in rows]
    if not body or not _is_header(first[1], body):
        warn(f"{path.name} has no header, so its first line is read as data.")
        return None, [first, *body]
    body = [row for row in body if row[1] != first[1]] or body
    if len(body) > 1 and _holds_units(first[1], body[0][1], body[1][1]):
        warn(f"{path.name}, line {body.pop(0)[0]}, is taken for units and left out.")
    if _SUMMARY.fullmatch(str(body[-1][1][0]).lower().rstrip(":")):
        raise HsparafacError(
            f"{path.name}, line {body[-1][0]}, looks like a summary ({body[-1][1][0]!r}), not "
            "a sample. Remove it."
        )
    return first[1], body


def _holds_units(header: list[Any], cells: list[Any], below: list[Any]) -> bool:
    """A line without numbers that says so, or that has none where an axis has its numbers."""
    named = str(cells[0]).lower().rstrip(":") in ("", "unit", "units")
    named |= any(
        is_axis(name) and looks_numeric(cell) for name, cell in zip(header, below, strict=True)
    )
    return named and not any(map(looks_numeric, cells))


def _is_header(cells: list[Any], body: list[Row]) -> bool:
    """Labels may be numbers, such as wavelengths; then the corner gives them away."""
    below = next((row for _, row in body[:2] if any(map(looks_numeric, row))), body[0][1])
    columns = zip(cells, below, strict=True)
    if cells[0] == "" or any(
        not is_number(cell) and is_number(cell_below) for cell, cell_below in columns
    ):
        return True
    if is_number(cells[0]):
        return False
    has_digit, next_has_digit = (re.search(r"[0-9]", str(row[0])) for row in (cells, below))
    return bool(ID.fullmatch(str(cells[0]).lower()) or (not has_digit and next_has_digit))


def _number_columns(path: Path, header: list[Any] | None, body: list[Row], first: int) -> list[int]:
    """The columns from `first` on, without those that hold only text."""
    kept = []
    for index in range(first, len(body[0][1])):
        filled = [row[index] for _, row in body if str(row[index]).lower() not in MISSING]
        if len(body) > 1 and filled and all(map(is_word, filled)):
            name = index + 1 if header is None else repr(str(header[index]))
            warn(f"{path.name}: the column {name} holds text ({filled[0]!r}) and is left out.")
        else:
            kept.append(index)
    return kept
