"""The one sweeper. A *sweep* is a read that solves every pixel for loadings of the other modes."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np

from ..errors import HsparafacError
from ..kernels.algebra import Factors
from ..streaming.passes.row_basis import row_facts
from ..streaming.tally import Summary
from ..streaming.tasks import Kept
from .job import Job, Seen
from .maps import Maps, maps_of, moments

Record = TypeVar("Record")


class Sweeper(Generic[Record]):
    """Runs a fit's sweeps, stores their sums in the checkpoint, and keeps the pixels' loadings.

    Each sweep starts from the `kept` loadings, which are None after sums from the checkpoint.

    Parameters
    ----------
    kind : type
        Of a sweep's sums.
    read : callable
        Takes a label, the other modes' loadings, the kept loadings and any options of `start`.
        Returns the sums and the new loadings.
    """

    def __init__(
        self, job: Job, kind: type[Record], read: Callable[..., tuple[Record, Kept]]
    ) -> None:
        self._checkpoint, self._kind, self._read = job.checkpoint, kind, read
        self.count, self._lowest = 0, math.inf
        self.kept: Kept | None = None
        self._latest: Kept | None = None

    def start(self, number: int, factors: Factors, **options: Any) -> Record:
        """A first sweep, without earlier loadings. There is one for each of several starts."""
        self.count = 1
        return self._step(f"start-{number}", f"Start {number}", factors, None, **options)

    def sweep(self, prefix: str, factors: Factors) -> Record:
        """The sums of the next read, which the checkpoint stores under `prefix` and its number."""
        self.count += 1
        return self._step(f"{prefix}-{self.count}", f"Sweep {self.count}", factors, self.kept)

    def _step(
        self, name: str, label: str, factors: Factors, earlier: Kept | None, **options: Any
    ) -> Record:
        self._latest = None

        def read() -> Record:
            sums, self._latest = self._read(label, factors, earlier, **options)
            return sums

        return self._checkpoint.step(name, self._kind, read)

    def keep(self) -> None:
        """Go on from the last sweep's loadings."""
        self.kept = self._latest

    def keep_if_lowest(self, loss: float) -> bool:
        """The same, if its `loss` is lower than any that was offered before."""
        if is_lowest := loss < self._lowest:
            self._lowest = loss
            self.keep()
        return is_lowest


def check_loss(loss: float, dtype: np.dtype) -> None:
    """Refuse a sweep whose numbers have overflowed."""
    if not np.isfinite(loss):
        raise HsparafacError(
            f"The model's residuals are outside the range of {dtype}. Bring the data, sigma and "
            "any fixed loadings nearer to 1, or use float64."
        )


def collect_maps(job: Job, kept: Kept, summary: Summary, total: float) -> tuple[Maps, Seen]:
    """The maps that the last sweep has left with the workers, and what the sweeps have seen."""
    (maps,) = maps_of(kept.revisit("Maps", moments), kept, job.recipe.rank)
    has_gaps = summary.counts.gaps > 0 or "sigma" in job.cube.companions
    return maps, Seen.of(summary, total, *row_facts(kept, has_gaps))
