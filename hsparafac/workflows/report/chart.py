"""Charts as SVG that fills any width without a script, and keeps the size of its text.

Text and dots are placed in per cent. Lines lie in a box that is stretched, with strokes that are
not. `charts.js` turns this into plain coordinates when a chart is saved.
"""

from __future__ import annotations

import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any, NamedTuple
from urllib.parse import quote

import numpy as np
import pandas as pd

from ...kernels.algebra import Array
from ..export.tables import as_text
from .markup import key
from .scales import Axis

INK, MUTED = "currentColor", "#8C8C8C"
# The side of the box in which lines are drawn.
BOX = 10_000
# In CSS pixels: the width of a digit, and the room that one upright label takes.
_CHARACTER, _LINE = 7, 13


class Series(NamedTuple):
    """Points whose `mark` is "line", "dashes", "dots", "line and dots", "rings" or "bars"."""

    name: str
    x: Any
    y: Any
    colour: str = INK
    mark: str = "line"


class Band(NamedTuple):
    """A shaded range of x, or else of y. One without a width is a dotted line."""

    start: float
    end: float
    is_upright: bool = False
    name: str = ""


class ColourBar(NamedTuple):
    """The scale of an image. `source` is the URL of a picture of it, with its end at the top."""

    axis: Axis
    source: str


@dataclass(frozen=True)
class Chart:
    """A chart, whose `name` is that of its files and its description for screen readers.

    Attributes
    ----------
    table
        The data for the CSV file, with x as its index. An image has none.
    image
        The URL of a picture that fills the axes.
    ratio
        The width of the axes over their height. By default they fill the width.
    """

    name: str
    x: Axis
    y: Axis
    series: Sequence[Series] = ()
    table: pd.DataFrame | None = None
    bands: Sequence[Band] = ()
    has_key: bool = False
    image: str = ""
    colour_bar: ColourBar | None = None
    ratio: float | None = None

    def html(self, role: str = "") -> str:
        """The figure with its buttons. The script finds those that it changes by their `role`."""
        left = 26 + _CHARACTER * _longest(self.y, 5)
        right = 46 + _CHARACTER * _longest(self.colour_bar.axis, 3) if self.colour_bar else 14
        bottom = 38 + (_CHARACTER * _longest(self.x) - 10 if self._is_crowded else 0)
        narrowest = _LINE * len(self.x.ticks) if self._is_crowded else 0
        classes = ["chart", role, "wide" * (narrowest > 200), "fixed" * bool(self.ratio)]
        style = f"--left:{left}px;--right:{right}px;--bottom:{bottom}px;--narrowest:{narrowest}px"
        parts = [*self._background(), *map(self._marks, self.series), *self._axes(left, bottom)]
        if self.colour_bar:
            parts.append(_colour_bar(self.colour_bar, right))
        name, links = escape(self.name), '<button type="button" class="save-svg">SVG</button>'
        if self.table is not None:
            links += f'<a download="{name}.csv" href="{csv_url(self.table)}">CSV</a>'
        return (
            f'<figure class="{" ".join(filter(None, classes))}" '
            f'style="{style};--ratio:{self.ratio or 1:.4g}">{self._key()}<div class="axes">'
            f'<svg role="img" aria-label="{name}" fill="currentColor">'
            f"{''.join(parts)}</svg></div><figcaption>{links}</figcaption></figure>"
        )

    @property
    def _is_crowded(self) -> bool:
        return len(self.x.ticks) * (_longest(self.x) + 1) > 38

    def _key(self) -> str:
        keys = [(each.name, each.colour) for each in self.series if self.has_key and each.name]
        keys += [(band.name, MUTED) for band in self.bands if band.name]
        return f'<div class="keys">{"".join(key(*pair) for pair in keys)}</div>' if keys else ""

    def _background(self) -> Iterator[str]:
        if self.image:
            yield (
                '<image width="100%" height="100%" preserveAspectRatio="none" '
                f'style="image-rendering:pixelated" href="{self.image}"/>'
            )
        for band in self.bands:
            ends = (self.x if band.is_upright else self.y).position([band.start, band.end])
            low, high = ends.clip(0, 1)
            if band.is_upright:
                box = f'x="{low:.2%}" width="{high - low:.2%}" height="100%"'
            else:
                box = f'y="{1 - high:.2%}" height="{high - low:.2%}" width="100%"'
            yield (
                f'<rect {box} fill="{MUTED}" fill-opacity="0.2"/>'
                if band.end > band.start
                else f'<line x2="100%" y1="{1 - low:.2%}" y2="{1 - low:.2%}" stroke="{MUTED}" '
                'stroke-width="1.5" stroke-dasharray="2 3"/>'
            )

    def _marks(self, series: Series) -> str:
        x, y, parts = self.x.position(series.x), 1 - self.y.position(series.y), []
        if series.mark == "bars":
            half = 0.4 / (self.x.end - self.x.start)
            parts.append(
                _stretched(_bars(x, y, half, 1 - self.y.position(0)), f'fill="{series.colour}"')
            )
        elif series.mark in ("line", "dashes", "line and dots"):
            is_dashed = series.mark == "dashes"
            stroke = (
                f'fill="none" stroke="{series.colour}" stroke-linejoin="round" '
                f'stroke-width="{1 if is_dashed or len(x) > 600 else 1.8}"'
            )
            parts.append(_stretched(_line(x, y), stroke + ' stroke-dasharray="5 3"' * is_dashed))
        if series.mark in ("dots", "line and dots", "rings"):
            paint, radius = f'fill="{series.colour}"', 2.8 if len(x) <= 30 else 1.5
            if series.mark == "rings":
                paint, radius = f'fill="none" stroke="{series.colour}" stroke-width="2.5"', 6
            is_shown = (np.abs(x - 0.5) <= 0.5) & (np.abs(y - 0.5) <= 0.5)
            circles = (
                f'<circle cx="{across:.2%}" cy="{down:.2%}" r="{radius}"/>'
                for across, down in zip(x[is_shown], y[is_shown], strict=True)
            )
            parts.append(f"<g {paint}>{''.join(circles)}</g>")
        return "".join(parts)

    def _axes(self, left: int, bottom: int) -> Iterator[str]:
        yield '<line y2="100%" stroke="currentColor"/>'
        yield '<line x2="100%" y1="100%" y2="100%" stroke="currentColor"/>'
        place = 'y="18" text-anchor="middle"'
        if self._is_crowded:
            place = 'transform="translate(4 8) rotate(-90)" text-anchor="end"'
        for value, text in self.x.ticks.items():
            yield _at(
                f"{self.x.position(value):.2%}",
                "100%",
                f'<line y2="4" stroke="currentColor"/><text {place}>{escape(text)}</text>',
            )
        label = f'<text y="{bottom - 4}" text-anchor="middle">{escape(self.x.label)}</text>'
        yield _at("50%", "100%", label)
        yield f'<g class="y-ticks">{_upright_ticks(self.y, 0, -1)}</g>'
        yield _upright_label(self.y.label, 13 - left)


