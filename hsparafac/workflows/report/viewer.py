"""The report's composite: its markup, and the maps as bytes for `viewer.js` to add up."""

from __future__ import annotations

import base64
import io
import json
from html import escape
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.image import imsave

from ...frontend.pixel_size import pixel_size
from ...model import Model, model_state
from ...plot import style
from ...plot.colours import Layers, scale_bar
from ...plot.thinning import binned, drawn_dims, stacked_axes
from .wording import totals

# The most values of all maps, at one byte each; and the side of the picture for use without
# scripts.
_VALUES, _STATIC_SIDE = 2**22 + 2**17, 400


def markup(model: Model) -> str:
    map_mode = model_state(model).schema.map_mode
    maps = model.loadings[map_mode]
    plane = style.in_seconds(style.as_plane(binned(maps, _VALUES // max(model.rank, 4))))
    layers = Layers.of(plane, model.colours)
    highest = layers.values.max(axis=(0, 1)).clip(1e-300)
    # Encoding the square root spends the 256 levels where the noise is small.
    codes = np.rint(255 * np.sqrt(layers.values / highest)).astype(np.uint8).transpose(2, 0, 1)
    facts = {
        "axes": [{"name": str(dim), **_ticks(plane[dim])} for dim in plane.dims[:2]],
        "colours": model.colours,
        "scales": (highest / layers.limits).tolist(),
        "signals": (highest * np.abs(np.delete(totals(model), map_mode, 0).prod(axis=0))).tolist(),
        "values": base64.b64encode(codes.tobytes()).decode(),
    }
    data = json.dumps(facts).replace("<", "\\u003c")
    rows = "".join(map(_control, model.names, model.colours))
    return (
        f'<div id="composite">{_picture(plane, layers)}<div><table><tr><th>Show</th>'
        f'<th>Contrast</th><th>Mixture</th></tr>{rows}</table><p id="pixel" class="aside">Point '
        f'at a pixel to see its mixture.</p><p class="aside">{escape(_caption(maps, plane))}</p>'
        f'</div></div><script id="maps" type="application/json">{data}</script>'
    )


def _ticks(axis: xr.DataArray) -> dict[str, Any]:
    labels = [f"{tick:.6g}" if isinstance(tick, float) else str(tick) for tick in axis.to_index()]
    return {"ticks": labels, "unit": str(axis.attrs.get("units", ""))}


def _control(name: str, colour: str) -> str:
    return (
        f'<tr style="--tint:{colour}"><td><label><input type="checkbox" '
        f'checked> {escape(name)}</label></td><td><input type="range" min="-3" '
        'max="3" step="0.1" value="0" aria-label="Contrast of '
        f'{escape(name)}"></td><td><output></output></td></tr>'
    )


def _picture(plane: xr.DataArray, layers: Layers) -> str:
    (height, width, rank), bar = plane.shape, scale_bar(plane)
    down, across = (pixel_size(plane, dim) for dim in plane.dims[:2])
    ratio = width / height * (across / down if across and down else 1.0)
    subsample = slice(None, None, -(-max(height, width) // _STATIC_SIDE))
    static = layers._replace(values=layers.values[subsample, subsample]).to_rgb(list(range(rank)))
    imsave(buffer := io.BytesIO(), static, format="png", metadata={"Software": ""})
    source = base64.b64encode(buffer.getvalue()).decode()
    scale = bar and f'<span class="bar" style="width:{100 * bar[0]:.3f}%">{bar[1]}</span>'
    return (
        f'<div class="frame" style="--ratio:{ratio:.5f}"><img alt="Composite" '
        f'src="data:image/png;base64,{source}"><canvas width="{width}" height="{height}"></canvas>'
        f"{scale or ''}</div>"
    )


def _caption(maps: xr.DataArray, plane: xr.DataArray) -> str:
    text = "Each map is first scaled to its own bright pixels. A flat background is shown faintly."
    if projected_dims := drawn_dims(maps)[:-2]:
        text += f" Each shows its maximum along {', '.join(map(str, projected_dims))}."
    if not stacked_axes(maps) and any(maps.sizes[dim] > plane.sizes[dim] for dim in plane.dims[:2]):
        text += f" The pixels are binned to {plane.shape[0]} × {plane.shape[1]} for this page."
    return text
