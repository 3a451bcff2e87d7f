"""The maps as a page holds them: every plane apart, made coarser until they fit."""

from __future__ import annotations

import base64
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from ...display.axes import in_seconds
from ...display.layers import value_range
from ...display.thinning import bin_means, drawn_dims, unstacked
from ...kernels.algebra import Array
from ...phrases import listing

# The most bytes of all maps, which base64 makes a third larger.
_BYTES = 2**22 + 2**17
# Planes of at most this many pixels are not binned further. Some are left out instead.
_SMALL_PLANE = 2**15
# Browsers limit the size of a canvas.
_LONGEST_SIDE = 4096
# Brightness is judged on at most about this many pixels.
_SAMPLED_PIXELS = 2**18


@dataclass(frozen=True, eq=False)
class Planes:
    """The `maps` as (..., y, x, component).

    Attributes
    ----------
    binning
        How many pixels are averaged along y and x.
    strides
        For each of the other dimensions, the distance between the planes that are kept.
    is_precise
        There is room for two bytes a value.
    """

    maps: xr.DataArray
    binning: tuple[int, int]
    strides: dict[Any, int]
    is_precise: bool

    @classmethod
    def of(cls, maps: xr.DataArray, multipliers: Array, all_components: int) -> Planes:
        """Load maps, times their `multipliers`, for a page that has this many components."""
        maps = unstacked(maps)
        *outer, down, across = dims = drawn_dims(maps)
        maps = maps.squeeze(
            [dim for dim in maps.dims if dim not in (*dims, "component")], drop=True
        )
        maps = maps.assign_coords({dim: maps[dim].variable for dim in dims})
        steps = dict.fromkeys(outer, 1)
        steps |= {dim: -(-maps.sizes[dim] // _LONGEST_SIDE) for dim in (down, across)}

        def length(dim: Any) -> int:
            return -(-maps.sizes[dim] // steps[dim])

        while (size := all_components * math.prod(map(length, dims))) > _BYTES:
            coarser = sorted((dim for dim in outer if length(dim) > 2), key=length)[-1:]
            if not coarser or length(down) * length(across) > _SMALL_PLANE:
                coarser = [dim for dim in (down, across) if length(dim) > 2]
            steps |= {dim: steps[dim] + 1 for dim in coarser}
        strides = {dim: steps[dim] for dim in outer}
        kept = maps.isel({dim: slice(None, None, stride) for dim, stride in strides.items()})
        loaded = bin_means(kept, {down: steps[down], across: steps[across]})
        loaded = in_seconds(loaded.copy(data=loaded.values * multipliers)).transpose(*dims, ...)
        return cls(loaded, (steps[down], steps[across]), strides, 2 * size <= _BYTES)

    @cached_property
    def sample(self) -> Array:
        """Pixels from all planes, as (pixel, 1, component), with each component's brightest."""
        rows = self.maps.values.reshape(-1, self.maps.shape[-1])
        if len(rows) <= _SAMPLED_PIXELS:
            return rows[:, None]
        chosen = np.random.default_rng(0).integers(len(rows), size=_SAMPLED_PIXELS)
        return np.vstack([rows[np.sort(chosen)], np.fmax.reduce(rows)])[:, None]

    @cached_property
    def ranges(self) -> list[tuple[float, float, bool]]:
        """The `value_range` of each component over all planes."""
        return list(map(value_range, self.sample.T))

    @cached_property
    def first(self) -> dict[Any, int]:
        """The plane that is shown first: the brightest along z, and the first of the others."""
        indices = dict.fromkeys(self.strides, 0)
        if "z" in indices:
            stack = self.maps.isel({dim: 0 for dim in indices if dim != "z"})
            indices["z"] = int(np.nansum(stack.values, axis=(1, 2, 3)).argmax())
        return indices

    def encoded(self) -> dict[str, Any]:
        """The values for `planes.js`, by component and then by plane.

        A value is r |r|, with r = (code - zero) × step. That spends the codes where the noise is
        small. The code 0 means no data.
        """
        codes = np.empty(
            (self.maps.shape[-1], self.maps[..., 0].size), "<u2" if self.is_precise else "u1"
        )
        zeros, steps = [], []
        for component, row in enumerate(codes):
            values = self.maps.values[..., component].ravel()
            roots = np.copysign(np.sqrt(np.abs(values)), values)
            low, high = np.fmin.reduce(roots, initial=0), np.fmax.reduce(roots, initial=0)
            steps.append(float(high - low) / (np.iinfo(codes.dtype).max - 2) or 1.0)
            zeros.append(1 + round(-low / steps[-1]))
            row[:] = np.nan_to_num(np.rint(roots / steps[-1]) + zeros[-1])
        text = base64.b64encode(codes.tobytes()).decode()
        return {"bytes": codes.itemsize, "zeros": zeros, "steps": steps, "codes": text}

    def losses(self) -> str:
        """What the page lacks of the maps, in words. It is empty if they are whole."""
        losses = [
            f"only one in {stride} planes along {dim}"
            for dim, stride in self.strides.items()
            if stride > 1
        ]
        if max(self.binning) > 1:
            losses.append(
                "the means of {} × {} pixels, binned to {} × {}".format(
                    *self.binning, *self.maps.shape[-3:-1]
                )
            )
        if not self.is_precise:
            losses.append("values rounded to 8 bits")
        return f"To stay small, this page has {listing(losses)}." if losses else ""
