"""Signs that a result should not be trusted, each with what to try."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...kernels.algebra import Array, Factors
from ...kernels.algebra.matching import (
    DEGENERATE,
    cosines,
    most_opposed,
    unique_contributions,
    weakest_direction,
)
from ...kernels.algebra.products import column_norms
from ...kernels.constraints.per_mode import Rule
from ...kernels.solvers.outcome import Outcome
from ...kernels.solvers.stopping import MAX_ITER, SWEEPS
from ...labels.results import Solved, unscaled
from ...labels.space import Mode

# A rival this close in loss is as good an explanation as the winner.
_CLOSE = 0.01
# A peak that rises well above the detector's ceiling is clipped in one run, with fewer holes.
_RAGGED = 0.05


def about_data(summary: dict[str, Any], empty: Sequence[Array], names: Sequence[Mode]) -> list[str]:
    """Trouble with the data itself. `empty` and `names` are in the engine's mode order."""
    found = []
    for name, mask in zip(names, empty, strict=True):
        if mask.any():
            found.append(
                f"{mask.sum()} of the {len(mask)} levels of mode {name!r} have no observed value, "
                "so their loadings are NaN. The other levels are not affected."
            )
    for name, count in zip(names[1:], summary.get("below_zero", ()), strict=False):
        if count:
            found.append(
                f"{count} levels of mode {name!r} are well below zero after subtracting offset and "
                "dark. If the offset is too large, lower it; if they are dead channels or lost "
                "frames, mark their raw value with Pretreatment(missing=...)."
            )
    if clipped := summary["counts"].get("at_limit"):
        found.append(
            f"{clipped} values are at the largest that the data type holds and are probably "
            "clipped. Pretreatment(saturation=...) treats them as missing."
        )
    saturated = summary["counts"].get("saturated", 0)
    if summary.get("holes", 0) > max(_RAGGED * saturated, 20):
        found.append(
            f"Many of the {saturated} saturated values seem to be clipped by their noise alone, "
            "and leaving those out biases bright loadings downwards. Fit or refine with "
            "sigma=EMCCDNoise(gain, read_noise), which counts them as lower bounds."
        )
    return found


def about_convergence(outcome: Outcome, sweeps_given: bool = False) -> list[str]:
    """No convergence, and starts that disagree."""
    best, reached = outcome.solutions[0]
    found = [
        "DTLD found complex eigenvalues, so two components are mixtures of each other. "
        'Use it as a start (init="dtld") for method="dgn", or try a lower rank.'
    ] * best.mixed
    if best.reason == MAX_ITER or (best.reason == SWEEPS and not sweeps_given):
        found.append(
            f"The fit did not converge: {best.reason}. Raise the limit, or try a lower rank or "
            "constraints: slow progress often means that the data do not determine all components."
        )
    rivals = [fit for fit, _ in outcome.solutions[1:] if fit.converged]
    if rivals and (reached <= 1 or rivals[0].loss <= (1 + _CLOSE) * best.loss):
        found.append(
            f"The starts ended in different minima: {max(reached, 1)} reached the loss "
            f"{best.loss:.7g} and the next solution has {rivals[0].loss:.7g}. Compare "
            "`model.solutions`, and try more starts, a lower rank or constraints."
        )
    return found


def about_components(solved: Solved, rules: Sequence[Rule]) -> list[str]:
    """Degeneracy and surplus components. `rules` are in the engine's mode order."""
    factors = [
        np.where(mask[:, None], 0.0, factor)
        for factor, mask in zip(solved.outcome.best.factors, solved.empty, strict=True)
    ]
    if solved.total == 0:
        return ["The data is zero everywhere after pretreatment, so all loadings are zero."]
    number = np.arange(factors[0].shape[1])
    if all(rule.pinned is None for rule in rules):  # as the user will see them: by size
        sizes = np.prod([column_norms(f) for f in unscaled(factors, solved.scales)], axis=0)
        number = np.argsort(np.argsort(-sizes, kind="stable"))
    lowest, *pair = most_opposed(factors)
    if lowest <= DEGENERATE:
        return [
            f"Components {sorted(number[pair].tolist())} are degenerate: they nearly cancel "
            f"(congruence {lowest:.3f}) and mean nothing on their own. Try "
            'constraints="nonnegative" or a lower rank.'
        ]
    if surplus := sorted(number[_within_noise(solved, factors)].tolist()):
        return [
            f"The rank is probably too high: components {surplus} explain no more than noise, or "
            "than the others could. Try a lower rank; `rank_scan` compares them."
        ]
    unfixed = [at for at, rule in enumerate(rules) if rule.pinned is None and len(factors[at]) > 1]
    alike = np.triu(np.abs(cosines(factors, factors)) > 1 - 1e-6, 1).sum(axis=0)
    if len(unfixed) == len(factors) > 2 and (alike >= len(factors) - 2).any():
        twins = sorted(number[np.argwhere(alike >= len(factors) - 2)[0]].tolist())
        return [
            f"Components {twins} have proportional loadings in a mode, so the data cannot tell "
            "them apart and their other loadings are not unique. Try a lower rank or fixed "
            "loadings."
        ]
    return []


def _within_noise(solved: Solved, factors: Factors) -> Array:
    """Which components add less than a component fitted to pure noise would."""
    lengths = np.array([len(factor) for factor in factors])
    free = solved.summary["observed"] - sum(factor.size for factor in factors)
    # The weights are unknown here, so contributions are measured against the whole model.
    gram = np.prod([factor.T @ factor for factor in factors], axis=0)
    share = unique_contributions(factors) / (gram.sum() or 1.0)
    noise = min(solved.q, solved.outcome.best.loss) / free if free > 0 else 0.0
    limit = 1.2 * noise * np.sqrt(lengths).sum() ** 2 / solved.total
    limit = max(limit if len(gram) > 1 else 0.0, 1e-11)
    # Components can also share a surplus direction, so that none of them is small on its own.
    if weakest_direction(factors) <= limit * gram.sum():
        limit = max(limit, share.min())
    return share <= limit


def about_core(sizes: Sequence[int], lengths: Sequence[int], rank: int) -> list[str]:
    """A core too small to hold the components."""
    if any(size < min(rank, length) for size, length in zip(sizes, lengths, strict=True)):
        return [
            f"The core ({' × '.join(map(str, sizes))}) is smaller than the rank {rank} and cannot "
            f"hold that many independent components. Compress to size {2 * rank}."
        ]
    return []
