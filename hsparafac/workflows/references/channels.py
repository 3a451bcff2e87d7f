"""The channels that references must match, and the matching of a measured axis to them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...errors import HsparafacError
from ...io.axes import tolerance
from ...kernels.algebra import Array
from ...kernels.references.library import band_widths
from ...labelled.names import wavelengths_of
from ...schema import ModeSchema


@dataclass(frozen=True, eq=False)
class Channels:
    """The channels that are fitted.

    Attributes
    ----------
    dim, labels
        Their dimension, and its coordinate if it has one.
    kept, original_count
        Their indices among the file's channels, and the number of those.
    wavelengths
        In nm, if they are known.
    widths
        The bands' widths, if the labels are numbers.
    """

    dim: str
    labels: Array | None
    kept: Array
    original_count: int
    wavelengths: Array | None
    widths: Array | None

    @classmethod
    def of(cls, schema: ModeSchema, dropped: tuple[int, ...], original: Array | None) -> Channels:
        """Describe the spectral mode. `original` is its coordinate before any were `dropped`."""
        dims = schema.modes[schema.names[schema.spectral_mode]]
        count = schema.lengths[schema.spectral_mode] + len(dropped)
        kept = np.setdiff1d(np.arange(count), dropped)
        labels = (
            schema.coords[dims[0]].values if len(dims) == 1 and dims[0] in schema.coords else None
        )
        widths = None
        if labels is not None and labels.dtype.kind in "iuf":
            has_original = original is not None and np.array_equal(original[kept], labels)
            axis = np.asarray(original if has_original else labels, float)
            widths = band_widths(axis)[kept if has_original else slice(None)]
        return cls(dims[0], labels, kept, count, wavelengths_of(schema), widths)

    def positions(self, labels: Any, count: int) -> Array | None:
        """Where these channels are on another axis of `count` levels, or None if some are not."""
        if labels is None or self.labels is None:
            by_count = {self.original_count: self.kept, len(self.kept): np.arange(len(self.kept))}
            return by_count.get(count)
        labels = np.asarray(labels)
        if labels.dtype.kind in "iuf" and self.labels.dtype.kind in "iuf":
            nearest = np.abs(np.subtract.outer(self.labels * 1.0, labels)).argmin(axis=1)
            limit = min(tolerance(labels, self.dim), tolerance(self.labels, self.dim))
            return nearest if (np.abs(labels[nearest] - self.labels * 1.0) <= limit).all() else None
        theirs, ours = labels.astype(str).tolist(), self.labels.astype(str).tolist()
        if len(set(ours)) == len(ours) and set(ours) <= set(theirs):
            return np.array(list(map(theirs.index, ours)))
        # Software names a control's channels after its own dye, so other names say nothing.
        return None if set(ours) & set(theirs) and ours != theirs else self.positions(None, count)

    def required_positions(self, labels: Any, count: int, source: str) -> Array:
        """Like `positions` for a measured spectrum, which cannot be carried to other bands."""
        if (positions := self.positions(labels, count)) is None:
            theirs, ours = describe_axis(labels, count), describe_axis(self.labels, len(self.kept))
            raise HsparafacError(
                f"{source} is on another axis than the data: it has {theirs}, and the data has "
                f"{ours}. Record it with the same settings, or give its spectrum as a table."
            )
        return positions


def describe_axis(labels: Any, count: int, units: str | None = None) -> str:
    if labels is None or np.asarray(labels).dtype.kind not in "iuf":
        return f"{count} channels" if labels is None else f"the channels {list(map(str, labels))}"
    span = f"{np.min(labels):.5g} to {np.max(labels):.5g}"
    return f"{count} channels from {span} {units or ''}".rstrip()
