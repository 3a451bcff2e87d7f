"""Signs of trouble in the data itself."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from ..job import Seen
from .doubt import Doubt

# A peak that rises well above the detector's ceiling is clipped in one run, with fewer holes.
_RAGGED = 0.05


def empty_levels(seen: Seen, names: Sequence[str | int]) -> Iterator[Doubt]:
    for name, mask in zip(names, seen.empty, strict=True):
        if mask.any():
            yield Doubt(
                "empty_levels",
                f"{mask.sum()} of the {len(mask)} levels of mode {name!r} have no observed value, "
                "so their loadings are NaN. The other levels are not affected.",
            )


def below_zero(seen: Seen, names: Sequence[str | int]) -> Iterator[Doubt]:
    for name, count in zip(names[1:], seen.summary.below_zero, strict=True):
        if count:
            yield Doubt(
                "below_zero",
                f"{count} levels of mode {name!r} are well below zero after subtracting offset and "
                "dark.",
                "If the offset is too large, lower it; if they are dead channels or lost frames, "
                "mark their raw value with Pretreatment(missing=...).",
            )


def at_limit(seen: Seen, _: Sequence[str | int]) -> Iterator[Doubt]:
    if count := seen.summary.counts.at_limit:
        yield Doubt(
            "clipped",
            f"{count} values are at the largest that the data type holds and are probably clipped.",
            "Pretreatment(saturation=...) treats them as missing.",
        )


def clipped_by_noise(seen: Seen, _: Sequence[str | int]) -> Iterator[Doubt]:
    saturated = seen.summary.counts.saturated
    if seen.summary.holes > max(_RAGGED * saturated, 20):
        yield Doubt(
            "clipped_by_noise",
            f"Many of the {saturated} saturated values seem to be clipped by their noise alone, "
            "and leaving those out biases bright loadings downwards.",
            "Fit or refine with sigma=EMCCDNoise(gain, read_noise), which counts them as lower "
            "bounds.",
        )
