"""Signs that noise or spikes, and not the sample, have shaped components."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ...kernels.algebra import Array
from ...kernels.algebra.lone import LONE, NARROW, concentration
from ...kernels.inspection.uncertainty import turning
from ...kernels.shifted.fit import ShiftRecipe
from ..assess import thresholds as limits
from ..findings import Findings
from ..job import Job, Solution
from ..likelihoods import likelihood_of
from .doubt import Doubt

# The warnings of a fit whose residuals say nothing of its noise.
_SPOILERS = {
    "spikes", "wrong_offset", "drift", "movement", "shared_spectrum", "different_minima",
    "degenerate",
}  # fmt: skip
_DESPIKE = "Remove them with Pretreatment(despike=True), or damp them with robust=4."


def lone_components(job: Job, solution: Solution, share: float = LONE) -> Array:
    """Marks those that are all but one combination of the other modes' levels."""
    return ~np.any(job.recipe.held, axis=0) & (concentration(solution.factors[1:]) > share)


def expected_match(job: Job, solution: Solution) -> Array:
    """Without an inspection it is from the loss, and errs on the high side."""
    if solution.findings and len(solution.findings.match):
        return np.asarray(solution.findings.match)
    lengths, rank = job.data.layout.lengths, job.recipe.rank
    free = likelihood_of(job.data).degrees_of_freedom(job, solution)
    if not free or not all(f.any() for f in solution.factors):
        return np.ones(rank)
    inside, outside = turning(solution.factors, lengths, job.recipe.held, solution.q / free / 2)
    return np.sqrt((1 - outside[0]).clip(0) / (1 + inside + outside)[1:].prod(axis=0))


def noisy(job: Job, solution: Solution, others: Sequence[Doubt]) -> Iterator[Doubt]:
    """`others` are the doubts about the components themselves."""
    is_multiway = sum(length > 1 for length in job.data.layout.lengths) > 2
    if not is_multiway or isinstance(job.recipe, ShiftRecipe) or not solution.seen.total:
        return
    found = solution.findings or Findings(photonic=solution.seen.scales is not None)
    match = expected_match(job, solution)
    is_poor, is_dim = match < limits.SOUND_MATCH, _is_dim(job, found)
    if (is_spike := _spike_components(job, solution, found)).any():
        evidence = "Components {} are little more than single, high values, like cosmic spikes."
        yield Doubt("spikes", evidence, _DESPIKE, np.flatnonzero(is_spike).tolist())
    elif found.is_mostly_spikes and is_poor.any():
        evidence = f"Spikes hold {found.spiked:.0%} of the misfit, and disturb components {{}}."
        yield Doubt("spikes", evidence, _DESPIKE, np.flatnonzero(is_poor).tolist())
    elif not found.spoiled and (is_dim or not others):
        is_noise = lone_components(job, solution, NARROW if is_dim else LONE)
        for doubt in others:
            is_noise[list(doubt.components)] |= doubt.code == "rank_too_high"
        if len(poor := np.flatnonzero(is_poor | is_noise)):
            yield _too_noisy(job, found, poor, np.where(is_noise, 0.0, match)[poor])


def _is_dim(job: Job, found: Findings) -> bool:
    return found.photonic and 0 < found.photons < limits.PHOTONS_NEEDED * job.recipe.rank**2


def in_gaps(job: Job, solution: Solution) -> Iterator[Doubt]:
    """A component that lies mostly where nothing was measured is an extrapolation."""
    coverage = np.array(solution.findings.coverage if solution.findings else ())
    if (is_hidden := coverage < limits.LEAST_COVERAGE).any():
        yield Doubt(
            "peak_in_gaps",
            "Components {} peak where values are missing, so that nothing holds them down.",
            "Try a lower rank, or leave out the steps or channels with the most gaps.",
            np.flatnonzero(is_hidden).tolist(),
        )


def dim_too(job: Job, solution: Solution, others: Sequence[Doubt]) -> Iterator[Doubt]:
    """A fit that something else has spoiled says nothing of its own noise, so the photons must."""
    found, causes = solution.findings, {doubt.code for doubt in others}
    is_spoiled = causes & _SPOILERS and "few_photons" not in causes
    if found and is_spoiled and found.photons >= 1 and _is_dim(job, found):
        evidence = (
            "There may also be too few photons for this rank: a bright pixel is as noisy as "
            f"{found.photons:.0f} counted photons."
        )
        yield Doubt("few_photons", evidence, likelihood_of(job.data).more_photons)


def _spike_components(job: Job, solution: Solution, found: Findings) -> Array:
    """In dim data a lone component may peak inside a gap, where its height means nothing."""
    has_gaps = solution.seen.summary.counts.gaps > 0
    is_hidden = has_gaps and _is_dim(job, found) and not found.is_mostly_spikes
    if is_hidden or not len(found.heights):
        return np.zeros(job.recipe.rank, bool)
    is_lone = lone_components(job, solution, NARROW if found.is_mostly_spikes else LONE)
    return is_lone & (np.asarray(found.heights) > limits.SPIKE_PHOTONS)


def _too_noisy(job: Job, found: Findings, components: Array, match: Array) -> Doubt:
    effect = "are mostly noise"
    if match.min() > limits.UNRELATED:
        effect = f"are so noisy that their match with the truth may be only {match.min():.2f}"
    if not found.photonic:
        remedy = "Try a lower rank or constraints, give sigma if the noise is uneven, or average."
        return Doubt("noisy_components", f"Components {{}} {effect}.", remedy, components.tolist())
    evidence = f"There are too few photons for this rank: components {{}} {effect}."
    if _is_dim(job, found):
        evidence += f" A bright pixel is as noisy as {found.photons:.0f} counted photons."
    return Doubt("few_photons", evidence, likelihood_of(job.data).more_photons, components.tolist())
