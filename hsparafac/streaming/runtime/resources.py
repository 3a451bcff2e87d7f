"""The memory budget and the threads at hand."""

from __future__ import annotations

from contextlib import AbstractContextManager
from typing import Any

import dask
from dask.system import CPU_COUNT
from dask.utils import format_bytes, parse_bytes

from ...errors import HsparafacError, TooLargeError
from ...kernels.compiled import library
from ...kernels.threads import ParallelMap, thread_map
from .memory_limits import memory_limits
from .workers import TASK_BUDGET, active_client, own_worker, worker_sizes

_MIN_BUDGET_WITHOUT_UNIT = 100_000
# A fit asks about a cluster's workers dozens of times, so an answer is cached for this long.
_CACHE_SECONDS = 0.5
# Work in memory has steps of milliseconds, between which more threads would only wait for the GIL.
_MAX_THREADS = 4


def worker_threads() -> int:
    """How many tasks run at once."""
    if (client := active_client()) is not None:
        return max(sum(worker.threads for worker in worker_sizes(client, _CACHE_SECONDS)), 1)
    if TASK_BUDGET.get() or dask.config.get("scheduler", None) in (
        "sync",
        "synchronous",
        "single-threaded",
    ):
        return 1
    return int(dask.config.get("num_workers", None) or CPU_COUNT)


def local_threads() -> int:
    """How many tasks share one process's memory."""
    if (client := active_client()) is not None:
        return max((worker.threads for worker in worker_sizes(client, _CACHE_SECONDS)), default=1)
    return worker_threads()


def local_parallel_map() -> AbstractContextManager[ParallelMap]:
    """A parallel map on the threads that this process may use. A worker's task has one thread."""
    if own_worker() is not None:
        return thread_map(1)
    return thread_map(min(worker_threads() if active_client() is None else CPU_COUNT, _MAX_THREADS))


def threads_within(task_bytes: float) -> int:
    """How many tasks of this size one process runs at once: as many as take half of the budget.

    A cluster's workers run as many as they have threads.
    """
    if active_client() is not None:
        return local_threads()
    return int(max(min(local_threads(), memory_budget() / 2 / task_bytes), 1))


def loops_in_use() -> str:
    """The slowest implementation of the loops among the processes that run tasks."""
    client = active_client()
    implementations = list(client.run(library.implementation).values()) if client else []
    return min(implementations or [library.implementation()], key=library.IMPLEMENTATIONS.index)


def memory_budget() -> int:
    """Bytes for the arrays of any one process. By default, half of the lowest memory limit."""
    if dask.config.get("hsparafac.memory", None) is None and (client := active_client()):
        limits = [worker.memory / 2 for worker in worker_sizes(client, _CACHE_SECONDS)]
        return int(min([client_budget(), *limits]))
    return client_budget()


def client_budget() -> int:
    """The bytes that this process may use for arrays.

    That is dask's setting `hsparafac.memory`, or else half of what the machine, its cgroups, its
    SLURM job and any worker that it belongs to allow.
    """
    if (budget := TASK_BUDGET.get()) is not None:
        return budget
    setting = dask.config.get("hsparafac.memory", None)
    if setting is None:
        limit = (worker := own_worker()) and worker.memory_manager.memory_limit
        return int(min(*memory_limits().values(), limit or float("inf"))) // 2
    try:
        budget = int(parse_bytes(setting))
    except (ValueError, TypeError, AttributeError, StopIteration):
        budget = 0
    if budget <= 0:
        raise HsparafacError(f"The memory budget {setting!r} is not a size. Give one such as 4GB.")
    if budget < _MIN_BUDGET_WITHOUT_UNIT and _lacks_unit(setting):
        raise HsparafacError(
            f"The memory budget {setting} means {budget} bytes, so a unit is probably missing. "
            f"Give one such as {setting}{'GB' if budget < 256 else 'MB'}."
        )
    return budget


def _lacks_unit(setting: Any) -> bool:
    return setting is not None and not str(setting).strip()[-1].isalpha()


def check_memory(needed: float, work: str, remedy: str) -> None:
    """Refuse work that would not fit, before anything large is allocated."""
    if needed > (budget := memory_budget()):
        if budget < 2**24 and _lacks_unit(dask.config.get("hsparafac.memory", None)):
            remedy = "The budget is in bytes, so a unit is probably missing, as in 4GB."
        raise TooLargeError(
            f"{work} needs about {format_bytes(int(needed))} of memory, and the budget is "
            f"{format_bytes(budget)}. {remedy}"
        )
