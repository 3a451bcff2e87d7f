"""`rank_scan`: fit every rank, and suggest one."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .. import checks
from ..aliases import DataOrTable
from ..compression import Compression
from ..constraints import Constraints, to_mode_constraints
from ..engine.assess.verdict import RankChoice, choose_rank
from ..engine.inspection.main import inspected
from ..engine.job import Job
from ..errors import HsparafacError, entry_point
from ..frontend.any_job import any_job
from ..frontend.axis_mapping import parametric_modes
from ..frontend.compressions import (
    MAX_FILLED_SHARE,
    ForRanks,
    compress_blocks,
    fetch_rows,
    filled_share,
)
from ..frontend.data import LabelledData, read_data
from ..frontend.image_axes import note_image_axes
from ..frontend.likelihood import likelihood_for
from ..frontend.options import FitOptions
from ..frontend.pmf_job import is_two_way
from ..frontend.results import build_model, coded_warnings
from ..frontend.tables import from_table
from ..model import Model, lazy_factors, model_state
from ..pretreatment import Pretreatment, Sigma
from ..schema import Modes
from ..streaming.blocks import Blocks
from ..streaming.lazy.rows import MemoryBudget
from ..streaming.runtime.progress import shown_as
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
    """The fits of several ranks, and the rank that they suggest. It comes from `rank_scan`.

    Attributes
    ----------
    table : pandas.DataFrame
        The evidence, with a row for each rank. The notes explain its columns.
    suggested : int
        The suggested rank.
    reason : str
        Why that rank is suggested.
    models : mapping from int to Model
        The model of each rank. In the scan of `analyse`, a model is fitted when it is first used.
    compression : Compression or None
        The compression that was fitted. There is none for two-way data, with weights, or with the
        Poisson likelihood.
    plausible : range
        The ranks that the evidence allows. There are several where it conflicts.
    doubt : str
        Why the data does not settle the rank, or an empty string if it does.

    Notes
    -----
    ``explained``
        The fraction of the weighted sum of squares that the model explains.
    ``gain``
        How much better it fits than the rank before, in units of what a component of pure noise
        would gain.
    ``held_out_gain``
        The same for values that were left out of the fit. Only the scan of a sample has it.
    ``core_consistency``
        As from `diagnostics.core_consistency`, in per cent.
    ``split_half``
        The lowest value from `diagnostics.split_half`. `analyse` measures it only near the
        suggested rank.
    ``starts_agreeing``
        The fraction of the starts that reached the best solution.
    ``degeneracy``
        As from `diagnostics.degeneracy`.

    Examples
    --------
    >>> import hsparafac
    >>> scan = hsparafac.analyse(hsparafac.simulate((8, 32, 32, 64), photons=400).cube).scan
    >>> scan.models[scan.suggested].rank
    4
    """

    table: pd.DataFrame
    suggested: int
    reason: str
    models: Mapping[int, Model]
    compression: Compression | None
    plausible: range = range(0)
    doubt: str = ""
    _choice: RankChoice | None = None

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


@entry_point
@shown_as("Scanning the ranks")
def rank_scan(
    data: DataOrTable | Compression,
    max_rank: int = 6,
    *,
    modes: Modes = None,
    constraints: Constraints = None,
    pretreatment: Pretreatment | None = None,
    starts: int = 6,
    seed: int = 0,
    likelihood: str = "gaussian",
    sigma: Sigma = None,
    robust: float | None = None,
) -> RankScan:
    """Fit every rank from 1 to `max_rank`, and suggest one.

    The suggestion weighs how much each rank gains beyond noise, how well it repeats in two halves
    of the data, its core consistency, and whether its components look like dyes. It is a place to
    start: look at the loadings of the plausible ranks. The suggested model's warnings are issued.

    A cube without gaps or weights is compressed once for all ranks, so the scan takes about as many
    reads as one fit. Any other data is scanned on a sample as in `analyse`, and each rank is then
    fitted to all observed values.

    Parameters
    ----------
    data : array, xarray.DataArray, pandas.DataFrame, path or Compression
        Anything that `parafac` or `pmf` takes.
    max_rank : int, default 6
        The highest rank to fit.
    modes, constraints, pretreatment : optional
        As for `parafac`.
    starts : int, default 6
        The number of starts for each rank.
    seed : int, default 0
        The seed of the random starts.
    likelihood : {"gaussian", "poisson"}, default "gaussian"
        As for `parafac`.
    sigma, robust : optional
        As for `parafac`.

    Returns
    -------
    RankScan
        The suggestion, the evidence and the models.

    Examples
    --------
    >>> import hsparafac
    >>> cube = hsparafac.simulate((8, 32, 32, 64), photons=400).cube
    >>> pretreatment = hsparafac.Pretreatment(offset=100, scaling="poisson")
    >>> hsparafac.rank_scan(cube, 5, constraints="nonnegative", pretreatment=pretreatment).suggested
    4
    """
    max_rank, starts = checks.count("max_rank", max_rank), checks.count("starts", starts)
    options = FitOptions(
        modes=modes, constraints=constraints, pretreatment=pretreatment, sigma=sigma, robust=robust,
        starts=starts, seed=checks.count("seed", seed, 0), max_iter=500, likelihood=likelihood,
    )  # fmt: skip
    budget = MemoryBudget()
    if isinstance(data, Compression):
        if modes is not None or pretreatment not in (None, data.pretreatment):
            raise HsparafacError(
                "A compression already has its modes and pretreatment. Give them to `compress()`."
            )
        return _with_suggestion(scan_core(data, max_rank, options, budget), data)
    given = read_data(from_table(data), modes)
    note_image_axes(given.schema, modes)
    jobs = _jobs(given, max_rank, options)
    mapping, job = jobs[0]
    with job.cube.blocks(record_sample=True) as blocks:
        compression = None
        if len(job.mode_names) > 2 and not job.cube.noise.weighted:
            size, ranks = max(max_rank + 4, 8), ForRanks(max_rank, job.options.seed)
            compression = compress_blocks(mapping, job.cube, blocks, size, ranks)
        if compression and filled_share(compression) < MAX_FILLED_SHARE:
            scanned = scan_core(compression, max_rank, replace(options, modes=None), budget)
        else:
            scanned = scan_sample(jobs, given, blocks, budget)
        return _with_suggestion(
            scanned, compression and fetch_rows(compression, budget.fetch_if_fits), (job, blocks)
        )


class LazyModels(Mapping[int, Model]):
    """The models of some `ranks`. All but the `known` one are fitted when first used."""

    def __init__(self, ranks: range, fit: Callable[[int], Model], known: Model) -> None:
        self._ranks, self._fit, self._models = ranks, fit, {known.rank: known}

    def __getitem__(self, rank: int) -> Model:
        if rank not in self._ranks:
            raise KeyError(rank)
        if rank not in self._models:
            self._models[rank] = self._fit(int(rank))
        return self._models[rank]

    def __contains__(self, rank: object) -> bool:
        return rank in self._ranks

    @property
    def fitted(self) -> set[int]:
        """The ranks whose models are at hand."""
        return set(self._models)

    def __iter__(self) -> Iterator[int]:
        return iter(self._ranks)

    def __len__(self) -> int:
        return len(self._ranks)


def scan_of(
    choice: RankChoice, models: Mapping[int, Model], compression: Compression | None
) -> RankScan:
    columns = {name: [getattr(rank, name) for rank in choice.evidence] for name in _FORMATS}
    if np.isnan(columns["held_out_gain"]).all():
        del columns["held_out_gain"]
    table = pd.DataFrame(columns, pd.RangeIndex.from_range(choice.ranks, name="rank"))
    reason, plausible, doubt = choice.summary, choice.plausible, choice.doubt
    return RankScan(table, choice.suggested, reason, models, compression, plausible, doubt, choice)


def rank_choice(scan: RankScan) -> RankChoice | None:
    """The assessment behind a scan. One that a user has constructed has none."""
    return scan._choice  # noqa: SLF001


def _jobs(given: LabelledData, max_rank: int, options: FitOptions) -> Jobs:
    """The job of each rank. A table keeps one spare dimension, which shows its noise."""
    if is_two_way(given.schema):
        max_rank = min(max_rank, max(sorted([1, *given.schema.lengths])[-2] - 1, 1))
    options = replace(options, modes=given.schema.modes)
    constraints = to_mode_constraints(options.constraints, given.schema, max_rank)
    if parametric_modes(given.schema, constraints, likelihood_for(options.likelihood, constraints)):
        raise HsparafacError(
            "`rank_scan()` cannot fit exponentials by the Poisson likelihood. For lifetimes, "
            "`analyse()` compares their numbers, and returns that as its `scan`."
        )
    jobs = [any_job(given, rank, options) for rank in range(1, max_rank + 1)]
    schema = replace(
        first_schema := jobs[0][0].schema, origins=first_schema.origins + given.schema.origins
    )
    return [(replace(mapping, schema=schema), job) for mapping, job in jobs]


def _with_suggestion(
    scanned: Scanned, compression: Compression | None, cube: tuple[Job, Blocks] | None = None
) -> RankScan:
    """Choose the rank. If the cube is at hand, the suggested model is inspected like any fit."""
    fits, choice = scanned[0], choose_rank(scanned[1])
    models, best = {fit.model.rank: fit.model for fit in fits}, fits[choice.suggested - 1]
    solution = replace(best.solution, rank_choice=choice)
    if cube and len(best.job.mode_names) > 2 and cube[0].data.layout == best.job.data.layout:
        solution = inspected(replace(cube[0], options=best.job.options), cube[1], solution)
    inspected_model = build_model(
        best.mapping, best.job, solution, best.model.settings, MemoryBudget(0)
    )
    state = replace(model_state(best.model), warning_codes=tuple(inspected_model.warning_codes))
    models[choice.suggested] = replace(
        best.model,
        factors=lazy_factors(best.model),
        warnings=inspected_model.warnings,
        _state=state,
    )
    for warning in coded_warnings(inspected_model) if len(best.job.mode_names) > 2 else ():
        if compression is None or warning.text not in compression.warnings:
            warning.issue()
    return scan_of(choice, models, compression)
