"""The one verdict on the rank.

A rank is *ruled out* if its last component is noise or only refines others. Of those that remain,
one with a good core consistency is accepted. One without may hold overlapping dyes or imperfections
of the model, and the course of the gains decides: dyes end in a drop, and imperfections taper off.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...kernels.algebra import Array
from ...kernels.algebra.lone import LONE, NARROW
from ...kernels.algebra.matching import DEGENERATE
from . import thresholds as limits
from .ranks import RankEvidence


@dataclass(frozen=True)
class Verdict:
    """The `suggested` rank, the `plausible` ones, and the `evidence` for ranks 1, 2 and so on.

    `reason` tells why that rank was chosen, and `doubt` why the data does not settle it. That is
    empty if it does.
    """

    evidence: Sequence[RankEvidence]
    suggested: int
    plausible: range
    reason: str
    doubt: str

    @property
    def summary(self) -> str:
        """The reason, followed by the doubt."""
        return self.reason if self.doubt in self.reason else f"{self.reason} {self.doubt}"


def is_complete(evidence: Sequence[RankEvidence]) -> bool:
    """Whether further ranks would not change the verdict."""
    dyes = [each.rank - each.refinements for each in evidence]
    if evidence[-1].is_noise or len(dyes) - 1 - np.argmax(dyes) >= limits.MOST_REFINEMENTS:
        return True
    best = max(_highest_accepted(evidence), 1)
    has_dropped = _drops(evidence)[best - 1 :].max(initial=1.0) > limits.ORDINARY_DROP
    return has_dropped and len(evidence) - best > limits.MOST_REFINEMENTS


def _drops(evidence: Sequence[RankEvidence]) -> Array:
    """The ratio of each rank's gain to the next one's.

    The first rank gains all the light that the dyes have in common, so its ratio counts for little.
    Uneven noise can gain several units, so a rank that is only noise counts as one.
    """
    gains = np.array([limits.NOISE_GAIN if each.is_noise else each.gain for each in evidence])
    drops = gains[:-1] / gains[1:]
    drops[:1] **= 0.5
    return drops


def _highest_accepted(evidence: Sequence[RankEvidence]) -> int:
    best = 0
    for each in evidence:
        if not _faults(each) and (not best or _is_accepted(evidence, best, each.rank)):
            best = each.rank
    return best


def judge(evidence: Sequence[RankEvidence]) -> Verdict:
    """From the evidence for ranks 1, 2 and so on."""
    if not (best := _highest_accepted(evidence)):
        reason = f"Not even one component stands clear: it {' and '.join(_faults(evidence[0]))}."
        return Verdict(evidence, 1, range(1, 2), reason, reason)
    sound = (each.rank for each in evidence[:best] if not (_faults(each) or _weaknesses(each)))
    low = max(max(sound, default=best), best - limits.MOST_REFINEMENTS)
    is_remote = best > 1 and _drops(evidence)[best - 2] > limits.DROP_TO_LAST
    if is_remote and np.isnan(evidence[0].core_consistency):
        low = min(low, best - 1)  # in two-way data, nothing tells a weak dye from an imperfection
    high, doubt = _highest_plausible(evidence, best), ""
    if low < high:
        doubt = f"The evidence conflicts, and allows {low} to {high} components. Compare them."
    elif best == len(evidence):
        doubt = f"No rank above {best} was tried, or can be told in so few channels."
    elif (hidden := _detection_limit(evidence)) > limits.WEAK_COMPONENT:
        high = best + 1
        doubt = (
            f"The signal is too weak to settle the rank: a further component would have to add "
            f"{hidden:.1%} to the fit to stand clear of the noise. Bin the pixels, or record "
            "longer."
        )
    return Verdict(evidence, best, range(low, high + 1), _reason(evidence, best), doubt)


def _faults(rank: RankEvidence) -> list[str]:
    """What rules a rank out."""
    was_held_out, faults = not np.isnan(rank.held_out_gain), []
    if rank.is_noise:
        faults.append(
            "does not improve the fit of held-out values"
            if was_held_out
            else "gains little more than noise would"
        )
    if rank.split_half < limits.UNRELATED and not was_held_out:
        faults.append(f"repeats in two halves of the data only to {rank.split_half:.2f}")
    if rank.degeneracy <= DEGENERATE:
        faults.append("has two components that nearly cancel")
    if rank.concentration > LONE:
        faults.append("has a component of single values")
    if rank.refinements and not rank.is_noise:
        faults.append("has a component that only refines the others")
    elif rank.has_split_peak and not rank.is_noise:
        faults.append("has two similar spectra that bleach alike, as a dye whose peak shifts gives")
    return faults


def _weaknesses(rank: RankEvidence, consistent: float = limits.GOOD_CONSISTENCY) -> list[str]:
    """What speaks against a rank without ruling it out."""
    weaknesses = []
    if rank.core_consistency < consistent:
        value = "below zero" if rank.core_consistency < 0 else f"of {rank.core_consistency:.0f}"
        weaknesses.append(f"has a core consistency {value}")
    if rank.split_half < limits.SIMILAR_COMPONENT and np.isnan(rank.held_out_gain):
        weaknesses.append(f"has halves that agree only to {rank.split_half:.2f}")
    if rank.concentration > NARROW:
        weaknesses.append("has a component that is mostly in one channel and step")
    return weaknesses


def _is_accepted(evidence: Sequence[RankEvidence], accepted: int, rank: int) -> bool:
    """`accepted` is the highest rank below this one that was."""
    this, drops, is_last = evidence[rank - 1], _drops(evidence), rank == len(evidence)
    is_two_way = np.isnan(evidence[0].core_consistency)
    before = 1.0 if is_two_way else drops[accepted - 1 : rank - 1].max()
    needed = limits.HIGH_CONSISTENCY if before > limits.STEEPEST_DROP else limits.LOW_CONSISTENCY
    if this.core_consistency >= needed and not _weaknesses(this, needed):
        return True
    follows_on = accepted == rank - 1
    if is_last:
        return bool(follows_on and before <= limits.ORDINARY_DROP)
    if follows_on and before <= limits.DROP_TO_LAST and _faults(evidence[rank]):
        return True  # the next rank's fault accounts for what remains
    allowed = np.clip(drops[rank - 1], limits.ORDINARY_DROP, limits.STEEPEST_DROP)
    return bool(drops[rank - 1] >= limits.LEAST_DROP and before <= allowed)


def _highest_plausible(evidence: Sequence[RankEvidence], best: int) -> int:
    """A component too faint for single pixels is plausible if its shape repeats in the halves."""
    high = best
    for each in evidence[best : best + limits.MOST_REFINEMENTS]:
        repeats = each.gain >= limits.NOISE_GAIN and each.split_half >= limits.SIMILAR_COMPONENT
        is_apart = np.isnan(each.held_out_gain) and each.split_half < limits.UNRELATED
        if is_apart or (each.is_noise and not repeats):
            break
        if each.degeneracy > DEGENERATE and each.concentration <= LONE:
            high = max(high, each.rank - each.refinements)
    return high


def _detection_limit(evidence: Sequence[RankEvidence]) -> float:
    """The share of the whole fit that a component must add to stand clear of the noise."""
    return limits.CLEAR_GAIN / sum(each.gain for each in evidence if not each.is_noise)


def _reason(evidence: Sequence[RankEvidence], rank: int) -> str:
    this = evidence[rank - 1]
    merits = [f"gains {this.gain:.3g} times what noise would"]
    if this.held_out_gain > 0:
        merits.append("improves the fit of held-out values")
    if this.core_consistency >= limits.GOOD_CONSISTENCY:
        merits.append(f"has a core consistency of {this.core_consistency:.1f}")
    if not np.isnan(this.split_half):
        merits.append(f"repeats in two halves of the data to {this.split_half:.3f}")
    text = f"Rank {rank} {' and '.join(filter(None, [', '.join(merits[:-1]), merits[-1]]))}"
    text += f", although it {' and '.join(weak)}." if (weak := _weaknesses(this)) else "."
    if rank == len(evidence):
        return text
    following = evidence[rank]
    if faults := _faults(following):
        return f"{text} Rank {rank + 1} {' and '.join(faults)}."
    against = " and ".join(_weaknesses(following)) or "does not stand out from the ranks after it"
    return f"{text} Rank {rank + 1} gains {following.gain:.3g} times, but {against}."
