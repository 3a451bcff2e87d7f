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
from .summary import html_summary, text_summary


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Compression:
    """The result of `compress`. `parafac` fits it at any rank without the cube.

    Core, bases and eigenvalues are those of the pretreated, scaled data.
    """

    settings: dict[str, Any]
    stats: dict[str, Any]
    warnings: list[str]
    pretreatment: Pretreatment
    _space: Space
    _tucker: Tucker
    _scales: list[Array] | None
    _empty: list[Array]
    _halves: Array

    @property
    def modes(self) -> tuple[Mode, ...]:
        """The modes' names, in the order of the core's axes."""
        return tuple(self._space.modes)

    @property
    def core(self) -> Array:
        """The data in the bases."""
        return self._tucker.core

    @property
    def bases(self) -> ByMode[xr.DataArray]:
        """Each mode's orthonormal vectors."""
        bases = enumerate(self._tucker.bases)
        return self._space.by_mode([self._space.label(*pair, last="vector") for pair in bases])

    @property
    def eigenvalues(self) -> ByMode[xr.DataArray]:
        """Each mode's eigenvalues, largest first. Components show as those above the noise.

        Only the first mode to be compressed sees the whole data; the others see its scores, so
        their noise eigenvalues are smaller.
        """
        found = self._tucker.eigenvalues
        return self._space.by_mode(
            [xr.DataArray(v, dims="vector", name="eigenvalue") for v in found]
        )

    @property
    def explained(self) -> float:
        """The fraction of the sum of squares that the core holds."""
        return 1 - self._tucker.discarded / self._tucker.total if self._tucker.total else 1.0

    def _to_dataset(self) -> xr.Dataset:
        pack = stored.Packer("compression", self._space, self.pretreatment, self._scales)
        vectors = [pack.name("vector", mode) for mode in range(len(self.modes))]
        pack.per_mode("basis", self._tucker.bases, vectors)
        pack.per_mode("empty", self._empty)
        pack.add("core", vectors, self.core)
        pack.add("half_cores", ["half", *vectors], self._halves)
        for mode, values in enumerate(self._tucker.eigenvalues):
            pack.add(pack.name("eigenvalues", mode), [pack.name("order", mode)], values)
        plain = {"settings": self.settings, "stats": self.stats, "warnings": self.warnings}
        return pack.dataset({**plain, "total": self._tucker.total})

    @classmethod
    def _from_dataset(cls, dataset: xr.Dataset) -> Compression:
        pack = stored.Unpacker(dataset)
        core, meta = dataset["core"].values, pack.meta
        eigenvalues = [dataset[pack.name("eigenvalues", mode)].values for mode in range(core.ndim)]
        return cls(
            settings=meta["settings"],
            stats=meta["stats"],
            warnings=meta["warnings"],
            pretreatment=pack.pretreatment,
            _space=pack.space,
            _tucker=Tucker(core, pack.per_mode("basis"), eigenvalues, meta["total"]),
            _scales=pack.scales,
            _empty=[np.asarray(mask, bool) for mask in pack.per_mode("empty")],
            _halves=dataset["half_cores"].values,
        )

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a zarr store that `hsparafac.load` and `xarray.open_zarr` open."""
        stored.write(self._to_dataset(), path, overwrite, self._space.origins)

    def _facts(self) -> tuple[str, dict[str, Any]]:
        shape = zip(self.modes, self._space.lengths, self.core.shape, strict=True)
        return f"Compression ({self.settings['method']})", {
            "modes": " × ".join(f"{name} ({length} → {size})" for name, length, size in shape),
            "explained": f"{100 * self.explained:.4f} %",
            "scaling": self.pretreatment.scaling,
        }

    def __repr__(self) -> str:
        return text_summary(*self._facts(), self.warnings)

    def _repr_html_(self) -> str:
        return html_summary(*self._facts(), self.warnings)
