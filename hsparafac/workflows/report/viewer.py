"""The report's composite: its controls, and the data from which `composite.js` draws it."""

from __future__ import annotations

import json
from collections.abc import Iterator
from dataclasses import replace
from html import escape
from typing import Any

import numpy as np
import xarray as xr

from ...diagnostics.decays import decay_fit, has_lifetimes
from ...display.axes import Curve
from ...display.layers import Layers, scale_bar
from ...display.lifetimes import LIFETIME_GAMMA, lifetime_colours, lifetime_range, mean_lifetimes
from ...display.thinning import is_image
from ...frontend.pixel_size import pixel_size, positions
from ...model import Model
from . import wording
from .chart import BOX, INK, charts, csv_line, csv_url
from .components import Components
from .figures import NO_DATA, aspect_ratio, colour_scale, curve_chart, picture_url
from .markup import paragraph
from .planes import Planes

# The side of the picture for use without scripts.
_STATIC_SIDE = 400
_TOOLS = {
    "zoom-in": ("+", "Zoom in"),
    "zoom-out": ("−", "Zoom out"),
    "whole": ("Whole image", "Whole image"),
    "save": ("Save picture", "Save picture"),
}
_HELP = (
    "Scroll or pinch to zoom, drag to move, and click to pin a pixel. Keys: + and − zoom, the "
    "arrows move, Enter pins, Shift with the arrows moves the pin, and Escape removes it."
)


def composite_section(components: Components) -> str:
    """The section, which is empty unless the maps are an image."""
    if (planes := components.planes) is None:
        return ""
    model, plane = components.model, planes.maps.isel(planes.first)
    layers = Layers.of(xr.DataArray(planes.sample), model.colours)
    curves = dict(_pixel_charts(components))
    facts = {
        "axes": [_levels(planes.maps[dim]) for dim in planes.maps.dims[:-1]],
        "width": (pixel_size(plane, plane.dims[1]) or 0) * plane.shape[1],
        "ratio": aspect_ratio(plane),
        "names": model.names,
        "colours": model.colours,
        "isSimulated": wording.is_simulated(model),
        "noData": NO_DATA,
        "unit": components.unit,
        "limits": layers.limits.tolist(),
        "scales": [
            {"low": low, "high": high, "colours": colour_scale(colour, is_signed)}
            for colour, (low, high, is_signed) in zip(model.colours, planes.ranges, strict=True)
        ],
        "curves": list(curves.values()),
        "lifetime": _lifetime_facts(model, planes.sample) if has_lifetimes(model) else None,
        **planes.encoded(),
    }
    data = json.dumps(facts, allow_nan=False).replace("<", "\\u003c")
    tools = "".join(
        f'<button type="button" class="{tool}" aria-label="{name}">{text}</button>'
        for tool, (text, name) in _TOOLS.items()
    )
    return (
        f'<section class="composite" data-part="composite"><h2>Composite</h2><div class="viewer">'
        f'<div class="picture" style="--ratio:{facts["ratio"]:.5f}">{_frame(plane, layers)}'
        f'{"".join(_plane_sliders(planes))}<div class="tools">{tools}</div></div>'
        f'<div class="controls">{_colouring(model)}'
        f"{''.join(map(_channel, model.names, model.colours))}"
        '<p class="pixel" aria-live="polite"></p>'
        f'<div class="pixel-charts" hidden>{charts(curves)}</div>{paragraph(_HELP, "aside help")}'
        f"{paragraph(_caption(components, planes), 'aside')}</div></div>"
        f'<script type="application/json">{data}</script></section>'
    )


def _levels(axis: xr.DataArray) -> dict[str, Any]:
    """An axis's labels. Numbers have enough digits to tell neighbours apart, also far from zero."""
    numbers = positions(axis)
    step = np.abs(np.diff(numbers)).max()
    digits = 4 + (int(np.log10(max(np.abs(numbers).max() / step / 100, 1))) if step else 0)
    labels = [
        f"{float(f'{tick:.{digits}g}'):.12g}" if isinstance(tick, float) else str(tick)
        for tick in axis.to_index()
    ]
    return {"name": str(axis.name), "labels": labels, "unit": str(axis.attrs.get("units", ""))}


