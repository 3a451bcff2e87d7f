"""Signs that noise or spikes, and not the sample, have shaped components."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ...kernels.algebra import Array
from ...kernels.algebra.lone import LONE, NARROW, concentration
from ...kernels.inspection.uncertainty import turning
from ...kernels.shifted.fit import ShiftRecipe
from ..findings import Findings
from ..job import Job, Solution
from ..likelihoods import likelihood_of
from .components import within_noise
from .doubt import Doubt

# The least expected match of a sound component, and so few photons may hide one altogether.
_SOUND, _DIM = 0.965, 1000.0
# The share in one column that makes a component a lone value if spikes are about; and the heights
# in photons from which a lone value may be a spike, and from which it is likely one.
_LONE_SPIKE, _SPIKE, _TALL = 0.4, 6.0, 1000.0
# Where something else has spoiled a fit, so few photons times the rank² are named too. So are the
# second beside lone components, if spikes hold less than the third's share of the misfit.
_EACH, _DISPLACED, _SPIKELESS = 60.0, 3000.0, 0.15
_SPOILERS = {
    "spikes", "wrong_offset", "drift", "movement", "shared_spectrum", "different_minima",
    "degenerate",
}  # fmt: skip
# In what a component of noise gains.
_WEAK = 30.0
# A component is an extrapolation if the data hold ten times less of it than of an even one.
_LEAST_COVERAGE = 0.1
_DESPIKE = "Remove them with Pretreatment(despike=True), or damp them with robust=4."


def lone_components(job: Job, solution: Solution, share: float | Array = LONE) -> Array:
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
    many = sum(length > 1 for length in job.data.layout.lengths) > 2
    if not many or isinstance(job.recipe, ShiftRecipe) or not solution.seen.total:
        return
    found = solution.findings or Findings(photonic=solution.seen.scales is not None)
    match, spiked = expected_match(job, solution), found.spiked > 0.5
    if (high := _spike_components(job, solution, found)).any():
        evidence = "Components {} are little more than single, high values, like cosmic spikes."
        yield Doubt("spikes", evidence, _DESPIKE, np.flatnonzero(high).tolist())
    elif spiked and match.min() < _SOUND:
        evidence = f"Spikes hold {found.spiked:.0%} of the misfit, and disturb components {{}}."
        yield Doubt("spikes", evidence, _DESPIKE, np.flatnonzero(match < _SOUND).tolist())
    elif not found.spoiled:
        spare = [at for own in others if own.code == "rank_too_high" for at in own.components]
        scarce = found.photonic and 0 < found.photons < _DIM
        match = np.where(lone_components(job, solution, NARROW if scarce else LONE), 0.0, match)
        match[spare] = 0.0
        # A spare component may stand for a dye that is lost, if the next is not far above noise.
        weak = within_noise(job, solution, solution.factors, _WEAK).sum() > len(spare) > 0
        if (poor := match < _SOUND).any() and (scarce or (found.photonic and weak) or not others):
            yield _too_noisy(job, found, np.flatnonzero(poor), match[poor])


def in_gaps(job: Job, solution: Solution) -> Iterator[Doubt]:
    """A component that lies mostly where nothing was measured is an extrapolation."""
    coverage = np.array(solution.findings.coverage if solution.findings else ())
    if (is_hidden := coverage < _LEAST_COVERAGE).any():
        yield Doubt(
            "peak_in_gaps",
            "Components {} peak where values are missing, so that nothing holds them down.",
            "Try a lower rank, or leave out the steps or channels with the most gaps.",
            np.flatnonzero(is_hidden).tolist(),
        )


def dim_too(job: Job, solution: Solution, others: Sequence[Doubt]) -> Iterator[Doubt]:
    """A fit that something else has spoiled says nothing of its own noise, so the photons must."""
    found, causes = solution.findings, {doubt.code for doubt in others}
    if not (found and found.photonic and causes & _SPOILERS) or "few_photons" in causes:
        return
    # A lone value that no spike accounts for takes only the place of a dye that is weaker.
    displaced = "spikes" in causes and found.spiked < _SPIKELESS
    if 1 <= found.photons < max(_EACH * job.recipe.rank**2, _DISPLACED * displaced):
        evidence = (
            "There may also be too few photons for this rank: a bright pixel is as noisy as "
            f"{found.photons:.0f} counted photons."
        )
        yield Doubt("few_photons", evidence, likelihood_of(job.data).more_photons)


def _spike_components(job: Job, solution: Solution, found: Findings) -> Array:
    """In dim data a lone component may peak inside a gap, where its height means nothing."""
    hidden = solution.seen.summary.counts.gaps > 0 and found.photons < _DIM and found.spiked < 0.1
    heights = np.asarray(found.heights) if len(found.heights) else np.zeros(job.recipe.rank)
    likely = (heights > _TALL) | (found.spiked > 0.5)
    lone = lone_components(job, solution, np.where(likely, _LONE_SPIKE, LONE))
    return lone & (heights > _SPIKE) & (not hidden)


def _too_noisy(job: Job, found: Findings, components: Array, match: Array) -> Doubt:
    effect = "are mostly noise"
    if match.min() > 0.7:
        effect = f"are so noisy that their match with the truth may be only {match.min():.2f}"
    if not found.photonic:
        remedy = "Try a lower rank or constraints, give sigma if the noise is uneven, or average."
        return Doubt("noisy_components", f"Components {{}} {effect}.", remedy, components.tolist())
    evidence = f"There are too few photons for this rank: components {{}} {effect}."
    if 0 < found.photons < _DIM:
        evidence += f" A bright pixel is as noisy as {found.photons:.0f} counted photons."
    return Doubt("few_photons", evidence, likelihood_of(job.data).more_photons, components.tolist())
