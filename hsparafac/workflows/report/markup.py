"""The pieces of HTML that the pages share. Every text passes through `escape`."""

from __future__ import annotations

from collections.abc import Iterable
from html import escape
from importlib.resources import files

import pandas as pd

from ... import interface
from ...engine.assess.thresholds import MAX_CROSSTALK
from ...phrases import capitalised
from ..findings import Findings
from . import wording

# They share one scope, and the last one starts the page.
_SCRIPTS = ("charts.js", "view.js", "planes.js", "composite.js", "figure.js", "page.js")


def page_start(title: str, subtitle: str) -> str:
    return (
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<link rel="icon" href="data:,"><title>{escape(title)}</title>'
        f"<style>{_asset('report.css')}</style></head><body>"
        f"<h1>{escape(title)}</h1>{paragraph(subtitle, 'aside')}"
    )


def page_end() -> str:
    code = "\n".join(map(_asset, _SCRIPTS))
    return f'<script>(() => {{"use strict";\n{code}}})();</script></body></html>'


def _asset(name: str) -> str:
    return files(__package__).joinpath(name).read_text("utf-8")


def paragraph(text: str, kind: str = "") -> str:
    return f'<p class="{kind}">{prose(text)}</p>' if kind else f"<p>{prose(text)}</p>"


def prose(text: str) -> str:
    """A message as markup, in which the options that it names are set as code."""
    return interface.REFERENCE.sub(r"<code>\1</code>", escape(text))


def key(name: str, colour: str) -> str:
    """A name after a patch of its colour."""
    return f'<span class="key" style="--tint:{colour}">{escape(name)}</span>'


def number_table(headings: Iterable[str], rows: Iterable[Iterable[tuple[str, bool]]]) -> str:
    """A table whose cells are each a text, and whether it is marked."""
    head = "".join(f"<th>{escape(heading)}</th>" for heading in headings)
    body = "".join(f"<tr>{''.join(_cell(*cell) for cell in row)}</tr>" for row in rows)
    return f'<div class="numbers"><table><tr>{head}</tr>{body}</table></div>'


def _cell(text: str, is_marked: bool) -> str:
    return f"<td><mark>{escape(text)}</mark></td>" if is_marked else f"<td>{escape(text)}</td>"


def fact_list(facts: Iterable[tuple[str, str]]) -> str:
    """Names, each with its description as markup."""
    items = (f"<dt>{escape(capitalised(name))}</dt><dd>{markup}</dd>" for name, markup in facts)
    return f"<dl>{''.join(items)}</dl>"


def findings_section(findings: Findings, introduction: str, calls: Iterable[str]) -> str:
    """Each finding's value above its evidence, and the calls that repeat the work."""
    facts = []
    for name, finding in findings.items():
        value = f"<strong>{escape(findings.value_text(name))}</strong>"
        doubt = " <mark>uncertain</mark>" if finding.doubtful else ""
        facts.append((findings.label(name), f"{value}{doubt}<br>{prose(finding.evidence)}"))
    code = "".join(f"<pre>{escape(call)}</pre>" for call in calls)
    return f"<h2>Findings</h2>{fact_list(facts)}{paragraph(introduction)}{code}"


def crosstalk_section(crosstalk: pd.DataFrame) -> str:
    if len(crosstalk) < 2:
        return ""
    rows = (
        [
            (str(source), False),
            *(
                (f"{100 * share:.1f} %", share > MAX_CROSSTALK and target != source)
                for target, share in shares.items()
            ),
        ]
        for source, shares in crosstalk.iterrows()
    )
    table = number_table(["", *crosstalk.columns], rows)
    return f"<h2>Crosstalk</h2>{paragraph(wording.CROSSTALK)}{table}"
