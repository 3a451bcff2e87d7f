"""The table of regions: each dye's counts in each, from a fit of the region's summed data."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...diagnostics.decays import has_lifetimes
from ...engine.likelihoods import GAUSSIAN, POISSON
from ...engine.unmixing import unmix_regions
from ...errors import HsparafacError
from ...frontend.axis_mapping import pixel_modes, prepare_cube
from ...frontend.data import LabelledData
from ...frontend.pixels import PixelSelection
from ...frontend.regions import PixelGrid, Regions
from ...kernels.algebra import Array
from ...kernels.algebra.products import khatri_rao
from ...kernels.parametric.means import MEAN_COLUMNS, MeanLifetimes
from ...model import Model, lazy_factors, model_state
from ...pretreatment import EMCCDNoise, Pretreatment

# One read sums at most this many values of regions, and skips the chunks of the other regions.
_VALUES_AT_ONCE = 2**22


@dataclass(frozen=True, eq=False)
class RegionMeter:
    """What regions are measured on: the `data` with its drift corrected, but not binned.

    `inside` is its mask, and `grid` relates its pixels to the input's.
    """

    data: LabelledData
    grid: PixelGrid
    inside: Array | None
    pretreatment: Pretreatment
    noise: EMCCDNoise | None
    robust: float | None

    def table(self, model: Model, regions: Regions) -> pd.DataFrame:
        names, sizes = model.names, np.diff(regions.members.indptr)
        means = MEAN_COLUMNS if has_lifetimes(model) else []
        columns = [*names, *(f"{name} error" for name in names), *means, "pixels", "note"]
        refuse_name_clashes([*columns, *regions.index.names])
        members = self._in_data(regions.members)
        values, pixels = np.full((len(sizes), len(columns) - 2), np.nan), np.zeros(len(sizes), int)
        schema = self.data.schema
        step = max(_VALUES_AT_ONCE * schema.lengths[schema.map_mode] // self.data.array.size, 1)
        for group in (slice(first, first + step) for first in range(0, len(sizes), step)):
            if (part := members[:, group]).nnz:
                values[group], pixels[group] = self._measure(model, part)
        table = pd.DataFrame(values, regions.index, columns[:-2])
        notes = np.select(
            [sizes == 0, pixels == 0, pixels < sizes],
            [
                "empty: it covers no pixel of the image",
                "empty: none of its pixels was analysed",
                "partial: some of its pixels were not analysed",
            ],
            "",
        )
        return table.assign(pixels=pixels, note=notes.astype(object))

    def _in_data(self, members: Any) -> Any:
        """Keep the pixels that correcting the drift has left."""
        if not self.grid.crop:
            return members
        pixels = np.arange(members.shape[0]).reshape(list(self.grid.sizes.values()))
        return members.tocsr()[self.grid.cropped(pixels).ravel()].tocsc()

    def _measure(self, model: Model, members: Any) -> tuple[Array, Array]:
        schema = self.data.schema
        inside = np.zeros([schema.sizes[dim] for dim in self.grid.sizes], bool)
        inside.flat[members.indices] = True
        if not (inside := inside if self.inside is None else inside & self.inside).any():
            return np.array(np.nan), np.array(0)
        selection = PixelSelection(self.data, inside)
        listed, pretreatment = selection.listed, selection.listed_pretreatment(self.pretreatment)
        options = {"sigma": self.noise, "robust": self.robust, **pixel_modes(listed.schema)}
        curves, factors = model_state(model).parametric, lazy_factors(model)
        options["likelihood"] = GAUSSIAN if curves is None else POISSON
        cube = prepare_cube(listed, pretreatment, notices=False, **options)[1]
        members, others = members.tocsr()[selection.indices], cube.layout.order[1:]
        if curves is None:
            profiles = np.nan_to_num(khatri_rao([factors[mode] for mode in others]))
            fit, pixels = unmix_regions(cube, profiles, members)
            return np.hstack([fit.counts, fit.errors]), pixels
        profiles, background, _ = curves.in_columns(factors, others)
        fit, pixels = unmix_regions(cube, profiles, members, background / self.grid.binning**2)
        means = MeanLifetimes.of(curves, factors).with_errors(*fit)
        return np.hstack([fit.counts, fit.errors, means]), pixels


def refuse_name_clashes(headings: list[Any]) -> None:
    """Refuse a component whose name is also one of a table's other headings."""
    if repeated := [heading for heading in headings if headings.count(heading) > 1]:
        raise HsparafacError(
            f"The name {repeated[0]!r} is needed for another column of the table. Give that "
            "component another name."
        )
