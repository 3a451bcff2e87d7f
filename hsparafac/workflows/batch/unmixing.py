"""Unmixing one member of a batch with the shared model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...engine.unmixing import UnmixedField, unmix_field
from ...errors import CodedWarning
from ...frontend.drift import Shifts
from ...frontend.results import coded_warnings
from ...model import Model, changed_model
from ...streaming.lazy.rows import MemoryBudget
from ...streaming.records import top_k
from ..analyse.analysis import Analysis
from ..analyse.field import Field
from ..analyse.fitting import FieldFit
from ..analyse.result import analysis_of
from .members import Member
from .pooling import FieldFits, Pixels
from .shared import SharedModel

# The number of worst pixels that are kept of all fields, and the fewest that one field gives.
WORST_PIXELS, _MIN_WORST = 2**11, 16


class FieldSummary(NamedTuple):
    """One row of the batch's table, and the table of the field's `regions` if it has any."""

    counts: list[float]
    pixels: int
    misfit: float
    warnings: list[CodedWarning]
    regions: pd.DataFrame | None = None


@dataclass(frozen=True, eq=False)
class Unmixer:
    """Applies the `shared` model. `calls` are the command and the code of the whole batch."""

    shared: SharedModel
    calls: tuple[str, str]
    shifts: Mapping[str, Shifts]

    def _unmix(self, member: Member, field: Field) -> tuple[FieldFit, UnmixedField]:
        fit = FieldFits(self.shared.detector, self.shifts).fit_of(member, field)
        fit = fit.with_references(self.shared.known)
        with fit.job.cube.blocks() as blocks:
            return fit, unmix_field(fit.job, blocks, self.shared.typical)

    def _summary(
        self, model: Model, unmixed: UnmixedField, regions: pd.DataFrame | None
    ) -> FieldSummary:
        warnings = [
            warning for warning in coded_warnings(model) if warning not in self.shared.warnings
        ]
        return FieldSummary(
            unmixed.counts.tolist(), unmixed.pixels, unmixed.misfit, warnings, regions
        )

    def summarise(
        self, files: int, member: Member, field: Field, parts: int
    ) -> tuple[FieldSummary, Pixels]:
        """A field's summary and its worst pixels, in a batch of this many `files`."""
        regions, (fit, unmixed) = field.regions, self._unmix(member, field)
        model = fit.listed_model(unmixed.solution, MemoryBudget(0))
        table = None if regions is None or fit.meter is None else fit.meter.table(model, regions)
        worst = top_k(max(WORST_PIXELS // (files * parts), _MIN_WORST), [unmixed.worst])
        worst = worst._replace(priority=np.nan_to_num(worst.priority))
        return self._summary(model, unmixed, table), Pixels.of(worst, fit.job.cube)

    def analyse(self, member: Member, field: Field) -> tuple[Analysis, FieldSummary]:
        """A field's whole result."""
        regions, (fit, unmixed) = field.regions, self._unmix(member, field)
        model = changed_model(fit.model(unmixed.solution), crosstalk=self.shared.crosstalk)
        result = analysis_of(fit, unmixed.solution, model, regions, calls=self.calls)
        return result, self._summary(model, unmixed, result.regions)