def _frame(plane: xr.DataArray, layers: Layers) -> str:
    height, width, rank = plane.shape
    subsample = slice(None, None, -(-max(height, width) // _STATIC_SIDE))
    values = np.nan_to_num(plane.values[subsample, subsample])
    source = picture_url(layers._replace(values=values).to_rgb(list(range(rank))), is_exact=False)
    bar = scale_bar(plane)
    scale = bar and f'<span class="bar" style="width:{bar[0]:.3%}">{bar[1]}</span>'
    return (
        '<div class="frame" tabindex="0" role="application" aria-label="Composite">'
        f'<img alt="Composite" src="{source}"><canvas width="{width}" height="{height}"></canvas>'
        f'<span class="pin" hidden></span>{scale or ""}</div>'
    )


def _slider(name: str, limits: str, value: int) -> str:
    """A slider with its value and its button for the first value."""
    return (
        f'<span class="slider"><input type="range" {limits} value="{value}" autocomplete="off" '
        f'aria-label="{escape(name)}"><output></output><button type="button" class="reset" '
        f'aria-label="Reset {escape(name)}">Reset</button></span>'
    )


def _plane_sliders(planes: Planes) -> Iterator[str]:
    for dim, index in planes.first.items():
        slider = _slider(str(dim), f'min="0" max="{planes.maps.sizes[dim] - 1}"', index)
        yield f'<div class="plane"><span>{escape(str(dim))}</span>{slider}</div>'


def _channel(name: str, colour: str) -> str:
    slider = _slider(f"Contrast of {name}", 'min="-4" max="4" step="0.1"', 0)
    return (
        f'<div class="channel" style="--tint:{colour}"><label><input type="checkbox" checked '
        f'autocomplete="off"> {escape(name)}</label>{slider}'
        '<span class="amount share"></span></div>'
    )


def _colouring(model: Model) -> str:
    if not has_lifetimes(model):
        return ""
    slider = _slider("Brightness", 'min="-4" max="4" step="0.1"', 0)
    return (
        '<p><label>Colour by <select autocomplete="off"><option value="components">component'
        '</option><option value="lifetime">mean lifetime</option></select></label></p>'
        f'<div class="lifetime" hidden><div class="gradient"></div>{slider}</div>'
    )


def _lifetime_facts(model: Model, sample: np.ndarray) -> dict[str, Any]:
    means, counts = mean_lifetimes(model), np.nan_to_num(sample).sum(axis=-1)
    above, below = np.nan_to_num(means.weights()[0], posinf=0).tolist()
    return {
        "above": above,
        "below": below,
        "range": lifetime_range(means.amplitude_weighted(sample), counts),
        "limit": float(np.quantile(counts, 0.995)) or 1.0,
        "gamma": LIFETIME_GAMMA,
        "colours": np.rint(255 * lifetime_colours()).astype(int).tolist(),
        "unit": decay_fit(model)[1].unit,
    }


def _pixel_charts(components: Components) -> Iterator[tuple[str, dict[str, Any]]]:
    """For each mode that is a curve, an empty chart and what the script fills it from.

    A shifted model has none, since its profiles differ from pixel to pixel.
    """
    model = components.model
    for mode, loadings in components.loadings.items():
        if is_image(loadings) or model.shifts is not None or loadings.size == model.rank:
            continue
        each = [loadings.isel(component=index, drop=True) for index in range(model.rank)]
        named = [*zip(model.names, each, model.colours, strict=True), ("fit", each[0], INK)]
        chart = curve_chart(f"Fit of the pixel, {mode}", f"fitted {components.unit}", named)
        assert chart.table is not None
        empty = [series._replace(x=[], y=[], mark="line") for series in chart.series]
        values = (loadings.values.reshape(-1, model.rank).T).tolist()
        facts = {
            "x": np.rint(BOX * chart.x.position(Curve.of(each[0]).x)).astype(int).tolist(),
            "loadings": [
                [float(f"{v:.5g}") if np.isfinite(v) else None for v in row] for row in values
            ],
            "header": csv_url(chart.table.iloc[:0]),
            "levels": [csv_line([level]) for level in chart.table.index],
        }
        wide = chart.y._replace(ticks={0.0: "000000"})  # room for the labels of any pixel
        yield (
            replace(chart, series=empty, y=wide, table=chart.table.iloc[:0]).html(),
            facts,
        )


def _caption(components: Components, planes: Planes) -> str:
    sentences = [f"The sliders give the {components.unit} at which a colour is full."]
    if components.model.rank == 1:
        sentences = [f"The slider gives the {components.unit} at which the colour is full."]
    if planes.strides:
        sentences.append(
            "One plane is shown at a time, here and in the maps below, all at one scale."
        )
    if np.isnan(planes.sample).any():
        sentences.append("Dark blue-grey pixels have no data.")
    return " ".join([*sentences, planes.losses()]).strip()
