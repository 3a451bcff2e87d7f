"""The rank scan of a sample: each rank's fit becomes evidence, until the verdict is complete."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ...kernels.algebra import Factors
from ...kernels.solvers.two_way import TwoWayRecipe
from ...kernels.threads import Mapper
from ...kernels.weighted.descent import SampleFit
from ...streaming.sampling import PixelSample
from ..assess import thresholds as limits
from ..assess.ranks import (
    RankEvidence,
    count_baselines,
    dye_measures,
    shape_measures,
    weighted_consistency,
)
from ..assess.verdict import Verdict, is_complete, judge
from ..job import Job
from .purest import purest_spectra
from .rank_path import FOLDS, RankPath
from .sample_problem import problem_of


class SampleScan:
    """`known` has the factors of lower ranks from another sample, which start those here."""

    def __init__(
        self, job: Job, sample: PixelSample, each: Mapper, known: list[Factors] | None = None
    ) -> None:
        self.job, self.sample, recipe = job, sample, job.recipe
        self.path = RankPath(problem_of(job, sample, each), recipe.starts, recipe.seed)
        self._shapes: dict[SampleFit, RankEvidence] = {}
        for factors in known or ():
            self.path.add(factors)

    @property
    def highest_rank(self) -> int:
        """A table keeps a direction to spare, which shows its noise."""
        lengths = [len(self.sample.rows), *self.path.whole.lengths]
        directions = min(lengths[0], int(np.prod(lengths[1:])))
        return int(np.clip(directions - 1, 1, limits.MOST_RANK))

    def factors(self, rank: int) -> Factors:
        """The other modes' loadings at this rank, which is fitted if it has not been."""
        while len(self.path.fits) < rank:
            self.path.grow()
        return self.path.fits[rank - 1].fit.factors

    def verdict(self, highest: int | None = None) -> Verdict:
        """Fit as many ranks as it takes. A scan to a `highest` rank leaves the halves out."""
        rank, limit = max(len(self.path.fits), 1), min(highest or np.inf, self.highest_rank)
        while not is_complete(evidence := self._evidence(rank)) and rank < limit:
            rank += 1
        # A local minimum can spoil the last real rank, so it first gets further starts.
        last_real = max((each.rank for each in evidence if not each.is_noise), default=1)
        if last_real <= judge(evidence).suggested + limits.MOST_REFINEMENTS:
            self.path.improve(last_real)
        evidence = self._evidence(rank)
        suggested = judge(evidence).suggested
        for each in evidence[suggested - 1 : suggested + 1] if highest is None else ():
            agreement = self.path.split_half(each.rank, each.is_noise)
            evidence[each.rank - 1] = replace(each, split_half=agreement)
        return judge(evidence)

    def every_rank(self, highest: int) -> list[RankEvidence]:
        """The evidence up to this rank, with the halves of each."""
        return [
            replace(each, split_half=self.path.split_half(each.rank, each.is_noise))
            for each in self._evidence(highest)[:highest]
        ]

    def starts(self, rank: int) -> tuple[list[float], int]:
        """The deviances of a rank's starts, and how many of them reached the lowest."""
        deviances = self.path.fits[rank - 1].start_deviances
        margin = limits.NOISE_GAIN * self.noise_unit()
        return deviances, int(np.sum(np.array(deviances) - min(deviances) < margin))

    def noise_unit(self) -> float:
        """What a component of pure noise gains, at the level of the last fit's residuals."""
        path, fit = self.path, self.path.fits[-1].fit
        parameters = sum(factor.size for factor in fit.all_factors)
        freedom = max(path.training.observed - parameters, 0.1 * path.training.observed, 1)
        # What rounding leaves of data without noise:
        exact = 1e-7 * np.sum(fit.pixels.totals - fit.pixels.squares)
        return float(max(fit.noise_squares / freedom * path.noise_gain, exact, 1e-300))

    def _evidence(self, highest: int) -> list[RankEvidence]:
        self.factors(highest)
        path, unit, evidence = self.path, self.noise_unit(), []
        # A deviance knows no model of zeros, so the first rank gains its weighted sum of squares.
        first = path.fits[0]
        explained = float(np.sum(first.fit.pixels.totals - first.fit.pixels.squares))
        fitted, held_out = first.fit.deviance + explained, first.held_out + explained / (FOLDS - 1)
        for fit, deviance, starts in path.fits:
            if fit not in self._shapes:
                self._shapes[fit] = self._shape(fit)
            evidence.append(
                replace(
                    self._shapes[fit],
                    gain=max(fitted - fit.deviance, 0.0) / unit,
                    held_out_gain=(held_out - deviance) * (FOLDS - 1) / unit,
                    starts_agreeing=self.starts(fit.rank)[1] / len(starts),
                )
            )
            fitted, held_out = min(fit.deviance, fitted), min(deviance, held_out)
        return evidence

    def _shape(self, fit: SampleFit) -> RankEvidence:
        """The evidence that does not depend on the later ranks."""
        job, rank = self.job, fit.rank
        dyes: dict[str, Any] = {}  # a two-way fit's spectra are one rotation of many
        if isinstance(job.recipe, TwoWayRecipe) and job.recipe.pure and rank > 1:
            spectra = purest_spectra(self.path.whitened, rank)
            dyes = {"refinements": 1} if spectra is None else dye_measures([spectra], None)
        elif len(fit.factors) > 1:
            dyes = dye_measures(fit.factors, job.steps)
            if job.cube.noise.absolute and rank > 1:
                read_noise = self.path.whole.loss.floor**0.5
                dyes["refinements"] += count_baselines(fit.all_factors, read_noise)
        return RankEvidence(
            rank=rank,
            gain=np.nan,
            explained=float(1 - fit.pixels.squares.sum() / (fit.pixels.totals.sum() or 1.0)),
            core_consistency=weighted_consistency(fit, job.carrier),
            **dyes,
            **shape_measures(fit.all_factors),
        )
