"""Repeated frames of a lifetime image: whether they are alike, and their sum."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from ...engine.assess.thresholds import SIGNIFICANT
from ...frontend.axis_mapping import TIME_NAMES
from ...frontend.data import LabelledData, companion, read_data
from ...frontend.pixels import summed_cube
from ...frontend.pmf_job import is_two_way, two_modes
from ...io.readers.registered import Marks
from ...kernels.algebra import Array
from ...labelled.time_axis import LIFETIME
from ...pretreatment import EMCCDNoise, Pretreatment
from ...schema import ModeSchema
from ...streaming.layout import Layout
from ..findings import Finding, estimated
from .loading import read_once

SUMMED = "summed"
# Frames differ if, beyond the noise, their brightness or their share of late photons varies by
# this much. The first is that of a steady fall by an eighth.
_BRIGHTNESS_CHANGE, _DECAY_CHANGE = 0.04, 0.02


def frame_dim(schema: ModeSchema) -> str | None:
    """The dimension of an image's repeated frames, if it has one."""
    names = (name for name in TIME_NAMES if schema.modes.get(name) == (name,))
    return next(names, None) if schema.pixel_mode is not None else None


def frames_finding(
    raw: Array, layout: Layout, schema: ModeSchema, pretreatment: Pretreatment, gain: float
) -> Finding:
    """Compare the frames in the `raw` values of some pixels, which have that `layout`."""
    modes, lengths = list(layout.order[1:]), layout.lengths[1:]
    axes = [modes.index(schema.index(name)) for name in (frame_dim(schema), LIFETIME)]
    is_whole = np.isfinite(raw).all(axis=(1, 2)) if raw.dtype.kind == "f" else slice(None)
    complete = raw[is_whole] if len(raw[is_whole]) else np.nan_to_num(raw)
    totals = complete.sum(axis=0, dtype=float) - len(complete) * pretreatment.offset
    table = np.moveaxis(totals.reshape(lengths), axes, (0, 1))
    table = table.reshape(*table.shape[:2], -1).sum(axis=2).clip(0) / gain
    decay, brightness = table.sum(axis=0), table.sum(axis=1)
    late = table @ (decay.cumsum() > 0.7 * decay.sum())
    changes = {
        "brightness": _change(brightness, np.full(len(table), brightness.mean()))
        > _BRIGHTNESS_CHANGE,
        "decay": _change(late, brightness * late.sum() / (brightness.sum() or 1.0)) > _DECAY_CHANGE,
    }
    if not (changed := [name for name, is_changed in changes.items() if is_changed]):
        return estimated(SUMMED, f"The {len(table)} frames are alike in brightness and decay.")
    return estimated(
        "kept apart",
        f"The {len(table)} frames differ in {' and '.join(changed)}: the last has "
        f"{100 * brightness[-1] / (brightness[0] or 1.0):.0f} % of the first one's light. So each "
        "component has its own course over them.",
    )


def _change(counts: Array, expected: Array) -> float:
    """The root mean square of the relative differences that Poisson noise cannot explain."""
    squares, count = np.sum((counts - expected) ** 2 / expected.clip(1)), len(counts) - 1
    excess = squares - count - SIGNIFICANT * (2 * count) ** 0.5
    return float(np.sqrt(max(excess, 0.0) / max(expected.sum(), 1.0)))


class SummedFrames(NamedTuple):
    """The sum of this many `frames`, and its pretreatment."""

    data: LabelledData
    pretreatment: Pretreatment
    frames: int

    def noise(self, of_frame: EMCCDNoise | None) -> EMCCDNoise | None:
        return of_frame and replace(of_frame, read_noise=of_frame.read_noise * self.frames**0.5)


def summed_frames(data: LabelledData, pretreatment: Pretreatment, loads: bool) -> SummedFrames:
    """With `loads`, a small sum is kept in memory, so that its frames are read only once."""
    (cube, schema), dim = data, frame_dim(data.schema)
    assert dim is not None
    frames, dark = cube.sizes[dim], pretreatment.dark
    if dark is not None:
        dark = companion("dark", dark, cube).mean(dim) * frames
    summed: xr.DataArray = summed_cube(
        cube, dim, Marks(pretreatment.saturation, pretreatment.missing)
    )
    data = read_data(
        read_once(summed) if loads else summed,
        {name: dims for name, dims in schema.modes.items() if name != dim},
    )
    if is_two_way(data.schema):
        data = data._replace(schema=two_modes(data.schema))
    unmarked = replace(pretreatment, saturation=None, missing=None)
    pretreatment = replace(unmarked, offset=pretreatment.offset * frames, dark=dark)
    return SummedFrames(data, pretreatment, frames)
