"""Pictures of a lifetime fit: the decay, the lifetime image and the phasor plot."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure

from .. import diagnostics
from ..aliases import DataOrTable
from ..diagnostics.decays import ARRIVAL_TIME, component_phasors
from ..display.lifetimes import (
    PHASOR_BOX,
    LifetimeImage,
    SummedDecay,
    bright_means,
    lifetime_colours,
    mean_label,
    phasor_density,
    phasor_label,
)
from ..display.thinning import binned, is_image
from ..model import Model, model_state
from . import style

_INK = "0.15"


def lifetimes(
    model: Model, data: DataOrTable | None = None, *, axes: style.Panels = None
) -> Figure:
    """Draw the summed decay with its fit and residuals, the lifetime image and the phasor plot.

    The image's colour is the amplitude-weighted mean lifetime, and its brightness the counts. The
    planes of a volume are summed for it.

    Parameters
    ----------
    model : Model
        A model that `hsparafac.diagnostics.lifetimes` takes.
    data : array, xarray.DataArray or path, optional
        The data as it was fitted, which is `Analysis.cube`. Without it the phasor plot has only
        the components.
    axes : array of matplotlib.axes.Axes, optional
        Two rows of two: the decay and the image, above the residuals and the phasors. By default a
        new figure is made.

    Returns
    -------
    matplotlib.figure.Figure
        The figure.

    Examples
    --------
    >>> import numpy as np
    >>> import xarray as xr
    >>> import hsparafac
    >>> times = np.arange(128) * 0.2
    >>> irf = np.exp(-(((times - 1.5) / 0.3) ** 2))
    >>> decay = np.convolve(irf, np.exp(-times / 2.5))[:128]
    >>> counts = np.random.default_rng(0).poisson(20 * decay, (32, 32, 128))
    >>> axis = {"lifetime": ("lifetime", times, {"units": "ns"})}
    >>> image = xr.DataArray(counts, axis, ("y", "x", "lifetime"))
    >>> model = hsparafac.analyse(image, irf=irf).model
    >>> hsparafac.plot.lifetimes(model, image).savefig("lifetimes.png")
    """
    result = diagnostics.lifetimes(model)
    figure, ((decay, image), (residuals, phasors)) = style.grid(axes, 2, 2, (5.2, 3.4))
    _draw_decay(decay, residuals, result)
    _draw_image(image, model, result)
    _draw_phasors(phasors, model, data)
    if axes is None:
        style.mark_if_simulated(figure, model_state(model).schema.attrs)
    return figure


def _draw_decay(ax: Any, below: Any, result: xr.Dataset) -> None:
    times, decay, fit, response, residuals, span = SummedDecay.of(result)
    is_open = np.isfinite(fit)
    ax.semilogy(times[is_open], decay[is_open], ".", color="0.55", markersize=3, label="measured")
    if (is_left_out := ~is_open & (decay > 0)).any():
        ax.plot(times[is_left_out], decay[is_left_out], "x", color="0.7", ms=3, label="left out")
    ax.plot(times, fit, color="#D55E00", linewidth=1.2, label="fit")
    if response is not None:
        ax.plot(
            times, response, color="#0072B2", lw=1, label=f"{result.attrs['response']} response"
        )
    label = f"arrival time ({result[ARRIVAL_TIME].attrs['units']})"
    ax.set(xlabel=label, ylabel="counts", ylim=span)
    ax.legend(frameon=False, fontsize=8)
    below.axhspan(-2, 2, color="0.92")
    below.plot(times, residuals, color=_INK, lw=0.8)
    below.set(xlabel=label, ylabel="residual / √fit", xlim=ax.get_xlim())
    for each in (ax, below):
        style.hide_frame(each)


def _draw_image(ax: Any, model: Model, result: xr.Dataset) -> None:
    if not is_image(result["counts"]):
        style.draw_curve(ax, binned(bright_means(result)), _INK)
        ax.set_ylabel(mean_label(model))
        return
    image = LifetimeImage.of(model)
    style.show_image(ax, image.plane, image.light)
    scale = ScalarMappable(Normalize(*image.limits), ListedColormap(lifetime_colours()))
    ax.figure.colorbar(
        scale, cax=ax.inset_axes((1.04, 0, 0.05, 1)), label=style.escape_math(image.label)
    )


def _draw_phasors(ax: Any, model: Model, data: Any) -> None:
    if data is not None:
        ax.imshow(phasor_density(model, data), "Greys", origin="lower", extent=np.ravel(PHASOR_BOX))
    angles = np.linspace(0, np.pi, 200)
    ax.plot((1 + np.cos(angles)) / 2, np.sin(angles) / 2, color="0.4", linewidth=0.8)
    for phasor, name, colour in zip(
        component_phasors(model), model.names, model.colours, strict=True
    ):
        ax.plot(
            phasor.real,
            phasor.imag,
            "o",
            ms=9,
            mfc="none",
            mew=2,
            color=colour,
            label=style.escape_math(name),
        )
    ax.legend(frameon=False, fontsize=8, ncols=2, loc="upper center")
    ax.set(xlabel=phasor_label(model), ylabel="phasor s", aspect="equal")
    ax.set(xlim=PHASOR_BOX[0], ylim=PHASOR_BOX[1])
    style.hide_frame(ax)
