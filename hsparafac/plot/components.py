"""Pictures of a model's components."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from ..aliases import PerMode
from ..diagnostics.decays import decay_fit, has_lifetimes
from ..diagnostics.rates import DECAYING_MODES, fitted_rates
from ..errors import HsparafacError
from ..labelled.colours import is_background
from ..labelled.normalisation import count_multipliers, signal_units
from ..model import Model, lazy_factors, model_state
from ..phrases import with_error
from . import style
from .colours import Layers, scale_bar, shades
from .thinning import CELL_POINTS, binned

_CONSTANT_SHARE = 0.02
_COLUMN_ORDER = {"pixel": 0, "wavelength": 1, "time": 2}


def component_names(model: Model, names: Sequence[str] | None) -> list[str]:
    if names is not None and len(names) != model.rank:
        raise HsparafacError(f"There are {len(names)} names for {model.rank} components.")
    return list(map(style.escape_math, names or model.names))


def overview(
    model: Model,
    *,
    names: Sequence[str] | None = None,
    bands: PerMode[xr.Dataset] | None = None,
    axes: style.Panels = None,
) -> Figure:
    """Draw a row for each component: its map, spectrum and decay, or whichever modes it has.

    These are the `Model.loadings`, whose scales differ between components; `Model.maps` has counts.
    An image's decays are shown with the curves and rates of `hsparafac.diagnostics.decay_rates`.

    Parameters
    ----------
    model : Model
        The fitted model.
    names : sequence of str, optional
        What to call the components. By default `Model.names`.
    bands : mapping, optional
        The result of `hsparafac.diagnostics.bands`, to be shaded.
    axes : array of matplotlib.axes.Axes, optional
        A grid with a row for each component and a column for each mode. By default a new figure is
        made.

    Returns
    -------
    matplotlib.figure.Figure
        The figure.

    Examples
    --------
    >>> import hsparafac
    >>> simulation = hsparafac.simulate((8, 32, 32, 64))
    >>> figure = hsparafac.plot.overview(simulation.truth, names=simulation.names)
    >>> figure.savefig("components.png")
    """
    rows = ComponentRows(model, bands)
    figure, cells = style.grid(axes, model.rank, len(rows.modes), rows.cell)
    for component, name in enumerate(component_names(model, names)):
        rows.draw(component, cells[component])
        for ax in cells[component] if component < model.rank - 1 else ():
            ax.set_xlabel("")
            ax.tick_params(labelbottom=not rows.has_text_labels)
        heading = {"fontweight": "bold", "fontsize": 10, "color": rows.colours[component]}
        cells[component, 0].set_title(name, loc="left", **heading)
    if axes is None:
        style.mark_if_simulated(figure, model_state(model).schema.attrs)
    return figure


class ComponentRows:
    """Draws a component's loadings, one mode in each of a row of axes.

    With `in_counts` the maps are those of `Model.maps`, and the other modes sum to one.
    """

    def __init__(
        self, model: Model, bands: Mapping[Any, xr.Dataset] | None = None, in_counts: bool = False
    ) -> None:
        self.modes, self.rates, self._bands = list(model.modes), shown_rates(model), bands or {}
        self.colours = model.colours
        if "pixel" in self.modes:
            self.modes.sort(key=lambda mode: _COLUMN_ORDER.get(str(mode), 3))
        self._loadings = {
            mode: binned(mode_loadings, CELL_POINTS)
            for mode, mode_loadings in model.loadings.items()
        }
        schema = model_state(model).schema
        self._map_mode = model.modes[schema.map_mode]
        self._map_label, self._curve_label = "amount (a.u.)", "loading"
        if in_counts and model.shifts is None:
            self._map_label, self._curve_label = signal_units(schema) or "signal", "fraction"
            multipliers = schema.by_mode(count_multipliers(lazy_factors(model), schema.map_mode))
            for mode, loading in self._loadings.items():
                self._loadings[mode] = loading.copy(data=loading.values * multipliers[mode])
            self.rates = {
                mode: rates.assign(fit=rates["fit"] * multipliers[mode])
                for mode, rates in self.rates.items()
            }
        coords = (coord for loading in self._loadings.values() for coord in loading.coords.values())
        self.has_text_labels = any(coord.dtype.kind in "OU" for coord in coords)
        self.cell = (4.6, 2.2) if self.has_text_labels else (3.4, 2.25)

    def is_background(self, component: int) -> bool:
        maps = self._loadings[self._map_mode].isel(component=[component])
        return style.is_image(maps) and bool(is_background(style.as_plane(maps).values)[0])

    def draw(self, component: int, axes: Sequence[Any]) -> None:
        for ax, mode in zip(axes, self.modes, strict=True):
            loading = self._loadings[mode].isel(component=component, drop=True)
            label = self._map_label if mode == self._map_mode else self._curve_label
            if style.is_image(loading):
                style.draw_map(ax, loading, label, colours=shades(self.colours[component]))
                continue
            band = self._bands.get(mode)
            band = (
                None
                if band is None
                else band.isel(component=component).map(binned, args=(CELL_POINTS,))
            )
            style.draw_curve(ax, loading, self.colours[component], band)
            ax.set_ylabel(style.escape_math(label))
            if mode in self.rates and ax.lines:
                _draw_rate(ax, self.rates[mode].isel(component=component))


_RATES = WeakKeyDictionary[Model, dict[Any, xr.Dataset]]()


def image_rates(model: Model) -> dict[Any, xr.Dataset]:
    """The rates of an image's modes that decay. In other data, time is seldom exponential."""
    if model in _RATES:  # a report asks several times
        return _RATES[model]
    schema, rates = model_state(model).schema, {}
    for name in DECAYING_MODES if "pixel" in schema.modes else ():
        with suppress(HsparafacError):  # no such mode, or too few steps
            rates[name] = fitted_rates(model, schema.index(name))
    return _RATES.setdefault(model, rates)


