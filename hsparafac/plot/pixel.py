"""`explore`: one pixel's measured values against the fit."""

from __future__ import annotations

import sys
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from ..aliases import Data
from ..display.axes import in_seconds
from ..display.layers import Layers
from ..display.thinning import as_plane, binned, is_image, stacked_axes
from ..errors import HsparafacError, warn
from ..frontend.data import companion
from ..frontend.given_model import match_model, pretreatment_for, refuse_shifted
from ..frontend.pixel_size import positions
from ..kernels.algebra import Array
from ..model import Model, model_state
from ..streaming.lazy.residuals import subtract_background
from ..streaming.preprocessing.settings import Preprocessing
from ..streaming.sources import Reader, fetch_block, source_of
from . import style
from .components import component_names, composite
from .style import INK


def explore(
    model: Model,
    data: Data,
    *,
    pixel: Mapping[str, int] | None = None,
    names: Sequence[str] | None = None,
    axes: style.Panels = None,
) -> Figure:
    """Show the composite.

    A click on a pixel shows its spectrum and decay, the fit and its components.

    Each curve is a mean over the other modes, less the offset and the dark signal. A click reads
    only the chunks that hold the pixel. In a volume it takes the brightest plane. Clicks need a
    window or, in Jupyter, the extra ``jupyter``.

    Parameters
    ----------
    model : Model
        A model of an image.
    data : array, xarray.DataArray or path
        The data that it was fitted to.
    pixel : mapping, optional
        The indices of the pixel to show first, such as ``{"y": 10, "x": 20}``. By default the
        brightest.
    names : sequence of str, optional
        What to call the components. By default `Model.names`.
    axes : sequence of matplotlib.axes.Axes, optional
        One for the composite, and one for each other mode. By default a new figure is made.

    Returns
    -------
    matplotlib.figure.Figure
        The figure.

    Examples
    --------
    >>> import hsparafac
    >>> simulation = hsparafac.simulate((8, 32, 32, 64))
    >>> figure = hsparafac.plot.explore(simulation.truth, simulation.cube, pixel={"y": 9, "x": 20})
    >>> figure.savefig("pixel.png")
    """
    refuse_shifted(model, "explore")
    explorer = _Explorer(model, data, names, axes)
    explorer.show(explorer.start(pixel))
    figure = explorer.figure
    if axes is None and "ipykernel" in sys.modules:
        _as_widget(figure)
    figure.canvas.mpl_connect("button_press_event", lambda event: explorer.click(event))
    return figure


def _as_widget(figure: Any) -> None:
    """Make a figure interactive, whatever backend the notebook's other figures have."""
    try:
        from ipympl.backend_nbagg import Canvas, FigureManager
    except ImportError:
        warn(
            'Clicks in Jupyter need ipympl. Install it with: pip install "hsparafac[jupyter]". '
            "Or choose the pixel with `pixel`."
        )
        return
    FigureManager(canvas := Canvas(figure), 0)
    canvas.header_visible, canvas.toolbar_position = False, "right"
    figure._repr_mimebundle_ = canvas._repr_mimebundle_  # noqa: SLF001


