"""Pictures of a model's components."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from ..diagnostics.rates import DECAYING, fitted_rates
from ..errors import HsparafacError
from ..model import Model, workings
from . import style
from .thinning import binned

# For adding up on black: magenta and green, then blue and yellow, as microscopists use them.
_LIGHTS = ("#00E060", "#FF20FF", "#2080FF", "#FFC000", "#00E0E0", "#B0B0B0")
_PLACE = {"pixel": 0, "wavelength": 1, "time": 2}


def _names(model: Model, names: Sequence[str] | None) -> list[str]:
    if names is not None and len(names) != model.rank:
        raise HsparafacError(f"There are {len(names)} names for {model.rank} components.")
    return list(map(style.literal, names or [f"component {at}" for at in range(model.rank)]))


def overview(
    model: Model,
    *,
    names: Sequence[str] | None = None,
    bands: Mapping[Any, xr.Dataset] | None = None,
    axes: Any = None,
) -> Figure:
    """A row for each component: its map, spectrum and decay, or whichever modes it has.

    An image's decays come with the curves and rates of `diagnostics.decay_rates`.

    names: what to call the components.
    bands: the result of `diagnostics.bands`, to shade.
    axes: a grid of rank × modes axes to draw in.
    """
    modes = list(model.modes)
    if "pixel" in modes:
        modes.sort(key=lambda mode: _PLACE.get(str(mode), 3))
    loadings = {mode: binned(own) for mode, own in model.loadings.items()}
    named = any(own[dim].dtype.kind in "OU" for own in loadings.values() for dim in own.dims)
    figure, cells = style.grid(axes, model.rank, len(modes), (4.6, 2.2) if named else (3.4, 2.25))
    rates = _rates(model)
    carrier = model.modes[workings(model).space.carrier]
    for component, name in enumerate(_names(model, names)):
        for ax, mode in zip(cells[component], modes, strict=True):
            loading = loadings[mode].isel(component=component, drop=True)
            label = loading.attrs.get("units", "amount") if mode == carrier else "loading"
            if style.is_image(loading):
                style.draw_map(ax, loading, label)
            else:
                band = (bands or {}).get(mode)
                band = None if band is None else band.isel(component=component).map(binned)
                style.draw_curve(ax, loading, style.colour(component), band)
                ax.set_ylabel(style.literal(label))
                if mode in rates and ax.lines:
                    _draw_rate(ax, rates[mode].isel(component=component))
            if component < model.rank - 1:
                ax.set_xlabel("")
                ax.tick_params(labelbottom=not named)
        tint = style.colour(component)
        cells[component, 0].set_title(name, loc="left", fontweight="bold", fontsize=10, color=tint)
    if axes is None and "simulated" in workings(model).space.attrs:
        figure.suptitle("Simulated data", x=0.99, ha="right", fontsize=9, color="0.4")
    return figure


def _rates(model: Model) -> dict[Any, xr.Dataset]:
    """Of an image's modes that decay. Other data's time is seldom an exponential's."""
    space, found = workings(model).space, {}
    for name in set(DECAYING) & set(space.modes) if "pixel" in space.modes else ():
        with suppress(HsparafacError):  # too few steps
            found[name] = fitted_rates(model, space.index(name))
    return found


def _draw_rate(ax: Any, found: xr.Dataset) -> None:
    curve, unit = style.in_seconds(found["fit"]), found["rate"].attrs["units"][1:]
    ticks = curve[curve.dims[0]].values
    if not np.isin(ticks, ax.lines[0].get_xdata()).all():  # they were drawn by their numbers
        ticks = np.arange(len(ticks))
    ax.plot(ticks, curve.values, "--", color="0.15", linewidth=0.9)
    names = ["rate", "fast_rate"][: int(found["exponentials"])]
    lines = [f"{_with_error(found[n].item(), found[f'{n}_error'].item())} {unit}" for n in names]
    low = np.nanmax(curve.values[len(curve) // 2 :], initial=0) < 0.7 * ax.get_ylim()[1]
    place = {"x": 0.98, "y": 0.97, "va": "top"} if low else {"x": 0.98, "y": 0.04, "va": "bottom"}
    text = style.literal("\n".join(lines) or ("constant" if found["rate"] == 0 else "no rate"))
    ax.text(s=text, ha="right", fontsize=8, color="0.15", transform=ax.transAxes, **place)


def _with_error(value: float, error: float) -> str:
    """To the error's second digit."""
    if not 1e-5 * abs(value) < error < abs(value):
        return f"{value:.4g}" if error < abs(value) else f"{value:.1g} ± {error:.1g}"
    digits = int(np.floor(np.log10(abs(value))) - np.floor(np.log10(error))) + 2
    return f"{value:#.{digits}g} ± {error:#.2g}"


def composite(
    model: Model,
    *,
    components: Sequence[int] | None = None,
    names: Sequence[str] | None = None,
    axes: Any = None,
) -> Figure:
    """The maps added up in false colour, each scaled to its own 99.5th percentile.

    `components` are those to show, by default the first three: more are hard to tell apart.
    """
    maps = model.loadings[workings(model).space.carrier]
    chosen = list(range(min(model.rank, 3)) if components is None else components)
    if not style.is_image(maps):
        raise HsparafacError("A composite needs a model of an image. Use `overview`.")
    if not 0 < len(chosen) <= len(_LIGHTS) or not set(chosen) <= set(range(model.rank)):
        raise HsparafacError(
            f"Choose 1 to {len(_LIGHTS)} of the components 0 to {model.rank - 1}, not {chosen}."
        )
    figure, cells = style.grid(axes, 1, 1, (5.2, 5.0))
    plane = style.as_plane(binned(maps))
    layers = np.clip(np.nan_to_num(plane.values[..., chosen]), 0, None)
    tops = np.percentile(layers, 99.5, axis=(0, 1))
    layers = np.clip(layers / np.maximum(tops, 1e-3 * layers.max(axis=(0, 1)) + 1e-300), 0, 1)
    ax, lights, every = cells[0, 0], _LIGHTS[: len(chosen)], _names(model, names)
    style.show_image(ax, plane, np.clip(layers @ np.array(list(map(to_rgb, lights))), 0, 1))
    keys = [Patch(color=light) for light in lights]
    above = {"loc": "lower center", "bbox_to_anchor": (0.5, 1)}
    ax.legend(keys, [every[at] for at in chosen], ncols=3, frameon=False, fontsize=9, **above)
    return figure


def shifts(model: Model, *, names: Sequence[str] | None = None, axes: Any = None) -> Figure:
    """Each component's shifts, as a map for an image.

    A shift is left out, grey, where the component's weight is under a tenth of its largest.
    """
    if model.shifts is None:
        raise HsparafacError("This model has no shifts. They come from `hsparafac.shifted`.")
    figure, cells = style.grid(axes, 1, model.rank, (4.0, 3.1))
    weights, moves = abs(binned(model.loadings[model.settings["across"]])), binned(model.shifts)
    for component, (ax, name) in enumerate(zip(cells[0], _names(model, names), strict=True)):
        weight = weights.isel(component=component, drop=True)
        strong = weight >= 0.1 * weight.quantile(0.99).item()
        shown = moves.isel(component=component, drop=True).where(strong)
        if style.is_image(shown):
            reach = max(abs(shown).quantile(0.995).item(), 0.1)
            style.draw_map(ax, shown, "shift (steps)", (-reach, reach))
        else:
            style.draw_curve(ax, shown, style.colour(component))
            ax.set_ylabel("shift (steps)")
        ax.set_title(name, loc="left", fontweight="bold", fontsize=10)
    return figure
