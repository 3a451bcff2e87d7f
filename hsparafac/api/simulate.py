"""A simulated photobleaching series with known components and EMCCD noise."""

from __future__ import annotations

import os
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import xarray as xr

from .. import checks
from ..errors import HsparafacError
from ..io.convert import convert, write_flat
from ..kernels.algebra import Array
from ..kernels.constraints.per_mode import Rule
from ..kernels.constraints.scale_sign_order import standardise
from ..labels.space import Space
from ..model import Model, Workings
from ..pretreatment import EMCCDNoise, Pretreatment
from ..streaming.checkpoint import fingerprint
from ..streaming.layout import BLOCK_BYTES, Box, merge_chunks
from ..streaming.resources import check_memory
from ..streaming.sources import Reader, box_shape, lazy

_DIMS = ("time", "y", "x", "wavelength")
_NAMES = ("autofluorescence", "GFP", "YFP", "dark shape")


@dataclass(frozen=True, eq=False)
class Simulation:
    """`cube` is lazy and the same whenever it is read. `truth` has the components that made it,
    in counts above the offset, and `names` what each one is. `noise` is the detector's."""

    cube: xr.DataArray
    truth: Model
    names: tuple[str, ...]
    noise: EMCCDNoise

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
    wavelength = np.linspace(490.0, 800.0, channels)
    sizes = checks.number("photons", photons, 0, True) * gain * np.array([0.35, 1.0, 0.8, 0.0])
    sizes[3] = 3 * read_noise
    maps = _maps(height, width, np.random.default_rng(seed)) * sizes
    factors = [_decays(steps), maps, _spectra(wavelength)]
    ceiling = 65535 if saturation is None else min(checks.count("saturation", saturation), 65535)
    camera: Any = {"offset": checks.number("offset", offset), "spikes": spikes, "ceiling": ceiling}
    reader = _Detector(factors, (steps, height, width, channels), noise, seed, **camera)
    coords: dict[str, Any] = {
        "time": ("time", np.arange(steps), {"long_name": "bleaching step"}),
        "y": ("y", 0.48 * np.arange(height), {"units": "µm"}),
        "x": ("x", 0.5 * np.arange(width), {"units": "µm"}),
        "wavelength": ("wavelength", wavelength, {"units": "nm"}),
    }
    attrs: dict[str, Any] = {"units": "counts", "simulated": "by hsparafac.simulate"}
    attrs |= {"offset": offset, "gain": gain, "read_noise": read_noise}
    chunks = merge_chunks(reader.shape, reader.grid, (1, 2), 2, BLOCK_BYTES)
    cube = xr.DataArray(lazy(reader, chunks), coords, _DIMS, "cube", attrs)
    found, order = standardise(factors, [Rule(True)] * 3, 1)
    settings, own = {"model": "parafac", "rank": 4}, Workings(Space.of(cube))
    known = Pretreatment(offset=offset)
    truth = Model(factors=found, settings=settings, pretreatment=known, _workings=own)
    return Simulation(cube, truth, tuple(_NAMES[at] for at in order), noise)


def _spectra(wavelength: Array) -> Array:
    def band(centre: float, rise: float, fall: float) -> Array:
        width = np.where(wavelength < centre, rise, fall)
        return np.exp(-0.5 * ((wavelength - centre) / width) ** 2)

    along = (wavelength - 490) / 310
    autofluorescence = band(555, 32, 70)
    gfp = band(509, 8, 13) + 0.3 * band(542, 14, 24)
    yfp = band(528, 9, 14) + 0.28 * band(565, 15, 26)
    dark = 0.45 + 0.55 * along**2 + 0.35 * np.exp(-along / 0.04) + 0.05 * np.sin(25 * along)
    spectra = np.column_stack([autofluorescence, gfp, yfp, dark])
    return spectra / spectra.max(axis=0)


