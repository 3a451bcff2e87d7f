"""Handing arrays with a line for each row to the tasks of a pass, a task's share at a time."""

from __future__ import annotations

import uuid
from functools import partial
from typing import Any

import dask
import numpy as np

from .layout import Layout, boxes_of, merge_chunks
from .lazy_rows import LazyRows
from .records import picked
from .sources import Opaque
from .spill import keep
from .tasks import Kept, Tasks
from .workers import active_client, wait_for_worker

_RUN_ROWS = 2**16


def deal(tasks: Tasks, record: tuple[Any, ...]) -> Kept:
    """The inverse of `Kept.gather`: each task's rows of a named tuple, whose fields may be lazy."""
    client, hold = None if tasks.inline else active_client(), _holder(tasks)
    each = map(tasks.rows_of, range(len(tasks.boxes)))
    if client is None:
        return Kept(tasks, [hold(picked(record, rows)) for rows in each])

    def share(field: Any, rows: Any) -> Any:
        if isinstance(field, LazyRows) and not field.is_here:
            return field.task(rows)
        if field is None or (
            isinstance(field, np.ndarray) and field.nbytes <= tasks.room * len(field)
        ):
            return None if field is None else field[rows]
        wait_for_worker(client)
        return client.scatter(field[rows], hash=False)  # a graph would hold all shares at once

    task = dask.delayed(partial(_assembled, type(record), hold), name="deal", traverse=False)
    parts = [task(*(share(field, rows) for field in record)) for rows in each]
    return Kept(tasks, parts, lambda: deal(tasks, record))


def in_client(layout: Layout, record: tuple[Any, ...]) -> Kept:
    """A named tuple of rows as if tasks kept it. Arrays are neither copied nor sent anywhere."""
    chunks = merge_chunks(layout.shape, None, layout.axes[0], 1, layout.row_size * _RUN_ROWS)
    tasks = Tasks(layout, [[box] for box in boxes_of(chunks)], inline=True)
    hold = _holder(tasks) if any(isinstance(own, LazyRows) for own in record) else Opaque
    places = map(tasks.place_of, range(len(tasks.boxes)))
    return Kept(tasks, [hold(picked(record, place)) for place in places])


def _holder(tasks: Tasks) -> Any:
    return partial(keep, room=tasks.room, batch=uuid.uuid4().hex)


def _assembled(kind: Any, hold: Any, *fields: Any) -> Opaque:
    return hold(kind(*fields))
