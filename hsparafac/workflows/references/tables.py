"""References from a table of spectra, averaged over the data's bands."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ...engine.references import SHIFTS
from ...errors import HsparafacError
from ...io.tables.spectra import emission_spectra
from ...kernels.algebra import Array
from ...kernels.references.library import band_means
from .channels import Channels, describe_axis
from .reference import Reference

# A spectrum that ends at more than the first share of its peak was cut off. One that stays below
# the second share in every channel is not seen by this instrument.
_CUT_OFF, _UNSEEN = 0.2, 1e-3


def table_references(
    table: pd.DataFrame, name: str, source: str, channels: Channels, choose: bool = False
) -> Iterator[Reference]:
    """Yield a reference for each emission column. With `choose`, only the one for this `name`."""
    table = emission_spectra(table, source, name, channels.original_count)
    if choose and table.shape[1] > 1 and name not in table.columns:
        raise HsparafacError(
            f"{source} has the spectra {list(table.columns)}, so it cannot be named {name!r}. Use "
            "one of those names, or give the table without a name for all of them."
        )
    if choose:
        table = table[[name]] if name in table.columns else table.set_axis([name], axis=1)
    for dye, column in table.items():
        if np.isinf(column).any() or not (column > 0).any():
            raise HsparafacError(
                f"The spectrum {dye!r} in {source} must be finite, and above zero somewhere."
            )
        yield _reference(str(dye), column.clip(lower=0) / column.max(), source, channels)


def _reference(name: str, column: pd.Series, source: str, channels: Channels) -> Reference:
    labels = (
        None if isinstance(column.index, pd.RangeIndex) and not column.index.start else column.index
    )
    is_numeric, shifted, is_cut = labels is not None and labels.dtype.kind in "iuf", None, None
    positions = channels.positions(labels, len(column))
    if is_numeric and channels.widths is not None:
        spectrum, shifted, is_cut = _on_bands(column, channels)
        is_same_grid = len(column) <= channels.original_count
        if positions is not None and is_same_grid:
            spectrum = column.interpolate(limit_area="inside").fillna(0).to_numpy()[positions]
            is_cut = None
    elif positions is not None:
        spectrum = column.fillna(0).to_numpy()[positions]
    else:
        remedy = "Give the data's `wavelengths`." if is_numeric else "Add a column of wavelengths."
        raise HsparafacError(
            f"{source} has {len(column)} rows, which cannot be matched to the data's "
            f"{describe_axis(channels.labels, len(channels.kept))}. {remedy}"
        )
    if not (spectrum if is_cut is None else spectrum[~is_cut]).max(initial=0) > _UNSEEN:
        raise HsparafacError(
            f"The spectrum {name!r} in {source} peaks at {column.idxmax()}, and has no emission in "
            f"the data's {describe_axis(channels.labels, len(channels.kept))}. Check the table's "
            "unit, or leave this dye out."
        )
    return Reference(
        name=name, source=source, spectrum=spectrum, is_library=True, shifted=shifted, is_cut=is_cut
    )


def _on_bands(column: pd.Series, channels: Channels) -> tuple[Array, Array | None, Array]:
    """Average over the bands. Blank cells beyond a dye's range are zero, unless it was cut off."""
    assert channels.labels is not None and channels.widths is not None
    column = column.dropna().groupby(level=0).mean()
    axis, values = column.index.to_numpy(float), column.to_numpy()
    centres, is_cut = channels.labels.astype(float), np.zeros(len(channels.kept), bool)
    step = float(np.median(np.diff(axis))) if len(axis) > 1 else 1.0
    if values[0] > _CUT_OFF:
        is_cut |= centres < axis[0] - step / 2
    else:
        axis, values = np.r_[axis[0] - step, axis], np.r_[0.0, values]
    if values[-1] > _CUT_OFF:
        is_cut |= centres > axis[-1] + step / 2
    else:
        axis, values = np.r_[axis, axis[-1] + step], np.r_[values, 0.0]
    spectrum, shifted = band_means(axis, values, centres, channels.widths), None
    if channels.wavelengths is not None:
        shifted = band_means(axis, values, centres[:, None] - SHIFTS, channels.widths[:, None])
    return spectrum, shifted, is_cut
