"""The errors and warnings that hsparafac raises on purpose."""

from __future__ import annotations

import importlib
import os
import warnings
from types import ModuleType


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


class FitWarning(UserWarning):
    """A result is doubtful. The message says what to try."""


class DataNotice(UserWarning):
    """Something about the input was assumed or worked around."""


def warn(message: str, category: type[Warning] = DataNotice) -> None:
    """Warn at the first caller outside this package."""
    import inspect

    package, frame, level = os.path.dirname(__file__) + os.sep, inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs the package {module.split('.')[0]}. "
            f'Install it with: pip install "hsparafac[{extra}]"'
        ) from error
