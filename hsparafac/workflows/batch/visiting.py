"""Doing some work on every member of a batch, so that one failure does not stop the others."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple, TypeAlias

from ... import interface
from ...errors import Cancelled, HsparafacError, WriteError, collected_notices, using_interface
from ...interrupts import Abandoned, poll
from ...kernels.blas import single_thread
from ...streaming.runtime.allocator import release_free_memory, retaining_free_memory
from ...streaming.runtime.progress import Run, stage
from ...streaming.runtime.resources import local_threads, memory_budget, worker_threads
from ...streaming.runtime.workers import in_one_task, learn_worker_size
from ..analyse.field import Field
from ..analyse.reading import OpenedData
from ..analyse.request import Request
from .members import Member

# Takes a member, its field, and the number of fields in its file.
Work: TypeAlias = Callable[[Member, Field, int], Any]
# The results of this many files for each thread are held at once.
_FILES_AT_ONCE = 64


class Visit(NamedTuple):
    """The `result` of the work on a member, or the `error` that ended it, and its notices."""

    member: Member
    result: Any = None
    error: str = ""
    notices: Sequence[str] = ()


def visit_all(label: str, files: Sequence[Member], request: Request, work: Work) -> Iterator[Visit]:
    """Yield a visit for each field of these files, in order.

    With a file for every thread, each is one task. Fewer files take all threads in turn.
    """
    learn_worker_size()
    threads = worker_threads()
    visit = partial(_visit_file, request, work, interface.current())
    if len(files) < threads:
        for file in files:
            with stage(f"{label}: {file.name}"):
                visits = visit(None, file)
            yield from visits
        return
    budget = memory_budget() // local_threads()
    for start in range(0, len(files), step := _FILES_AT_ONCE * threads):
        run, wave = Run(label), files[start : start + step]
        with single_thread():
            results = run.compute([run.task("file", partial(visit, budget, file)) for file in wave])
        release_free_memory()
        for file, visits in zip(wave, results, strict=True):
            yield from (
                each._replace(member=each.member._replace(source=file.source)) for each in visits
            )


def _visit_file(
    request: Request, work: Work, spelling: interface.Interface, budget: int | None, file: Member
) -> list[Visit]:
    """Visit a file's fields: with a memory `budget` in one task, and otherwise with all threads."""

    def on_part(member: Member, opened: OpenedData | None, count: int) -> Any:
        return work(member, member.field(request, opened), count)

    alone = nullcontext() if budget is None else in_one_task(budget)
    with alone, single_thread(), retaining_free_memory(), using_interface(spelling):
        opening = _attempt(file, partial(file.parts, request))
        visits = [
            _attempt(member, partial(on_part, member, opened, len(opening.result)), opening.notices)
            for member, opened in opening.result or ()
        ] or [opening]
    if budget is None:
        return visits
    return [each._replace(member=each.member._replace(source=None)) for each in visits]


def _attempt(member: Member, call: Callable[[], Any], earlier: Sequence[str] = ()) -> Visit:
    poll()
    with collected_notices() as notices:
        try:
            return Visit(member, call(), "", [*earlier, *notices])
        except (Abandoned, Cancelled, WriteError, MemoryError):
            raise  # these are no fault of the file
        except Exception as error:  # a damaged file can trip a decoder in any way
            is_ours = isinstance(error, HsparafacError)
            text = (
                interface.current().spell(str(error))
                if is_ours
                else f"{type(error).__name__}: {error}"
            )
            return Visit(member, None, text)
