"""A compressed cube: a small core and a basis for each mode."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from .io import stored
from .kernels.algebra import Array
from .kernels.algebra.tucker import Tucker
from .labels.space import ByMode, Mode, Space
from .pretreatment import Pretreatment
from .summary import Summarised


@dataclass(frozen=True, eq=False)
class Contents:
    """What a compression keeps for the package's own use, in its mode order.

    halves: the cores of two interleaved halves of the rows, stacked.
    """

    space: Space
    tucker: Tucker
    scales: list[Array] | None
    empty: list[Array]
    halves: Array
    warning_codes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Compression(Summarised):
    """The result of `compress`. `parafac` fits it at any rank without the cube.

    Core, bases and eigenvalues are those of the pretreated, scaled data.
    """

    settings: dict[str, Any]
    stats: dict[str, Any]
    warnings: list[str]
    pretreatment: Pretreatment
    _contents: Contents

    @property
    def modes(self) -> tuple[Mode, ...]:
        """The modes' names, in the order of the core's axes."""
        return tuple(self._contents.space.modes)

    @property
    def core(self) -> Array:
        """The data in the bases."""
        return self._contents.tucker.core

    @property
    def bases(self) -> ByMode[xr.DataArray]:
        """Each mode's orthonormal vectors."""
        return self._contents.space.label_all(self._contents.tucker.bases, "vector")

    @property
    def eigenvalues(self) -> ByMode[xr.DataArray]:
        """Each mode's eigenvalues, largest first. Components show as those above the noise.

        Only the first mode to be compressed sees the whole data; the others see its scores, so
        their noise eigenvalues are smaller.
        """
        each = self._contents.tucker.eigenvalues
        labelled = [xr.DataArray(values, dims="vector", name="eigenvalue") for values in each]
        return self._contents.space.by_mode(labelled)

    @property
    def explained(self) -> float:
        """The fraction of the sum of squares that the core holds."""
        tucker = self._contents.tucker
        return 1 - tucker.discarded / tucker.total if tucker.total else 1.0

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a zarr store that `hsparafac.load` and `xarray.open_zarr` open."""
        own = self._contents
        pack = stored.Packer("compression", own.space, self.pretreatment, own.scales)
        vectors = [pack.name("vector", mode) for mode in range(len(self.modes))]
        pack.per_mode("basis", own.tucker.bases, vectors)
        pack.per_mode("empty", own.empty)
        pack.add("core", vectors, self.core)
        pack.add("half_cores", ["half", *vectors], own.halves)
        for mode, values in enumerate(own.tucker.eigenvalues):
            pack.add(pack.name("eigenvalues", mode), [pack.name("order", mode)], values)
        meta = {"settings": self.settings, "stats": self.stats, "warnings": self.warnings}
        dataset = pack.dataset(
            {**meta, "total": own.tucker.total, "warning_codes": own.warning_codes}
        )
        stored.write(dataset, path, overwrite, own.space.origins)

    def _facts(self) -> tuple[str, dict[str, Any]]:
        shape = zip(self.modes, self._contents.space.lengths, self.core.shape, strict=True)
        return f"Compression ({self.settings['method']})", {
            "modes": " × ".join(f"{name} ({length} → {size})" for name, length, size in shape),
            "explained": f"{100 * self.explained:.4f} %",
            "scaling": self.pretreatment.scaling,
        }


def contents(compression: Compression) -> Contents:
    """The one way into a compression from the rest of the package."""
    return compression._contents  # noqa: SLF001


def unpack_compression(saved: stored.Saved) -> Compression:
    """What `Compression.save` wrote."""
    pack, dataset = stored.Unpacker(saved), saved.dataset
    core, meta = dataset["core"].values, pack.meta
    eigenvalues = [dataset[pack.name("eigenvalues", mode)].values for mode in range(core.ndim)]
    tucker = Tucker(core, pack.per_mode("basis"), eigenvalues, meta["total"])
    empty = [np.asarray(mask, bool) for mask in pack.per_mode("empty")]
    return Compression(
        pretreatment=pack.pretreatment,
        _contents=Contents(
            pack.space,
            tucker,
            pack.scales,
            empty,
            dataset["half_cores"].values,
            tuple(meta.get("warning_codes", ())),
        ),
        **{name: meta[name] for name in ("settings", "stats", "warnings")},
    )
