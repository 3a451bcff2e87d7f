"""Choosing the rank from the evidence for each.

A rank is ruled out if its last component is noise or is redundant. Of the ranks that remain, one
with a good core consistency is accepted. One without may contain overlapping dyes or imperfections
of the model, and the course of the gains decides: dyes end in a drop, and imperfections taper off.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...kernels.algebra import Array
from ...kernels.algebra.concentration import SINGLE_VALUE_SHARE, SUSPECT_SHARE
from ...kernels.algebra.matching import DEGENERATE_CONGRUENCE
from ...kernels.clusters.spectra import Clusters
from ...phrases import capitalised, counted, listing, rounded
from . import thresholds as limits
from .ranks import RankEvidence


@dataclass(frozen=True)
class RankChoice:
    """The `suggested` rank, the `plausible` ones, and the `evidence` for each of the `ranks`.

    `reason` says why that rank was chosen. `doubt` says why the data does not settle it, and is
    empty if it does. `rule` says how it was chosen, for a methods paragraph. Unless
    `is_above_noise`, no rank was accepted, and one is only the simplest model.
    """

    evidence: Sequence[RankEvidence]
    suggested: int
    plausible: range
    reason: str
    doubt: str
    rule: str
    is_above_noise: bool = True

    @property
    def ranks(self) -> range:
        """The ranks that were tried. With references they begin at the number of those."""
        return range(self.evidence[0].rank, self.evidence[-1].rank + 1)

    @property
    def summary(self) -> str:
        """The reason, followed by the doubt."""
        return self.reason if self.doubt in self.reason else f"{self.reason} {self.doubt}"


def is_complete(evidence: Sequence[RankEvidence]) -> bool:
    """Whether further ranks would not change the verdict."""
    dyes = [measures.rank - measures.redundant for measures in evidence]
    if evidence[-1].is_noise or len(dyes) - 1 - np.argmax(dyes) >= limits.MAX_EXTRA_RANKS:
        return True
    best = max(_highest_accepted(evidence), 1)
    has_dropped = _drops(evidence)[best - 1 :].max(initial=1.0) > limits.ORDINARY_DROP
    return has_dropped and len(evidence) - best > limits.MAX_EXTRA_RANKS


def _drops(evidence: Sequence[RankEvidence]) -> Array:
    """The ratio of each rank's gain to the next one's.

    The first rank gains all the light that the dyes have in common, so its ratio counts for little.
    Uneven noise can gain several units, so a rank that is only noise counts as one.
    """
    gains = np.array(
        [limits.NOISE_GAIN if measures.is_noise else measures.gain for measures in evidence]
    )
    drops = gains[:-1] / gains[1:]
    drops[:1] **= 0.5
    return drops


def _highest_accepted(evidence: Sequence[RankEvidence]) -> int:
    best = 0
    for measures in evidence:
        if not _disqualifications(measures) and (
            not best or _is_accepted(evidence, best, measures.rank)
        ):
            best = measures.rank
    return best


def choose_rank(evidence: Sequence[RankEvidence]) -> RankChoice:
    """Choose the rank from the evidence for ranks 1, 2 and so on."""
    if not (best := _highest_accepted(evidence)):
        reason = (
            "No component is clearly above the noise. With one component, "
            f"{' and '.join(_disqualifications(evidence[0]))}."
        )
        return RankChoice(evidence, 1, range(1, 2), reason, reason, reason, is_above_noise=False)
    without_objections = (
        measures.rank
        for measures in evidence[:best]
        if not (_disqualifications(measures) or _reservations(measures))
    )
    low = max(max(without_objections, default=best), best - limits.MAX_EXTRA_RANKS)
    follows_steep_drop = best > 1 and _drops(evidence)[best - 2] > limits.DROP_TO_LAST
    if follows_steep_drop and np.isnan(evidence[0].core_consistency):
        low = min(low, best - 1)  # in two-way data, nothing tells a weak dye from an imperfection
    high, doubt = _highest_plausible(evidence, best), ""
    if low < high:
        doubt = f"The data allow {low} to {high} components. Compare the results of these ranks."
    elif best == len(evidence):
        doubt = (
            f"There may be more than {best}: no higher rank was tried, or there are too few "
            "channels to tell."
        )
    elif (detection_limit := _detection_limit(evidence)) > limits.WEAK_COMPONENT:
        high = best + 1
        doubt = (
            "The signal is too weak to be sure of the number of components: one that adds less "
            f"than {detection_limit:.1%} to the fit would be lost in the noise. Bin the pixels, "
            "or record for longer."
        )
    plausible = range(low, high + 1)
    return RankChoice(
        evidence, best, plausible, _reason(evidence, best), doubt, _rule(evidence, best)
    )


def choose_clusters(
    evidence: Sequence[RankEvidence], clusters: Clusters, mixtures: RankChoice
) -> RankChoice:
    """Word the choice of a rank that clusters give, beside that of the fit of `mixtures`.

    Clusters do not show a dye that is never alone, nor whether a weak one matters. So they choose
    among the ranks that the mixtures leave open, and do not rule the others out.
    """
    count = clusters.count
    reason = (
        f"The pixels' spectra form {count} separate clusters, and {100 * clusters.purity:.0f} % "
        "of the light is in pixels that have their cluster's spectrum. So most pixels hold one dye."
    )
    if mixtures.suggested < count:
        reason += f" The fit of mixtures alone tells only {mixtures.suggested} apart."
    plausible, doubt = range(count, count + 1), ""
    if count in mixtures.plausible:
        plausible, doubt = mixtures.plausible, mixtures.doubt
    if clusters.width > limits.WIDE_ANGLE:
        doubt = (
            f"There may be more than {count}: the spectra in one cluster differ by "
            f"{clusters.width:.0f}°, so it could hold several dyes. Bin the pixels, or give "
            "references."
        )
    rule = "The pixels' spectra form separate clusters. The rank is the number of those clusters."
    return RankChoice(evidence, count, plausible, reason, doubt, rule)


def choose_last_channel(choice: RankChoice, correlation: float, share: float) -> RankChoice:
    """Add a last component if neighbours have this `share` of their signal in common beside it."""
    if correlation < limits.CORRELATED_RESIDUALS or share < limits.WEAK_COMPONENT:
        return choice
    rank = choice.suggested + 1
    reason = (
        f"With {counted(rank - 1, 'component')}, neighbouring pixels have similar residuals "
        f"(correlation {correlation:.2f}), which make up {100 * share:.2g} % of the signal."
    )
    doubt = f"There may be more than {rank}: there are too few channels to tell."
    evidence = [*choice.evidence[: rank - 1], RankEvidence(rank=rank, gain=np.nan)]
    rule = (
        "The rank was raised to the number of channels, because the residuals of neighbouring "
        f"pixels were correlated (r = {correlation:.2f}) with one component fewer."
    )
    return RankChoice(evidence, rank, range(rank, rank + 1), reason, doubt, rule)


def choose_with_references(evidence: Sequence[RankEvidence], rank: int) -> RankChoice:
    """Word the choice of a scan whose first rank has the known spectra alone."""
    known, last = evidence[0].rank, evidence[-1]
    references, doubt = counted(known, "reference"), ""
    if rank > known:
        reason = f"The data has {counted(rank - known, 'component')} beside the {references}."
    else:
        reason = f"Nothing was found beside the {references}."
    rule = (
        "Further components were added to the references as long as they helped to predict "
        "held-out values, and did not only correct, repeat or mix the other spectra. That gave "
        f"{rank - known or 'none'}."
    )
    if last.rank == known:
        reason = f"With {references}, no channel is free in which to find a further component."
        rule = "The rank is the number of references, which leave no channel free for a test."
    elif last.rank > rank + last.is_noise:
        reason += " A further component only corrects, repeats or mixes the others."
    elif last.is_noise:
        reason += (
            f" A further component {_like_noise(last)}, though one that adds less than "
            f"{_detection_limit(evidence):.1%} would be missed."
        )
    else:
        doubt = f"There may be more than {rank}: there are too few channels to tell."
    return RankChoice(evidence, rank, range(rank, rank + 1), reason, doubt, rule)


def _like_noise(rank: RankEvidence) -> str:
    """Which test the last component fails, if it `is_noise`."""
    if rank.held_out_gain <= 0:
        return "does not help to predict values that were left out of the fit"
    amount = "no" if rank.gain < limits.NOISE_GAIN else "little"
    return f"improves the fit {amount} more than noise would"


def _disqualifications(rank: RankEvidence) -> list[str]:
    """The reasons that rule a rank out, as clauses for a message."""
    was_held_out, faults = not np.isnan(rank.held_out_gain), []
    if rank.is_noise:
        faults.append(f"the last one {_like_noise(rank)}")
    if rank.split_half < limits.UNRELATED and not was_held_out:
        faults.append(
            f"two halves of the pixels give different components (similarity {rank.split_half:.2f})"
        )
    if rank.degeneracy <= DEGENERATE_CONGRUENCE:
        faults.append("two of them nearly cancel each other")
    if rank.concentration > SINGLE_VALUE_SHARE:
        faults.append("one of them only fits a few single values")
    if rank.redundant and not rank.is_noise:
        faults.append("one of them only repeats or mixes the spectra of the others")
    elif rank.has_split_peak and not rank.is_noise:
        faults.append(
            "two have similar spectra and decay alike, as one dye with a shifting peak would"
        )
    return faults


def _reservations(rank: RankEvidence, consistent: float = limits.GOOD_CONSISTENCY) -> list[str]:
    """The reasons that speak against a rank without ruling it out, as clauses for a message."""
    weaknesses = []
    if rank.core_consistency < consistent:
        value = "below zero" if rank.core_consistency < 0 else f"only {rank.core_consistency:.0f} %"
        weaknesses.append(f"the core consistency is {value}")
    if rank.split_half < limits.SIMILAR_COMPONENT and np.isnan(rank.held_out_gain):
        weaknesses.append(
            f"two halves of the pixels agree only roughly (similarity {rank.split_half:.2f})"
        )
    if rank.concentration > SUSPECT_SHARE:
        weaknesses.append("one component lies mostly in a single channel and time step")
    return weaknesses


def _is_accepted(evidence: Sequence[RankEvidence], accepted: int, rank: int) -> bool:
    """Whether to accept a rank, given the highest rank below it that was `accepted`."""
    measures, drops, is_last = evidence[rank - 1], _drops(evidence), rank == len(evidence)
    is_two_way = np.isnan(evidence[0].core_consistency)
    earlier_drop = 1.0 if is_two_way else drops[accepted - 1 : rank - 1].max()
    needed = (
        limits.HIGH_CONSISTENCY if earlier_drop > limits.STEEPEST_DROP else limits.LOW_CONSISTENCY
    )
    if measures.core_consistency >= needed and not _reservations(measures, needed):
        return True
    follows_on = accepted == rank - 1
    if is_last:
        return bool(follows_on and earlier_drop <= limits.ORDINARY_DROP)
    if follows_on and earlier_drop <= limits.DROP_TO_LAST and _disqualifications(evidence[rank]):
        return True  # the next rank's fault accounts for what remains
    allowed = np.clip(drops[rank - 1], limits.ORDINARY_DROP, limits.STEEPEST_DROP)
    return bool(drops[rank - 1] >= limits.MIN_DROP and earlier_drop <= allowed)


def _highest_plausible(evidence: Sequence[RankEvidence], best: int) -> int:
    """A component too faint for single pixels is plausible if its shape repeats in the halves."""
    high = best
    for measures in evidence[best : best + limits.MAX_EXTRA_RANKS]:
        repeats = (
            measures.gain >= limits.NOISE_GAIN and measures.split_half >= limits.SIMILAR_COMPONENT
        )
        halves_differ = np.isnan(measures.held_out_gain) and measures.split_half < limits.UNRELATED
        if halves_differ or (measures.is_noise and not repeats):
            break
        if (
            measures.degeneracy > DEGENERATE_CONGRUENCE
            and measures.concentration <= SINGLE_VALUE_SHARE
        ):
            high = max(high, measures.rank - measures.redundant)
    return high


def _detection_limit(evidence: Sequence[RankEvidence]) -> float:
    """The share of the whole fit that a component must add to be detected above the noise."""
    return limits.CLEAR_GAIN / max(
        sum(measures.gain for measures in evidence if not measures.is_noise), limits.CLEAR_GAIN
    )


def _reason(evidence: Sequence[RankEvidence], rank: int) -> str:
    """Say what speaks for a rank, and what speaks against the next."""
    measures = evidence[rank - 1]
    subject = "The component" if rank == 1 else f"With {rank} components, the last one"
    sentences = [f"{subject} improves the fit {_times_noise(measures.gain)}."]
    merits = []
    if measures.held_out_gain > 0:
        merits.append("it helps to predict values that were left out of the fit")
    if measures.core_consistency >= limits.GOOD_CONSISTENCY and rank > 1:
        merits.append(f"the core consistency is {measures.core_consistency:.1f} %")
    if measures.split_half >= limits.SIMILAR_COMPONENT:
        merits.append(f"two halves of the pixels agree (similarity {measures.split_half:.3f})")
    if merits:
        sentences.append(f"{capitalised(listing(merits))}.")
    if reservations := _reservations(measures):
        sentences.append(f"However, {listing(reservations)}.")
    if rank < len(evidence):
        sentences.append(_objection(evidence[rank]))
    return " ".join(sentences)


def _rule(evidence: Sequence[RankEvidence], rank: int) -> str:
    """Name the tests that were made, and the one that the next rank failed."""
    measures, tests = evidence[rank - 1], ["the improvement in fit over that from noise"]
    if len(evidence) == 1:
        return "No rank above one was tried."
    if not np.isnan(measures.held_out_gain):
        tests.append("the prediction of held-out values")
    if not np.isnan(measures.split_half):
        tests.append("the agreement between two halves of the pixels")
    if not np.isnan(measures.core_consistency):
        tests.append("core consistency (Bro & Kiers 2003)")
    limit = _objection(evidence[rank]) if rank < len(evidence) else "No higher rank was tried."
    return (
        f"The ranks from 1 to {len(evidence)} were compared by {listing(tests)}, and {rank} was "
        f"the highest to be accepted. {limit}"
    )


def _objection(rank: RankEvidence) -> str:
    """Say why a rank was not chosen."""
    if faults := _disqualifications(rank):
        return f"With {rank.rank} components, {listing(faults)}."
    objection = listing(_reservations(rank)) or "it does not stand out from the ones after it"
    return f"One more component would improve the fit {_times_noise(rank.gain)}, but {objection}."


def _times_noise(gain: float) -> str:
    return f"{rounded(gain)} times as much as a component of pure noise would"
