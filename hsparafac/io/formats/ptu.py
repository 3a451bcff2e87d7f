"""PicoQuant PTU images. One pass finds each line's photons, and ptufile counts them by the box."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ...errors import require, warn
from ...interrupts import poll
from ...kernels.algebra import Array
from ...streaming.layout import Box
from ...streaming.sources import Reader, box_shape
from ..readers.strided import file_stamp, read_into
from ..readers.tiles import MAX_SPARSITY
from .base import Opened, Options, truncated, unreadable

_RECORDS_PER_BATCH, _PICOHARP, _IMAGE = 2**21, 0x00010303, 3
_USE_PTUFILE = "Histogram it with ptufile, and pass the array."
_DIMS = ("time", "y", "x", "channel", "lifetime")
_MAX_SIDE = 2**14
# The share by which the markers' pixel time may differ from the header's, and the share of the
# photons that may fall outside the image without a notice.
_DWELL_TOLERANCE, _LOST_PHOTON_FRACTION = 0.02, 0.01


class _Markers(NamedTuple):
    """For each marker: its record, its bits, its time in pulses, and the photons before it."""

    records: Array
    bits: Array
    times: Array
    photons: Array


class _Lines(NamedTuple):
    """The lines of the scan.

    Each has its first record and the one after its last, its frame, its start and duration in
    pulses, and its photons. Without a stop marker the duration is NaN.
    """

    starts: Array
    stops: Array
    frames: Array
    times: Array
    durations: Array
    photons: Array


def _open(path: Path, height: int = 0) -> Any:
    """Open the file as if it had one record, since ptufile reads all to learn the shape."""
    file = require("ptufile", "picoquant", "Reading PicoQuant PTU").PtuFile(path, trimdims="")
    file.claimed = int(file.tags.get("TTResult_NumberOfRecords", 0))
    file.tags["TTResult_NumberOfRecords"] = 1
    if height:
        file.tags["ImgHdr_PixY"] = height
    markers = (file.tags.get(f"ImgHdr_{name}", 0) for name in ("LineStart", "LineStop", "Frame"))
    if any(number > 8 for number in markers):
        file.close()
        raise ValueError("the numbers of its markers are not those of an input")
    if not file.frame_change_mask:  # a stage that scans once; markers are 1 to 4
        file.tags["ImgHdr_Frame"] = 5
    return file


def read(path: Path, options: Options) -> Opened:
    """Open a PTU image.

    The records reach to the file's end. LAS X counts them in 32 bits, so its count may be negative
    or too low.
    """
    with _open(path) as file:
        _check_readable(path, file)
        record_count = (path.stat().st_size - file.record_offset) // 4
        if record_count < file.claimed and not (options.partial and record_count):
            raise truncated(
                path, f"it holds {record_count} records of {file.claimed}", record_count > 0
            )
        is_padded = 0 < file.claimed < record_count and not _has_markers(
            path, file, file.claimed, record_count
        )
        markers, channels, bins = _scan_records(
            path, file, file.claimed if is_padded else record_count
        )
        lines, tags = _lines(file, markers), file.tags
        if not (len(lines.starts) and channels):
            raise unreadable(path, "is a PTU without scanned lines or photons", _USE_PTUFILE)
        height, width, pulse = file.lines_in_frame, file.pixels_in_line, file.global_resolution
    if max(height, width) > _MAX_SIDE or height > MAX_SPARSITY * len(lines.starts):
        raise ValueError(f"it claims {height} × {width} pixels for {len(lines.starts)} lines")
    dwell = _pixel_time(path, lines, width, pulse, float(tags.get("ImgHdr_TimePerPixel", 0)) / 1000)
    numbers = _by_frame(path, lines, height)
    _note_lost_photons(path, lines, numbers, width * max(round(dwell / pulse), 1))
    spans = np.where(numbers[..., None] < 0, 0, np.column_stack(lines[:2])[numbers])
    bin_width = 1e9 * tags["MeasDesc_Resolution"]
    reader = _Photons(path, spans, width, dwell, pulse, bin_width).on_grid(channels, bins)
    reader.read((slice(0, 1),) * reader.ndim)  # ptufile meets some damaged tags only now
    opened = _labelled(reader)
    opened.set_times(lines.times[numbers[:, 0]] * pulse)
    for dim in "yx":
        origin = tags.get(f"ImgHdr_{dim.upper()}0", 0.0)
        opened.set_spacing(dim, tags.get("ImgHdr_PixResol"), "µm", origin)
    return opened.with_attributes(detector=tags.get("HW_Type"), photon_counting=1, units="counts")


def summed_decays(path: Path) -> xr.DataArray:
    """The decay of each detector that has photons, from a point measurement or an image."""
    with _open(path) as file:
        if not file.is_t3:
            raise unreadable(path, "is a PicoQuant recording in T2 mode", _USE_PTUFILE)
        count = (path.stat().st_size - file.record_offset) // 4
        counts = np.zeros((file.number_channels_max, file.number_bins_max), np.int64)
        for _, events in _events(
            path, file, 0, min(count, file.claimed) if file.claimed > 0 else count
        ):
            photons = events[(events["channel"] >= 0) & (events["channel"] < len(counts))]
            np.add.at(counts, (photons["channel"], photons["dtime"]), 1)
        bin_width = 1e9 * file.tags["MeasDesc_Resolution"]
    channels, bins = (np.flatnonzero(counts.any(axis=axis)) for axis in (1, 0))
    if not len(channels):
        raise unreadable(path, "is a PTU without photons", _USE_PTUFILE)
    times = ("lifetime", bin_width * np.arange(bins[-1] + 1), {"units": "ns"})
    coords = {"channel": channels, "lifetime": times}
    return xr.DataArray(counts[channels, : bins[-1] + 1], coords, list(coords))


def _labelled(reader: _Photons) -> Opened:
    opened = Opened(reader, [_DIMS[axis] for axis in reader.axes])
    opened.set_time_bins(reader.bin_width, 1e9 * reader.pulse)
    opened.set_spacing("channel", 1, None, reader.channels.start)
    return opened


def on_one_grid(paths: Sequence[Path], members: list[Opened], along: str) -> list[Opened]:
    """Give PTU files that are to be joined the detectors and time bins of them all.

    On its own, each file reaches only as far as it has photons.
    """
    readers = [member.reader for member in members if isinstance(member.reader, _Photons)]
    if len(readers) < len(members):
        return members
    detectors = {reader.channels for reader in readers}
    channels = range(
        min(detector.start for detector in detectors), max(detector.stop for detector in detectors)
    )
    if len(detectors) > 1 and along != "channel":
        warn(
            f"{paths[0].name} and the files joined to it have photons in different detectors. Each "
            "detector is a channel, and is zero in the files where it saw nothing."
        )
    bins, dtype = (
        max(reader.bins for reader in readers),
        np.result_type(*(reader.dtype for reader in readers)),
    )
    widened = []
    for member, reader in zip(members, readers, strict=True):
        wide = reader.on_grid(reader.channels if along == "channel" else channels, bins)
        wide.dtype = dtype
        opened = _labelled(wide)
        widened.append(Opened(wide, opened.dims, member.coords | opened.coords, member.attrs))
    return widened


def _check_readable(path: Path, file: Any) -> None:
    kind, dimensions = file.tags["Measurement_SubMode"], file.tags.get("ImgHdr_Dimensions", 3)
    masks = {file.line_start_mask, file.line_stop_mask, file.frame_change_mask}
    faults = {
        "point measurement and no image": kind < 2 or dimensions < 2,
        "line scan or volume": kind != _IMAGE or dimensions != 3,
        "image in T2 mode": not file.is_t3,
        "image without a size or markers": len(masks - {0}) < 3 or "ImgHdr_PixX" not in file.tags,
        "image scanned up and down": file.tags.get("ReqHdr_ScanningPattern", 0) == 1
        and not file.is_bidirectional,
    }
    for description, applies in faults.items():
        if applies:
            raise unreadable(path, f"is a PicoQuant {description}", _USE_PTUFILE)


def _records(path: Path, file: Any, start: int, stop: int) -> Array:
    """Read records and put an overflow first, since to ptufile the time 0 means no line."""
    records = np.empty(1 + stop - start, "<u4")
    records[0] = 0xF0000000 if file.record_type == _PICOHARP else 0xFE000001
    with open(path, "rb", buffering=0) as stream:
        read_into(stream, file.record_offset + 4 * start, records[1:].data.cast("B"))
    return records


def _events(path: Path, file: Any, start: int, stop: int) -> Iterator[tuple[int, Array]]:
    """The decoded records in batches, each with the number of its first record."""
    for first in range(start, stop, _RECORDS_PER_BATCH):
        poll()
        records = _records(path, file, first, min(first + _RECORDS_PER_BATCH, stop))
        yield first, file.decode_records(records)[1:]


def _has_markers(path: Path, file: Any, start: int, stop: int) -> bool:
    return any(events["marker"].any() for _, events in _events(path, file, start, stop))


def _scan_records(path: Path, file: Any, count: int) -> tuple[_Markers, range, int]:
    """The markers, with one for the file's end; the channels with photons; the bins they reach."""
    wrap = 2**16 if file.record_type == _PICOHARP else 2**10
    markers: list[list[Any]] = []
    lowest, highest, bins, clock, photons = 255, -1, 0, 0, 0
    for start, events in _events(path, file, 0, count):
        marker_indices, channels = np.flatnonzero(events["marker"]), events["channel"].copy()
        others = np.flatnonzero(channels < 0)  # markers and overflows have the channel -1
        times = events["time"][marker_indices].astype(np.int64) + clock - wrap
        markers.append(
            [
                start + marker_indices,
                events["marker"][marker_indices],
                times,
                photons + marker_indices - others.searchsorted(marker_indices),
            ]
        )
        clock += int(events["time"][-1]) // wrap * wrap - wrap
        photons += len(events) - len(others)
        lowest = min(lowest, int(channels.view(np.uint8).min()))
        highest, bins = max(highest, int(channels.max())), max(bins, int(events["dtime"].max()) + 1)
    markers.append([[count], [file.line_stop_mask], [-1], [photons]])
    used = range(lowest, min(highest + 1, file.number_channels_max))
    return _Markers(*(np.concatenate(column) for column in zip(*markers, strict=True))), used, bins


