"""Small pieces of English for messages: lists, plurals and rounded numbers."""

from __future__ import annotations

import math
from collections.abc import Iterable


def listing(items: Iterable[object], conjunction: str = "and") -> str:
    """Join items as in "a, b and c". No items give an empty string."""
    texts = [str(item) for item in items]
    if len(texts) <= 1:
        return "".join(texts)
    return f"{', '.join(texts[:-1])} {conjunction} {texts[-1]}"


def plural(noun: str, count: float) -> str:
    """Add an "s" to a noun unless the count is one."""
    return noun if count == 1 else f"{noun}s"


def counted(count: int, noun: str) -> str:
    """Put a count before its noun, as in "1 channel" and "1,200 pixels"."""
    return f"{count:,} {plural(noun, count)}"


def rounded(number: float) -> str:
    """Format a number with three significant digits, and large ones without an exponent."""
    text = f"{number:.3g}"
    return f"{float(text):,.0f}" if 1000 <= abs(float(text)) < 1e12 else text


def capitalised(text: str) -> str:
    """Make the first letter upper case, and leave the others as they are."""
    return text[:1].upper() + text[1:]


def with_error(value: float, error: float) -> str:
    """Format a value and its error, to the error's second digit."""
    if not 1e-5 * abs(value) < error < abs(value):
        return f"{value:.4g}" if error < abs(value) else f"{value:.1g} ± {error:.1g}"
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2
    return f"{value:#.{digits}g} ± {error:#.2g}"
