"""Choosing how many components of a parametric shape the data supports.

A further component must gain more than noise would. It must also stand out from the misfit that no
component removes, or it would only imitate an error of the instrument or of the shape.
"""

from __future__ import annotations

from functools import cache

from ...kernels.parametric.search import ParametricSearch
from ...phrases import counted, rounded
from . import thresholds as limits
from .ranks import RankEvidence
from .verdict import RankChoice

_RULE = (
    "Lifetimes were added as long as a likelihood-ratio test found that they improved the fit more "
    "than noise could, and by more than the misfit that remained."
)


def choose_parametric_rank(search: ParametricSearch, asked: int | None) -> RankChoice:
    """Fit the ranks from the lowest on, and at least up to one that was `asked` for."""
    lowest = search.structure.lowest_rank
    highest = limits.MAX_RANK if search.structure.lengths else limits.MAX_EXPONENTIALS
    highest = highest if asked is None else min(highest, asked + limits.MAX_EXTRA_RANKS)
    gains, factors = {lowest: float("inf")}, {lowest: search.misfit(lowest).variance_factor}
    noise_gain = cache(search.noise_gain)

    def is_real(rank: int) -> bool:
        return gains[rank] > noise_gain(rank)

    def stands_out(rank: int) -> bool:
        return is_real(rank) and gains[rank] > limits.SIGNIFICANT**2 * min(factors.values())

    rank = lowest
    while rank < (asked or 0) or (
        rank < highest and is_real(rank) and any(map(stands_out, list(gains)[-2:]))
    ):
        rank += 1
        gains[rank] = max(search.fit_at(rank - 1).deviance - search.fit_at(rank).deviance, 0.0)
        factors[rank] = search.misfit(rank).variance_factor
    best = max(filter(stands_out, gains))
    plausible = range(best, max(filter(is_real, gains)) + 1)
    flat_deviance = search.flat_deviance()
    gains[lowest] = max(flat_deviance - search.fit_at(lowest).deviance, 0.0)
    evidence = [
        RankEvidence(
            rank=each,
            gain=gain / noise_gain(each),
            needed_gain=limits.NOISE_GAIN,
            explained=1 - search.fit_at(each).deviance / flat_deviance,
        )
        for each, gain in gains.items()
    ]
    return RankChoice(evidence, best, plausible, *_reasons(evidence, best, plausible), _RULE)


def _reasons(evidence: list[RankEvidence], best: int, plausible: range) -> tuple[str, str]:
    gains = {measures.rank: measures.gain for measures in evidence}
    reason, doubt = f"The decays need {counted(best, 'lifetime')}.", ""
    if best > evidence[0].rank:
        reason += f" The last improves the fit {rounded(gains[best])} times as much as noise could."
    if best + 1 not in gains:
        doubt = f"There may be more than {best}: no higher number was tried."
    elif len(plausible) == 1:
        reason += " A further one improves the fit no more than noise could."
    else:
        doubt = (
            f"Up to {plausible[-1]} lifetimes improve the fit, but the further ones are no clearer "
            "than the misfit that remains, and may only imitate it. Compare the results of "
            "these ranks."
        )
    return reason, doubt
