"""Signs that the sample moves, or that a dye does not follow one decay."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ...kernels.algebra import Array
from ...kernels.algebra.matching import cosines, noise_gain, unique_contributions
from ...kernels.algebra.products import khatri_rao, multiply_mode, unscale_levels
from ...kernels.shifted.fit import ShiftRecipe
from ..assess import thresholds as limits
from ..findings import Findings
from ..job import Compressed, Job, Solution
from .doubt import Doubt
from .noise import lone_components


def _in_core(job: Job, solution: Solution) -> float:
    """`Findings.moving` from a compression. Each spare row of its core also holds some noise."""
    if not isinstance(job.data, Compressed) or not job.spectra or len(job.names) < 3:
        return 0.0
    tucker, rank, mode = job.data.tucker, job.recipe.rank, job.spectra
    factors = [basis.T @ f for basis, f in zip(tucker.bases[1:], solution.factors[1:], strict=True)]
    rows, columns = tucker.core.reshape(len(tucker.core), -1), khatri_rao(factors)
    loadings = np.linalg.lstsq(columns, rows.T)[0].T
    rest = (rows - loadings @ columns.T).reshape(tucker.core.shape)
    inside = np.square(multiply_mode(rest, np.linalg.qr(factors[mode - 1])[0], mode)).sum()
    noise = tucker.discarded / max(solution.seen.summary.observed, 1)
    noise *= 1.5 * max(len(rows) - rank, 1) * noise_gain(job.data.layout.lengths)
    parts = unique_contributions([loadings, *factors])
    clear = inside - noise > 3 * (np.square(rest).sum() - inside) and parts.min() > noise
    return (inside - noise) / parts.min() if clear else 0.0


def moving(job: Job, solution: Solution) -> Iterator[Doubt]:
    found = solution.findings or Findings(moving=_in_core(job, solution))
    is_image = job.is_unnamed(1) and job.data.layout.lengths[0] >= limits.FEWEST_PIXELS
    is_series = job.steps is not None or is_image
    is_explained = found.spoiled or (found.moving > 0 and lone_components(job, solution).any())
    is_blurred = found.drift_match < limits.SAME_COMPONENT
    if is_blurred or found.moving * min(found.drift, 1) > limits.NOTABLE_MISFIT:
        yield Doubt(
            "drift",
            f"The sample drifts by about {found.drift:.1f} pixels, which mixes the components and "
            "blurs their maps.",
            "Fit `register(cube)` instead, or give --register."
            + " Whole pixels leave up to this much: interpolate." * (found.drift < 1),
        )
    elif is_series and found.moving > limits.UNEXPLAINED_MISFIT and not is_explained:
        yield Doubt(
            "movement",
            "The spectra fit, but the maps do not keep their shape from step to step: the sample "
            "moves or drifts, or a dye has different rates in different places.",
            "Try `register` for a drift, or fit fewer steps; `pmf` with time among the pixels "
            "assumes nothing about them.",
        )


def sharing(job: Job, solution: Solution) -> tuple[float, Array]:
    """The highest cosine between two components' spectra, and which two those are."""
    mode, scales = job.spectra, solution.seen.scales
    if (
        (not mode and solution.maps)
        or len(solution.factors) < 3
        or job.data.layout.lengths[mode] < limits.FEWEST_CHANNELS
    ):
        return 0.0, np.zeros(2, int)
    spectra = unscale_levels([solution.factors[mode]], scales and [np.asarray(scales[mode])])
    held, alike = job.recipe.held[mode], np.triu(np.abs(cosines(spectra, spectra)[0]), 1)
    alike[np.ix_(held, held)] = 0
    return float(alike.max()), np.array(np.unravel_index(alike.argmax(), alike.shape))


def shared_spectrum(job: Job, solution: Solution, others: Sequence[Doubt]) -> Iterator[Doubt]:
    """`others` are the doubts about the components themselves."""
    cosine, pair = sharing(job, solution)
    if isinstance(job.recipe, ShiftRecipe) or not cosine > limits.MIXTURE:
        return
    explained = any(doubt.code != "proportional_loadings" for doubt in others)
    if not explained and not lone_components(job, solution)[pair].any():
        yield Doubt(
            "shared_spectrum",
            f"Components {{}} share one spectrum (cosine {cosine:.3f}), so they are probably one "
            "dye: one that movement of the sample has split, or a dye with two rates.",
            "Try `register` if it drifts as a whole, and a lower rank if it does not.",
            pair.tolist(),
        )
