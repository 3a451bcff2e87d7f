"""Work in memory that is spread over threads."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeAlias

from ..interrupts import poll
from .blas import single_thread

# Like `map`, for one sequence. Its results keep their order.
Mapper: TypeAlias = Callable[..., Iterable[Any]]


@contextmanager
def thread_map(threads: int) -> Iterator[Mapper]:
    """A `Mapper` with so many threads, while BLAS has one."""
    with single_thread(), ThreadPoolExecutor(threads, "hsparafac") as pool:

        def each(function: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
            def call(item: Any) -> Any:
                with single_thread():
                    return function(item)

            for result in (
                pool.map(call, items) if min(threads, len(items)) > 1 else map(function, items)
            ):
                poll()
                yield result

        yield each
