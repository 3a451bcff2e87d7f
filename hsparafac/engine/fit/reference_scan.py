"""The rank scan with known spectra, which finds the components that they leave unexplained.

Components are added to the references until one gains no more than noise. One that only corrects a
reference, or repeats the others, is not counted. It stays in the scan, so that it hides no other.
For the same reason, a library spectrum that seems shifted is scanned with its shift undone.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...kernels.algebra import Array, Factors
from ...kernels.algebra.concentration import SINGLE_VALUE_SHARE, concentration
from ...kernels.algebra.matching import assign, congruence
from ...kernels.algebra.products import khatri_rao, unit_columns
from ...kernels.references.shifts import best_shifts
from ...kernels.threads import ParallelMap
from ...kernels.weighted.descent import SampleFit, SampleProblem
from ...kernels.weighted.starts import grown_start, mean_start
from ...streaming.sampling import PixelSample
from ..assess import thresholds as limits
from ..assess.ranks import RankEvidence, count_baselines, repeats_others
from ..assess.verdict import RankChoice, choose_with_references
from ..job import Job
from ..references import SHIFTS, ReferenceAssessment
from .purest import purest_spectra
from .rank_path import RankFit, RankPath
from .sample_scan import SampleScan


class ReferencePath(RankPath):
    """Fits whose first rank has the known spectra alone. Each further one adds a free component."""

    def grow(self) -> RankFit:
        if self.fits:
            return self.add(grown_start(self.training, self.fits[-1].fit))
        return self.add(reference_start(self.problem))

    def improve(self, rank: int) -> None:
        """The known spectra leave no local minima worth another start."""


def reference_start(problem: SampleProblem) -> Factors:
    """The known spectra, each with the typical pixel's loadings in the other modes."""
    assert (spectra := problem.known_spectra) is not None
    typical = mean_start(problem)[:-1]
    return [*(np.repeat(factor, spectra.shape[1], axis=1) for factor in typical), spectra]


class _Components(NamedTuple):
    """One rank's `factors`, the `columns` that count, and the `misfits` of the references."""

    factors: Factors
    columns: list[int]
    misfits: dict[int, float]