def shown_rates(model: Model) -> dict[Any, xr.Dataset]:
    """The `image_rates`, except for a mode whose lifetimes say more."""
    exact = model.modes[decay_fit(model)[0].mode] if has_lifetimes(model) else None
    return {mode: rates for mode, rates in image_rates(model).items() if mode != exact}


def rate_lines(rates: xr.Dataset) -> list[str]:
    """One component's rates in words. Those of a curve that hardly changes mean nothing."""
    curve = rates["fit"].values[np.isfinite(rates["fit"].values)]
    if rates["exponentials"] and np.ptp(curve) < _CONSTANT_SHARE * np.abs(curve).max():
        return [f"constant within {np.ceil(100 * np.ptp(curve) / np.abs(curve).max()):.0f} %"]
    unit, names = (
        rates["rate"].attrs["units"][1:],
        ["rate", "fast_rate"][: int(rates["exponentials"])],
    )
    lines = [
        f"{with_error(rates[name].item(), rates[f'{name}_error'].item())} {unit}" for name in names
    ]
    lines = [f"rising, {lines[0]}", *lines[1:]] if lines and curve[-1] > curve[0] else lines
    return lines or ["constant" if rates["rate"] == 0 else "no rate"]


def _draw_rate(ax: Any, rates: xr.Dataset) -> None:
    curve = style.in_seconds(rates["fit"])
    ticks = curve[curve.dims[0]].values
    if not np.isin(ticks, ax.lines[0].get_xdata()).all():  # they were drawn by their numbers
        ticks = np.arange(len(ticks))
    ax.plot(ticks, curve.values, "--", color="0.15", linewidth=0.9)
    ends_low = np.nanmax(curve.values[len(curve) // 2 :], initial=0) < 0.7 * ax.get_ylim()[1]
    position = (
        {"x": 0.98, "y": 0.97, "va": "top"} if ends_low else {"x": 0.98, "y": 0.04, "va": "bottom"}
    )
    text = style.escape_math("\n".join(rate_lines(rates)))
    ax.text(s=text, ha="right", fontsize=8, color="0.15", transform=ax.transAxes, **position)


def composite(
    model: Model,
    *,
    components: Sequence[int] | None = None,
    names: Sequence[str] | None = None,
    axes: style.Panels = None,
) -> Figure:
    """Draw the maps added up in their colours, with a scale bar if the pixel size is known.

    Each map is scaled to its own 99.5th percentile, but a flat background stays faint. A volume is
    shown as its maximum projection.

    Parameters
    ----------
    model : Model
        A model of an image.
    components : sequence of int, optional
        The indices of the components to show. By default all.
    names : sequence of str, optional
        What to call the model's components. By default `Model.names`.
    axes : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.figure.Figure
        The figure.

    Examples
    --------
    >>> import hsparafac
    >>> model = hsparafac.simulate((8, 32, 32, 64)).truth
    >>> hsparafac.plot.composite(model, components=[0, 1]).savefig("composite.png")
    """
    maps = model.loadings[model_state(model).schema.map_mode]
    chosen = list(range(model.rank) if components is None else components)
    if not style.is_image(maps):
        raise HsparafacError("A composite needs a model of an image. Use `overview`.")
    if not chosen or not set(chosen) <= set(range(model.rank)):
        raise HsparafacError(f"Choose among the components 0 to {model.rank - 1}, not {chosen}.")
    figure, ((ax,),) = style.grid(axes, 1, 1, (5.2, 5.0))
    plane, labels = style.as_plane(binned(maps)), component_names(model, names)
    style.show_image(ax, plane, Layers.of(plane, model.colours, chosen).to_rgb(chosen))
    if bar := scale_bar(plane):
        white = {"color": "w", "transform": ax.transAxes}
        ax.plot([0.96 - bar[0], 0.96], [0.04] * 2, linewidth=3, solid_capstyle="butt", **white)
        ax.text(0.96 - bar[0] / 2, 0.055, bar[1], ha="center", va="bottom", fontsize=9, **white)
    keys = [Patch(color=model.colours[component]) for component in chosen]
    above = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": 2 if len(keys) == 4 else 3}
    ax.legend(keys, [labels[component] for component in chosen], frameon=False, fontsize=9, **above)
    return figure


def shifts(
    model: Model, *, names: Sequence[str] | None = None, axes: style.Panels = None
) -> Figure:
    """Draw each component's shifts, as a map for an image and otherwise as a curve.

    A shift is left out, in grey, where its component is weaker than a tenth of its maximum.

    Parameters
    ----------
    model : Model
        From `hsparafac.shifted`.
    names : sequence of str, optional
        What to call the components. By default `Model.names`.
    axes : sequence of matplotlib.axes.Axes, optional
        One for each component. By default a new figure is made.

    Returns
    -------
    matplotlib.figure.Figure
        The figure.

    Examples
    --------
    >>> import numpy as np
    >>> import hsparafac
    >>> peaks = np.exp(-((np.arange(40.0)[:, None] - [18, 20, 22, 19, 21]) ** 2) / 18)
    >>> hsparafac.plot.shifts(hsparafac.shifted(peaks, 1, max_shift=4)).savefig("shifts.png")
    """
    if model.shifts is None:
        raise HsparafacError("This model has no shifts. They come from `hsparafac.shifted`.")
    figure, cells = style.grid(axes, 1, model.rank, (4.0, 3.1))
    weights, all_shifts = (
        abs(binned(model.loadings[model.settings["across"]])),
        binned(model.shifts),
    )
    for component, (ax, name) in enumerate(
        zip(cells[0], component_names(model, names), strict=True)
    ):
        weight = weights.isel(component=component, drop=True)
        strong = weight >= 0.1 * weight.quantile(0.99).item()
        shown = all_shifts.isel(component=component, drop=True).where(strong)
        if style.is_image(shown):
            limit = max(abs(shown).quantile(0.995).item(), 0.1)
            style.draw_map(ax, shown, "shift (steps)", (-limit, limit))
        else:
            style.draw_curve(ax, shown, model.colours[component])
            ax.set_ylabel("shift (steps)")
        ax.set_title(name, loc="left", fontweight="bold", fontsize=10)
    return figure
