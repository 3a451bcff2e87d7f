"""Pictures of diagnostics."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from .. import diagnostics
from ..compression import Compression
from ..engine.assess import thresholds as limits
from ..errors import HsparafacError
from ..labels.registered import recorded_shifts
from ..model import Model, likelihood_of_model, workings
from . import style
from .colours import ACCENT, INK
from .thinning import CELL_POINTS, NAMED, binned, some_levels

if TYPE_CHECKING:
    from ..diagnostics.scan import RankScan


def residuals(model: Model, data: Any, *, sigma: Any = None, axes: Any = None) -> Figure:
    """The sum of squared residuals of each pixel, wavelength and time step. One read."""
    return draw_residuals(model, diagnostics.residual_sums(model, data, sigma=sigma), axes)


def draw_residuals(model: Model, sums: Mapping[Any, xr.DataArray], axes: Any = None) -> Figure:
    """`residuals` from their sums."""
    figure, cells = style.grid(axes, 1, len(sums), (4.0, 3.0))
    label = likelihood_of_model(model).loss_name
    for ax, mode in zip(cells[0], sorted(sums, key=lambda mode: mode != "pixel"), strict=True):
        if style.is_image(sums[mode]):
            style.draw_map(ax, binned(sums[mode], CELL_POINTS), label)
        else:
            style.draw_curve(ax, binned(sums[mode], CELL_POINTS), INK)
            ax.set_ylabel(label)
    return figure


def influence(
    model: Model, data: Any, *, mode: Any = None, sigma: Any = None, axes: Any = None
) -> Figure:
    """Each sample's residual against its leverage. Suspects show their position, from 0."""
    found = diagnostics.influence(model, data, mode=mode, sigma=sigma)
    positions, x, y, suspect = some_levels(found)
    figure, ((ax,),) = style.grid(axes, 1, 1, (5.0, 3.5))
    ax.plot(x[~suspect], y[~suspect], "o", color=INK, markersize=4, label="ordinary")
    ax.plot(x[suspect], y[suspect], "^", color=ACCENT, markersize=7, label="suspect")
    label = likelihood_of_model(model).mean_loss_name
    ax.set(xlabel="leverage", ylabel=label, yscale="log")
    ax.autoscale_view()
    taken: list[Any] = []
    for at in sorted(np.flatnonzero(suspect), key=lambda at: -y[at])[:NAMED]:
        place, text = ax.transData.transform((x[at], y[at])) * 72 / figure.dpi, str(positions[at])
        if not any((np.abs(place - other) < (7 * len(text), 9)).all() for other in taken):
            ax.annotate(text, (x[at], y[at]), xytext=(5, 3), textcoords="offset points")
            taken.append(place)
    ax.legend(frameon=False)
    style.tidy(ax)
    return figure


def scan(result: RankScan, *, axes: Any = None) -> Figure:
    """The four measures of a rank scan, with the plausible ranks shaded and thresholds dotted."""
    figure, cells = style.grid(axes, 1, 4, (3.0, 2.5))
    table, share = result.table, {"ylim": (-0.05, 1.05)}
    gain = np.maximum(table["gain"], 0.1)
    consistency = np.maximum(table["core_consistency"], 0)
    panels: tuple[tuple[Any, str, float | None, dict[str, Any]], ...] = (
        (gain, "gain in fit / gain from noise", limits.CLEAR_GAIN, {"yscale": "log"}),
        (
            consistency,
            "core consistency (%), cut at 0",
            limits.GOOD_CONSISTENCY,
            {"ylim": (-5, 105)},
        ),
        (table["split_half"], "split-half agreement", limits.SIMILAR_COMPONENT, share),
        (table["starts_agreeing"], "share of starts agreeing", None, share),
    )
    if (held_out := table.get("held_out_gain")) is not None and held_out.notna().any():
        axis = {"yscale": "symlog"}
        panels = ((held_out, "held-out gain / gain from noise", 0.0, axis), *panels[:3])
    for ax, (values, label, threshold, options) in zip(cells[0], panels, strict=True):
        if len(span := result.plausible) > 1:
            ax.axvspan(span[0] - 0.3, span[-1] + 0.3, color="0.95", label="plausible")
        ax.axvspan(result.suggested - 0.3, result.suggested + 0.3, color="0.85", label="suggested")
        if values.isna().all():
            ax.text(0.5, 0.5, "none for\ntwo-way data", ha="center", transform=ax.transAxes)
        if threshold is not None:
            ax.axhline(threshold, color="0.4", linestyle=":", label="threshold")
        ax.plot(table.index, values, "o-", color=INK)
        ax.set(xlabel="rank", ylabel=label, xticks=table.index, **options)
        style.tidy(ax)
    cells[0, 2].legend(frameon=False, loc="lower left", fontsize=8)
    return figure