class ReferenceScan(SampleScan):
    path_type = ReferencePath

    def __init__(
        self,
        job: Job,
        sample: PixelSample,
        parallel_map: ParallelMap,
        lower_ranks: list[Factors] | None = None,
    ) -> None:
        super().__init__(job, sample, parallel_map)
        assert job.references is not None
        self.references, self._judged = job.references, dict[int, _Components]()
        self._copies, self._scanned = self._best_copies(), job.references.spectra.copy()
        for column, index in self._copies.items():
            self._scanned[:, column] = unit_columns(job.references.shifted[column])[:, index]
        if self._copies or lower_ranks:
            problem = replace(self.path.problem, known_spectra=self._scanned)
            self.path = ReferencePath(problem, job.options.starts, job.options.seed)
        for factors in lower_ranks or ():
            self.path.add(_with_spectra(factors, self._scanned))
        self._chosen = self._components(self.references.count)

    def choose_rank(self, highest: int | None = None) -> RankChoice:
        """Add components until one is noise, or several in a row have not counted."""
        rank = self.references.count
        while rank < self.highest_rank and not self._evidence(rank := rank + 1)[-1].is_noise:
            components = self._components(rank)
            if len(components.columns) > len(self._chosen.columns):
                self._chosen = components
            unexplained = rank - len(components.columns) - len(components.misfits)
            if unexplained >= limits.MAX_EXTRA_RANKS:
                break
        return choose_with_references(self._evidence(rank), len(self._chosen.columns))

    def factors(self, rank: int) -> Factors:
        factors, columns, _ = self._at(rank)
        return _with_spectra([factor[:, columns] for factor in factors], self.references.spectra)

    def purest(self, problem: SampleProblem, rank: int) -> Array:
        """The spectra with the free ones from the purest pixels of this larger sample."""
        (spectra,), columns, _ = self._at(rank)
        purest = purest_spectra(problem, spectra, self.references.count)
        if purest is None:
            return self.factors(rank)[0]
        count = self.references.count
        partners = assign(congruence([spectra[:, columns[count:]]], [purest[:, count:]]))[1]
        return np.column_stack([self.references.spectra, purest[:, count + partners]])

    def _at(self, rank: int) -> _Components:
        if rank == len(self._chosen.columns):
            return self._chosen
        return self._components(rank)._replace(columns=list(range(rank)))

    def _own_measures(self, fit: SampleFit) -> RankEvidence:
        return RankEvidence(rank=fit.rank, gain=np.nan, explained=fit.explained)

    def _components(self, rank: int) -> _Components:
        if rank not in self._judged:
            self._judged[rank] = self._judge(self.path.fit_at(rank).fit)
        return self._judged[rank]

    def _judge(self, fitted: SampleFit) -> _Components:
        """Decide which of a fit's free components are further dyes or backgrounds."""
        count = self.references.count
        columns = list(range(fitted.rank))
        misfits = dict[int, float]()
        if fitted.rank == count:
            return _Components(fitted.factors, columns, {})
        fit = fitted
        if len(fit.factors) == 1:  # the fitted spectra are one rotation of many
            purest = purest_spectra(self.path.problem, fit.factors[0], count)
            fit = fit if purest is None else self.path.problem.solve([purest.clip(0)])
        timeless = [f for mode, f in enumerate(fit.factors, 1) if mode != self.job.time_mode]
        cosines = congruence(timeless, timeless)
        has_spectra = len(self._scanned) >= limits.MIN_CHANNELS
        for column in reversed(range(count, fit.rank)):
            others = [other for other in columns if other != column]
            nearest = int(cosines[column, :count].argmax())
            is_similar = cosines[column, nearest] > limits.SIMILAR_COMPONENT
            if is_similar and (cosine := self._replacement(fitted, nearest)) is not None:
                misfits[nearest] = cosine
                columns.remove(column)
            elif (has_spectra and repeats_others(cosines, column, others)) or self._is_artefact(
                fit, column
            ):
                columns.remove(column)
        return _Components(fit.factors, columns, misfits)

    def _replacement(self, fit: SampleFit, reference: int) -> float | None:
        """Test whether a free component can take a reference's place, so that both are one dye.

        Returns their cosine if the fit is about as good without the reference, and otherwise None.
        """
        problem = replace(self.path.training, known_spectra=np.delete(self._scanned, reference, 1))
        start = [np.delete(factor, reference, axis=1) for factor in fit.factors]
        without = problem.descend(problem.solve(start), self.path.stop)
        if without.deviance - fit.deviance > limits.SIMILAR_DYE_GAIN * self.noise_unit():
            return None
        free = unit_columns(without.factors[-1][:, self.references.count - 1 :])
        return float((self._scanned[:, reference] @ free).max())

    def _is_artefact(self, fit: SampleFit, column: int) -> bool:
        """Whether a component is zero, a few spikes, or what the offset left of a baseline."""
        factors = [factor[:, [column]] for factor in fit.all_factors]
        if not all(factor.any() for factor in factors):
            return True
        read_noise = self.path.problem.loss.floor**0.5 * self.job.cube.noise.has_known_level
        is_spike = len(factors) > 2 and concentration(factors[1:])[0] > SINGLE_VALUE_SHARE
        return bool(is_spike or count_baselines(factors, read_noise))

    @cached_property
    def _first_signals(self) -> Array:
        return _signals(self.path.fits[0].fit)

    def assessment(self) -> ReferenceAssessment:
        fit = self.path.fits[-1].fit
        is_present = self._first_signals > limits.PRESENT * _signals(fit).sum()
        misfits = {
            reference: cosine
            for components in self._judged.values()
            for reference, cosine in components.misfits.items()
            if is_present[reference] and cosine < limits.SAME_REFERENCE
        }
        shifts = {
            column: float(SHIFTS[index])
            for column, index in self._copies.items()
            if is_present[column]
        }
        return ReferenceAssessment(shifts, misfits)

    def _best_copies(self) -> dict[int, int]:
        """The index among the `SHIFTS` of each library spectrum that fits clearly better there."""
        spectra = self.references.spectra
        shifted = self.references.shifted
        problem = self.path.problem
        if not shifted:
            return {}
        self.path.fit_at(self.references.count)
        values, (rows, *others) = self.path.scaled_sample.values, self.path.scaled_sample.scales
        scale, noise = others[-1][:, None], None
        values = values.reshape(len(values), -1, len(scale))
        if self.job.cube.noise.has_known_level:
            columns = khatri_rao([each[:, None] for each in others]).reshape(values.shape[1:])
            signal = np.tensordot(rows, values, 1) / len(rows) * columns
            noise = (
                problem.loss.slope * signal + problem.loss.floor * np.mean(rows**2) * columns**2
            ).sum(axis=0)
        copies = {column: each * scale for column, each in shifted.items()}
        best = best_shifts(values.sum(axis=1, dtype=float), noise, spectra * scale, copies)
        return {
            column: index
            for column, (index, gain) in best.items()
            if gain > limits.SHIFT_GAIN
            and spectra[:, column] @ unit_columns(shifted[column])[:, index] < limits.UNSHIFTED
        }


def _with_spectra(factors: Factors, spectra: Array) -> Factors:
    """Replace the first columns of the last mode."""
    return [*factors[:-1], np.column_stack([spectra, factors[-1][:, spectra.shape[1] :]])]


def _signals(fit: SampleFit) -> Array:
    """Each component's counts in the sample."""
    return np.prod([factor.sum(axis=0) for factor in fit.all_factors], axis=0)
