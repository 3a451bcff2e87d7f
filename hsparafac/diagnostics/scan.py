"""`rank_scan`: fit every rank from one compression, and suggest one."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .. import checks
from ..compression import Compression, contents
from ..constraints import Constraints
from ..engine.choose import choose
from ..engine.cost import Cost
from ..engine.photon_fit import fit_photons, photons_of
from ..errors import FitWarning, HsparafacError, warn
from ..kernels.algebra import Array
from ..kernels.algebra.matching import DEGENERATE
from ..labels.compressions import Ranks, compress_cube, fetch_rows
from ..labels.data import read_data
from ..labels.given_model import model_in
from ..labels.likelihood import is_poisson
from ..labels.options import Options
from ..labels.parafac_job import parafac_job, parafac_settings
from ..labels.results import to_model
from ..labels.space import Modes
from ..model import Model
from ..pretreatment import EMCCDNoise, Pretreatment
from ..streaming.lazy_rows import Room
from ..summary import html_summary, text_summary
from .compare import degeneracy
from .fit import core_consistency, counted_consistency
from .halves import counted_agreement, split_half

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

    A scan by Poisson likelihood has no compression.

    `table` has for each rank: the fraction `explained`; the `gain` in fit over the rank before, in
    units of what a component of pure noise gains; `core_consistency`; the lowest `split_half`
    agreement; the fraction of `starts_agreeing` with the best; and `degeneracy`.
    """

    table: pd.DataFrame
    suggested: int
    reason: str
    models: dict[int, Model]
    compression: Compression | None

    def _formatted(self) -> pd.DataFrame:
        columns = {name: self.table[name].map(form.format) for name, form in _FORMATS.items()}
        return pd.DataFrame(columns)

    def _head(self) -> tuple[str, dict[str, str], list[str]]:
        title = f"Rank scan: rank {self.suggested} is suggested"
        return (
            title,
            {"reason": self.reason},
            (self.compression or self.models[self.suggested]).warnings,
        )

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
    likelihood: str = "gaussian",
    sigma: EMCCDNoise | None = None,
) -> RankScan:
    """Fit ranks 1 to `max_rank` from one compression, so for the reads of one fit.

    The suggestion is the highest rank that gains at least twice what noise would, is not
    degenerate, has a core consistency of 70 or more and repeats in both halves to 0.9. It is a
    place to start: look at the loadings of that rank and the next.

    likelihood, sigma: "poisson" fits the cube's photons, and needs `EMCCDNoise` for a camera.
    """
    max_rank, starts = checks.count("max_rank", max_rank), checks.count("starts", starts)
    seed = checks.count("seed", seed, 0)
    options = Options(constraints=constraints, starts=starts, seed=seed, max_iter=500)
    if is_poisson(likelihood):
        more: Any = {"modes": modes, "pretreatment": pretreatment, "sigma": sigma}
        return _scan_photons(data, max_rank, replace(options, likelihood=likelihood, **more))
    if sigma is not None:
        raise HsparafacError(
            'rank_scan takes sigma only with likelihood="poisson". For least squares, use '
            'Pretreatment(scaling="poisson").'
        )
    room, given, options = Room(), data, replace(options, tol=1e-8)
    if not isinstance(data, Compression):
        ranks = Ranks(max_rank, seed)
        data = compress_cube(data, max(max_rank + 4, 8), modes, pretreatment, ranks)
    elif modes is not None or pretreatment not in (None, data.pretreatment):
        raise HsparafacError(
            "A compression has its modes and pretreatment already. Give them to `compress`."
        )
    with warnings.catch_warnings(action="ignore", category=FitWarning):  # each model keeps its own
        models = [_fit(data, rank, options, room) for rank in range(1, max_rank + 1)]
    data = data if given is data else fetch_rows(data, room.fetched)
    losses = np.array([contents(data).tucker.total, *(model.loss for model in models)])
    free = max(models[-1].stats["q_expected"], 1)
    variance = max(losses.min() / free, 1e-9 * losses[0] / free, 1e-300)
    noise = variance * np.sqrt(contents(data).space.lengths).sum() ** 2
    tests = [(core_consistency(m, data), split_half(m, data, seed=seed)) for m in models]
    return _scan(models, losses, noise, tests, data)


def _scan_photons(data: Any, max_rank: int, options: Options) -> RankScan:
    """All ranks and their tests share one list of the photons."""
    border, job = parafac_job(data, max_rank, options)  # refuses unfit input before the read
    given, room, models, tests = read_data(data, options.modes), Room(), [], []
    quiet = warnings.catch_warnings(action="ignore", category=FitWarning)
    with photons_of(job.cube) as photons, quiet:
        for rank in range(1, max_rank + 1):
            border, job = parafac_job(given.array, rank, replace(options, modes=given.space.modes))
            solution, settings = fit_photons(job, photons), parafac_settings(border, job, Cost())
            models.append(model := to_model(border, job, solution, settings, room))
            start = model_in(model, given)[2]
            halves = counted_agreement(photons, start, job.recipe.seed)
            tests.append((counted_consistency(photons, start), halves))
    losses = np.array([solution.seen.total, *(model.loss for model in models)])
    # Half of the loadings of noise would be negative. Beyond counting noise, it gains more.
    variance = 0.5 * max(losses.min() / solution.seen.summary.observed, 1.0)
    scan = _scan(models, losses, variance * np.sqrt(given.space.lengths).sum() ** 2, tests, None)
    for doubt in scan.models[scan.suggested].warnings:
        warn(doubt, FitWarning)
    return scan


def _scan(
    models: list[Model], losses: Array, noise: float, tests: list[Any], small: Compression | None
) -> RankScan:
    """`losses` start with that of no component, and `noise` is what a component of noise gains."""
    agreeing = [model.stats["starts_agreeing"] / model.settings["starts"] for model in models]
    columns = {
        "explained": [model.explained for model in models],
        "gain": -np.diff(np.minimum.accumulate(losses)) / max(noise, 1e-7 * losses[0]) + 0.0,
        "core_consistency": [consistency for consistency, _ in tests],
        "split_half": [float(halves.min()) for _, halves in tests],
        "starts_agreeing": np.minimum(agreeing, 1.0),
        "degeneracy": [degeneracy(model) for model in models],
    }
    table = pd.DataFrame(columns, pd.RangeIndex(1, len(models) + 1, name="rank"))
    return RankScan(table, *_suggest(table), dict(enumerate(models, 1)), small)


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
