"""Dimensions that look like an image's but did not merge into pixels, and what to say of them."""

from __future__ import annotations

import re
from collections.abc import Sequence

from ..errors import warn
from .space import SPATIAL, Modes, Space

_ACROSS = r"[xyz]|rows?|cols?|columns?|height|width|lines?"
_EXTRA = r"pixels?|px|pos|position|axis|index|dim|coord|[nuµm]m"
_IMAGE = re.compile(rf"(({_EXTRA})[ _-]?)?({_ACROSS})([ _-]?[(\[]?({_EXTRA})[)\]]?)?", re.I)


def image_advice(space: Space) -> str:
    """The `modes=` that would merge the likely axes of an image, or "" if there are none."""
    dims = list(space.sizes)
    if dims == [f"dim_{axis}" for axis in range(len(dims))]:
        if len(dims) < 4:
            return ""
        at = likely_plane(list(space.sizes.values()))
        modes = [*range(at), (at, at + 1), *range(at + 2, len(dims))]
        return (
            f"If two axes are an image's, merge them into pixels: for axes {at} and {at + 1}, "
            f"give modes={modes}."
        )
    image = image_names(dims)
    if sum(space.sizes[dim] > 1 for dim in image) < 2 or set(image) <= set(SPATIAL):
        return ""
    return f"If {image} are an image's axes, merge them: modes={ {'pixel': image} }."


def image_names(dims: Sequence[str]) -> tuple[str, ...]:
    """Those that an image's axes commonly have."""
    return tuple(dim for dim in dims if _IMAGE.fullmatch(dim))


def likely_plane(shape: Sequence[int]) -> int:
    """The first of the two neighbouring axes that are most alike in length."""
    return min(range(len(shape) - 1), key=lambda at: _unlike(*shape[at : at + 2]))


def _unlike(first: int, second: int) -> float:
    return max(first, second) / max(min(first, second), 1) if min(first, second) > 1 else 1e9


def note_image_axes(space: Space, modes: Modes) -> None:
    """A notice, unless the user has chosen the modes."""
    if modes is None and (advice := image_advice(space)):
        warn(
            f"This data has {len(space.modes)} modes, {space.names}, and a component has one "
            f"profile along each, which a map of cells does not. {advice} To keep them apart, give "
            f"modes={space.names}."
        )
