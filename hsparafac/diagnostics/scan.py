"""`rank_scan`: fit every rank from one compression, and suggest one."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .. import checks
from ..compression import Compression, contents
from ..constraints import Constraints
from ..engine.choose import choose
from ..errors import FitWarning, HsparafacError
from ..kernels.algebra.matching import DEGENERATE
from ..labels.compressions import Ranks, compress_cube, fetch_rows
from ..labels.options import Options
from ..labels.parafac_job import parafac_job, parafac_settings
from ..labels.results import to_model
from ..labels.space import Modes
from ..model import Model
from ..pretreatment import Pretreatment
from ..streaming.lazy_rows import Room
from ..summary import html_summary, text_summary
from .compare import degeneracy
from .fit import core_consistency
from .halves import split_half

_CONSISTENT, _REPEATS, _CLEAR = 70.0, 0.9, 2.0
_FORMATS = {
    "explained": "{:.5f}",
    "gain": "{:.3g}",
    "core_consistency": "{:.1f}",
    "split_half": "{:.3f}",
    "starts_agreeing": "{:.2f}",
    "degeneracy": "{:.2f}",
}


@dataclass(frozen=True, eq=False, repr=False)
class RankScan:
    """The `suggested` rank with its `reason`, the `models` by rank, and their `compression`.

    `table` has for each rank: the fraction `explained`; the `gain` in fit over the rank before, in
    units of what a component of pure noise gains; `core_consistency`; the lowest `split_half`
    agreement; the fraction of `starts_agreeing` with the best; and `degeneracy`.
    """

    table: pd.DataFrame
    suggested: int
    reason: str
    models: dict[int, Model]
    compression: Compression

    def _formatted(self) -> pd.DataFrame:
        columns = {name: self.table[name].map(form.format) for name, form in _FORMATS.items()}
        return pd.DataFrame(columns)

    def _head(self) -> tuple[str, dict[str, str], list[str]]:
        title = f"Rank scan: rank {self.suggested} is suggested"
        return title, {"reason": self.reason}, self.compression.warnings

    def __repr__(self) -> str:
        table = self._formatted().reset_index().to_string(index=False)
        return f"{text_summary(*self._head())}\n{table}"

    def _repr_html_(self) -> str:
        return html_summary(*self._head(), self._formatted().to_html(border=0))


def rank_scan(
    data: Any,
    max_rank: int = 6,
    *,
    modes: Modes = None,
    constraints: Constraints = None,
    pretreatment: Pretreatment | None = None,
    starts: int = 6,
    seed: int = 0,
) -> RankScan:
    """Fit ranks 1 to `max_rank` from one compression, so for the reads of one fit.

    The suggestion is the highest rank that gains at least twice what noise would, is not
    degenerate, has a core consistency of 70 or more and repeats in both halves to 0.9. It is a
    place to start: look at the loadings of that rank and the next.
    """
    max_rank, starts = checks.count("max_rank", max_rank), checks.count("starts", starts)
    room, given = Room(), data
    if not isinstance(data, Compression):
        ranks = Ranks(max_rank, checks.count("seed", seed, 0))
        data = compress_cube(data, max(max_rank + 4, 8), modes, pretreatment, ranks)
    elif modes is not None or pretreatment not in (None, data.pretreatment):
        raise HsparafacError(
            "A compression has its modes and pretreatment already. Give them to `compress`."
        )
    options = Options(constraints=constraints, starts=starts, seed=seed, max_iter=500, tol=1e-8)
    with warnings.catch_warnings(action="ignore", category=FitWarning):  # each model keeps its own
        models = [_fit(data, rank, options, room) for rank in range(1, max_rank + 1)]
    data = data if given is data else fetch_rows(data, room.fetched)
    losses = np.array([contents(data).tucker.total, *(model.loss for model in models)])
    free = max(models[-1].stats["q_expected"], 1)
    variance = max(losses.min() / free, 1e-9 * losses[0] / free, 1e-300)
    noise = variance * np.sqrt(contents(data).space.lengths).sum() ** 2
    columns = {
        "explained": [model.explained for model in models],
        "gain": -np.diff(np.minimum.accumulate(losses)) / max(noise, 1e-7 * losses[0]) + 0.0,
        "core_consistency": [core_consistency(model, data) for model in models],
        "split_half": [float(split_half(model, data, seed=seed).min()) for model in models],
        "starts_agreeing": [min(model.stats["starts_agreeing"] / starts, 1.0) for model in models],
        "degeneracy": [degeneracy(model) for model in models],
    }
    table = pd.DataFrame(columns, pd.RangeIndex(1, max_rank + 1, name="rank"))
    return RankScan(table, *_suggest(table), dict(enumerate(models, 1)), data)


def _fit(small: Compression, rank: int, options: Options, room: Room) -> Model:
    border, job = parafac_job(small, rank, options)
    route, cost = choose(job)
    return to_model(border, job, route.solve(job), parafac_settings(border, job, cost), room)


def _faults(row: Any) -> list[str]:
    tests = {
        "gains little more than noise would": row.gain < _CLEAR,
        "is degenerate": row.degeneracy <= DEGENERATE,
        f"has a core consistency of {row.core_consistency:.0f}": row.core_consistency < _CONSISTENT,
        f"repeats in the two halves only to {row.split_half:.2f}": row.split_half < _REPEATS,
    }
    return [fault for fault, found in tests.items() if found]


def _suggest(table: pd.DataFrame) -> tuple[int, str]:
    sound = [int(rank) for rank in table.index if not _faults(table.loc[rank])]
    if not sound:
        return 1, f"No rank is sound; even rank 1 {' and '.join(_faults(table.loc[1]))}."
    rank, row = sound[-1], table.loc[sound[-1]]
    reason = (
        f"Rank {rank} gains {row.gain:.3g} times what noise would, has a core consistency of "
        f"{row.core_consistency:.1f} and repeats in both halves to {row.split_half:.3f}."
    )
    if rank == len(table):
        return rank, f"{reason} It is the highest rank tried: scan further."
    return rank, f"{reason} Rank {rank + 1} {' and '.join(_faults(table.loc[rank + 1]))}."
