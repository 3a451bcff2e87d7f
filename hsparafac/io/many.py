"""Opening the files that a source names: one, a set that describes itself, a series or a grid."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from ..errors import HsparafacError, warn
from . import series
from .formats import ndtiff, ptu, zarr_stores
from .formats.base import Opened, Options
from .formats.detect import open_file
from .grid import Grid
from .text import natural_key

# A folder that holds an OME-TIFF set, or Micro-Manager's separate planes, opens by itself.
_IMAGE_FOLDERS = ("*.[oO][mM][eE].[tT][iI][fF]*", "img_*[0-9].tif")


def open_files(paths: list[Path], options: Options, along: str | None, gaps: bool) -> Opened:
    if len(paths) == 1 and paths[0].is_dir() and not zarr_stores.is_store(paths[0]):
        found = (list(paths[0].glob(pattern)) for pattern in _IMAGE_FOLDERS)
        paths = sorted(next(filter(None, found), paths), key=natural_key)
    if len(paths) > 1 and all(".ome.tif" in path.name.lower() for path in paths):
        whole = open_file(paths[0], options)
        # Each file of a set opens all of it.
        if {path.name for path in paths} <= set(whole.attrs.get("files", ())):
            return whole
    if len(indexes := set(map(ndtiff.index_of, paths))) == 1 and None not in indexes:
        paths = paths[:1]  # each stack of an NDTiff set opens all of it
    if len(paths) == 1 and along is None:
        return open_file(paths[0], options)
    if (grid := Grid.of(paths)) is not None:
        return _open_grid(grid, options, along, gaps)
    if not gaps:
        series.check_gaps(paths)
    if along is None and options.dims is None and series.counts_several(paths):
        warn(
            f"Names such as {paths[-1].name} count several things, and do not say which. The "
            "files are joined along one dimension; give dims to fold it."
        )
    return _open_series(paths, options, along)


def _open_grid(grid: Grid, options: Options, along: str | None, gaps: bool) -> Opened:
    """Files whose names count several things, with a dimension for each unless told otherwise."""
    given = options.dims or {}
    if along is None and options.dtype is not None and not set(given) & {"frame", *grid.names}:
        grid = grid.complete(options.partial, gaps).ordered({})  # `dims` describes one raw file
        return grid.folded(_open_series(grid.paths, options, "file"))
    if along is None and options.dtype is None and set(given.values()) <= {None}:
        own = open_file(grid.paths[0], options).dims
        if not {"frame", *grid.names} & set(own) and len(given) in (0, len(grid.names) + len(own)):
            grid = grid.complete(options.partial, gaps).ordered(given)
            return grid.folded(_open_series(grid.paths, options, "file"))
    if not gaps:
        grid = grid.complete(options.partial, gaps)
    return _open_series((grid.ordered(given) if given else grid).paths, options, along)


def _open_series(paths: list[Path], options: Options, along: str | None) -> Opened:
    lead = next(iter(options.dims or ()), "")
    if options.dtype is not None and options.dims and options.dims[lead] and along in (None, lead):
        # Raw files that `dims` describes together: each holds a share of the first dimension.
        each = replace(options, dims={**options.dims, lead: -1})
        members_ = [open_file(path, each) for path in paths]
        total = sum(member.reader.shape[0] for member in members_)
        if along == lead or options.dims[lead] in (total, -1):
            if options.dims[lead] not in (total, -1, members_[0].reader.shape[0]):
                raise HsparafacError(
                    f"dims has {lead}={options.dims[lead]}, but the files hold {total}."
                )
            return series.join(paths, members_, lead)
    # Only the last file of a series can have been cut short without leaving a gap.
    whole = replace(options, partial=False)
    opened = [open_file(path, options if path == paths[-1] else whole) for path in paths]
    along = along or series.usual_dimension(paths, opened[0])
    return series.join(paths, ptu.on_one_grid(paths, opened, along), along)
