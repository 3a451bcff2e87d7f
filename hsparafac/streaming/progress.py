"""Running a graph with a progress bar, on a terminal or in Jupyter."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import Any

import dask
from dask.callbacks import Callback

from .resources import active_client


def _wanted() -> bool:
    """Dask's setting `hsparafac.progress`; by default, whether someone is watching."""
    setting = dask.config.get("hsparafac.progress", None)
    if setting is not None:
        return bool(setting)
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def persist_with_progress(
    tasks: Sequence[Any], counted: Sequence[Any], label: str
) -> tuple[Any, ...]:
    """`dask.persist(*tasks)`, with a bar that advances as the `counted` among them finish."""
    if not _wanted():
        return dask.persist(*tasks, traverse=False)
    import warnings

    with warnings.catch_warnings(action="ignore"):  # tqdm falls back to text without ipywidgets
        from tqdm.auto import tqdm

    keys = {task.key for task in counted}
    with tqdm(total=len(keys), desc=label, unit="part", leave=False) as bar:
        if active_client() is None:
            with Callback(posttask=lambda key, *_: bar.update(key in keys)):
                return dask.persist(*tasks, traverse=False)
        from distributed import as_completed, futures_of

        persisted = dask.persist(*tasks, traverse=False)
        for future in as_completed(futures_of(list(persisted))):
            bar.update(future.key in keys)
        return persisted


def compute_with_progress(tasks: Sequence[Any], label: str) -> tuple[Any, ...]:
    """The results of `tasks`."""
    return dask.compute(*persist_with_progress(tasks, tasks, label), traverse=False)
