"""Checks of single options, with messages that show the bad value."""

from __future__ import annotations

import difflib
import inspect
import math
from collections.abc import Callable, Iterable, Sequence
from numbers import Integral, Real
from typing import Any

from .errors import HsparafacError

# Work and memory grow with these whatever the data, so a slip of the finger must not start it.
_LIMITS = {"rank": 1000, "max_rank": 200, "starts": 100_000}


def count(name: str, value: Any, least: int = 1) -> int:
    """A whole number of at least `least`, and within the option's limit if it has one."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise HsparafacError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if int(value) > _LIMITS.get(name, math.inf):
        raise HsparafacError(f"{name} can be at most {_LIMITS[name]}, not {value}. Lower it.")
    return int(value)


def number(name: str, value: Any, least: float | None = None, strict: bool = False) -> float:
    """A finite number, not below `least`, and above it if `strict`."""
    good = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if not good or (least is not None and (value < least or (strict and value == least))):
        bound = "" if least is None else f" {'above' if strict else 'of at least'} {least:g}"
        raise HsparafacError(f"{name} must be a finite number{bound}, not {value!r}.")
    return float(value)


def choice(name: str, value: Any, allowed: Sequence[Any]) -> Any:
    """One of `allowed`."""
    if not isinstance(value, str | None) or value not in allowed:
        raise HsparafacError(f"Unknown {name} {value!r}. Choose from {list(allowed)}.")
    return value


def positions(name: str, value: Any) -> tuple[int, ...]:
    """One position or several, counted from 0, in order and each once."""
    listed = value if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    return tuple(sorted({count(f"Each of {name}", position, 0) for position in listed}))


def option_names(function: Callable[..., Any], given: Iterable[str], *more: Any) -> None:
    """Refuse a name that is no option of a function which passes others on to those in `more`."""
    parameters = (p for f in (function, *more) for p in inspect.signature(f).parameters.values())
    known = [parameter.name for parameter in parameters if parameter.kind == parameter.KEYWORD_ONLY]
    if unknown := [name for name in given if name not in known]:
        name = unknown[0]
        closest = difflib.get_close_matches(name, known, 1)
        remedy = f"Did you mean {closest[0]}?" if closest else f"It takes {', '.join(known)}."
        raise HsparafacError(f"{function.__name__} has no option {name}. {remedy}")
