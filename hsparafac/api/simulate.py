"""`simulate`: a photobleaching series with known components and EMCCD noise."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from .. import checks
from ..errors import HsparafacError
from ..io.convert import convert, write_flat
from ..io.simulated import Detector, cell_maps, dye_decays, dye_spectra, wandering
from ..kernels.algebra import Array
from ..kernels.constraints.per_mode import Rule
from ..kernels.constraints.scale_sign_order import standardise
from ..labels.space import Space
from ..model import Model, Workings
from ..pretreatment import EMCCDNoise, Pretreatment
from ..streaming.layout import BLOCK_BYTES, merge_chunks
from ..streaming.resources import check_memory
from ..streaming.sources import lazy

_DIMS = ("time", "y", "x", "wavelength")
_NAMES = ("autofluorescence", "GFP", "YFP", "dark shape")


@dataclass(frozen=True, eq=False)
class Simulation:
    """`cube` is lazy and the same whenever it is read. `truth` has the components that made it,
    in counts above the offset, and `names` what each one is. `noise` is the camera's, and
    `shifts` has the cells' drift as (step, axis), in pixels along y and x."""

    cube: xr.DataArray
    truth: Model
    names: tuple[str, ...]
    noise: EMCCDNoise | None
    shifts: Array

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Stream the cube to a zarr store, or by the path's ending to a .raw or .npy file."""
        flat = str(path).lower().endswith((".raw", ".npy"))
        (write_flat if flat else convert)(self.cube, path, overwrite=overwrite)


def simulate(
    shape: tuple[int, int, int, int] = (18, 199, 204, 512),
    *,
    photons: float = 40.0,
    gain: float = 5.0,
    read_noise: float = 6.0,
    offset: float = 100.0,
    spikes: float = 0.0,
    saturation: int | None = None,
    drift: float = 0.0,
    detector: str = "emccd",
    seed: int = 0,
) -> Simulation:
    """Cells with autofluorescence, GFP and YFP, over the detector's dark shape, as uint16.

    These are the four overlapping components of Van Benthem & Keenan 2008, and the default is
    their cube's size.

    shape: (time, y, x, wavelength).
    photons: photoelectrons in the peak channel of a dye's brightest pixel, before bleaching.
    gain, read_noise, offset: counts per photoelectron, and counts.
    spikes: the fraction of values that a cosmic ray hits.
    saturation: the count at which the detector clips.
    drift: how many pixels the cells move over the series, with some jitter. The truth has them
        where they were at the first step.
    detector: "emccd", or "counting" for photons alone. That has no gain, read noise, offset or dark
        shape, and so three components.
    """
    if len(shape) != 4:
        raise HsparafacError(f"shape must be (time, y, x, wavelength), not {shape!r}.")
    lengths = (checks.count(f"The length of {d}", n) for d, n in zip(_DIMS, shape, strict=True))
    steps, height, width, channels = lengths
    noise, seed = EMCCDNoise(gain, read_noise), checks.count("seed", seed, 0)
    if checks.number("spikes", spikes, 0) > 1:
        raise HsparafacError(f"spikes is a fraction of the values and cannot be {spikes}.")
    needed = 8 * (16 * height * width + 8 * steps * width * channels)
    check_memory(needed, f"Simulating the shape {tuple(shape)}", "Choose a smaller one.")
    if counting := checks.choice("detector", detector, ("emccd", "counting")) == "counting":
        if (gain, read_noise, offset) != (5.0, 6.0, 100.0):
            raise HsparafacError(
                "A counting detector has no gain, read_noise or offset. Omit them."
            )
        gain, offset = 1.0, 0.0
    shifts = wandering(steps, checks.number("drift", drift, 0), seed)
    wavelength = np.linspace(490.0, 800.0, channels)
    sizes = checks.number("photons", photons, 0, True) * gain * np.array([0.35, 1.0, 0.8, 0.0])
    sizes[3] = 3 * read_noise
    maps = cell_maps(height, width, np.random.default_rng(seed)) * sizes
    factors = [dye_decays(steps), maps, dye_spectra(wavelength)]
    factors = [factor[:, :3] for factor in factors] if counting else factors
    ceiling = 65535 if saturation is None else min(checks.count("saturation", saturation), 65535)
    camera: Any = {"offset": checks.number("offset", offset), "spikes": spikes, "ceiling": ceiling}
    known_noise, camera["shifts"] = None if counting else noise, shifts if drift else None
    reader = Detector(factors, (steps, height, width, channels), known_noise, seed, **camera)
    coords: dict[str, Any] = {
        "time": ("time", np.arange(steps), {"long_name": "bleaching step"}),
        "y": ("y", 0.48 * np.arange(height), {"units": "µm"}),
        "x": ("x", 0.5 * np.arange(width), {"units": "µm"}),
        "wavelength": ("wavelength", wavelength, {"units": "nm"}),
    }
    attrs: dict[str, Any] = {"units": "counts", "simulated": "by hsparafac.simulate"}
    attrs |= {} if counting else {"offset": offset, "gain": gain, "read_noise": read_noise}
    chunks = merge_chunks(reader.shape, reader.grid, (1, 2), 2, BLOCK_BYTES)
    cube = xr.DataArray(lazy(reader, chunks), coords, _DIMS, "cube", attrs)
    found, order = standardise(factors, [Rule(True)] * 3, 1)
    settings, own = {"model": "parafac", "rank": len(order)}, Workings(Space.of(cube))
    known = Pretreatment(offset=offset)
    truth = Model(factors=found, settings=settings, pretreatment=known, _workings=own)
    return Simulation(cube, truth, tuple(_NAMES[at] for at in order), known_noise, shifts)
