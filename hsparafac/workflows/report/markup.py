"""The pieces of HTML that the pages share. Every text passes through `escape`."""

from __future__ import annotations

import base64
import io
from collections.abc import Iterable
from html import escape
from importlib.resources import files
from typing import Any

import pandas as pd

from ...engine.assess.thresholds import MAX_CROSSTALK
from . import wording


def page_start(title: str, subtitle: str) -> str:
    return (
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width"><link rel="icon" href="data:,">'
        f"<title>{escape(title)}</title><style>{asset('report.css')}</style></head><body>"
        f"<h1>{escape(title)}</h1>{paragraph(subtitle, 'aside')}"
    )


def asset(name: str) -> str:
    return files(__package__).joinpath(name).read_text("utf-8")


def paragraph(text: str, kind: str = "") -> str:
    return f'<p class="{kind}">{escape(text)}</p>' if kind else f"<p>{escape(text)}</p>"


def picture(name: str, figure: Any, dpi: int = 110) -> str:
    """Embed a figure. Its images are freed at once, since only the collector frees a figure."""
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=dpi, metadata={"Software": None})
    if figure.canvas.manager is not None:
        from matplotlib.pyplot import close

        close(figure)
    for ax in figure.axes:
        for image in ax.images[:]:
            image.remove()
    source = base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{escape(name)}" src="data:image/png;base64,{source}">'


def number_table(headings: Iterable[str], rows: Iterable[Iterable[tuple[str, bool]]]) -> str:
    """A table whose cells are each a text, and whether it is marked."""
    head = "".join(f"<th>{escape(heading)}</th>" for heading in headings)
    body = "".join(f"<tr>{''.join(_cell(*cell) for cell in row)}</tr>" for row in rows)
    return f'<div class="numbers"><table><tr>{head}</tr>{body}</table></div>'


def _cell(text: str, is_marked: bool) -> str:
    return f"<td><mark>{escape(text)}</mark></td>" if is_marked else f"<td>{escape(text)}</td>"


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
