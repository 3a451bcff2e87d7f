"""The errors and warnings that hsparafac raises on purpose."""

from __future__ import annotations

import functools
import importlib
import inspect
import os
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from types import ModuleType
from typing import NamedTuple, ParamSpec, TypeVar

from . import interface

P = ParamSpec("P")
T = TypeVar("T")

# The code of a warning that was stored without one.
UNKNOWN_CODE = "unknown"
_FILTERS = threading.RLock()
_COLLECTED: ContextVar[list[str] | None] = ContextVar("hsparafac_notices", default=None)


class HsparafacError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy.

    It is a `ValueError`. Where that fits, it is also a `FileNotFoundError`, a `FileExistsError`, an
    `OSError` (a full disk), a `MemoryError` or an `ImportError`.

    Examples
    --------
    >>> import hsparafac
    >>> try:
    ...     hsparafac.open_cube("absent.czi")
    ... except hsparafac.HsparafacError as error:
    ...     print(isinstance(error, FileNotFoundError))
    True
    """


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
    """The call was ended by `Monitor.cancel`.

    Examples
    --------
    >>> import hsparafac
    >>> cube = hsparafac.simulate((6, 24, 24, 32)).cube
    >>> with hsparafac.Monitor() as monitor:
    ...     monitor.cancel()
    ...     try:
    ...         hsparafac.compress(cube, 4)
    ...     except hsparafac.Cancelled as error:
    ...         print(error)
    The call was cancelled.
    """


class FitWarning(UserWarning):
    """A result may be wrong. The message says why, and what to try.

    Attributes
    ----------
    code : str
        The kind of problem, such as "drift". It stays the same between releases, while the message
        may not. `Model.warning_codes` lists the codes of a fit.

    Examples
    --------
    Make a script stop at any doubtful result:

    >>> import warnings
    >>> import hsparafac
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", hsparafac.FitWarning)
    ...     result = hsparafac.analyse(hsparafac.simulate((8, 32, 32, 64)).cube)
    """

    code: str = UNKNOWN_CODE


class DataNotice(UserWarning):
    """A warning that something about the input was assumed or worked around.

    Examples
    --------
    Silence the notices, and keep the warnings about the fit:

    >>> import warnings
    >>> import hsparafac
    >>> warnings.simplefilter("ignore", hsparafac.DataNotice)
    """


class CodedWarning(NamedTuple):
    """The code and the text of a `FitWarning` that has not been issued yet."""

    code: str
    text: str

    @classmethod
    def of(cls, code: str, problem: str, *remedies: str) -> CodedWarning:
        """Describe a problem, with those remedies that the user's interface offers."""
        active = interface.current()
        return cls(code, active.spell(f"{problem} {active.remedy(remedies)}".strip()))

    def issue(self) -> None:
        warning = FitWarning(self.text)
        warning.code = self.code
        warn(warning)


def codes_for(texts: Sequence[str], codes: Sequence[str]) -> list[str]:
    """Return a code for each warning, also where an earlier release stored none."""
    return list(codes) if len(codes) == len(texts) else [UNKNOWN_CODE] * len(texts)


def warn(message: str | Warning) -> None:
    """Issue a warning at the first caller outside this package. A string becomes a `DataNotice`."""
    package, frame, level = os.path.dirname(__file__) + os.sep, inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    if isinstance(message, str):
        message = interface.current().spell(message)
    if isinstance(message, str) and (collected := _COLLECTED.get()) is not None:
        collected.append(message)
    else:
        warnings.warn(message, DataNotice, stacklevel=level)


@contextmanager
def collected_notices() -> Iterator[list[str]]:
    """List this thread's notices and do not issue them, for work that may run on a cluster."""
    token = _COLLECTED.set(notices := list[str]())
    try:
        yield notices
    finally:
        _COLLECTED.reset(token)


@contextmanager
def using_interface(chosen: interface.Interface) -> Iterator[None]:
    """Spell the options in errors and warnings for this interface, unless one is in use."""
    if interface.ACTIVE.get() is not None:
        yield
        return
    token = interface.ACTIVE.set(chosen)
    try:
        yield
    except HsparafacError as error:
        if len(error.args) == 1:
            error.args = (chosen.spell(str(error.args[0])),)
        raise
    finally:
        interface.ACTIVE.reset(token)


def entry_point(function: Callable[P, T], passed_on: Iterable[str] = ()) -> Callable[P, T]:
    """Make a public function's messages name its options, and those that are `passed_on`."""
    call = interface.PythonCall(frozenset([*inspect.signature(function).parameters, *passed_on]))

    @functools.wraps(function)
    def public(*arguments: P.args, **options: P.kwargs) -> T:
        with using_interface(call):
            return function(*arguments, **options)

    return public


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
