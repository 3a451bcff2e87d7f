"""Running a graph: with a progress bar on a terminal or in Jupyter, and so that Ctrl-C ends it."""

from __future__ import annotations

import functools
import sys
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, ParamSpec, TypeVar

import dask
from dask.callbacks import Callback

from .. import interrupts
from .resources import local_threads, threads_within
from .workers import active_client, own_worker

P = ParamSpec("P")
T = TypeVar("T")

_PATIENCE = 3.0  # seconds for running tasks to end, so that none writes after the clearing up
_QUIET, _stages = 1.0, threading.local()


class Run:
    """Tasks that are started together, and stopped together on an error or an interrupt.

    Each takes about `task_bytes` while it runs.
    """

    def __init__(self, label: str, task_bytes: float = 1) -> None:
        self.label, self._name = label, uuid.uuid4().hex
        threads = 0 if active_client() else threads_within(task_bytes)
        self._options: Any = (
            {"num_workers": threads} if threads and threads < local_threads() else {}
        )

    def task(self, name: str, function: Callable[..., Any], *arguments: Any) -> Any:
        """A delayed call."""
        own = interrupts.Interruptible(self._name, function)
        key = f"{name}-{uuid.uuid4().hex}"  # else dask prints the function, arrays and all
        return dask.delayed(own, name=name, traverse=False)(*arguments, dask_key_name=key)

    def compute(self, tasks: Sequence[Any]) -> tuple[Any, ...]:
        """Run tasks for what they write, or for small results."""
        with self.persisted(tasks, tasks) as started:
            return dask.compute(*started, traverse=False)

    @contextmanager
    def persisted(self, tasks: Sequence[Any], counted: Sequence[Any]) -> Iterator[tuple[Any, ...]]:
        """`dask.persist(*tasks)`, with a bar that advances as the `counted` among them finish."""
        client, keys, started = active_client(), {task.key for task in counted}, ()
        start: Any = functools.partial(dask.persist, *tasks, traverse=False, **self._options)
        try:
            if not _wanted():
                started = start()
            elif client is None:
                with self._bar(len(keys)) as bar:
                    # As an argument, since a `with Callback()` would reach other threads' runs.
                    advance = (None, None, None, lambda key, *_: bar.update(key in keys), None)
                    started = start(callbacks=[advance, *Callback.active])
            else:
                from distributed import as_completed, futures_of

                with self._bar(len(keys)) as bar:
                    started = start()
                    for future in as_completed(futures_of(list(started))):
                        bar.update(future.key in keys)
            yield started
        except BaseException:
            if client is not None:
                with suppress(Exception):  # the cluster may be what failed
                    client.cancel(list(started))
                    client.run(_abandon_on_worker, self._name, callback_timeout=2 * _PATIENCE)
            interrupts.abandon(self._name, _PATIENCE)
            raise

    def _bar(self, total: int) -> Any:
        return _tqdm()(total=total, desc=self.label, unit="part", leave=False)


@contextmanager
def stage(label: str) -> Iterator[None]:
    """Work that has no parts to count. Once it has taken a second, a line shows for how long.

    Within another stage it only renames that one.
    """
    if (labels := getattr(_stages, "labels", None)) or not _wanted():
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
    """A function as a `stage`. Unlike contextlib's, this wrapper hides no caller from `warn`."""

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
    if done.wait(_QUIET):
        return
    began = time.monotonic() - _QUIET
    with _tqdm()(desc=labels[-1], bar_format="{desc}", leave=False) as line:
        while not done.is_set():
            line.set_description_str(f"{labels[-1]}: {time.monotonic() - began:.0f} s")
            done.wait(0.25)


def fetched(tasks: Sequence[Any]) -> tuple[Any, ...]:
    """The tasks' values. A local cluster's workers hand them over without the scheduler."""
    cluster = getattr(active_client(), "cluster", None)
    is_local = cluster is not None and isinstance(cluster, sys.modules["distributed"].LocalCluster)
    options: Any = {"direct": True} if is_local else {}
    return dask.compute(*tasks, traverse=False, **options)


def result_of(task: Any) -> Any:
    """The value of a persisted task, without another graph for a cluster's scheduler."""
    if active_client() is None or own_worker():  # `compute` frees a worker's thread meanwhile
        return task.compute()
    from distributed import futures_of

    return futures_of(task)[0].result()


async def _abandon_on_worker(run: str) -> None:
    import asyncio

    await asyncio.to_thread(interrupts.abandon, run, _PATIENCE)


@functools.cache
def _tqdm() -> Any:
    with warnings.catch_warnings(action="ignore"):  # tqdm falls back to text without ipywidgets
        from tqdm.auto import tqdm
    return tqdm


def _wanted() -> bool:
    """Dask's setting `hsparafac.progress`; by default, whether someone is watching.

    Never in a worker's task: following the futures would hold the thread that they need.
    """
    if own_worker() is not None:
        return False
    setting = dask.config.get("hsparafac.progress", None)
    if setting is not None:
        return bool(setting)
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
