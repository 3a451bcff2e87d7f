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
from ..io.readers.simulated import Detector, cell_maps, drift_path, dye_decays, dye_spectra
from ..kernels.algebra import Array
from ..kernels.constraints.per_mode import ModeConstraint
from ..kernels.constraints.scale_sign_order import standardise
from ..model import Model
from ..model_state import ModelState
from ..pretreatment import EMCCDNoise, Pretreatment
from ..schema import ModeSchema
from ..streaming.layout import BLOCK_BYTES, merge_chunks
from ..streaming.runtime.resources import check_memory
from ..streaming.sources import reader_to_dask

_DIMS = ("time", "y", "x", "wavelength")
_NAMES = ("autofluorescence", "GFP", "YFP", "dark shape")


@dataclass(frozen=True, eq=False)
class Simulation:
    """A simulated cube and the truth behind it, from `simulate`.

    Attributes
    ----------
    cube : xarray.DataArray
        The lazy cube, which is the same whenever it is read.
    truth : Model
        The components that made it, in counts above the offset.
    names : tuple of str
        What each of those components is.
    noise : EMCCDNoise or None
        The camera's noise, or None for a counting detector.
    shifts : numpy.ndarray
        The cells' drift as (time step, axis), in pixels along y and x.

    Examples
    --------
    >>> import hsparafac
    >>> sorted(hsparafac.simulate((8, 32, 32, 64)).names)
    ['GFP', 'YFP', 'autofluorescence', 'dark shape']
    """

    cube: xr.DataArray
    truth: Model
    names: tuple[str, ...]
    noise: EMCCDNoise | None
    shifts: Array

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the cube to a file, a block at a time.

        Parameters
        ----------
        path : str or path-like
            A zarr store or, by its ending, a .raw or .npy file.
        overwrite : bool, default False
            Replace an existing output.

        Examples
        --------
        >>> import hsparafac
        >>> hsparafac.simulate((8, 32, 32, 64)).save("cells.zarr")
        >>> hsparafac.open_cube("cells.zarr").shape
        (8, 32, 32, 64)
        """
        is_flat = str(path).lower().endswith((".raw", ".npy"))
        (write_flat if is_flat else convert)(self.cube, path, overwrite=overwrite)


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
    """Simulate a photobleaching series of cells, with known components and a detector's noise.

    The cells contain autofluorescence, GFP and YFP, and the detector adds a dark signal with a
    spectral shape. The values are uint16.

    Parameters
    ----------
    shape : tuple of int, default (18, 199, 204, 512)
        The lengths of (time, y, x, wavelength).
    photons : float, default 40
        The photoelectrons in the peak channel of a dye's brightest pixel, before bleaching.
    gain : float, default 5
        The counts per photoelectron.
    read_noise : float, default 6
        The standard deviation of a value without light, in counts.
    offset : float, default 100
        The counts that the detector adds to every value.
    spikes : float, default 0
        The fraction of the values that a cosmic ray hits.
    saturation : int, optional
        The count at which the detector saturates. By default 65535.
    drift : float, default 0
        How many pixels the cells move over the series, with some jitter. The truth has them where
        they were at the first step.
    detector : {"emccd", "counting"}, default "emccd"
        "counting" gives photons alone. It has no gain, read noise, offset or dark signal, and so
        only three components.
    seed : int, default 0
        The seed of the cells and of the noise.

    Returns
    -------
    Simulation
        The lazy cube, and the truth.

    References
    ----------
    Van Benthem and Keenan (2008), "Tucker1 model algorithms for fast solutions to large PARAFAC
    problems". The default shape and the four overlapping components follow their measured cube.

    Examples
    --------
    >>> import hsparafac
    >>> simulation = hsparafac.simulate((8, 32, 32, 64))
    >>> simulation.cube.dims
    ('time', 'y', 'x', 'wavelength')
    >>> simulation.truth.rank
    4
    """
    if len(shape) != 4:
        raise HsparafacError(f"`shape` must be (time, y, x, wavelength), not {shape!r}.")
    lengths = (
        checks.count(f"The length of {dim}", length)
        for dim, length in zip(_DIMS, shape, strict=True)
    )
    steps, height, width, channels = lengths
    noise, seed = EMCCDNoise(gain, read_noise), checks.count("seed", seed, 0)
    if checks.number("spikes", spikes, 0) > 1:
        raise HsparafacError(f"`spikes` is a fraction of the values, so it cannot be {spikes}.")
    needed = 8 * (16 * height * width + 8 * steps * width * channels)
    check_memory(needed, f"Simulating the shape {tuple(shape)}", "Choose a smaller one.")
    if counting := checks.choice("detector", detector, ("emccd", "counting")) == "counting":
        if (gain, read_noise, offset) != (5.0, 6.0, 100.0):
            raise HsparafacError(
                "A counting detector has no `gain`, `read_noise` or `offset`. Leave them out."
            )
        gain, offset = 1.0, 0.0
    shifts = drift_path(steps, checks.number("drift", drift, 0), seed)
    wavelength = np.linspace(490.0, 800.0, channels)
    sizes = checks.number("photons", photons, 0, True) * gain * np.array([0.35, 1.0, 0.8, 0.0])
    sizes[3] = 3 * read_noise
    maps = cell_maps(height, width, np.random.default_rng(seed)) * sizes
    factors = [dye_decays(steps), maps, dye_spectra(wavelength)]
    factors = [factor[:, :3] for factor in factors] if counting else factors
    highest = 65535 if saturation is None else min(checks.count("saturation", saturation), 65535)
    camera: Any = {"offset": checks.number("offset", offset), "spikes": spikes, "ceiling": highest}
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
    cube = xr.DataArray(reader_to_dask(reader, chunks), coords, _DIMS, "cube", attrs)
    standardised, order = standardise(factors, [ModeConstraint(True)] * 3, 1)
    settings, state = {"model": "parafac", "rank": len(order)}, ModelState(ModeSchema.of(cube))
    pretreatment = Pretreatment(offset=offset)
    truth = Model(factors=standardised, settings=settings, pretreatment=pretreatment, _state=state)
    return Simulation(
        cube, truth, tuple(_NAMES[component] for component in order), known_noise, shifts
    )
