"""The rotations of a two-way model that fit as well, sought on the rows that a read set aside."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import islice

import numpy as np

from ..kernels.algebra import Array
from ..kernels.algebra.matching import weakest_part
from ..kernels.algebra.products import unit_columns
from ..kernels.blas import single_thread
from ..kernels.constraints.per_mode import Rule, any_active
from ..kernels.inspection.residuals import Sample
from ..kernels.inspection.rotation import rotations
from ..kernels.solvers.starts import generator
from ..kernels.solvers.two_way import TwoWayRecipe
from .evened import Evened, even_rows, rules_for
from .findings import Findings
from .job import Cube, Job, Start

_ROWS = 2048
# The steps of the walk for each pair of components, and at most: for a warning, and for bands.
_QUICK, _THOROUGH = (8, 200), (150, 4000)


def _mixings(sample: Sample, rules: Sequence[Rule], effort: tuple[int, int]) -> Array:
    """Matrices that turn the sample's second mode, of which the first leaves it as it is."""
    rank, some = sample.factors[0].shape[1], slice(None, None, -(-len(sample.values) // _ROWS))
    factors = [sample.solved(rules[0], sample.sides)[some], sample.factors[0]]
    if rank == 1 or not all(factor.any(axis=0).all() for factor in factors):
        return np.eye(rank)[None]
    variance = max(sample.variance(), 1e-12 * float(np.square(sample.values).mean()))
    walk = rotations(factors, [rules[0].at_rows(some), rules[1]], variance, generator(0, 12))
    return np.array([np.eye(rank), *islice(walk, 2 * min(effort[0] * rank**2, effort[1]))])


def mixings_of(cube: Cube, start: Start) -> Array:
    """Many matrices M for which the second mode's loadings times M fit as well. One read.

    The rows' loadings then go times the inverse of M.T.
    """
    with cube.blocks(tapped=True) as blocks:
        tapped = blocks.tapped()
    with single_thread(), np.errstate(all="ignore"):
        (plain,), sample = even_rows(cube, tapped, start.factors, cube.treatment.scales)
        found = _mixings(sample, rules_for(sample, tapped.rows, start.rules), _THOROUGH)
    norms = np.linalg.norm(plain * sample.scales[1][:, None], axis=0).clip(1e-300)
    return found / norms[:, None] * norms


def of_table(job: Job, rows: Evened) -> Findings:
    """Nothing is sought if the user has chosen the rotation, or if any is as good."""
    sample, recipe = rows.sample, job.recipe
    if not isinstance(recipe, TwoWayRecipe) or recipe.rotate:
        return Findings()
    rules = rules_for(sample, rows.numbers, recipe.rules)
    maps = sample.solved(rules[0], sample.sides)
    if recipe.pure:
        each = (sample.squares.sum(axis=1) / sample.counts)[sample.counts > 0]
        return Findings(variance=float(np.quantile(each, 0.9)), impure=_beyond(sample, maps))
    if not any_active(rules):
        return Findings()
    mixings, mode = _mixings(sample, rules, _QUICK), job.spectra
    spectra = [maps, *sample.factors][mode] / sample.scales[mode][:, None]
    spectra = spectra[:: -(-len(spectra) // _ROWS)]
    turned = spectra @ (mixings if mode else np.linalg.inv(mixings).mT)
    units = unit_columns((turned.clip(0) if rules[mode].nonnegative else turned).swapaxes(0, 1))
    lowest = np.where(spectra.any(axis=0), (units * units[:, :1]).sum(axis=0).min(axis=0), 1.0)
    return Findings(rotation=np.degrees(np.arccos(lowest.clip(-1, 1))).tolist())


def _beyond(sample: Sample, maps: Array) -> float:
    """What the constraint on the maps costs beyond noise, as a share of the weakest component's
    part. The rows where it costs most, and those that fit worst, may be outliers."""
    off, misfit = maps - sample.loadings, sample.squares.sum(axis=1)
    costs = np.einsum("ir,ir->i", off, (sample.gram @ off[:, :, None])[:, :, 0])
    kept = (costs <= np.quantile(costs, 0.98)) & (misfit <= np.quantile(misfit, 0.98))
    noise = maps.shape[1] * misfit / (sample.counts - maps.shape[1]).clip(1)
    return float((costs - noise)[kept].sum() / weakest_part([maps[kept], *sample.factors]))
