"""Carrying Ctrl-C from the thread that waits for tasks to the threads that run them.

Python interrupts only its main thread. A task that fits a cube would go on in the background, and
keep the interpreter from exiting. So tasks belong to a named run, and long loops call `poll`.
"""

from __future__ import annotations

import threading
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

_own = threading.local()
_change = threading.Condition()
_running = Counter[str]()
_abandoned = deque[str](maxlen=256)


class Abandoned(Exception):
    """Ends a task whose result nobody waits for any more."""


@dataclass(frozen=True, eq=False)
class Interruptible:
    """A task's function, as a part of the run of this name."""

    run: str
    function: Callable[..., Any]

    def __call__(self, *arguments: Any) -> Any:
        outer = getattr(_own, "runs", ())
        with _change:
            _running[self.run] += 1
        try:
            _own.runs = (*outer, self.run)
            poll()
            return self.function(*arguments)
        finally:
            _own.runs = outer
            with _change:
                _running[self.run] -= 1
                if not _running[self.run]:
                    del _running[self.run]
                _change.notify_all()


def set_check(check: Callable[[], None] | None) -> None:
    """Have `poll` call this in this thread, so that it can raise."""
    _own.check = check


def poll() -> None:
    """End this thread's task if its run was abandoned, or its call if that was cancelled."""
    if check := getattr(_own, "check", None):
        check()
    if _abandoned and any(run in _abandoned for run in getattr(_own, "runs", ())):
        raise Abandoned


def abandon(run: str, patience: float = 0.0) -> None:
    """Stop a run's tasks in this process, and wait up to `patience` seconds for them to end."""
    with _change:
        _abandoned.append(run)
        _change.wait_for(lambda: run not in _running, patience)


def busy() -> bool:
    """Whether a task is still running in this process."""
    return bool(_running)
