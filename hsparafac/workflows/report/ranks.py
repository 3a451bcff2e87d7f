"""The models of the other plausible ranks, between which a reader can switch."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...diagnostics.scan import LazyModels
from ...engine.assess.thresholds import SIMILAR_COMPONENT
from ...errors import HsparafacError, collected_notices
from ...kernels.algebra.matching import assign, congruence
from ...labelled.colours import BACKGROUND_COLOUR, emission_colours
from ...labelled.names import emission_peaks, made_unique
from ...model import Model, lazy_factors, model_state
from ...phrases import listing, plural
from ...streaming.runtime.progress import stage
from ..analysis_result import AnalysisResult
from .markup import paragraph

# Each further rank takes about as long as the analysis. For data with more values than this, that
# would keep the user waiting for what they have not asked for.
_MOST_VALUES = 2**30


class OtherRanks(NamedTuple):
    """The `models` of the other ranks, and a `remark` on any that are left out."""

    models: list[Model]
    remark: str = ""

    @classmethod
    def of(cls, analysis: AnalysisResult | None) -> OtherRanks:
        if analysis is None or (scan := analysis.scan) is None:
            return cls([])
        ranks, models = [rank for rank in scan.plausible if rank != analysis.model.rank], []
        included = set(ranks)
        if isinstance(scan.models, LazyModels) and analysis.cube.size > _MOST_VALUES:
            included &= scan.models.fitted
        cause = "which would take as long as the analysis for each"
        for rank in sorted(included):
            try:
                with stage(f"Fitting rank {rank} for the report"), collected_notices():
                    model = scan.models[rank]
            except (HsparafacError, OSError) as error:  # no reason to lose the results
                cause = f"which failed ({error})"
            else:
                models.append(
                    _with_names_and_colours_of(model, analysis.model, scan.models[scan.suggested])
                )
        if not (lacking := [rank for rank in ranks if rank not in [each.rank for each in models]]):
            return cls(models)
        remark = (
            f"This page lacks the fit of {plural('rank', len(lacking))} {listing(lacking)}, "
            f"{cause}. To see it, analyse the data again with that rank."
        )
        return cls(models, remark)


def rank_switch(model: Model, others: OtherRanks) -> str:
    """The buttons that choose the rank."""
    remark = paragraph(others.remark, "aside") if others.remark else ""
    if not others.models:
        return remark
    buttons = (
        f'<label><input type="radio" name="rank" value="{rank}" autocomplete="off"'
        + (f" checked> {rank} (suggested)</label>" if rank == model.rank else f"> {rank}</label>")
        for rank in sorted(each.rank for each in (model, *others.models))
    )
    return (
        '<div id="ranks" role="radiogroup" aria-label="Number of components">'
        f"<strong>Components</strong>{''.join(buttons)}</div>{remark}"
    )


def _with_names_and_colours_of(other: Model, model: Model, unchanged: Model) -> Model:
    """Give a component that both ranks have the same colour, and any name that the user chose."""
    schema = model_state(model).schema
    similarity = congruence(*(_profiles(each, schema.map_mode) for each in (other, model)))
    names: list[str] = other.names
    colours: list[str | None] = [
        colour if colour == BACKGROUND_COLOUR else None for colour in other.colours
    ]
    for index, partner in zip(*assign(similarity), strict=True):
        if similarity[index, partner] >= SIMILAR_COMPONENT:
            colours[index] = model.colours[partner]
            if model.names[partner] != unchanged.names[partner]:
                names[index] = model.names[partner]
    peaks = emission_peaks(schema, lazy_factors(other)[schema.spectral_mode])
    return other.rename(made_unique(names)).recolour(emission_colours(peaks, colours))


def _profiles(model: Model, map_mode: int) -> Sequence[np.ndarray]:
    factors = enumerate(lazy_factors(model))
    return [np.nan_to_num(np.asarray(factor)) for mode, factor in factors if mode != map_mode]
