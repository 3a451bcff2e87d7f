"""The errors and warnings that hsparafac raises on purpose."""

from __future__ import annotations

import importlib
import os
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from types import ModuleType
from typing import NamedTuple

# The code of a warning that was stored without one.
UNKNOWN_CODE = "unknown"
_FILTERS = threading.RLock()


class HsparafacError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy."""


class SeveralArraysError(HsparafacError):
    """A file holds more than one array that could be meant. `shapes` has them by name."""

    shapes: dict[str, tuple[int, ...]]


class MissingFileError(HsparafacError, FileNotFoundError):
    """A file that should be read is not there."""


class OutputExistsError(HsparafacError, FileExistsError):
    """The output is already there and overwriting was not asked for."""


class WriteError(HsparafacError, OSError):
    """An output could not be written whole."""


class TooLargeError(HsparafacError, MemoryError):
    """The work would not fit in the memory budget."""


class MissingExtraError(HsparafacError, ImportError):
    """An optional dependency is not installed."""


class Cancelled(Exception):
    """The call was ended by `Monitor.cancel`."""


class FitWarning(UserWarning):
    """A result is doubtful. The message says what to try.

    Attributes
    ----------
    code : str
        The kind of doubt, such as "drift". It stays the same between releases, while the message
        may not. `Model.warning_codes` has those of a fit.
    """

    code: str = UNKNOWN_CODE


class DataNotice(UserWarning):
    """Something about the input was assumed or worked around."""


class CodedWarning(NamedTuple):
    """A doubt on its way to the user."""

    code: str
    text: str

    def issue(self) -> None:
        warning = FitWarning(self.text)
        warning.code = self.code
        warn(warning)


def codes_for(texts: Sequence[str], codes: Sequence[str]) -> list[str]:
    """A code for each of a result's warnings, also where an earlier release stored none."""
    return list(codes) if len(codes) == len(texts) else [UNKNOWN_CODE] * len(texts)


def warn(message: str | Warning) -> None:
    """Warn at the first caller outside this package. Plain text is a `DataNotice`."""
    import inspect

    package, frame, level = os.path.dirname(__file__) + os.sep, inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DataNotice, stacklevel=level)


@contextmanager
def quiet_library(message: str = "") -> Iterator[None]:
    """Ignore a library's warnings, or those that begin with a `message`.

    The filters belong to the process. Two threads that changed them at once would leave them wrong.
    """
    with _FILTERS, warnings.catch_warnings():
        warnings.filterwarnings("ignore", message)
        yield


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs the package {module.split('.')[0]}. "
            f'Install it with: pip install "hsparafac[{extra}]"'
        ) from error