def _lines(file: Any, markers: _Markers) -> _Lines:
    """A line lasts until the next marker of the scanner."""
    of_scanner = markers.bits & (
        file.line_start_mask | file.line_stop_mask | file.frame_change_mask
    )
    records, bits, times, photons = (column[of_scanner > 0] for column in markers)
    starts = np.flatnonzero(bits & file.line_start_mask)
    starts = starts[times[starts + 1] >= 0]
    stopped = bits[starts + 1] & file.line_stop_mask > 0
    return _Lines(
        starts=records[starts],
        stops=records[starts + 1] + 1,
        frames=np.cumsum(bits & file.frame_change_mask > 0)[starts],
        times=times[starts],
        durations=np.where(stopped, times[starts + 1] - times[starts], np.nan),
        photons=photons[starts + 1] - photons[starts],
    )


def _pixel_time(path: Path, lines: _Lines, width: int, pulse: float, stated: float) -> float:
    """The pixel time in seconds: the header's, unless the lines' markers contradict it."""
    durations = lines.durations[lines.durations > 0]
    if not len(durations):
        if not stated > 0:
            raise unreadable(path, "is a PTU without a pixel time or ends of lines", _USE_PTUFILE)
        return stated
    if not stated > 0:
        return float(durations.mean()) / width * pulse
    marked = float(np.median(durations)) / width * pulse
    if abs(stated - marked) <= _DWELL_TOLERANCE * marked:
        return stated
    warn(
        f"The header of {path.name} gives a pixel time of {1e6 * stated:.4g} µs, but the markers "
        f"of its lines give {1e6 * marked:.4g} µs. The markers are followed."
    )
    return marked


