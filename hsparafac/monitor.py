"""Following a call's progress, and cancelling it from another thread."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import TracebackType
from typing import NamedTuple, Self

from . import interrupts
from .errors import Cancelled

_thread = threading.local()


class Progress(NamedTuple):
    """What a call is doing.

    Attributes
    ----------
    stage : str
        In words for the user, such as "Solving the maps".
    done, total : int
        The parts of a read that are finished, and all of them. Both are 0 for work without parts.
    """

    stage: str
    done: int = 0
    total: int = 0


class Monitor:
    """Follows the calls that one thread makes inside its `with` block, and can cancel them.

    Parameters
    ----------
    on_progress : callable, optional
        Called with each new `progress`, in the thread that makes the calls. The progress bars are
        then not shown.

    Attributes
    ----------
    progress : Progress or None
        The latest, with the fields `stage`, `done` and `total`. Any thread may read it.

    Examples
    --------
    >>> import hsparafac
    >>> cube = hsparafac.simulate((6, 24, 24, 32)).cube.compute()
    >>> with hsparafac.Monitor() as monitor:
    ...     small = hsparafac.compress(cube, 4)
    >>> monitor.cancelled
    False
    """

    def __init__(self, on_progress: Callable[[Progress], object] | None = None) -> None:
        self.progress: Progress | None = None
        self._on_progress, self._lock = on_progress, threading.Lock()
        self._cancelled, self._runs = False, set[str]()

    @property
    def cancelled(self) -> bool:
        """Whether `cancel` has been called."""
        return self._cancelled

    def cancel(self) -> None:
        """Make the running call, and any later one in the block, raise `Cancelled`.

        It returns at once, and may be called from any thread. The call ends within about a second,
        its tasks stop on a cluster too, and no half-written output is left.
        """
        with self._lock:
            self._cancelled = True
            for run in self._runs:
                interrupts.abandon(run)

    def __enter__(self) -> Self:
        _thread.monitors = (*getattr(_thread, "monitors", ()), self)
        interrupts.set_check(_raise_if_cancelled)
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        _thread.monitors = _thread.monitors[:-1]
        if not _thread.monitors:
            interrupts.set_check(None)


def _monitors() -> tuple[Monitor, ...]:
    return getattr(_thread, "monitors", ())


def _raise_if_cancelled() -> None:
    if any(monitor.cancelled for monitor in _monitors()):
        raise Cancelled("The call was cancelled.") from None


def is_monitored() -> bool:
    return bool(_monitors())


def replaces_bars() -> bool:
    return any(monitor._on_progress for monitor in _monitors())  # noqa: SLF001


def report(progress: Progress) -> None:
    """Tell this thread's monitors. It raises `Cancelled` if one of them was."""
    for monitor in _monitors():
        monitor.progress = progress
        if on_progress := monitor._on_progress:  # noqa: SLF001
            on_progress(progress)
    _raise_if_cancelled()


@contextmanager
def cancellable(run: str) -> Iterator[None]:
    """Let this thread's monitors stop the tasks of a run."""
    states = [(monitor._lock, monitor._runs) for monitor in _monitors()]  # noqa: SLF001
    for lock, runs in states:
        with lock:
            runs.add(run)
    try:
        _raise_if_cancelled()
        yield
    except Exception:
        _raise_if_cancelled()
        raise
    finally:
        for lock, runs in states:
            with lock:
                runs.discard(run)
