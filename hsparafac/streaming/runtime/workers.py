"""A cluster's workers: their threads and memory, also while an adaptive cluster has none."""

from __future__ import annotations

import math
import sys
import time
import weakref
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from dask.base import get_scheduler
from dask.utils import parse_bytes

from ...errors import warn
from .memory_limits import memory_limits

_SECONDS_BEFORE_NOTICE = 10


class WorkerSize(NamedTuple):
    """A worker's size. `memory` is in bytes, and infinite if it has no known limit."""

    threads: int
    memory: float


@dataclass
class _WorkerCache:
    """The last answer of a cluster. `limits` has each worker's `memory_limits`, by its address."""

    time: float = 0.0
    sizes: list[WorkerSize] = field(default_factory=list)
    limits: dict[str, dict[str, int]] = field(default_factory=dict)


_ANSWERS = weakref.WeakKeyDictionary[Any, _WorkerCache]()


# While a task does a whole fit by itself: the bytes that it may use.
TASK_BUDGET: ContextVar[int | None] = ContextVar("hsparafac_task_budget", default=None)


@contextmanager
def in_one_task(budget: int) -> Iterator[None]:
    """Run every pass in this thread, within this memory budget, and start no other task."""
    token = TASK_BUDGET.set(budget)
    try:
        yield
    finally:
        TASK_BUDGET.reset(token)


def scheduler_options() -> dict[str, Any]:
    """The options that keep a dask computation within a task that works by itself."""
    return {"scheduler": "sync"} if TASK_BUDGET.get() else {}


def active_client() -> Any:
    """The distributed client that dask would use now, or None."""
    if TASK_BUDGET.get():
        return None
    client = getattr(get_scheduler(), "__self__", None)
    return client if hasattr(client, "nthreads") else None


def own_worker() -> Any:
    """The distributed worker whose task is calling, or None."""
    with suppress(ValueError):
        return sys.modules["distributed"].get_worker() if "distributed" in sys.modules else None
    return None


def worker_sizes(client: Any, max_age: float = math.inf) -> list[WorkerSize]:
    """The sizes of the present workers, from an answer at most `max_age` seconds old.

    Without any worker, they are those of the last ones, or of one that the cluster would start. The
    list is empty if none of that is known.
    """
    answer = _ANSWERS.setdefault(client, _WorkerCache())
    if not answer.sizes or time.monotonic() - answer.time > max_age:
        if workers := client.scheduler_info(n_workers=-1)["workers"]:
            answer.sizes = _present_sizes(client, workers, answer.limits)
        answer.time = time.monotonic()
    return answer.sizes or _planned_sizes(client.cluster)


def _present_sizes(
    client: Any, workers: dict[str, Any], limits: dict[str, dict[str, int]]
) -> list[WorkerSize]:
    """Measure the workers. Those under one limit, such as a job's, divide it among them."""
    if new := [address for address in workers if address not in limits]:
        limits |= {address: {} for address in new}  # stays so for one that is just leaving
        limits |= client.run(memory_limits, workers=new, on_error="ignore")
    sharing = Counter(name for address in workers for name in limits[address])
    sizes = []
    for address, worker in workers.items():
        shares = [size / sharing[name] for name, size in limits[address].items()]
        memory = min([worker["memory_limit"] or math.inf, *shares])
        sizes.append(WorkerSize(worker["nthreads"], memory))
    return sizes


def _planned_sizes(cluster: Any) -> list[WorkerSize]:
    """Read the size from a `SpecCluster`, such as a local cluster or one of dask-jobqueue."""
    if job := getattr(cluster, "_dummy_job", None):  # which has filled in the configured defaults
        return [WorkerSize(job.worker_process_threads, job.worker_memory / job.worker_processes)]
    options = (getattr(cluster, "new_spec", None) or {}).get("options", {})
    with suppress(KeyError, TypeError, ValueError):  # such as "auto"
        if (memory := parse_bytes(options["memory_limit"])) > 1:  # otherwise it is a share
            return [WorkerSize(options.get("nthreads") or 1, memory)]
    return []


def learn_worker_size() -> None:
    """Wait for a worker if nothing is known about them, before work is divided by their size."""
    if (client := active_client()) is not None and not worker_sizes(client):
        wait_for_worker(client)


def wait_for_worker(client: Any) -> None:
    """Return once the cluster has a worker. An adaptive one starts none without a task."""
    if client.nthreads():
        return
    request = client.submit(int, pure=False)
    try:
        request.result(timeout=_SECONDS_BEFORE_NOTICE)
    except TimeoutError:
        warn(
            "The cluster has no worker yet, so the job is waiting for one. Check that one is "
            "starting."
        )
        request.result()
    worker_sizes(client, max_age=0)