class _Explorer:
    def __init__(self, model: Model, data: Any, names: Sequence[str] | None, axes: Any) -> None:
        self.model, self.schema = model, (schema := model_state(model).schema)
        self.maps, self.names = model.loadings[schema.size_mode], component_names(model, names)
        if not is_image(self.maps):
            raise HsparafacError("explore needs a model of an image. Use `overview`.")
        self.cube, self.plane = match_model(model, data).array, as_plane(binned(self.maps))
        self.pretreatment = pretreatment_for(model, self.cube)
        others = [mode for mode in range(len(schema.modes)) if mode != schema.size_mode]
        self.others = sorted(others, key=lambda mode: mode != schema.spectral_mode)
        self.figure, (self.axes,) = style.grid(axes, 1, 1 + len(others), (3.7, 3.4))
        composite(model, axes=self.axes[0])
        self.axes[0].get_legend().remove()
        (self.mark,) = self.axes[0].plot(
            [], [], "+", color="w", markersize=12, scalex=False, scaley=False
        )

    def start(self, pixel: Mapping[str, int] | None) -> dict[Any, int]:
        sizes = {dim: self.maps.sizes[dim] for dim in self.maps.dims[:-1]}
        if pixel is None:
            signal = Layers.of(self.plane, self.model.colours).values.sum(axis=2)
            position = np.unravel_index(signal.argmax(), signal.shape)
            return self._nearest(
                *(self._ticks(self.plane, axis)[index] for axis, index in enumerate(position))
            )
        long = {dim for dim, size in sizes.items() if size > 1}
        within = all(index in range(sizes.get(dim, 0)) for dim, index in pixel.items())
        if not (within and long <= set(pixel)):
            raise HsparafacError(f"`pixel={pixel}` must give an index within each of {sizes}.")
        return dict.fromkeys(sizes, 0) | dict(pixel)

    def _ticks(self, array: xr.DataArray, axis: int) -> Array:
        """The coordinates of an array's pixels along the picture's first or second axis."""
        return positions(in_seconds(array)[self.plane.dims[axis]])

    def _nearest(self, y: float, x: float) -> dict[Any, int]:
        distances = [
            np.abs(self._ticks(self.maps, axis) - coordinate)
            for axis, coordinate in enumerate((y, x))
        ]
        if stacked_axes(self.maps):
            return {self.maps.dims[0]: int(np.hypot(*distances).argmin())}
        position = {
            dim: int(distance.argmin())
            for dim, distance in zip(self.plane.dims, distances, strict=False)
        }
        signal = self.maps.isel(position).compute().fillna(0).sum("component")
        brightest_plane = np.unravel_index(signal.values.argmax(), signal.shape)
        return position | dict(zip(signal.dims, map(int, brightest_plane), strict=True))

    def click(self, event: Any) -> None:
        zooming = getattr(self.figure.canvas.toolbar, "mode", "")
        if event.inaxes is self.axes[0] and not zooming:
            self.show(self._nearest(event.ydata, event.xdata))
            self.figure.canvas.draw_idle()

    def show(self, position: Mapping[Any, int]) -> None:
        measured, amounts = self._measured(position), self.maps.isel(position).values
        loadings = [self.model.loadings[mode] for mode in self.others]
        flat = [np.nan_to_num(loading.values).reshape(-1, self.model.rank) for loading in loadings]
        parts = reduce(
            lambda product, factor: product[..., None, :] * factor, flat, np.nan_to_num(amounts)
        )
        observed = np.isfinite(measured)[..., None]
        measured_and_parts = np.where(
            observed, np.concatenate([measured[..., None], parts], axis=-1), 0.0
        )
        for index, (ax, loading) in enumerate(zip(self.axes[1:], loadings, strict=True)):
            other_axes = tuple(axis for axis in range(measured.ndim) if axis != index)
            means = measured_and_parts.sum(axis=other_axes) / np.where(
                observed.any(axis=other_axes), observed.sum(axis=other_axes), np.nan
            )
            self._draw(ax, loading.isel(component=0, drop=True), means)
        self.axes[1].legend(frameon=False, fontsize=7)
        at_pixel = [
            self._ticks(self.maps, axis)[position[self.maps[dim].dims[0]]]
            for axis, dim in enumerate(self.plane.dims[:2])
        ]
        self.mark.set_data([at_pixel[1]], [at_pixel[0]])
        title = "pixel " + ", ".join(f"{dim} {position[dim]}" for dim in self.maps.dims[:-1])
        self.axes[0].set_title(style.escape_math(title), fontsize=10)

    def _measured(self, position: Mapping[Any, int]) -> Array:
        """A pixel's values, with an axis for each other mode. Gaps other than spikes are NaN."""
        cube, pretreatment, schema = self.cube, self.pretreatment, self.schema
        key = tuple(position.get(dim, slice(None)) for dim in cube.dims)
        source = source_of(cube.data)
        raw = source[key] if isinstance(source, Reader) else fetch_block(cube.data[key])
        dark = (
            0.0 if pretreatment.dark is None else companion("dark", pretreatment.dark, cube).values
        )
        preprocessing = Preprocessing(
            tuple(schema.lengths),
            np.dtype(float),
            pretreatment.offset,
            False,
            pretreatment.saturation,
            pretreatment.missing,
        )
        signal = subtract_background(raw, preprocessing, np.broadcast_to(dark, cube.shape)[key])
        values = xr.DataArray(signal, dims=[dim for dim in cube.dims if dim not in position])
        order = [dim for mode in self.others for dim in schema.modes[schema.names[mode]]]
        measured = values.transpose(*order).values.reshape(
            [schema.lengths[mode] for mode in self.others]
        )
        measured[list(pretreatment.bad_channels)] = np.nan
        return measured

    def _draw(self, ax: Any, like: xr.DataArray, means: Array) -> None:
        """Draw one mode. `means` has a column of measured values, then one for each component."""
        like, dim = in_seconds(like), like.dims[0]
        numeric = like.ndim == 1 and like[dim].dtype.kind in "iufM"
        x = like[dim].values if numeric else np.arange(like.size)
        ax.clear()
        ax.plot(x, means[:, 0], "o", color="0.6", markersize=2.5, label="measured")
        ax.plot(x, means[:, 1:].sum(axis=1), color=INK, linewidth=1.6, label="fit")
        for index, name in enumerate(self.names):
            ax.plot(
                x, means[:, 1 + index], color=self.model.colours[index], linewidth=1.1, label=name
            )
        unit = style.escape_math(self.schema.attrs.get("units", "value"))
        ax.set(
            xlabel=style.axis_text(like, dim),
            ylabel=f"mean {unit}" if len(self.others) > 1 else unit,
        )
        style.set_tick_format(ax, x)
        style.hide_frame(ax)
