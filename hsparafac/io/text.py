"""Text files as people save them, and file names in the order people mean."""

from __future__ import annotations

import codecs
import re
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import HsparafacError, MissingFileError
from ..kernels.algebra import Array

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(content: bytes) -> tuple[str, bool]:
    """The text with plain line ends, and whether its encoding had to be guessed as Windows-1252."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), "utf-8")
    head = content[:400]
    if encoding == "utf-8" and 4 * head.count(0) > len(head):
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text, guessed = content.decode(encoding), False
    except UnicodeDecodeError:
        text, guessed = content.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace"), True
    return re.sub(r"\r+\n|\r", "\n", text.lstrip("\ufeff")).rstrip("\x1a\0"), guessed


def read_text(path: Path) -> str:
    """A header or other small text file."""
    if not path.is_file():
        raise MissingFileError(f"{path} does not exist. Check the name.")
    if path.stat().st_size > 64 * 2**20:
        raise HsparafacError(f"{path} is too large to be a text header.")
    return decode(path.read_bytes())[0]


def as_text(value: Any) -> str:
    """An attribute as text, whether a file holds it as bytes or in an array of one."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)


def natural_key(path: Path) -> list[Any]:
    """Sorts 2 before 10, and a name before the same name with a suffix."""
    parts = re.split(r"([0-9]+)", str(path.with_suffix("")).lower())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)]


def sibling(path: Path, *names: str) -> Path | None:
    """The first of `names` beside `path`, in any letter case."""
    present = {entry.name.lower(): entry for entry in path.parent.iterdir() if entry.is_file()}
    for name in names:
        exact = path.with_name(name)
        match = exact if exact.is_file() else present.get(name.lower())
        if match is not None and match != path:
            return match
    return None


def read_axis(path: Path, length: int) -> Array:
    """An axis from text: the first column that is not a count of lines."""
    table = _numbers(path, length)
    return table[:, int(table.shape[1] > 1 and is_count(table[:, 0]))]


def read_spectrum(path: Path, length: int) -> Array:
    """A spectrum from text: the last column."""
    return _numbers(path, length)[:, -1]


def _numbers(path: Path, length: int) -> Array:
    if len(rows := read_numbers(path)) != length or len(set(map(len, rows))) > 1:
        raise HsparafacError(
            f"{path} holds {len(rows)} lines of numbers, but the data has {length} channels. "
            "Give one line for each, all with the same columns."
        )
    return np.array(rows)


def read_numbers(path: Path) -> list[list[float]]:
    """The rows of numbers. A single line is one column, and lines of text are skipped."""
    text = read_text(path).replace("\u2212", "-")
    lines = [line.strip().replace('"', "") for line in text.split("\n")]
    lines = [line for line in lines if re.match(r"[-+]?[.,]?[0-9]", line)]
    # With no point anywhere, a comma between digits is decimal, unless it follows a count.
    pairs = all(re.fullmatch(r"[0-9]+,[0-9]+", line) for line in lines)
    counted = pairs and is_count(np.array([float(line.split(",")[0]) for line in lines]))
    commas = "." not in "".join(lines) and not counted
    words = (word for line in lines for word in re.split(r"[;\s]+", line))
    commas = commas and all(word.count(",") <= 1 for word in words)
    rows = []
    for line in lines:
        dotted = re.sub(r"(?<=[0-9]),(?=[0-9])", ".", line) if commas else line
        fields = re.split(r"[;,\s]+", dotted)
        number = r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?"
        if numbers := [float(field) for field in fields if re.fullmatch(number, field)]:
            rows.append(numbers)
    return [[number] for number in rows[0]] if len(rows) == 1 else rows


def is_count(values: Array) -> bool:
    return len(values) > 1 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())