def _by_frame(path: Path, lines: _Lines, height: int) -> Array:
    """The number of each line as (frame, line), or -1 if it was not scanned.

    A recording may begin and end within a frame, and those two are left out. Scanners differ from
    their header by a line; if the frames usually have still more, those belong to the image.
    """
    _, firsts, counts = np.unique(lines.frames, return_index=True, return_counts=True)
    inner = counts[1:-1] if len(counts) > 2 else counts.max(keepdims=True)
    if (usual := int(np.median(inner))) > height + 1:
        warn(
            f"The frames of {path.name} have {usual} lines, where its header says {height}. All "
            "are read. Crop them if some are no part of the image, or split them with `dims`."
        )
        height = usual
    kept = np.ones(len(firsts), bool)
    kept[[0, -1]] = counts[[0, -1]] >= height - 1
    if not kept.any():
        kept[np.argmax(counts)] = True
    if not kept.all():
        warn(f"{path.name} begins or ends within a frame, which is left out.")
    if kept.sum() * height > MAX_SPARSITY * len(lines.starts):
        raise ValueError(f"its frames have under 1/{MAX_SPARSITY} of their {height} lines")
    rows = np.arange(height)
    return np.where(rows < counts[kept, None], firsts[kept, None] + rows, -1)


def _note_lost_photons(path: Path, lines: _Lines, numbers: Array, pulses_per_line: int) -> None:
    """Warn of photons in a frame's surplus lines, and after the last pixel of a line."""
    shown = numbers[numbers >= 0]
    total = lines.photons[np.isin(lines.frames, lines.frames[numbers[:, 0]])].sum()
    covered = pulses_per_line / np.fmax(lines.durations[shown], pulses_per_line)
    if (lost := total - lines.photons[shown] @ covered) > _LOST_PHOTON_FRACTION * total:
        warn(
            f"About {100 * lost / total:.0f} % of the photons of {path.name} are left out, because "
            f"some of its frames or lines are longer than the image. To keep them: {_USE_PTUFILE}"
        )


