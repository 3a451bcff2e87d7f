"""How far a result can be trusted, from the codes of its warnings and from its findings."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from ...diagnostics.scan import rank_choice
from ...model import Model, model_state
from ...phrases import capitalised, counted, listing
from ..analysis_result import AnalysisResult
from ..findings import GIVEN, Findings

# The warnings that leave the components as they are, each with the reservation that it calls for.
# Any other code is serious.
_LIMITATIONS = {
    "empty_levels": "",
    "not_a_lifetime": "a component has no measurable lifetime",
    "fitted_response": "the instrument response was not measured",
    "failed_files": "some files could not be analysed",
}
_UNCERTAIN_RANK = "the number of components is not certain"
# The findings whose doubts bear on the components. The others only change the weights.
_RESERVATIONS = {
    "offset": "the offset is not certain",
    "drift": "the drift is not certain",
    "motion": "it is not certain how the sample moved",
    "smoothing": "some maps are noisy",
    "transmitted": "a channel may be transmitted light",
}


@dataclass
class Trust:
    """What speaks against a result.

    Attributes
    ----------
    warnings
        The reasons for which the result may be wrong.
    reservations, notes
        The limits of a result that may well be right, as clauses and in full.
    is_checked
        False for loadings that were given and never fitted.
    """

    warnings: list[str] = field(default_factory=list)
    reservations: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    is_checked: bool = True

    @classmethod
    def of(cls, model: Model, analysis: AnalysisResult | None) -> Trust:
        """Assess a model. It may be that of another rank in the scan of the `analysis`."""
        trust = cls(is_checked=not np.isnan(model.loss))
        if analysis is None:
            trust.limit("the number of components was not tested for this report", "")
        else:
            explained = {finding.evidence for finding in analysis.findings.values()}
            trust.warnings += [text for text in analysis.advice if text not in explained]
            if (scan := analysis.scan) is None:
                trust.add_rank(analysis.findings)
            elif (choice := rank_choice(scan)) and not choice.is_above_noise:
                trust.warnings.append(scan.doubt)
            elif scan.doubt:
                trust.limit(_UNCERTAIN_RANK, scan.doubt)
        trust.add_warnings(zip(model.warning_codes, model.warnings, strict=True))
        if model.rank > 1 and model.stats.get("clusters") == model.rank:
            trust.notes.append(
                "These spectra are those of clusters of pixels. Dyes that always occur together in "
                "one ratio form one cluster, and so do dyes whose difference is lost in the noise."
            )
        elif model.settings.get("rotate") == "pure":
            trust.add_purest_pixels(model.rank, model_state(model).reference_count)
        findings = Findings(analysis.findings if analysis else {})
        if analysis and model.rank != analysis.model.rank:
            findings.pop("smoothing", None)  # which is about the other rank's maps
        trust.add_findings(findings)
        return trust

    def limit(self, reservation: str, note: str) -> None:
        self.reservations += [reservation] if reservation else []
        self.notes += [note] if note else []

    def add_warnings(self, warnings: Iterable[tuple[str, str]]) -> None:
        """Add pairs of a code and a text."""
        for code, text in warnings:
            if code in _LIMITATIONS:
                self.limit(_LIMITATIONS[code], text)
            else:
                self.warnings.append(text)

    def add_rank(self, findings: Findings) -> None:
        """Add the doubt about a rank for which there is no scan."""
        if (rank := findings.get("rank")) is None or not rank.doubtful:
            return
        if rank.source == GIVEN:
            self.warnings.append(f"The number of components is {rank.shown}. {rank.evidence}")
        else:
            self.limit(_UNCERTAIN_RANK, rank.evidence)

    def add_purest_pixels(self, rank: int, reference_count: int) -> None:
        if rank > max(reference_count, 1):
            spectra = "The spectra without a reference" if reference_count else "These spectra"
            self.limit(
                "a spectrum may be a mixture of dyes",
                f"A single image does not determine its components uniquely. {spectra} were taken "
                "from the purest pixels, so a dye that never occurs on its own has a spectrum that "
                "is mixed with another's.",
            )

    def add_findings(self, findings: Findings) -> None:
        for name, reservation in _RESERVATIONS.items():
            if (finding := findings.get(name)) is None or not finding.doubtful:
                continue
            value = "" if finding.value is None else f" ({findings.value_text(name)})"
            self.limit(
                reservation, f"{capitalised(findings.label(name))}{value}: {finding.evidence}"
            )

    @property
    def level(self) -> str:
        """One of "doubtful", "limited" and "good"."""
        if self.warnings:
            return "doubtful"
        return "limited" if self.reservations or not self.is_checked else "good"

    @property
    def statement(self) -> str:
        if count := len(self.warnings):
            subject = "the warning" if count == 1 else f"the {counted(count, 'warning')}"
            return f"This result may be wrong. Read {subject} below before you use it."
        if not self.is_checked:
            return "These loadings were given, and have not been checked against data."
        if self.reservations:
            return f"The fit passed its checks, but {listing(dict.fromkeys(self.reservations))}."
        return "The fit passed all its checks. They cannot rule out a component too weak to detect."
