"""`rank_scan`: fit every rank, and suggest one."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .. import checks
from ..compression import Compression
from ..constraints import Constraints
from ..engine.assess.verdict import Verdict, judge
from ..engine.inspection import inspected
from ..engine.job import Job
from ..errors import HsparafacError
from ..labels.any_job import any_job
from ..labels.compressions import FILLED, Ranks, compress_blocks, fetch_rows, filled_share
from ..labels.data import Labelled, read_data
from ..labels.image_axes import note_image_axes
from ..labels.options import Options
from ..labels.pmf_job import is_two_way
from ..labels.results import coded_warnings, model_of
from ..labels.space import Modes
from ..labels.tables import from_table
from ..model import Model, held_factors, workings
from ..pretreatment import Pretreatment
from ..streaming.blocks import Blocks
from ..streaming.lazy_rows import Room
from ..streaming.progress import shown_as
from ..summary import html_summary, text_summary
from .ranks import Jobs, Scanned, scan_core, scan_sample

_FORMATS = {
    "explained": "{:.5f}",
    "gain": "{:.3g}",
    "held_out_gain": "{:.3g}",
    "core_consistency": "{:.1f}",
    "split_half": "{:.3f}",
    "starts_agreeing": "{:.2f}",
    "degeneracy": "{:.2f}",
}


@dataclass(frozen=True, eq=False, repr=False)
class RankScan:
    """The `suggested` rank with its `reason`, the `models` by rank, and their `compression`.

    `plausible` has the ranks that the evidence allows: more than one where it conflicts. `doubt`
    says why the data does not settle the rank, and is empty if it does. A scan of
    two-way data, with weights or by Poisson likelihood has no compression.

    `table` has for each rank: the fraction `explained`; the `gain` in fit over the rank before, in
    units of what a component of pure noise gains; `core_consistency`; the lowest `split_half`
    agreement; the fraction of `starts_agreeing` with the best; and `degeneracy`. The scan of a
    sample also has the `held_out_gain`, in values that were not fitted. That of `analyse` measures
    the halves only around the suggestion, and fits a model when that is first asked for.
    """

    table: pd.DataFrame
    suggested: int
    reason: str
    models: Mapping[int, Model]
    compression: Compression | None
    plausible: range = range(0)
    doubt: str = ""

    def _formatted(self) -> pd.DataFrame:
        columns = {
            name: values.map(_FORMATS[str(name)].format).where(values.notna(), "")
            for name, values in self.table.items()
            if name in _FORMATS and values.notna().any()
        }
        return pd.DataFrame(columns)

    def _head(self) -> tuple[str, dict[str, str], list[str]]:
        title = f"Rank scan: rank {self.suggested} is suggested"
        if len(self.plausible) > 1:
            title += f", and {self.plausible[0]} to {self.plausible[-1]} are plausible"
        return title, {"reason": self.reason}, self.models[self.suggested].warnings

    def __repr__(self) -> str:
        table = self._formatted().reset_index().to_string(index=False)
        return f"{text_summary(*self._head())}\n{table}"

    def _repr_html_(self) -> str:
        return html_summary(*self._head(), self._formatted().to_html(border=0))


@shown_as("Scanning the ranks")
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
    sigma: Any = None,
    robust: float | None = None,
) -> RankScan:
    """Fit ranks 1 to `max_rank`, and suggest one. It takes whatever `parafac` or `pmf` does.

    A complete cube is compressed once for all ranks, so for about the reads of one fit. Any other
    data (with gaps, `sigma`, `robust` or the Poisson likelihood, a table or a single image) is
    scanned on a sample as in `analyse`, and each rank is then fitted to all observed values.

    The suggestion weighs what each rank gains beyond noise, how well it repeats in two halves, its
    core consistency, and whether its components are sound. It is a place to start: look at the
    loadings of the `plausible` ranks. The suggested model's warnings are issued.

    likelihood: "poisson" fits the cube's photons, and needs `EMCCDNoise` for a camera.
    """
    max_rank, starts = checks.count("max_rank", max_rank), checks.count("starts", starts)
    options = Options(
        modes=modes, constraints=constraints, pretreatment=pretreatment, sigma=sigma, robust=robust,
        starts=starts, seed=checks.count("seed", seed, 0), max_iter=500, likelihood=likelihood,
    )  # fmt: skip
    room = Room()
    if isinstance(data, Compression):
        if modes is not None or pretreatment not in (None, data.pretreatment):
            raise HsparafacError(
                "A compression has its modes and pretreatment already. Give them to `compress`."
            )
        return _judged(scan_core(data, max_rank, options, room), data)
    given = read_data(from_table(data), modes)
    note_image_axes(given.space, modes)
    jobs = _jobs(given, max_rank, options)
    border, job = jobs[0]
    with job.cube.blocks(tapped=True) as blocks:
        small = None
        if len(job.names) > 2 and not job.cube.noise.weighted:
            size, ranks = max(max_rank + 4, 8), Ranks(max_rank, job.recipe.seed)
            small = compress_blocks(border, job.cube, blocks, size, ranks)
        if small and filled_share(small) < FILLED:
            scanned = scan_core(small, max_rank, replace(options, modes=None), room)
        else:
            scanned = scan_sample(jobs, given, blocks, room)
        return _judged(scanned, small and fetch_rows(small, room.fetched), (job, blocks))


class LazyModels(Mapping[int, Model]):
    """The models of ranks 1 to `highest`, which are fitted when asked for, but for one."""

    def __init__(self, highest: int, fit: Callable[[int], Model], known: Model) -> None:
        self._ranks, self._fit, self._models = range(1, highest + 1), fit, {known.rank: known}

    def __getitem__(self, rank: int) -> Model:
        if rank not in self._ranks:
            raise KeyError(rank)
        if rank not in self._models:
            self._models[rank] = self._fit(int(rank))
        return self._models[rank]

    def __contains__(self, rank: object) -> bool:
        return rank in self._ranks

    def __iter__(self) -> Iterator[int]:
        return iter(self._ranks)

    def __len__(self) -> int:
        return len(self._ranks)


def scan_of(verdict: Verdict, models: Mapping[int, Model], small: Compression | None) -> RankScan:
    columns = {name: [getattr(rank, name) for rank in verdict.evidence] for name in _FORMATS}
    if np.isnan(columns["held_out_gain"]).all():
        del columns["held_out_gain"]
    table = pd.DataFrame(columns, pd.RangeIndex(1, len(verdict.evidence) + 1, name="rank"))
    return RankScan(
        table, verdict.suggested, verdict.summary, models, small, verdict.plausible, verdict.doubt
    )


def _jobs(given: Labelled, most: int, options: Options) -> Jobs:
    """A table keeps a direction to spare, which shows its noise."""
    if is_two_way(given.space):
        most = min(most, max(sorted([1, *given.space.lengths])[-2] - 1, 1))
    options = replace(options, modes=given.space.modes)
    jobs = [any_job(given, rank, options) for rank in range(1, most + 1)]
    space = replace(own := jobs[0][0].space, origins=own.origins + given.space.origins)
    return [(replace(border, space=space), job) for border, job in jobs]


def _judged(
    scanned: Scanned, small: Compression | None, cube: tuple[Job, Blocks] | None = None
) -> RankScan:
    """With the cube at hand, the suggested model is inspected like any fit."""
    fits, verdict = scanned[0], judge(scanned[1])
    models, best = {fit.model.rank: fit.model for fit in fits}, fits[verdict.suggested - 1]
    solution = replace(best.solution, verdict=verdict)
    if cube and len(best.job.names) > 2 and cube[0].data.layout == best.job.data.layout:
        solution = inspected(replace(cube[0], recipe=best.job.recipe), cube[1], solution)
    judged = model_of(best.border, best.job, solution, best.model.settings, Room(0))
    state = replace(workings(best.model), warning_codes=tuple(judged.warning_codes))
    models[verdict.suggested] = replace(
        best.model, factors=held_factors(best.model), warnings=judged.warnings, _workings=state
    )
    for doubt in coded_warnings(judged) if len(best.job.names) > 2 else ():
        if small is None or doubt.text not in small.warnings:
            doubt.issue()
    return scan_of(verdict, models, small)
