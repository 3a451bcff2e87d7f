"""Pictures of a lifetime fit: the decay, the lifetime image and the phasor plot."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure

from .. import diagnostics
from ..aliases import DataOrTable
from ..diagnostics.decays import ARRIVAL_TIME, component_phasors, decay_fit, pixel_phasors
from ..kernels.algebra import Array
from ..kernels.parametric.means import MeanLifetimes
from ..model import Model, lazy_factors, model_state, signal_maps
from . import style
from .thinning import binned, summed_over_planes

# Without the scale's dark ends, which would look like dim pixels.
_COLOURS = ListedColormap(colormaps["turbo"](np.linspace(0.08, 0.92, 256)))
_INK = "0.15"
# In a curve of mean lifetimes, levels with less than this share of the highest counts are hidden.
_DIM_SHARE = 0.05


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
    times, decay, fit = (result[name].values for name in (ARRIVAL_TIME, "decay", "fit"))
    response, is_open = result["response"].values, np.isfinite(fit)
    ax.semilogy(times[is_open], decay[is_open], ".", color="0.55", markersize=3, label="measured")
    if (is_left_out := ~is_open & (decay > 0)).any():
        ax.plot(times[is_left_out], decay[is_left_out], "x", color="0.7", ms=3, label="left out")
    ax.plot(times, fit, color="#D55E00", linewidth=1.2, label="fit")
    top, bottom = np.nanmax(fit), max(np.nanmin(fit), 1e-5 * np.nanmax(fit))
    if (source := result.attrs["response"]) != "none":
        shown = response * top / (response.max() or 1.0)
        ax.plot(times, shown.clip(1e-300), color="#0072B2", lw=1, label=f"{source} response")
    label = f"arrival time ({result[ARRIVAL_TIME].attrs['units']})"
    ax.set(xlabel=label, ylabel="counts", ylim=(bottom / 3, 2 * top))
    ax.legend(frameon=False, fontsize=8)
    below.axhspan(-2, 2, color="0.92")
    below.plot(times, (decay - fit) / np.sqrt(np.maximum(fit, 1e-9 * top)), color=_INK, lw=0.8)
    below.set(xlabel=label, ylabel="residual / √fit", xlim=ax.get_xlim())
    for each in (ax, below):
        style.hide_frame(each)


def lifetime_range(means: Array, counts: Array) -> tuple[float, float]:
    """The lifetimes between which most photons lie, at least a tenth apart."""
    is_known = np.isfinite(means) & (counts > 0)
    if not is_known.any():
        return 0.0, 1.0
    low, high = np.quantile(
        means[is_known], [0.02, 0.98], weights=counts[is_known], method="inverted_cdf"
    )
    margin = max(0.1 * high - (high - low), 0.0) / 2
    return float(low - margin), float(high + margin)


def lifetime_light(means: Array, counts: Array, limits: tuple[float, float], top: float) -> Array:
    """An RGB image whose colour is the lifetime, and whose brightness rises up to `top` counts."""
    colours = (
        lifetime_scale(limits).to_rgba(np.nan_to_num(means).ravel())[:, :3].reshape(*means.shape, 3)
    )
    brightness = np.nan_to_num(counts / (top or 1.0)).clip(0, 1) ** 0.7 * np.isfinite(means)
    return np.asarray(colours * brightness[..., None])


def lifetime_scale(limits: tuple[float, float]) -> ScalarMappable:
    """The colour bar of `lifetime_light`."""
    return ScalarMappable(Normalize(*limits), _COLOURS)


def _draw_image(ax: Any, model: Model, result: xr.Dataset) -> None:
    label = f"mean lifetime ({result['lifetime'].attrs['units']})"
    if not style.is_image(result["counts"]):
        is_bright = result["counts"] > _DIM_SHARE * result["counts"].max()
        style.draw_curve(ax, binned(result["mean_lifetime"].where(is_bright)), _INK)
        ax.set_ylabel(label)
        return
    maps = summed_over_planes(signal_maps(model))
    if "summed" in maps.attrs:
        label += style.escape_math(f", all {maps.attrs['summed']}")
    plane = style.as_plane(binned(maps))
    means = MeanLifetimes.of(decay_fit(model)[0], lazy_factors(model)).amplitude_weighted(
        plane.values
    )
    counts = np.nan_to_num(plane.values).sum(axis=-1)
    limits = lifetime_range(means, counts)
    style.show_image(ax, plane, lifetime_light(means, counts, limits, np.quantile(counts, 0.995)))
    ax.figure.colorbar(lifetime_scale(limits), cax=ax.inset_axes((1.04, 0, 0.05, 1)), label=label)


def _draw_phasors(ax: Any, model: Model, data: Any) -> None:
    if data is not None:
        phasors, photons = pixel_phasors(model, data)
        box = [[-0.05, 1.05], [-0.05, 0.68]]
        density = np.histogram2d(phasors.real, phasors.imag, (165, 110), box, weights=photons)[0]
        ax.imshow(np.sqrt(density.T), "Greys", origin="lower", extent=np.ravel(box))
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
    timing = decay_fit(model)[1]
    frequency = f" at {1e3 / timing.phasor_period:.3g} MHz" if timing.unit == "ns" else ""
    ax.set(xlabel=f"phasor g{frequency}", ylabel="phasor s", aspect="equal")
    ax.set(xlim=(-0.05, 1.05), ylim=(-0.05, 0.68))
    style.hide_frame(ax)
