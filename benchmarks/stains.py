"""Simulated lambda stacks of known dyes, with their controls and their library spectra."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter, zoom

# Each dye's peak and the widths of its two flanks, in nm.
DYES = {
    "blue": (460, 18, 40),
    "green": (520, 11, 24),
    "orange": (580, 12, 26),
    "red": (660, 13, 22),
}
AUTOFLUORESCENCE = (510, 60, 90)


def emission(shape: tuple[float, float, float], wavelengths: Any) -> Any:
    peak, rising, falling = shape
    return np.exp(
        -0.5 * ((wavelengths - peak) / np.where(wavelengths < peak, rising, falling)) ** 2
    )


@dataclass(frozen=True)
class Stains:
    """Dyes under a photon counter whose bands are contiguous.

    `photons` is a dye's mean count in a pixel. `transmission` has that of some channels.
    """

    dyes: Mapping[str, tuple[float, float, float]] = field(default_factory=DYES.copy)
    photons: float = 100.0
    channels: int = 32
    transmission: Mapping[int, float] = field(default_factory=dict)

    @property
    def wavelengths(self) -> Any:
        return 410 + 320 / self.channels * (np.arange(self.channels) + 0.5)

    def spectra(self) -> pd.DataFrame:
        """The recorded spectra, each of which sums to one."""
        fine = np.linspace(410, 730, 100 * self.channels, endpoint=False) + 1.6 / self.channels
        bands = {
            name: emission(shape, fine).reshape(-1, 100).sum(axis=1)
            for name, shape in self.dyes.items()
        }
        spectra = pd.DataFrame(bands, pd.Index(self.wavelengths, name="wavelength"))
        spectra = spectra.mul(
            [self.transmission.get(channel, 1) for channel in range(self.channels)], axis=0
        )
        return spectra / spectra.sum()

    def library(self) -> pd.DataFrame:
        """A table as libraries offer it: 1 nm rows, per cent, excitation too, and blank cells."""
        rows, columns = np.arange(300.0, 801), {}
        for name, (peak, rising, falling) in self.dyes.items():
            columns[f"{name} EX"] = 100 * emission((peak - 25, falling, rising), rows)
            columns[f"{name} EM"] = 100 * emission((peak, rising, falling), rows)
        table = pd.DataFrame(columns, pd.Index(rows.astype(int), name="Wavelength"))
        return table.where(table > 0.05).round(3)

    def maps(self, shape: tuple[int, int], seed: int, only: Any = None) -> Any:
        """The expected counts as (dye, y, x). Each dye lies in patches, alone in some pixels."""
        rng, maps = np.random.default_rng([seed, 0]), []
        for name in self.dyes:
            coarse = gaussian_filter(rng.standard_normal((64, 64)), 1.5)
            patches = np.maximum(zoom(coarse, np.divide(shape, 64), order=1), 0)
            maps.append(patches / patches.mean() * self.photons * (only is None or name in only))
        return np.stack(maps)

    def image(self, maps: Any, seed: int, rates: Any = None, steps: int = 1) -> xr.DataArray:
        """Record the maps. With `rates`, their counts are spread over `steps` that bleach."""
        mean = np.einsum("cd,dyx->cyx", self.spectra().to_numpy(), maps)
        dims = ("wavelength", "y", "x")
        if rates is not None:
            decays = np.exp(-np.outer(np.arange(steps), rates))
            mean = np.einsum(
                "td,cd,dyx->tcyx", decays / decays.sum(axis=0), self.spectra(), maps, optimize=True
            )
            dims = ("time", *dims)
        counts = np.random.default_rng([seed, 1]).poisson(mean).astype(np.uint16)
        axis = {"wavelength": ("wavelength", self.wavelengths, {"units": "nm"})}
        return xr.DataArray(counts, axis, dims, "cube", {"simulated": "stains"})

    def field(
        self, shape: tuple[int, int] = (64, 72), seed: int = 0, only: Any = None
    ) -> xr.DataArray:
        return self.image(self.maps(shape, seed, only), seed)

    def controls(self) -> dict[str, xr.DataArray]:
        return {
            name: self.field((48, 48), 900 + index, [name]) for index, name in enumerate(self.dyes)
        }
