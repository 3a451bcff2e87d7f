"""Pictures of diagnostics."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure

from .. import diagnostics
from ..aliases import DataOrTable, Mode
from ..compression import Compression
from ..display.checks import (
    DRIFT_LABEL,
    drift_curves,
    excess_losses,
    leading_eigenvalues,
    scan_panels,
)
from ..display.thinning import CELL_POINTS, LABELLED_SUSPECTS, binned, drawable_levels, is_image
from ..errors import HsparafacError
from ..model import Model, likelihood_of_model
from ..pretreatment import Sigma
from . import style
from .style import ACCENT, INK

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
    sums = diagnostics.residual_sums(model, data, sigma=sigma)
    figure, cells = style.grid(axes, 1, len(sums), (4.0, 3.0))
    label = likelihood_of_model(model).loss_name
    for ax, mode in zip(cells[0], sorted(sums, key=lambda mode: mode != "pixel"), strict=True):
        if is_image(sums[mode]):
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
    for ax, (values, label, threshold, scale, span) in zip(
        cells[0], scan_panels(result), strict=True
    ):
        if len(plausible := result.plausible) > 1:
            ax.axvspan(plausible[0] - 0.3, plausible[-1] + 0.3, color="0.95", label="plausible")
        ax.axvspan(result.suggested - 0.3, result.suggested + 0.3, color="0.85", label="suggested")
        if values.isna().all():
            ax.text(0.5, 0.5, "none for\nthis model", ha="center", transform=ax.transAxes)
        if threshold is not None:
            ax.axhline(threshold, color="0.4", linestyle=":", label="threshold")
        ax.plot(values.index, values, "o-", color=INK)
        ax.set(xlabel="rank", ylabel=label, xticks=values.index, yscale=scale)
        if span:
            ax.set_ylim(span)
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
    by_mode = leading_eigenvalues(compression)
    figure, cells = style.grid(axes, 1, len(by_mode), (3.2, 2.6))
    for ax, (mode, (values, noise)) in zip(cells[0], by_mode.items(), strict=True):
        ax.semilogy(1 + np.arange(len(values)), values, "o", color=INK, markersize=4)
        ax.axhline(noise, color=ACCENT, linestyle="--", label="noise level")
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
    styles = zip((left, right), ("o-", "o"), (3, 5), excess_losses(model), strict=True)
    for ax, marks, size, (excess, xlabel, ylabel) in styles:
        ax.plot(1 + np.arange(len(excess)), excess, marks, color=INK, markersize=size)
        ax.set(xlabel=xlabel, ylabel=ylabel)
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
    if not (curves := drift_curves(model)):
        raise HsparafacError(
            "No drift was corrected in this model's data. See `hsparafac.register`."
        )
    figure, ((ax,),) = style.grid(axes, 1, 1, (5.0, 2.7))
    for number, (dim, curve) in enumerate(curves.items()):
        ticks = curve[curve.dims[0]].values
        ticks = ticks if ticks.dtype.kind in "iufM" else np.arange(len(ticks))
        ax.plot(
            ticks,
            curve,
            ("-", "--", ":")[number],
            color=INK,
            marker="osD"[number],
            markersize=4,
            label=dim,
        )
    ax.set(xlabel=style.axis_text(curve, curve.dims[0]), ylabel=DRIFT_LABEL)
    style.set_tick_format(ax, ticks)
    ax.legend(frameon=False)
    style.hide_frame(ax)
    return figure
