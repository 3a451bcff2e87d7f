"""Running a graph: with a progress bar on a terminal or in Jupyter, and so that Ctrl-C ends it."""

from __future__ import annotations

import functools
import queue
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from typing import Any, ParamSpec, TypeVar

import dask
from dask.callbacks import Callback

from ... import interrupts
from ...errors import quiet_library
from ...monitor import Progress, cancellable, is_monitored, replaces_bars, report_progress
from .resources import local_threads, threads_within
from .workers import TASK_BUDGET, active_client, own_worker, scheduler_options

P = ParamSpec("P")
T = TypeVar("T")

# Seconds to wait for running tasks, so that none writes after the clean-up.
_STOP_TIMEOUT = 3.0
_SILENT_SECONDS, _stages = 1.0, threading.local()


class Run:
    """Tasks that are started together, and stopped together on an error or an interrupt.

    Each takes about `task_bytes` while it runs.
    """

    def __init__(self, label: str, task_bytes: float = 1) -> None:
        self.label, self._name = label, uuid.uuid4().hex
        threads = 0 if active_client() else threads_within(task_bytes)
        self._options: Any = (
            {"num_workers": threads} if threads and threads < local_threads() else {}
        ) | scheduler_options()

    def task(self, name: str, function: Callable[..., Any], *arguments: Any) -> Any:
        """A delayed call."""
        interruptible = interrupts.Interruptible(self._name, function)
        key = f"{name}-{uuid.uuid4().hex}"  # else dask prints the function, arrays and all
        return dask.delayed(interruptible, name=name, traverse=False)(*arguments, dask_key_name=key)

    def compute(self, tasks: Sequence[Any]) -> tuple[Any, ...]:
        """Run tasks for what they write, or for small results."""
        with self.persisted(tasks, tasks) as started:
            return dask.compute(*started, traverse=False, **scheduler_options())

    @contextmanager
    def persisted(self, tasks: Sequence[Any], counted: Sequence[Any]) -> Iterator[tuple[Any, ...]]:
        """`dask.persist(*tasks)`, with a bar that advances as the `counted` among them finish."""
        client, keys, started = active_client(), {task.key for task in counted}, ()
        start: Any = functools.partial(dask.persist, *tasks, traverse=False, **self._options)
        try:
            with cancellable(self._name), self._counter(len(keys)) as count:
                if count is None:
                    started = start()
                elif client is None:
                    # As an argument, since a `with Callback()` would reach other threads' runs.
                    advance = (None, None, None, lambda key, *_: count(key in keys), None)
                    started = start(callbacks=[advance, *Callback.active])
                else:
                    for future in _as_finished(started := start()):
                        count(future.key in keys)
                yield started
        except BaseException:
            if client is not None:
                with suppress(Exception):  # the cluster may be what failed
                    client.cancel(list(started))
                    client.run(_abandon_on_worker, self._name, callback_timeout=2 * _STOP_TIMEOUT)
            interrupts.abandon(self._name, _STOP_TIMEOUT)
            raise

    @contextmanager
    def _counter(self, total: int) -> Iterator[Callable[[bool], None] | None]:
        """Provide a callback that reports a finished task, or None if progress is not followed."""
        if own_worker() is not None or not (_bars_are_wanted() or is_monitored()):
            yield None
            return
        bar = (
            _tqdm()(total=total, desc=self.label, unit="part", leave=False)
            if _bars_are_wanted()
            else None
        )
        done = 0

        def count(is_counted: bool) -> None:
            nonlocal done
            interrupts.poll()  # the tasks that make a lazy cube know nothing of the run
            if is_counted:
                report_progress(Progress(self.label, done := done + 1, total))
                if bar is not None:
                    bar.update()

        with nullcontext() if bar is None else bar:
            report_progress(Progress(self.label, 0, total))
            yield count


def _as_finished(tasks: Sequence[Any]) -> Iterator[Any]:
    """A cluster's futures as they finish. Meanwhile the call can be cancelled."""
    from distributed import futures_of

    futures, finished = futures_of(list(tasks)), queue.SimpleQueue[Any]()
    for future in futures:
        future.add_done_callback(finished.put)
    for _ in futures:
        while True:
            interrupts.poll()
            with suppress(queue.Empty):
                future = finished.get(timeout=0.1)
                break
        yield future


@contextmanager
def stage(label: str) -> Iterator[None]:
    """Name work that has no parts to count. After a second, a line shows its elapsed time.

    Inside another stage it only renames that one.
    """
    report_progress(Progress(label))
    if (labels := getattr(_stages, "labels", None)) or not _bars_are_wanted():
        with _named(labels or [], label):
            yield
        return
    labels, done = _stages.__dict__.setdefault("labels", []), threading.Event()
    clock = threading.Thread(target=_tick, args=(labels, done), daemon=True)
    with _named(labels, label):
        clock.start()
        try:
            yield
        finally:
            done.set()
            clock.join()


def shown_as(label: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Make a function a `stage`.

    Unlike contextlib's wrapper, this one hides no caller from `warn`.
    """

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        @functools.wraps(function)
        def shown(*arguments: P.args, **options: P.kwargs) -> T:
            with stage(label):
                return function(*arguments, **options)

        return shown

    return decorate


@contextmanager
def _named(labels: list[str], label: str) -> Iterator[None]:
    labels.append(label)
    try:
        yield
    finally:
        labels.pop()


def _tick(labels: list[str], done: threading.Event) -> None:
    if done.wait(_SILENT_SECONDS):
        return
    began = time.monotonic() - _SILENT_SECONDS
    with _tqdm()(desc=labels[-1], bar_format="{desc}", leave=False) as line:
        while not done.is_set():
            line.set_description_str(f"{labels[-1]}: {time.monotonic() - began:.0f} s")
            done.wait(0.25)


def fetch_results(tasks: Sequence[Any]) -> tuple[Any, ...]:
    """The tasks' values. A local cluster's workers hand them over without the scheduler."""
    cluster = getattr(active_client(), "cluster", None)
    is_local = cluster is not None and isinstance(cluster, sys.modules["distributed"].LocalCluster)
    options: Any = {"direct": True} if is_local else {}
    return dask.compute(*tasks, traverse=False, **options, **scheduler_options())


def result_of(task: Any) -> Any:
    """The value of a persisted task, without another graph for a cluster's scheduler."""
    if active_client() is None or own_worker():  # `compute` frees a worker's thread meanwhile
        return task.compute(**scheduler_options())
    from distributed import futures_of

    return futures_of(task)[0].result()


async def _abandon_on_worker(run: str) -> None:
    import asyncio

    await asyncio.to_thread(interrupts.abandon, run, _STOP_TIMEOUT)


@functools.cache
def _tqdm() -> Any:
    with quiet_library():  # tqdm falls back to text without ipywidgets
        from tqdm.auto import tqdm
    return tqdm


def _bars_are_wanted() -> bool:
    """Follow dask's setting `hsparafac.progress`.

    By default, show bars on a terminal or in Jupyter.

    A worker's task never shows one: following the futures would block the thread that they need.
    """
    if own_worker() is not None or TASK_BUDGET.get() or replaces_bars():
        return False
    setting = dask.config.get("hsparafac.progress", None)
    if setting is not None:
        return bool(setting)
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
