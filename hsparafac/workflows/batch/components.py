"""Finding a batch's detector and components in its pooled sample."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...diagnostics.decays import has_lifetimes
from ...engine.fit.sample_problem import channel_means
from ...engine.routes.choose import solver_for
from ...frontend.any_job import any_job, any_settings
from ...frontend.naming import Naming
from ...frontend.results import build_model, coded_warnings
from ...kernels.algebra.products import unit_columns
from ...model import model_state
from ...streaming.lazy.rows import MemoryBudget
from ..analyse.field import Field
from ..analyse.first_look import calibration_of, raw_cube
from ..analyse.fitting import FieldFit, with_colours
from ..analyse.lifetimes import lifetime_findings
from ..analyse.options import settings_for, stated_pretreatment
from ..analyse.result import crosstalk_finding, rank_finding
from ..findings import Findings
from ..references.known import known_components
from ..references.reference import Reference
from .lifetimes import SharedLifetimes
from .pooling import FirstRead, Pixels, joined_extremes
from .shared import Acquisition, SharedDetector, SharedModel, stated_values

# Each field reports these for itself. Of the pooled pixels, which share their decays, they say
# nothing.
_FIELD_CODES = {"empty_levels", "below_zero", "clipped", "clipped_by_noise", "drift", "movement"}


def shared_detector(template: Field, reads: Sequence[FirstRead]) -> SharedDetector:
    """Calibrate one detector on the raw pixels of all fields, which are recorded as `template`."""
    pixels = Pixels.joined([read.pixels for read in reads])
    data, dark = pixels.labelled(template)
    known = replace(stated_pretreatment(template), dark=dark)
    size = sum(read.size for read in reads)
    cube = raw_cube(data, known)
    calibration = calibration_of(
        data.schema, cube, pixels.sample, joined_extremes(reads), known, size
    )
    pooled = replace(template, data=data, modes=None, dark=None)
    settings = settings_for(pooled, calibration, pixels.raw, cube.layout, data.schema)
    return SharedDetector(Acquisition.of(template), settings, stated_values(template))


@dataclass(frozen=True, eq=False)
class ComponentSearch:
    """Finds the components of pooled pixels, given one field's fit and any `references`."""

    template: FieldFit
    detector: SharedDetector
    references: Sequence[Reference]

    def fit(self, pixels: Pixels) -> tuple[SharedModel, int]:
        """The shared model, and the rank that the pixels suggest."""
        template, settings = self.template, self.detector.settings
        request, raw = template.field.request, settings.options["pretreatment"]
        data, dark = pixels.labelled(replace(template.field, data=template.data))
        pretreatment = replace(template.pretreatment, dark=dark)
        options = replace(template.options, pretreatment=pretreatment, modes=data.schema.modes)
        mapping, job = any_job(data, 1, options, settings.options.get("rotate", 0.0))
        sample = pixels.sample._replace(raw=job.cube.layout.arrange(data.array.values))
        findings, naming = Findings(), Naming()
        if self.references:
            known = known_components(self.references, job, sample, mapping.schema, raw)
            job = replace(job, references=known.spectra).at_rank(known.spectra.count)
            findings = known.findings
            naming = known.naming
            mapping = replace(mapping, warnings=known.warnings)
        mapping = replace(mapping, naming=replace(naming, is_masked=request.mask is not None))
        job = replace(
            job, offset_is_known=self.detector.settings.findings.value("photon_counts", False)
        )
        with job.cube.blocks(one_task=True) as blocks:
            solution = solver_for(job)(job, blocks, request.rank, sample, with_crosstalk=True)
        assert (choice := solution.rank_choice) is not None
        job = job.at_rank(request.rank or choice.suggested)
        recorded = any_settings(mapping, job)
        model = with_colours(
            build_model(mapping, job, solution, recorded, MemoryBudget()), request.colours or {}
        )
        assert (crosstalk := model_state(model).crosstalk) is not None
        findings["rank"] = rank_finding(choice, request.rank, has_advice=False)
        if has_lifetimes(model):
            findings.update(lifetime_findings(model, request.period is not None))
        elif model.rank > 1:
            findings["crosstalk"] = crosstalk_finding(crosstalk, model.names)
        shared = SharedModel(
            self.detector,
            unit_columns(np.nan_to_num(model.factors[mapping.schema.spectral_mode])),
            np.zeros(0)
            if has_lifetimes(model)
            else np.nan_to_num(channel_means(job, sample).mean(axis=0)),
            Naming(model.names, model.colours, naming.reference_count),
            crosstalk,
            findings,
            [warning for warning in coded_warnings(model) if warning.code not in _FIELD_CODES],
            recorded.get("rotate") == "pure",
            SharedLifetimes.of(model) if has_lifetimes(model) else None,
        )
        return shared, choice.suggested