def eigenvalues(compression: Compression, *, axes: Any = None) -> Figure:
    """Each mode's leading eigenvalues and its noise level."""
    found = diagnostics.eigenvalues(compression)
    figure, cells = style.grid(axes, 1, len(found), (3.2, 2.6))
    for ax, (mode, own) in zip(cells[0], found.items(), strict=True):
        values = own["eigenvalue"].values[: max(2 * max(compression.core.shape), 12)]
        values = np.maximum(values, 1e-16 * values[0])
        ax.semilogy(1 + np.arange(len(values)), values, "o", color=INK, markersize=4)
        ax.axhline(float(own["noise"]), color=ACCENT, linestyle="--", label="noise level")
        ax.set(title=style.literal(mode), xlabel="number", ylabel="eigenvalue")
        style.whole_ticks(ax)
        style.tidy(ax)
    cells[0, 0].legend(frameon=False)
    return figure


def convergence(model: Model, *, axes: Any = None) -> Figure:
    """How the loss approached its last value, and how far above the best each start ended."""
    figure, ((left, right),) = style.grid(axes, 1, 2, (4.0, 2.7))
    history, starts = model.history, np.sort(model.start_losses)
    left.set(xlabel="iteration of the last stage", ylabel="loss above the last (relative)")
    right.set(xlabel="start, best first", ylabel="loss above the best (relative)")
    panels = (left, history[:-1], history[-1:], "o-", 3), (right, starts, starts, "o", 5)
    for ax, losses, reference, marks, size in panels:
        lowest = reference.min(initial=np.inf)
        excess = np.maximum(np.abs(losses - lowest) / (lowest or 1.0), 1e-12)
        ax.plot(1 + np.arange(len(losses)), excess, marks, color=INK, markersize=size)
        ax.set(yscale="log", ylim=(3e-13, 10 * excess.max(initial=1e-3)))
        style.whole_ticks(ax)
        style.tidy(ax)
    return figure


def drift(model: Model, *, axes: Any = None) -> Figure:
    """The shifts that `register` undid in the model's cube."""
    if not (shifts := recorded_shifts(workings(model).space.coords)):
        raise HsparafacError("This model's cube was not registered. See `hsparafac.register`.")
    figure, ((ax,),) = style.grid(axes, 1, 1, (5.0, 2.7))
    coords = workings(model).space.coords
    for number, (dim, own) in enumerate(shifts.items()):
        steps = {name: coords[str(name)] for name in own.dims if name in coords}
        curve = style.in_seconds(xr.DataArray(own, steps))
        ticks = curve[own.dims[0]].values
        ticks = ticks if ticks.dtype.kind in "iufM" else np.arange(len(ticks))
        ax.plot(
            ticks,
            own,
            ("-", "--", ":")[number],
            color=INK,
            marker="osD"[number],
            markersize=4,
            label=dim,
        )
    ax.set(xlabel=style.axis_label(curve, own.dims[0]), ylabel="the sample's shift (pixels)")
    style.tick_like(ax, ticks)
    ax.legend(frameon=False)
    style.tidy(ax)
    return figure
