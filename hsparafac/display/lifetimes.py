"""What is shown of a lifetime fit: the summed decay, the lifetime image and the phasors."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..diagnostics.decays import ARRIVAL_TIME, decay_fit, pixel_phasors
from ..kernels.algebra import Array
from ..kernels.parametric.means import MeanLifetimes
from ..model import Model, lazy_factors, signal_maps
from .thinning import as_plane, binned, projection_label, summed_over_planes

# The ranges of g and s in a phasor plot.
PHASOR_BOX = (-0.05, 1.05), (-0.05, 0.68)
# The brightness of a lifetime image is this power of the counts.
LIFETIME_GAMMA = 0.7
# In a curve of mean lifetimes, levels with less than this share of the highest counts are hidden.
_DIM_SHARE = 0.05


class SummedDecay(NamedTuple):
    """The decay of all pixels, and the `span` of its logarithmic axis.

    The `response` is scaled to the fit's height. The `residuals` are in units of the noise.
    """

    times: Array
    decay: Array
    fit: Array
    response: Array | None
    residuals: Array
    span: tuple[float, float]

    @classmethod
    def of(cls, result: xr.Dataset) -> SummedDecay:
        """Take it from the `result` of `diagnostics.lifetimes`."""
        times, decay, fit = (result[name].values for name in (ARRIVAL_TIME, "decay", "fit"))
        top, response = np.nanmax(fit), result["response"].values
        scaled = (response * top / (response.max() or 1.0)).clip(1e-300)
        residuals = (decay - fit) / np.sqrt(np.maximum(fit, 1e-9 * top))
        span = max(np.nanmin(fit), 1e-5 * top) / 3, 2 * top
        return cls(
            times,
            decay,
            fit,
            None if result.attrs["response"] == "none" else scaled,
            residuals,
            span,
        )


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


def lifetime_colours() -> Array:
    """The colour scale as (256, colour), without the dark ends that would look like dim pixels."""
    from matplotlib import colormaps

    return colormaps["turbo"](np.linspace(0.08, 0.92, 256))[:, :3]


def lifetime_light(means: Array, counts: Array, limits: tuple[float, float], top: float) -> Array:
    """An RGB image whose colour is the lifetime, and whose brightness rises up to `top` counts."""
    position = (np.nan_to_num(means) - limits[0]) / (limits[1] - limits[0] or 1.0)
    colours = lifetime_colours()[(256 * position).clip(0, 255).astype(int)]
    brightness = np.nan_to_num(counts / (top or 1.0)).clip(0, 1) ** LIFETIME_GAMMA
    return np.asarray(colours * (brightness * np.isfinite(means))[..., None])


def mean_lifetimes(model: Model) -> MeanLifetimes:
    return MeanLifetimes.of(decay_fit(model)[0], lazy_factors(model))


def mean_label(model: Model) -> str:
    return f"mean lifetime ({decay_fit(model)[1].unit})"


def bright_means(result: xr.Dataset) -> xr.DataArray:
    """The mean lifetimes of the levels that have enough counts, for data that is no image."""
    return result["mean_lifetime"].where(result["counts"] > _DIM_SHARE * result["counts"].max())


class LifetimeImage(NamedTuple):
    """The maps summed to one `plane`, their `lifetime_light`, and its scale."""

    plane: xr.DataArray
    light: Array
    limits: tuple[float, float]
    label: str

    @classmethod
    def of(cls, model: Model, points: float = math.inf) -> LifetimeImage:
        maps = summed_over_planes(signal_maps(model))
        plane = as_plane(binned(maps, points))
        means = mean_lifetimes(model).amplitude_weighted(plane.values)
        counts = np.nan_to_num(plane.values).sum(axis=-1)
        limits = lifetime_range(means, counts)
        light = lifetime_light(means, counts, limits, np.quantile(counts, 0.995))
        return cls(plane, light, limits, projection_label(mean_label(model), maps))


def phasor_density(model: Model, data: Any) -> Array:
    """The square root of the photons in each bin of `PHASOR_BOX`, as (s, g)."""
    phasors, photons = pixel_phasors(model, data)
    counts = np.histogram2d(phasors.real, phasors.imag, (165, 110), PHASOR_BOX, weights=photons)[0]
    return np.sqrt(counts.T)


def phasor_label(model: Model) -> str:
    timing = decay_fit(model)[1]
    return (
        f"phasor g at {1e3 / timing.phasor_period:.3g} MHz" if timing.unit == "ns" else "phasor g"
    )
