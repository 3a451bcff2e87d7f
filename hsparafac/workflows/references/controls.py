"""References from single-stain images."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import xarray as xr

from ...errors import CodedWarning, HsparafacError
from ...frontend.axis_mapping import prepare_cube
from ...frontend.data import read_data
from ...io.channels import channel_dim, labelled_transmitted, without_channels
from ...kernels.algebra import Array
from ...kernels.references.control import control_spectrum, without_empty
from ...pretreatment import Pretreatment
from ...schema import SPATIAL_NAMES, stated_number
from ...streaming.passes.sample import read_sample
from .channels import Channels
from .reference import Reference

# The number of values of a control's sample, and the limits on its pixels.
_SAMPLE_SIZE = 2**22, (2**10, 2**16)
# The relative error from which a control's spectrum is doubtful, and from which it is refused.
_NOISY, _UNUSABLE = 0.05, 0.3
# In degrees. Two equally common spectra with a cosine of 0.96 spread the pixels by this much.
_TWO_SPECTRA = 8.0


def control_reference(cube: xr.DataArray, name: str, source: str, channels: Channels) -> Reference:
    """Read a sample of a control's pixels, in the data's channels."""
    if cube.sizes.get(channel_dim(cube)) != channels.original_count or channels.labels is not None:
        cube = without_channels(cube, labelled_transmitted(cube))
    dim = _spectral_dim(cube, source, channels)
    labels = cube[dim].values if dim in cube.coords else None
    positions = channels.required_positions(labels, cube.sizes[dim], source)
    others = [str(other) for other in cube.dims if other != dim]
    image = [other for other in others if other in SPATIAL_NAMES] or others
    data = read_data(cube, {"pixel": image, dim: dim})
    rows, wide = data.schema.index("pixel"), data.schema.index(dim)
    with prepare_cube(data, None, rows=rows, wide=wide, notices=False)[1].blocks() as blocks:
        raw = read_sample(blocks, 0, size=_SAMPLE_SIZE)[0].raw[..., positions]
    return Reference(
        name=name,
        source=source,
        origins=data.schema.origins,
        pixels=raw.mean(axis=1, dtype=float),
        maxima=raw.max(axis=1),
        offset=stated_number(cube.attrs, "offset"),
        saturation=stated_number(cube.attrs, "saturation"),
    )


def _spectral_dim(cube: xr.DataArray, source: str, channels: Channels) -> str:
    if channels.dim in cube.dims and not channels.dim.startswith("dim_"):
        return channels.dim
    counts = channels.original_count, len(channels.kept)
    fitting = [
        str(dim) for dim, size in cube.sizes.items() if size in counts and dim not in SPATIAL_NAMES
    ]
    if not (named := channel_dim(cube) or next(reversed(fitting), None)):
        raise HsparafacError(
            f"{source} is {dict(cube.sizes)}, and has no axis for the data's {counts[1]} channels. "
            "Give a control that was recorded with the same settings."
        )
    return named


def spectrum_of_control(
    control: Reference, pretreatment: Pretreatment, bad_channels: Sequence[int]
) -> tuple[Array, list[CodedWarning]]:
    """The control's spectrum, for a detector with this pretreatment, and any doubts about it."""
    assert control.pixels is not None and control.maxima is not None
    is_usable = np.isfinite(control.pixels).sum(axis=0) > 0
    is_usable[list(bad_channels)] = False
    pixels, maxima = control.pixels[:, is_usable], control.maxima[:, is_usable]
    highest = maxima.max(axis=1, initial=0)
    kept = np.isfinite(pixels).all(axis=1) & (pixels != pretreatment.missing).any(axis=1)
    kept &= highest < _ceiling(highest[kept], control.saturation or pretreatment.saturation)
    result = None
    if kept.any() and is_usable.any():
        offset = pretreatment.offset if control.offset is None else control.offset
        result = control_spectrum(without_empty(pixels[kept]), offset)
    if result is None or not result.error < _UNUSABLE:
        raise HsparafacError(
            f"The control {control.source} has no usable signal: its pixels are dark, saturated or "
            "missing. Check the file, or record it again."
        )
    spectrum, warnings = np.zeros(len(is_usable)), []
    spectrum[is_usable] = result.spectrum
    if result.spread > _TWO_SPECTRA:
        problem = f"seems to hold two spectra, since its pixels' differ by ± {result.spread:.0f}°"
        remedy = "Their mean was used. Crop it to the dye, or record a control with one stain."
        warnings.append(
            CodedWarning("mixed_control", f"The control {control.source} {problem}. {remedy}")
        )
    if result.error > _NOISY:
        problem = f"is so dim that its spectrum is uncertain by {100 * result.error:.0f} %"
        remedy = "Record a brighter one."
        warnings.append(
            CodedWarning("dim_control", f"The control {control.source} {problem}. {remedy}")
        )
    return spectrum, warnings


def _ceiling(highest: Array, stated: float | None) -> float:
    """The level of saturation, from each pixel's highest value.

    Leaving out the pixels at the maximum costs little if none is saturated. It is not done if they
    are the only bright ones, unless the maximum is a converter's.
    """
    if not len(highest):
        return np.inf
    maximum = float(highest.max())
    is_full_scale = maximum >= 255 and np.log2(maximum + 1) % 1 == 0
    has_other_bright = ((highest > (maximum + highest.min()) / 2) & (highest < maximum)).any()
    return min(
        stated or np.inf,
        maximum if is_full_scale or (has_other_bright and maximum > 16) else np.inf,
    )
