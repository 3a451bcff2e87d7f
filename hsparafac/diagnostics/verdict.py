"""Weighing a rank scan's evidence.

A rank with a *fault* is ruled out. One with a *strain* is real by its gain and its halves, but may
be an artefact of the sample, so the course of the gains decides: real components end in a cliff.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..engine.doubts.movement import SHARED, sharing
from ..engine.doubts.noise import expected_match
from ..engine.job import Job, Solution
from ..kernels.algebra.lone import LONE, NARROW, concentration
from ..kernels.algebra.matching import DEGENERATE

CLEAR, REPEATS, CONSISTENT = 2.0, 0.9, 70.0
# Down to this core consistency a rank needs no cliff, and down to this agreement one can save it.
_TOLERABLE, _APART = 50.0, 0.8
_ALIKE, _NOISY = 0.97, 0.96
# As ratios of one rank's gain to the next's: the least cliff, the largest step that is none, and
# the cliff above which only noise at all later ranks can vouch for a rank.
_CLIFF, _STEP, _ABYSS = 2.0, 6.0, 30.0


class Signs(NamedTuple):
    """Of a fit's components: the highest cosine of two spectra, the largest share in one column,
    and the lowest match that noise leaves one to expect. In a time `series`, a dye can split."""

    alike: float = 0.0
    narrow: float = 0.0
    match: float = 1.0
    series: bool = False

    @classmethod
    def of(cls, job: Job, solution: Solution) -> Signs:
        if len(factors := solution.factors) < 3:
            return cls()
        narrow = concentration(factors[1:]).max()
        match = expected_match(job, solution).min()
        return cls(sharing(job, solution)[0], narrow, match, job.steps is not None)


class Verdict(NamedTuple):
    suggested: int
    reason: str
    plausible: range


def _faults(row: Any, signs: Signs) -> list[str]:
    tests = {
        "gains little more than noise would": row.gain < CLEAR,
        "is degenerate": row.degeneracy <= DEGENERATE,
        f"repeats in the two halves only to {row.split_half:.2f}": row.split_half < _APART,
        "has two components with one spectrum": signs.series and signs.alike > SHARED,
        "has a component of single values": signs.narrow > LONE,
    }
    return [fault for fault, found in tests.items() if found]


def _strains(row: Any, signs: Signs, consistent: float) -> list[str]:
    low = f"of {row.core_consistency:.0f}" if row.core_consistency > -1000 else "far below zero"
    tests = {
        f"has a core consistency {low}": row.core_consistency < consistent,
        f"has halves that agree only to {row.split_half:.2f}": row.split_half < REPEATS,
        "has two components with much the same spectrum": signs.alike > _ALIKE,
        "has a component that is mostly in one channel and step": signs.narrow > NARROW,
        "has a noisy component": signs.match < _NOISY,
    }
    return [strain for strain, found in tests.items() if found]


def _ends_in_cliff(table: pd.DataFrame, signs: Sequence[Signs], accepted: int, rank: int) -> bool:
    """Whether the gains fall more steeply after this rank than since the `accepted` one.

    Uneven noise gains more than `CLEAR`, but does not repeat, or is caught in single values.
    """
    gains, halves = table["gain"].to_numpy(), table["split_half"].to_numpy()
    drops = np.divide(gains[:-1], np.maximum(gains[1:], 1.0))
    before, later = drops[max(accepted - 1, 0) : rank - 1].max(initial=1.0), gains[rank:]
    if not len(later):
        return bool(before <= _STEP)
    noise = (later < CLEAR) | ((halves[rank:] < REPEATS) & (later < gains[rank - 1] / _CLIFF))
    noise |= [own.narrow > LONE for own in signs[rank:]]
    if len(later) > 1 and noise.all() and gains[rank - 1] > _STEP:
        return True
    return bool(drops[rank - 1] >= _CLIFF and before <= np.clip(drops[rank - 1], _STEP, _ABYSS))


def weigh(table: pd.DataFrame, signs: Sequence[Signs]) -> Verdict:
    """`signs` has an item for each of the table's ranks."""
    each = {rank: (table.loc[rank], own) for rank, own in enumerate(signs, 1)}
    faults, gains, best = {rank: _faults(*own) for rank, own in each.items()}, table["gain"], 0
    for rank in (rank for rank in each if not faults[rank]):
        if table["core_consistency"].isna().all():  # two-way data has only its gains to go by
            accepted = gains.get(rank + 1, 0) < max(gains[rank] / _CLIFF, CLEAR)
            accepted &= table["split_half"][rank] >= REPEATS
        else:
            accepted = not _strains(*each[rank], _TOLERABLE)
            accepted = accepted or _ends_in_cliff(table, signs, best, rank)
        best = rank if accepted or not best else best
    if not best:
        reason = f"No rank is sound; even rank 1 {' and '.join(faults[1])}."
        return Verdict(1, reason, range(1, 2))
    strains = {rank: _strains(*own, CONSISTENT) for rank, own in each.items()}
    low = next((r for r in range(best, 0, -1) if not (faults[r] or strains[r])), best)
    high = next(rank for rank in range(best, len(table) + 1) if faults.get(rank + 1, True))
    reason = _reason(table, best, strains, faults.get(best + 1))
    if low < high:
        reason += f" The evidence conflicts, so look at ranks {low} to {high}."
    return Verdict(best, reason, range(low, high + 1))


def _reason(
    table: pd.DataFrame, rank: int, strains: dict[int, list[str]], above: list[str] | None
) -> str:
    """`above` has the next rank's faults."""
    row: Any = table.loc[rank]
    text = f"Rank {rank} gains {row.gain:.3g} times what noise would"
    if row.core_consistency >= CONSISTENT:
        text += f", has a core consistency of {row.core_consistency:.1f}"
    text += f" and repeats in both halves to {row.split_half:.3f}"
    text += f", although it {' and '.join(strains[rank])}." if strains[rank] else "."
    if above is None:
        return f"{text} It is the highest rank tried: scan further."
    if above:
        return f"{text} Rank {rank + 1} {' and '.join(above)}."
    gain = table["gain"][rank + 1]
    doubt = " and ".join(strains[rank + 1]) or "does not stand out from the ranks after it"
    return f"{text} Rank {rank + 1} gains {gain:.3g} times and repeats too, but {doubt}."