def charts(figures: Iterable[str]) -> str:
    """Put figures side by side, as far as the page is wide enough."""
    return f'<div class="charts">{"".join(figures)}</div>'


def csv_url(table: pd.DataFrame) -> str:
    lines = [csv_line([table.index.name, *table.columns])]
    for label, row in zip(table.index, table.to_numpy(float).tolist(), strict=True):
        cells = ("" if value != value else f"{value:.7g}" for value in row)
        lines.append(",".join([csv_line([label]), *cells]))
    return "data:text/csv;charset=utf-8," + quote("\n".join([*lines, ""]), ",", errors="replace")


def csv_line(labels: Iterable[Any]) -> str:
    """Labels as a line of CSV, without its end."""
    cells = (f"{each:.10g}" if isinstance(each, float) else as_text(each) for each in labels)
    csv.writer(text := io.StringIO()).writerow(cells)
    return text.getvalue().removesuffix("\r\n")


def _longest(axis: Axis, at_least: int = 0) -> int:
    return max([at_least, *map(len, axis.ticks.values())])


def _at(x: str, y: str, content: str) -> str:
    """Content whose origin is at a point that is given in per cent."""
    return f'<svg x="{x}" y="{y}">{content}</svg>'


def _stretched(path: str, paint: str) -> str:
    return (
        f'<svg viewBox="0 0 {BOX} {BOX}" preserveAspectRatio="none">'
        f'<path d="{path}" {paint} vector-effect="non-scaling-stroke"/></svg>'
    )


def _line(x: Array, y: Array) -> str:
    """A path that is broken at NaN, and ends at the edge where it leaves the axes."""
    is_known = np.isfinite(x + y)
    is_inside = np.pad(np.abs(y - 0.5) <= 0.5, 1)
    is_drawn = is_known & (is_inside[:-2] | is_inside[1:-1] | is_inside[2:])
    commands = np.where(np.pad(is_drawn, 1)[:-2], "L", "M")[is_drawn]
    across, down = (np.rint(BOX * each[is_drawn].clip(0, 1)).astype(int) for each in (x, y))
    return "".join(map("{}{} {}".format, commands.tolist(), across.tolist(), down.tolist()))


def _bars(x: Array, y: Array, half_width: float, base: Array) -> str:
    return "".join(
        _line(
            middle + half_width * np.array([-1, -1, 1, 1]),
            np.array([base, top, top, base]).clip(0, 1),
        )
        + "Z"
        for middle, top in zip(x, y, strict=True)
        if np.isfinite(top)
    )


def _upright_ticks(axis: Axis, x: int, side: int) -> str:
    """The ticks of an axis at `x`, to its left (-1) or its right (1)."""
    content = (
        f'<line x1="{x}" x2="{x + 4 * side}" stroke="currentColor"/>'
        f'<text x="{x + 6 * side}" y="4" text-anchor="{"end" if side < 0 else "start"}">'
    )
    return "".join(
        _at("0", f"{1 - axis.position(value):.2%}", f"{content}{escape(text)}</text>")
        for value, text in axis.ticks.items()
    )


def _upright_label(label: str, x: int) -> str:
    text = (
        f'<text transform="translate({x}) rotate(-90)" text-anchor="middle">{escape(label)}</text>'
    )
    return _at("0", "50%", text)


def _colour_bar(bar: ColourBar, right: int) -> str:
    image = (
        f'<image x="8" width="10" height="100%" preserveAspectRatio="none" href="{bar.source}"/>'
    )
    labels = _upright_ticks(bar.axis, 18, 1) + _upright_label(bar.axis.label, right - 6)
    return _at("100%", "0", image + labels)
