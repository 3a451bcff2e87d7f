"""What is known about the detector: its offset, dark signal, limits and noise."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from . import checks


@dataclass(frozen=True, eq=False, kw_only=True)
class Pretreatment:
    """Corrections applied as the data is read. The cube itself is never changed.

    offset: counts that the camera adds to every value.
    dark: a spectrum or frame to subtract as well. A DataArray is matched by dimension names; a
        plain array by its shape. It may be a file, whose frames are averaged.
    scaling: "poisson" divides each mode by the root of its mean, so that bright values, which
        are noisier, do not dominate. The result's loadings are unscaled again.
    saturation: raw values at or above this become missing. With `EMCCDNoise` as sigma, those
        that their noise may have clipped count as lower bounds, which avoids a bias.
    despike: make cosmic spikes missing. True finds those at least 8 standard deviations of the
        local noise high; a number sets that height.
    missing: a raw value that means "no data", such as the 0 of a dead channel or a lost frame.
    bad_channels: positions along the spectral dimension, from 0, of dead or hot channels. They
        become missing.
    """

    offset: float = 0.0
    dark: Any = None
    scaling: str | None = None
    saturation: float | None = None
    despike: bool | float = False
    missing: float | None = None
    bad_channels: Sequence[int] = ()

    def __post_init__(self) -> None:
        checks.choice("scaling", self.scaling, (None, "poisson"))
        object.__setattr__(self, "offset", checks.number("offset", self.offset))
        for name in ("saturation", "missing"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, checks.number(name, getattr(self, name)))
        listed = np.asarray(self.bad_channels, object).ravel()
        object.__setattr__(self, "bad_channels", checks.positions("bad_channels", listed))
        if isinstance(self.despike, bool | np.bool_):
            object.__setattr__(self, "despike", bool(self.despike))
        else:
            object.__setattr__(self, "despike", checks.number("despike", self.despike, 0, True))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Pretreatment):
            return NotImplemented
        return settings_of(self) == settings_of(other) and np.array_equal(self.dark, other.dark)

    def __hash__(self) -> int:
        return hash(tuple(settings_of(self).values()))


def settings_of(pretreatment: Pretreatment) -> dict[str, Any]:
    """Everything but the dark array, as JSON values. They identify stored checkpoints, so
    `bad_channels` is there only if it has any."""
    skipped = {"dark"} if pretreatment.bad_channels else {"dark", "bad_channels"}
    return {name: value for name, value in vars(pretreatment).items() if name not in skipped}


@dataclass(frozen=True)
class EMCCDNoise:
    """A `sigma` from the camera's figures: variance = excess * gain * signal + read_noise**2.

    `gain` is in counts per photoelectron and `read_noise` in counts. `excess` is 2 with electron
    multiplication and 1 without. The signal is taken from a preliminary model, because weights
    from the noisy values themselves would bias dim pixels downwards.
    """

    gain: float
    read_noise: float
    excess: float = 2.0

    def __post_init__(self) -> None:
        for name in ("gain", "read_noise", "excess"):
            object.__setattr__(self, name, checks.number(name, getattr(self, name), 0, True))
