"""The order of the report's sections."""

from __future__ import annotations

from collections.abc import Iterator
from html import escape
from pathlib import Path
from typing import Any

from ...diagnostics.decays import has_lifetimes
from ...model import Model
from ...streaming.runtime.progress import stage
from ...summary import summary_facts
from ..analysis_result import AnalysisResult
from ..totals import totals_over_time
from . import checks, lifetimes, wording
from .components import Components
from .markup import crosstalk_section, fact_list, findings_section, page_end, page_start, paragraph
from .methods import methods
from .ranks import OtherRanks, rank_switch
from .trust import Trust
from .verdict import VERDICT_START, verdict
from .viewer import composite_section


def write_page(
    model: Model, data: Any, analysis: AnalysisResult | None, title: str | None, path: Path
) -> None:
    """Write the page. An element with ``data-rank`` is shown only while that rank is chosen."""
    with stage("Writing the report"), path.open("w", encoding="utf-8", errors="replace") as file:
        others = OtherRanks.of(analysis)
        all_components = sum(each.rank for each in (model, *others.models))
        file.write(page_start(title or wording.title(model), wording.about(model)))
        file.write(f'{rank_switch(model, others)}<div data-rank="{model.rank}">')
        file.writelines(_results(Components(model, all_components), data, analysis, True))
        if analysis and analysis.crosstalk is not None:
            file.write(crosstalk_section(analysis.crosstalk))
        file.write(f"{checks.residuals_section(model, data, analysis)}</div>")
        for other in others.models:
            file.write(f'<div data-rank="{other.rank}" hidden>')
            file.write(paragraph(wording.comparison(other, model), "comparison"))
            file.writelines(_results(Components(other, all_components), None, analysis, False))
            file.write("</div>")
        file.writelines(checks.rank_section(model, data, analysis))
        file.writelines(checks.drift_section(model))
        file.write(f'<div data-rank="{model.rank}">{"".join(_methods(model, analysis))}</div>')
        file.write(page_end())


def _results(
    components: Components, data: Any, analysis: AnalysisResult | None, is_saved: bool
) -> Iterator[str]:
    """The sections that each rank has. `is_saved` is false for a rank that is only compared."""
    model = components.model
    yield f'<div data-part="verdict">{VERDICT_START if is_saved else "<section>"}'
    yield verdict(wording.count(model), components.lines(), Trust.of(model, analysis))
    yield f"</section></div>{composite_section(components)}"
    if has_lifetimes(model):
        yield '<section data-part="lifetimes">'
        yield from lifetimes.section(model, data, is_saved)
        yield "</section>"
    yield f'<section data-part="components">{"".join(components.section())}</section>'
    yield components.totals_section(
        analysis.totals if analysis and is_saved else totals_over_time(model)
    )


def _methods(model: Model, analysis: AnalysisResult | None) -> Iterator[str]:
    if analysis:
        calls = analysis.command, analysis.code
        yield findings_section(analysis.findings, "These give the same model:", calls)
    facts = summary_facts(model)[1] | wording.details(model)
    yield "<details><summary>The fit in detail</summary>"
    yield fact_list((name, escape(str(fact))) for name, fact in facts.items() if fact)
    if len(model.history) > 1 and not model.converged:
        yield checks.convergence_charts(model)
    text, references = methods(model, analysis)
    yield (
        f'</details><section id="methods"><h2>Methods</h2>{paragraph(text)}<ul class="references">'
    )
    yield "".join(f"<li>{escape(reference)}</li>" for reference in references) + "</ul></section>"
