"""The first screen: a line for each component, and how far to trust them."""

from __future__ import annotations

from collections.abc import Iterable
from html import escape
from typing import NamedTuple

from .markup import key, paragraph, prose
from .trust import Trust

# A results folder that has lost its manifest is known by this, early in its report.
VERDICT_START = '<section id="verdict">'


class ComponentLine(NamedTuple):
    """A component's `facts`, such as its peak; its `share` of the signal; and `marks` for it."""

    name: str
    colour: str
    facts: list[str]
    share: float | None
    marks: list[str]


def verdict(lead: str, lines: Iterable[ComponentLine], trust: Trust) -> str:
    return "".join(
        [
            f'<h2 class="lead">{escape(lead)}</h2><ul class="components">',
            *map(_line, lines),
            "</ul>",
            paragraph(trust.statement, f"trust {trust.level}"),
            *(_labelled("Warning", text) for text in trust.warnings),
            *(_labelled("Note", text) for text in trust.notes),
        ]
    )


def _labelled(label: str, text: str) -> str:
    return f'<p class="{label.lower()}"><strong>{label}.</strong> {prose(text)}</p>'


def _line(line: ComponentLine) -> str:
    marks = "".join(f' <span class="tag">{escape(mark)}</span>' for mark in line.marks)
    share = "<span></span>"
    if line.share is not None:
        percent = f"{100 * line.share:.0f}" if line.share >= 0.1 else f"{100 * line.share:.2g}"
        share = (
            f'<span class="share" style="--tint:{line.colour};--share:{line.share:.1%}">'
            f"{percent} % of the signal</span>"
        )
    facts = escape(" · ".join(line.facts))
    return f"<li>{key(line.name, line.colour)}<span>{facts}{marks}</span>{share}</li>"
