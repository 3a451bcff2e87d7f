"""The pooled sample: some pixels of every field, from which the detector and the spectra follow."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from ...engine.calibrate.spectra import neighbours
from ...engine.job import Cube
from ...frontend.axis_mapping import pixel_modes
from ...frontend.data import LabelledData, read_data
from ...frontend.drift import Shifts
from ...kernels.algebra import Array
from ...schema import ModeSchema
from ...streaming.layout import Layout
from ...streaming.passes.sample import SAMPLE_SIZE, Extremes, SampleSize, read_sample
from ...streaming.records import add_all, concatenate_rows, take_rows
from ...streaming.sampling import PixelSample
from ..analyse.field import Field
from ..analyse.first_look import DriftMeasurement, raw_cube, read_raw
from ..analyse.fitting import FieldFit
from ..analyse.options import inside_pretreatment
from .lifetimes import SharedLifetimes
from .members import Member
from .shared import Acquisition, SharedDetector

_MIN_PIXELS = 8


class Pixels(NamedTuple):
    """Raw pixels as (pixel, step, channel), with their dark signal and a sample's `priority`."""

    priority: Array
    raw: Array
    dark: Array | None

    @classmethod
    def of(cls, sample: PixelSample, cube: Cube) -> Pixels:
        """The uniformly drawn pixels come first, as whole pairs of neighbours."""
        paired = neighbours(sample).ravel()
        order = np.r_[paired, np.setdiff1d(np.arange(len(sample.rows)), paired)].astype(int)
        priority = np.where(sample.is_uniform, 0.0, sample.priority)[order]
        priority[: len(paired)] = np.inf
        dark = cube.block_of(sample).companions.get("dark")
        dark = (
            np.nan_to_num(dark[order]) if dark is not None and np.nan_to_num(dark).any() else None
        )
        return cls(priority, sample.raw[order], dark)

    @classmethod
    def joined(cls, parts: Sequence[Pixels]) -> Pixels:
        """Join the steps that all parts have. The pairs still come first."""
        steps = min(part.raw.shape[1] for part in parts)
        has_dark = any(part.dark is not None for part in parts)

        def cropped(part: Pixels) -> Pixels:
            dark = np.zeros(part.raw.shape) if has_dark and part.dark is None else part.dark
            return cls(
                part.priority, part.raw[:, :steps], None if dark is None else dark[:, :steps]
            )

        joined = concatenate_rows(list(map(cropped, parts)))
        return take_rows(joined, np.argsort(~np.isposinf(joined.priority), kind="stable"))

    @property
    def sample(self) -> PixelSample:
        return PixelSample(self.priority, np.arange(len(self.raw)), self.raw)

    def labelled(self, template: Field) -> tuple[LabelledData, xr.DataArray | None]:
        """The pixels as data with the template's other modes, and their dark signal."""
        cube, schema = template.data
        layout = _pooled_layout(schema)
        modes = {schema.names[mode]: schema.modes[schema.names[mode]] for mode in layout.order[1:]}
        sizes = {dim: schema.sizes[dim] for dims in modes.values() for dim in dims}
        if Acquisition.of(template).lengths.get("time", 0) is None:
            sizes["time"] = self.raw.shape[1]
        dims, shape = ["pixel", *sizes], (len(self.raw), *sizes.values())
        coords = {
            name: coord[{dim: slice(sizes[str(dim)]) for dim in coord.dims}]
            for name, coord in schema.coords.items()
            if set(coord.dims) <= set(sizes)
        }
        array = xr.DataArray(self.raw.reshape(shape), coords, dims, attrs=cube.attrs)
        dark = None if self.dark is None else xr.DataArray(self.dark.reshape(shape), dims=dims)
        return read_data(array, {"pixel": "pixel", **modes}), dark


class FirstRead(NamedTuple):
    """What one field's first read gives. `size` is its number of values."""

    acquisition: Acquisition
    pixels: Pixels
    extremes: Extremes
    size: int
    shifts: Shifts | None


def _share(fields: int) -> SampleSize:
    values, (_, pixels) = SAMPLE_SIZE
    return values // fields, (_MIN_PIXELS, max(pixels // fields, _MIN_PIXELS))


def first_read(files: int, _: Member, field: Field, parts: int) -> FirstRead:
    """Read a field of a batch of this many `files`."""
    known = inside_pretreatment(field)
    cube = raw_cube(field.inside, known)
    drift = DriftMeasurement.set_up(field, field.request.register)
    size = _share(files * parts)
    sample, extremes, shifts = read_raw(
        field.inside, cube, drift.registration, field.request.seed, size
    )
    return FirstRead(
        Acquisition.of(field), Pixels.of(sample, cube), extremes, field.inside.array.size, shifts()
    )


def joined_extremes(reads: Sequence[FirstRead]) -> Extremes:
    """The extremes of all fields, as those of one step."""
    return add_all(
        Extremes(
            np.fmin.reduce(read.extremes.lowest, keepdims=True),
            np.fmax.reduce(read.extremes.highest, keepdims=True),
            read.extremes.count_at_maximum,
        )
        for read in reads
    )


@dataclass(frozen=True, eq=False)
class FieldFits:
    """Sets up each field's job with the shared `detector`. `shifts` spares measuring them again."""

    detector: SharedDetector
    shifts: Mapping[str, Shifts]

    def fit_of(
        self, member: Member, field: Field, lifetimes: SharedLifetimes | None = None
    ) -> FieldFit:
        settings = self.detector.settings_for(field)
        drift = DriftMeasurement.set_up(field, field.request.register)
        is_known = member.name in self.shifts
        drift = drift._replace(shifts=self.shifts[member.name]) if is_known else drift.measured()
        fit = FieldFit.of(field, settings, drift, lifetimes.family if lifetimes else None)
        warnings = [*fit.mapping.warnings, *self.detector.warnings_for(field)]
        return replace(fit, mapping=replace(fit.mapping, warnings=warnings))

    def sample(self, files: int, member: Member, field: Field, parts: int) -> Pixels:
        """Sample a field as it is fitted: without its drift, and binned."""
        fit = self.fit_of(member, field)
        cube = replace(fit.job.cube, layout=_pooled_layout(fit.mapping.schema))
        with cube.blocks() as blocks:
            return Pixels.of(
                read_sample(blocks, field.request.seed, size=_share(files * parts))[0], cube
            )


def _pooled_layout(schema: ModeSchema) -> Layout:
    return Layout.choose(tuple(schema.sizes.values()), schema.axes, *pixel_modes(schema).values())
