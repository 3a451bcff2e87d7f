"""The components' colours, which follow their emission."""

from __future__ import annotations

import colorsys
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import HsparafacError
from ..kernels.algebra import Array

# For each emission peak in nm. They stand out on white and on black, and differ in lightness where
# protanopia or deuteranopia would confuse their hues.
_BY_EMISSION = {
    420: "#782FF8", 455: "#5D8FFF", 490: "#6FD6EA", 515: "#35BE8C", 545: "#E2CD1C", 580: "#E07A00",
    615: "#B8322A", 665: "#C23A8C",
}  # fmt: skip
# Without wavelengths they are used in this order, which begins with green and magenta.
_BY_POSITION = [_BY_EMISSION[peak] for peak in (515, 665, 455, 580, 490, 615, 420, 545)]
BACKGROUND_COLOUR = "#8C8C8C"
# A map whose low values have this share of its high ones is a background.
_BACKGROUND_SHARE = 0.5


def emission_colours(peaks: Array, chosen: Sequence[str | None] = ()) -> list[str]:
    """A different colour for each component, as near to its emission as the others allow.

    `peaks` are in nm, or NaN where unknown. `chosen` has the colours that some of the first
    components already have, and those are kept.
    """
    from scipy.optimize import linear_sum_assignment

    colours = [*chosen, *[None] * (len(peaks) - len(chosen))]
    free = {peak: colour for peak, colour in _BY_EMISSION.items() if colour not in colours}
    waiting = [
        index for index, peak in enumerate(peaks) if colours[index] is None and np.isfinite(peak)
    ][: len(free)]
    costs = np.subtract.outer(np.asarray(peaks, float)[waiting], list(free)) ** 2
    for row, column in zip(*linear_sum_assignment(costs), strict=True):
        colours[waiting[row]] = list(free.values())[column]
    spare = iter([colour for colour in _BY_POSITION if colour not in colours])
    return [
        colour or next(spare, None) or _further_colour(index)
        for index, colour in enumerate(colours)
    ]


def _further_colour(component: int) -> str:
    hue = component * 0.6180339887498949 % 1
    rgb = colorsys.hsv_to_rgb(hue, 0.55, 0.8 - 0.15 * (component % 2))
    return "#" + bytes(round(255 * share) for share in rgb).hex().upper()


def is_background(maps: Array) -> Array:
    """Marks the backgrounds among maps of (y, x, component)."""
    low, high = np.percentile(np.nan_to_num(maps), [2, 99.5], axis=(0, 1))
    return low > _BACKGROUND_SHARE * high.clip(0)


def as_hex(colour: Any) -> str:
    """Check a colour that a user gives, and spell it as "#RRGGBB"."""
    from matplotlib.colors import to_hex

    try:
        return to_hex(colour).upper()
    except (ValueError, TypeError):
        raise HsparafacError(
            f'{colour!r} is not a colour. Give a name such as "cyan", or a code such as "#00B9CC".'
        ) from None
