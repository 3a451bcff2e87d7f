"""Simulated lifetime images. They are convolved on a fine grid, and share no code with the fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

# Each bin is simulated in this many steps.
_FINE = 32


@dataclass(frozen=True)
class Instrument:
    """A photon counter whose response is a Gaussian with a tail. Times are in ns.

    The share `tail` of the light is delayed by `tail_time`. The histogram has `bins` over `window`,
    of which the `closed` ones at each end stay empty.
    """

    centre: float = 1.3
    width: float = 0.07
    tail: float = 0.3
    tail_time: float = 0.2
    period: float = 12.5
    window: float = 12.5
    bins: int = 256
    closed: tuple[int, int] = (0, 0)

    @property
    def axis(self) -> dict[str, Any]:
        times = np.arange(self.bins) * self.window / self.bins
        return {"lifetime": ("lifetime", times, {"units": "ns"})}

    def _histograms(self, lifetimes: Sequence[float], shift: float) -> Any:
        """The response and the decays over one period, by circular convolution, then binned."""
        step = self.window / self.bins / _FINE
        times = (np.arange(round(self.period / step)) + 0.5) * step
        frequencies = 2j * np.pi * np.fft.rfftfreq(len(times), step)
        distance = (times - self.centre - shift + self.period / 2) % self.period - self.period / 2
        pulse = np.exp(-0.5 * (distance / self.width) ** 2)
        response = np.fft.rfft(pulse / pulse.sum())
        response *= 1 - self.tail + self.tail / (1 + frequencies * self.tail_time)
        fine = np.fft.irfft(response / (1 + np.outer(lifetimes, frequencies)), len(times))
        fine = fine.take(np.arange(self.bins * _FINE), axis=1, mode="wrap").clip(0)
        return fine.reshape(-1, self.bins, _FINE).sum(axis=2).T * self.is_open[:, None]

    @property
    def is_open(self) -> Any:
        bins = np.arange(self.bins)
        return (bins >= self.closed[0]) & (bins < self.bins - self.closed[1])

    def decays(self, lifetimes: Sequence[float], shift: float = 0.0) -> Any:
        """The share of a component's photons in each bin, as (bin, component)."""
        return self._histograms(lifetimes, shift)

    def response(self, photons: float | None = None, background: float = 0.0, seed: int = 0) -> Any:
        """The response: exact, or as it is measured with some `photons` and a background."""
        values = self._histograms([0.0], 0.0)[:, 0]
        if photons is not None:
            mean = photons * values + background * self.is_open
            values = np.random.default_rng([seed, 1]).poisson(mean)
        return xr.DataArray(values, self.axis, "lifetime")

    def image(
        self,
        lifetimes: Sequence[float],
        maps: Any,
        *,
        spectra: Any = None,
        shift: float = 0.0,
        background: float = 0.0,
        seed: int = 0,
    ) -> xr.DataArray:
        """Counts for `maps` of photons (y, x, component), with a `background` in every bin."""
        profiles, dims, coords = self.decays(lifetimes, shift), ["y", "x", "lifetime"], self.axis
        if spectra is not None:
            profiles, dims = spectra[:, None] * profiles, ["y", "x", "wavelength", "lifetime"]
            wavelengths = np.linspace(480, 680, len(spectra))
            coords = {**coords, "wavelength": ("wavelength", wavelengths, {"units": "nm"})}
        mean = np.tensordot(maps, profiles, (-1, -1)) + background * self.is_open
        counts = np.random.default_rng([seed, 2]).poisson(mean).astype(np.uint16)
        return xr.DataArray(counts, coords, dims, attrs={"simulated": "lifetimes"})


def photon_maps(side: int, rank: int, photons: float, seed: int = 0) -> Any:
    """Smooth patches of mixtures, with this many photons in the mean pixel."""
    noise = np.random.default_rng([seed, 3]).standard_normal((side, side, rank + 1))
    fields = gaussian_filter(noise, (side / 20, side / 20, 0), mode="wrap")
    fields /= fields.std(axis=(0, 1))
    shares, brightness = np.exp(1.5 * fields[..., 1:]), np.exp(0.4 * fields[..., :1])
    return photons * shares / shares.sum(axis=2, keepdims=True) * brightness / brightness.mean()


def emission(channels: int, rank: int) -> Any:
    """Overlapping spectra as (channel, component), each of which sums to one."""
    positions = np.linspace(0, 1, channels)[:, None]
    spectra = np.exp(-0.5 * ((positions - np.linspace(0.25, 0.7, rank)) / 0.17) ** 2)
    return spectra / spectra.sum(axis=0)


def mean_lifetime(lifetimes: Sequence[float], maps: Any) -> Any:
    """The amplitude-weighted mean. An amplitude is a component's photons over its lifetime."""
    return maps.sum(axis=-1) / (maps / np.array(lifetimes)).sum(axis=-1)


def random_case(seed: int, side: int = 64) -> tuple[Instrument, Any, xr.DataArray]:
    """An instrument, two or three lifetimes from 0.3 to 5 ns, and an image of them.

    Neighbouring lifetimes differ by a factor of two or more. A pixel has 100 to 2,000 photons.
    """
    rng, rank = np.random.default_rng([seed, 4]), 2 + seed % 2
    spare = np.sort(rng.uniform(0, np.log(5 / 0.3 / 2 ** (rank - 1)), rank))
    lifetimes = 0.3 * 2.0 ** np.arange(rank) * np.exp(spare)
    photons = np.exp(rng.uniform(np.log(100), np.log(2000)))
    instrument = Instrument(
        centre=rng.uniform(1.0, 2.0),
        width=rng.uniform(0.04, 0.12),
        tail=rng.uniform(0.1, 0.4),
        tail_time=rng.uniform(0.1, 0.25),
        closed=(int(rng.integers(12)), int(rng.integers(16))),
    )
    image = instrument.image(
        lifetimes,
        photon_maps(side, rank, photons, seed),
        shift=rng.uniform(-0.05, 0.05),
        background=rng.uniform(0, 0.02) * photons / instrument.bins,
        seed=seed,
    )
    return instrument, lifetimes, image