def _decays(steps: int) -> Array:
    t = np.linspace(0, 1, steps)
    slow_and_fast = 0.45 * np.exp(-6 * t) + 0.55 * np.exp(-0.7 * t)
    return np.column_stack([slow_and_fast, np.exp(-1.1 * t), np.exp(-3.2 * t), np.ones(steps)])


def _maps(height: int, width: int, rng: np.random.Generator) -> Array:
    """Elliptical cells: all autofluoresce, GFP fills some cytoplasms and YFP some nuclei."""
    radius = max(min(np.sqrt(height * width) / 5, 17.0), 1.0)
    maps = np.zeros((height, width, 4))
    for cell in range(max(round(height * width / (7 * radius**2)), 4)):
        y, x, angle = rng.uniform(0, height), rng.uniform(0, width), rng.uniform(0, np.pi)
        long, short = radius * rng.uniform(0.9, 1.4), radius * rng.uniform(0.6, 0.9)
        rows = slice(max(int(y - 2 * long), 0), min(int(y + 2 * long) + 1, height))
        columns = slice(max(int(x - 2 * long), 0), min(int(x + 2 * long) + 1, width))
        dy, dx = np.mgrid[rows, columns] - np.array([y, x])[:, None, None]
        cos, sin = np.cos(angle), np.sin(angle)
        distance = np.hypot((dx * cos + dy * sin) / long, (dy * cos - dx * sin) / short)
        body, nucleus = np.exp(-(distance**6)), np.exp(-((distance / 0.45) ** 6))
        grain = 1 + 0.25 * np.sin(dx * rng.uniform(0.3, 0.8)) * np.sin(dy * rng.uniform(0.3, 0.8))
        levels = rng.uniform(0.4, 1, 3) * [1, cell % 3 != 1, cell % 3 != 0]
        shapes = [body * grain, body * (1 - 0.8 * nucleus), 0.25 * body + 0.75 * nucleus]
        maps[rows, columns, :3] = np.maximum(maps[rows, columns, :3], np.stack(shapes, -1) * levels)
    maps[:, :, 3] = 0.9 + 0.1 * np.linspace(0, 1, width) + rng.normal(0, 0.02, (height, 1))
    return (maps / maps.max(axis=(0, 1))).reshape(-1, 4)


@dataclass(eq=False, repr=False)
class _Detector(Reader):
    """Draws each image line from a seed of its own, so any chunking gives the same cube."""

    factors: list[Array]
    shape: tuple[int, ...]
    noise: EMCCDNoise
    seed: int
    _: KW_ONLY
    offset: float
    spikes: float
    ceiling: int

    def __post_init__(self) -> None:
        steps, height, width, channels = self.shape
        self.dtype, self.grid = (
            np.dtype(np.uint16),
            ((steps,), (1,) * height, (width,), (channels,)),
        )

    def stamp(self) -> str:
        camera = [vars(self.noise), self.offset, self.spikes, self.ceiling]
        return fingerprint([self.factors, *camera, self.seed])

    def read(self, box: Box) -> Array:
        out = np.empty(box_shape(box), self.dtype)
        for at, line in enumerate(range(box[1].start, box[1].stop)):
            out[:, at] = self._line(line)[box[0], box[2], box[3]]
        return out

    def _line(self, line: int) -> Array:
        rng, (decays, maps, spectra) = np.random.default_rng([self.seed, line]), self.factors
        amounts = decays[:, None] * maps[line * self.shape[2] : (line + 1) * self.shape[2]]
        electrons = rng.poisson(amounts[..., :3] @ spectra[:, :3].T / self.noise.gain)
        # The multiplication register turns n electrons into a gamma-distributed count.
        counts = self.noise.gain * rng.standard_gamma(electrons)
        floor = rng.normal(self.offset, self.noise.read_noise, counts.shape)
        counts += amounts[..., 3:] * spectra[:, 3] + floor
        hit = rng.integers(counts.size, size=rng.binomial(counts.size, self.spikes))
        counts.ravel()[hit] += rng.uniform(1000, 20000, len(hit))
        return np.clip(np.rint(counts), 0, self.ceiling)
