"""Pictures of diagnostics."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from .. import diagnostics
from ..aliases import DataOrTable, Mode
from ..compression import Compression
from ..engine.assess import thresholds as limits
from ..errors import HsparafacError
from ..labelled.registered import recorded_shifts
from ..model import Model, likelihood_of_model, model_state
from ..pretreatment import Sigma
from . import style
from .colours import ACCENT, INK
from .thinning import CELL_POINTS, LABELLED_SUSPECTS, binned, drawable_levels

if TYPE_CHECKING:
    from ..diagnostics.scan import RankScan


def residuals(
    model: Model, data: DataOrTable, *, sigma: Sigma = None, axes: style.Panels = None
) -> Figure:
    """Draw the sum of squared residuals of each pixel, wavelength and time step, in one read.

    Parameters
    ----------
    model : Model
        The fitted model.
    data : array, xarray.DataArray, pandas.DataFrame or path
        The data that it was fitted to.
    sigma : array-like or EMCCDNoise, optional
        Give it if the fit had one.
    axes : sequence of matplotlib.axes.Axes, optional
        One for each mode. By default a new figure is made.

    Returns
    -------
    matplotlib.figure.Figure
        The figure.

    Examples
    --------
    >>> import hsparafac
    >>> simulation = hsparafac.simulate((8, 32, 32, 64))
    >>> hsparafac.plot.residuals(simulation.truth, simulation.cube).savefig("residuals.png")
    """
    return draw_residuals(model, diagnostics.residual_sums(model, data, sigma=sigma), axes)


def draw_residuals(
    model: Model, sums: Mapping[Any, xr.DataArray], axes: style.Panels = None
) -> Figure:
    """Draw `residuals` from sums that are known already."""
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
    model: Model,
    data: DataOrTable,
    *,
    mode: Mode | None = None,
    sigma: Sigma = None,
    axes: style.Panels = None,
) -> Figure:
    """Draw each sample's residual against its leverage. Suspects are labelled with their index.

    Parameters
    ----------
    model : Model
        The fitted model.
    data : array, table or path
        The data that it was fitted to.
    mode : str or int, optional
        The mode of the samples, as for `hsparafac.diagnostics.influence`.
    sigma : float, array or EMCCDNoise, optional
        The standard deviations that the fit was given.
    axes : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.figure.Figure
        The figure.

    Examples
    --------
    >>> import hsparafac
    >>> simulation = hsparafac.simulate((8, 32, 32, 64))
    >>> hsparafac.plot.influence(simulation.truth, simulation.cube).savefig("influence.png")
    """
    measures = diagnostics.influence(model, data, mode=mode, sigma=sigma)
    positions, x, y, suspect = drawable_levels(measures)
    figure, ((ax,),) = style.grid(axes, 1, 1, (5.0, 3.5))
    ax.plot(x[~suspect], y[~suspect], "o", color=INK, markersize=4, label="ordinary")
    ax.plot(x[suspect], y[suspect], "^", color=ACCENT, markersize=7, label="suspect")
    label = likelihood_of_model(model).mean_loss_name
    ax.set(xlabel="leverage", ylabel=label, yscale="log")
    ax.autoscale_view()
    labelled_points: list[Any] = []
    for index in sorted(np.flatnonzero(suspect), key=lambda index: -y[index])[:LABELLED_SUSPECTS]:
        point, text = (
            ax.transData.transform((x[index], y[index])) * 72 / figure.dpi,
            str(positions[index]),
        )
        if not any((np.abs(point - other) < (7 * len(text), 9)).all() for other in labelled_points):
            ax.annotate(text, (x[index], y[index]), xytext=(5, 3), textcoords="offset points")
            labelled_points.append(point)
    ax.legend(frameon=False)
    style.hide_frame(ax)
    return figure


def scan(result: RankScan, *, axes: style.Panels = None) -> Figure:
    """Draw four measures of a rank scan, with the plausible ranks shaded and thresholds dotted.

    Parameters
    ----------
    result : RankScan
        From `hsparafac.rank_scan`, or the ``scan`` of an analysis.
    axes : sequence of matplotlib.axes.Axes, optional
        Four of them. By default a new figure is made.

    Returns
    -------
    matplotlib.figure.Figure
        The figure.

    Examples
    --------
    >>> import hsparafac
    >>> result = hsparafac.analyse(hsparafac.simulate((8, 32, 32, 64), photons=400).cube)
    >>> hsparafac.plot.scan(result.scan).savefig("ranks.png")
    """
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
            ax.text(0.5, 0.5, "none for\nthis model", ha="center", transform=ax.transAxes)
        if threshold is not None:
            ax.axhline(threshold, color="0.4", linestyle=":", label="threshold")
        ax.plot(table.index, values, "o-", color=INK)
        ax.set(xlabel="rank", ylabel=label, xticks=table.index, **options)
        style.hide_frame(ax)
    cells[0, 2].legend(frameon=False, loc="lower left", fontsize=8)
    return figure


def eigenvalues(compression: Compression, *, axes: style.Panels = None) -> Figure:
    """Draw each mode's leading eigenvalues and its noise level.

    Parameters
    ----------
    compression : Compression
        From `hsparafac.compress`.
    axes : sequence of matplotlib.axes.Axes, optional
        One for each mode. By default a new figure is made.

    Returns
    -------
    matplotlib.figure.Figure
        The figure.

    Examples
    --------
    >>> import hsparafac
    >>> compression = hsparafac.compress(hsparafac.simulate((8, 32, 32, 64)).cube, 8)
    >>> hsparafac.plot.eigenvalues(compression).savefig("eigenvalues.png")
    """
    by_mode = diagnostics.eigenvalues(compression)
    figure, cells = style.grid(axes, 1, len(by_mode), (3.2, 2.6))
    for ax, (mode, result) in zip(cells[0], by_mode.items(), strict=True):
        values = result["eigenvalue"].values[: max(2 * max(compression.core.shape), 12)]
        values = np.maximum(values, 1e-16 * values[0])
        ax.semilogy(1 + np.arange(len(values)), values, "o", color=INK, markersize=4)
        ax.axhline(float(result["noise"]), color=ACCENT, linestyle="--", label="noise level")
        ax.set(title=style.escape_math(mode), xlabel="number", ylabel="eigenvalue")
        style.integer_ticks(ax)
        style.hide_frame(ax)
    cells[0, 0].legend(frameon=False)
    return figure


def convergence(model: Model, *, axes: style.Panels = None) -> Figure:
    """Draw how the loss approached its last value, and how far above the best each start ended.

    Parameters
    ----------
    model : Model
        The fitted model.
    axes : sequence of matplotlib.axes.Axes, optional
        Two of them. By default a new figure is made.

    Returns
    -------
    matplotlib.figure.Figure
        The figure.

    Examples
    --------
    >>> import hsparafac
    >>> model = hsparafac.analyse(hsparafac.simulate((8, 32, 32, 64), photons=400).cube).model
    >>> hsparafac.plot.convergence(model).savefig("convergence.png")
    """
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
        style.integer_ticks(ax)
        style.hide_frame(ax)
    return figure


def drift(model: Model, *, axes: style.Panels = None) -> Figure:
    """Draw the drift that was corrected before the fit, in pixels against time.

    Parameters
    ----------
    model : Model
        A model of a cube that `hsparafac.register` or `hsparafac.analyse` has registered.
    axes : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.figure.Figure
        The figure.

    Examples
    --------
    >>> import hsparafac
    >>> cube = hsparafac.simulate((8, 64, 64, 32), photons=400, drift=3).cube
    >>> hsparafac.plot.drift(hsparafac.analyse(cube).model).savefig("drift.png")
    """
    if not (shifts := recorded_shifts(model_state(model).schema.coords)):
        raise HsparafacError(
            "No drift was corrected in this model's data. See `hsparafac.register`."
        )
    figure, ((ax,),) = style.grid(axes, 1, 1, (5.0, 2.7))
    coords = model_state(model).schema.coords
    for number, (dim, axis_shifts) in enumerate(shifts.items()):
        steps = {name: coords[str(name)] for name in axis_shifts.dims if name in coords}
        curve = style.in_seconds(xr.DataArray(axis_shifts, steps))
        ticks = curve[axis_shifts.dims[0]].values
        ticks = ticks if ticks.dtype.kind in "iufM" else np.arange(len(ticks))
        ax.plot(
            ticks,
            axis_shifts,
            ("-", "--", ":")[number],
            color=INK,
            marker="osD"[number],
            markersize=4,
            label=dim,
        )
    ax.set(
        xlabel=style.axis_label(curve, axis_shifts.dims[0]), ylabel="the sample's shift (pixels)"
    )
    style.set_tick_format(ax, ticks)
    ax.legend(frameon=False)
    style.hide_frame(ax)
    return figure
