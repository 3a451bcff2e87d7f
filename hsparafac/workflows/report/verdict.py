"""The first screen: a line for each component, and how far to trust them."""

from __future__ import annotations

from collections.abc import Iterable
from html import escape
from typing import NamedTuple

from ...frontend.naming import BACKGROUND
from ...kernels.algebra import Array
from .markup import key, paragraph, prose
from .trust import Trust

# A results folder that has lost its manifest is known by this, early in its report.
VERDICT_START = '<section id="verdict">'


class ComponentLine(NamedTuple):
    """A component's `facts`, such as its peak; its `share` of the signal; and any `mark`."""

    name: str
    colour: str
    facts: list[str]
    share: float | None
    mark: str


def mark_of(name: str, is_reference: bool, is_flat: bool = False) -> str:
    if is_reference:
        return "reference"
    if name.partition(" (")[0] == BACKGROUND:
        return "background"
    return "flat, like a background" if is_flat else ""


def shares_of(signals: Array) -> list[float | None]:
    """Each component's share of the signal. There are none for one alone, or if any is negative."""
    if len(signals) > 1 and (signals >= 0).all() and signals.any():
        return list((signals / signals.sum()).tolist())
    return [None] * len(signals)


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
    mark = f' <span class="tag">{escape(line.mark)}</span>' if line.mark else ""
    share = "<span></span>"
    if line.share is not None:
        percent = f"{100 * line.share:.0f}" if line.share >= 0.1 else f"{100 * line.share:.2g}"
        share = (
            f'<span class="share" style="--tint:{line.colour};--share:{line.share:.1%}">'
            f"{percent} % of the signal</span>"
        )
    facts = escape(" · ".join(line.facts))
    return f"<li>{key(line.name, line.colour)}<span>{facts}{mark}</span>{share}</li>"
