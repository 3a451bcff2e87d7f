"""A model's components as the report shows them: maps in counts, and curves that sum to one."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from html import escape
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...display.axes import shown_modes
from ...display.checks import shown_shifts
from ...display.layers import backgrounds
from ...display.rates import shown_rates
from ...display.thinning import as_plane, binned, is_image
from ...labelled.normalisation import count_multipliers, signal_units
from ...model import Model, lazy_factors, model_state, signal_maps
from . import wording
from .chart import INK, Chart, charts
from .figures import CURVE_POINTS, MAP_POINTS, MOST_DOTS, any_chart, curve_chart, map_chart
from .markup import paragraph
from .planes import Planes
from .verdict import ComponentLine, mark_of, shares_of

# The most points of all components' curves in a page, and of their pictures of other modes.
_ALL_CURVE_POINTS, _ALL_MAP_POINTS = 2**15, 2**18


class Components:
    """What a page shows of a `model`. With the other ranks' it has `all_components`.

    Attributes
    ----------
    planes
        The maps, or None if they are no image.
    loadings
        The other modes' loadings, from left to right, and the maps if they are no image.
    unit
        That of the maps.
    """

    def __init__(self, model: Model, all_components: int) -> None:
        schema = model_state(model).schema
        self.model, self.map_mode = model, model.modes[schema.map_mode]
        self.unit = str(signal_units(schema) or "signal")
        self._multipliers = schema.by_mode(count_multipliers(lazy_factors(model), schema.map_mode))
        self._map_points = min(_ALL_MAP_POINTS // all_components, MAP_POINTS)
        curve_points = min(_ALL_CURVE_POINTS // all_components, CURVE_POINTS)
        self.planes: Planes | None = None
        self.loadings: dict[Any, xr.DataArray] = {}
        for mode in shown_modes(model):
            values, multipliers = model.loadings[mode], self._multipliers[mode]
            if mode == self.map_mode and model.shifts is not None:
                values, multipliers = signal_maps(model), np.ones(model.rank)
            if mode == self.map_mode and is_image(values):
                self.planes = Planes.of(values, multipliers, all_components)
                continue
            values = values if is_image(values) else binned(values, curve_points)
            self.loadings[mode] = values.copy(data=values.data * multipliers)
        self._rates = shown_rates(model)

    def lines(self) -> Iterator[ComponentLine]:
        model, shares = self.model, shares_of(np.prod(wording.totals(self.model), axis=0))
        is_flat = backgrounds(self.planes.sample) if self.planes else np.zeros(model.rank, bool)
        for index, (name, colour) in enumerate(zip(model.names, model.colours, strict=True)):
            is_reference = index < model_state(model).reference_count
            facts = list(wording.peak_and_lifetime(model, index))
            yield ComponentLine(
                name, colour, facts, shares[index], mark_of(name, is_reference, is_flat[index])
            )

    def section(self) -> Iterator[str]:
        model = self.model
        yield f"<h2>{'Component' if model.rank == 1 else 'Components'}</h2>"
        for index, (name, colour) in enumerate(zip(model.names, model.colours, strict=True)):
            facts = [
                *wording.peak_and_lifetime(model, index),
                *wording.rates(model, index, self._rates),
            ]
            figures = [self._chart(index, mode).html() for mode in self.loadings]
            if self.planes is not None:
                figures.insert(0, self._map(index, self.planes).html("map"))
            yield (
                f'<section class="component" style="--tint:{colour}"><h3>{escape(name)}</h3>'
                f"{paragraph(' · '.join(facts))}{charts(figures)}</section>"
            )
        if model.shifts is not None:
            yield f"<h2>Shifts</h2>{charts(chart.html() for chart in self._shifts())}"

    def _map(self, index: int, planes: Planes) -> Chart:
        """A small picture of the first plane, which the script replaces by the chosen one."""
        plane = as_plane(planes.maps.isel({**planes.first, "component": index}, drop=True))
        name, colour = self.model.names[index], self.model.colours[index]
        limits = planes.ranges[index][:2]
        return map_chart(f"{name}, map", plane, self.unit, colour, limits, self._map_points)

    def _chart(self, index: int, mode: Any) -> Chart:
        name, colour = self.model.names[index], self.model.colours[index]
        values = self.loadings[mode].isel(component=index, drop=True)
        label, title = self.unit if mode == self.map_mode else "fraction", f"{name}, {mode}"
        if is_image(values):
            return map_chart(title, values, label, colour, points=self._map_points)
        curves = [(name, values, colour)]
        if mode not in self._rates or self._rates[mode]["fit"][..., index].size != values.size:
            return curve_chart(title, label, curves)
        fit = self._rates[mode]["fit"].isel(component=index).values * self._multipliers[mode][index]
        curves.append(("exponential fit", values.copy(data=fit), INK))
        marks = "dots" if values.size <= MOST_DOTS else "line", "dashes"
        return replace(curve_chart(title, label, curves, marks), has_key=False)

    def _shifts(self) -> Iterator[Chart]:
        names, colours = self.model.names, self.model.colours
        for name, colour, (shifts, limit) in zip(
            names, colours, shown_shifts(self.model), strict=True
        ):
            title, label = f"{name}, shifts", f"shift of {name} (steps)"
            if is_image(shifts):
                yield map_chart(
                    title, shifts, label, limits=(-limit, limit), points=self._map_points
                )
            else:
                yield any_chart(title, shifts, label, colour)

    def totals_section(self, totals: pd.DataFrame | None) -> str:
        if totals is None:
            return ""
        dim, coords = str(totals.index.name), model_state(self.model).schema.coords
        curves = [
            (
                name,
                xr.DataArray(totals[name].to_numpy(), {dim: coords.get(dim, totals.index)}, dim),
                colour,
            )
            for name, colour in zip(self.model.names, self.model.colours, strict=True)
        ]
        curves = [
            (name, binned(curve, CURVE_POINTS // len(curves)), colour)
            for name, curve, colour in curves
        ]
        return (
            f"<h2>Totals over time</h2>{paragraph(wording.TOTALS)}"
            f"{curve_chart('Totals over time', self.unit, curves).html()}"
        )
