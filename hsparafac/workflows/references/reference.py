"""One reference on the data's channels, before the detector is known."""

from __future__ import annotations

from dataclasses import dataclass

from ...kernels.algebra import Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Reference:
    """A named spectrum, or the pixels of a control from which it will be found.

    Attributes
    ----------
    source, origins
        Where it came from: in words, and as the paths that no output may replace.
    spectrum
        None for a control.
    is_library
        It comes from a table, so it may lack the instrument's filters.
    shifted
        Its copies at the shifts that are tried, as (channel, shift), if it has finer rows.
    is_cut
        Marks the channels beyond a table's end, where the spectrum has not yet fallen.
    pixels, maxima
        A control's (pixel, channel) means and maxima over its steps.
    offset, saturation
        What a control's file states.
    """

    name: str
    source: str
    origins: tuple[str, ...] = ()
    colour: str | None = None
    spectrum: Array | None = None
    is_library: bool = False
    shifted: Array | None = None
    is_cut: Array | None = None
    pixels: Array | None = None
    maxima: Array | None = None
    offset: float | None = None
    saturation: float | None = None