class _Photons(Reader):
    """A histogram of the photons. Its `axes` are y, x and those that are longer than one.

    They are counted among (time, y, x, channel, lifetime). `spans` has the records of each line as
    (frame, line, 2), and zeros if it was not scanned.
    """

    channels: range
    bins: int
    axes: list[int]

    def __init__(
        self, path: Path, spans: Array, width: int, dwell: float, pulse: float, bin_width: float
    ) -> None:
        self.files, self.spans, self.width, self.dwell = (path,), spans, width, dwell
        self.bin_width, self.pulse, self._stamp = bin_width, pulse, file_stamp(path)
        # No bin has more photons than its line, or than its pixel has pulses.
        most = min(np.diff(spans).max(), 2 * dwell / pulse)
        self.counts = np.dtype(np.uint16 if most < 2**16 else np.uint32)
        self.dtype = self.counts if spans[..., 1].all() else np.result_type(self.counts, "f4")

    def on_grid(self, channels: range, bins: int) -> _Photons:
        """A copy with these detectors and so many time bins."""
        reader, full_shape = (
            copy.copy(self),
            (*self.spans.shape[:2], self.width, len(channels), bins),
        )
        reader.channels, reader.bins = channels, bins
        reader.axes = [
            axis for axis, length in enumerate(full_shape) if length > 1 or axis in (1, 2)
        ]
        reader.shape = tuple(full_shape[axis] for axis in reader.axes)
        return reader

    def stamp(self) -> str:
        return self._stamp

    def read(self, box: Box) -> Array:
        spans_by_axis = {
            axis: slice(int(span.start), int(span.stop))
            for axis, span in zip(self.axes, box, strict=True)
        }
        frames, down, across, routes, bins = full_box = [
            spans_by_axis.get(index, slice(0, 1)) for index in range(5)
        ]
        routes = slice(routes.start + self.channels.start, routes.stop + self.channels.start)
        out = np.zeros(box_shape(tuple(full_box)), self.dtype)
        first = down.start - down.start % 2  # every second line may run backwards
        lines = slice(down.start - first, down.stop - first)
        with _open(self.files[0], self.spans.shape[1]) as file:
            for target, spans in zip(out, self.spans[frames, first : down.stop], strict=True):
                if spans[0, 1]:
                    target[...] = self._counted(file, spans, lines, across, routes, bins)
                if not spans[:, 1].all():
                    target[spans[lines, 1] == 0] = np.nan
        return out.reshape(box_shape(box))

    def _counted(self, file: Any, spans: Array, *selection: slice) -> Array:
        records = _records(self.files[0], file, int(spans[0, 0]), int(spans.max()))
        options = {"records": records, "dtype": self.counts, "pixel_time": self.dwell}
        return file.decode_image([0, *selection], **options)[0]
