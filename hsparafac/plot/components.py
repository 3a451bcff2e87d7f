"""Pictures of a model's components."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from ..aliases import PerMode
from ..display.axes import in_seconds, shown_modes
from ..display.checks import shown_shifts
from ..display.layers import Layers, scale_bar
from ..display.rates import rate_lines, shown_rates
from ..display.thinning import CELL_POINTS, as_plane, binned, is_image
from ..errors import HsparafacError
from ..model import Model, model_state
from . import style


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
    rows = _ComponentRows(model, bands)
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


class _ComponentRows:
    """Draws a component's loadings, one mode in each of a row of axes."""

    def __init__(self, model: Model, bands: Mapping[Any, xr.Dataset] | None) -> None:
        self.modes, self.rates, self._bands = shown_modes(model), shown_rates(model), bands or {}
        self.colours = model.colours
        self._loadings = {
            mode: binned(mode_loadings, CELL_POINTS)
            for mode, mode_loadings in model.loadings.items()
        }
        self._map_mode = model.modes[model_state(model).schema.map_mode]
        coords = (coord for loading in self._loadings.values() for coord in loading.coords.values())
        self.has_text_labels = any(coord.dtype.kind in "OU" for coord in coords)
        self.cell = (4.6, 2.2) if self.has_text_labels else (3.4, 2.25)

    def draw(self, component: int, axes: Sequence[Any]) -> None:
        for ax, mode in zip(axes, self.modes, strict=True):
            loading = self._loadings[mode].isel(component=component, drop=True)
            label = "amount (a.u.)" if mode == self._map_mode else "loading"
            if is_image(loading):
                style.draw_map(ax, loading, label, colours=style.shades(self.colours[component]))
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


def _draw_rate(ax: Any, rates: xr.Dataset) -> None:
    curve = in_seconds(rates["fit"])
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
    if not is_image(maps):
        raise HsparafacError("A composite needs a model of an image. Use `overview`.")
    if not chosen or not set(chosen) <= set(range(model.rank)):
        raise HsparafacError(f"Choose among the components 0 to {model.rank - 1}, not {chosen}.")
    figure, ((ax,),) = style.grid(axes, 1, 1, (5.2, 5.0))
    plane, labels = as_plane(binned(maps)), component_names(model, names)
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
    panels = zip(cells[0], component_names(model, names), shown_shifts(model), strict=True)
    for component, (ax, name, (shown, limit)) in enumerate(panels):
        if is_image(shown):
            style.draw_map(ax, shown, "shift (steps)", (-limit, limit))
        else:
            style.draw_curve(ax, shown, model.colours[component])
            ax.set_ylabel("shift (steps)")
        ax.set_title(name, loc="left", fontweight="bold", fontsize=10)
    return figure
