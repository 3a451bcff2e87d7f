"""Keeping freed memory for the length of a task, and giving it back between steps.

A nanny starts its worker with MALLOC_TRIM_THRESHOLD_, under which glibc hands every freed block
back to the system. Faulting the next block's pages in then takes as long as decoding it.
"""

from __future__ import annotations

import ctypes
import functools
import os
import platform
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import psutil

from .resources import client_budget
from .workers import own_worker

# mallopt's numbers for the free bytes that are handed back, and for the size that is mapped alone.
_TRIM, _MMAP = -1, -3
_RETAINING = {_TRIM: 2**27, _MMAP: 2**25}
# Memory is also given back whenever the process has grown by so many bytes since the last time.
_GROWTH, _trimmed_size = 2**27, 0
_LOCK, _running = threading.Lock(), 0


@functools.cache
def _is_glibc() -> bool:
    return platform.libc_ver()[0] == "glibc"


def give_back() -> None:
    """Between steps. glibc keeps what a thread has freed for that thread, so steps would add up."""
    global _trimmed_size
    size = psutil.Process().memory_info().rss
    if _is_glibc() and size > min(client_budget() / 2, _trimmed_size + _GROWTH):
        ctypes.CDLL(None).malloc_trim(0)
        size = _trimmed_size = psutil.Process().memory_info().rss
    _trimmed_size = min(_trimmed_size, size)


@functools.cache
def _usual() -> dict[int, int]:
    """The settings that this process was started with, or none if they are not a nanny's."""
    trim, mmap = (os.environ.get(f"MALLOC_{name}_THRESHOLD_", "") for name in ("TRIM", "MMAP"))
    known = _is_glibc() and trim.isdigit() and not mmap
    return {_TRIM: int(trim), _MMAP: 2**17} if known else {}


@contextmanager
def retaining() -> Iterator[None]:
    """The worker's own settings return when the last such task has ended."""
    if not ((worker := own_worker()) and worker.nanny and _usual()):
        yield
        return
    _count(1)
    try:
        yield
    finally:
        _count(-1)


def _count(change: int) -> None:
    global _running
    with _LOCK:
        _running += change
        for setting in (_RETAINING if _running else _usual()).items():
            ctypes.CDLL(None).mallopt(*setting)
