"""`batch`: one set of spectra and one detector model for many files, wells or positions."""

from __future__ import annotations

import inspect
import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Unpack

from ... import checks
from ...aliases import Data
from ...errors import entry_point, warn
from ...io.open import open_cube
from ...paths import PathLike
from ...streaming.runtime.progress import shown_as
from ..analyse.calls import AnalyseCall
from ..analyse.main import analyse
from ..analyse.request import AnalyseKeywords, RegionSource, Request
from .members import list_members, with_absolute_paths
from .search import search
from .study import Study
from .unmixing import Unmixer

# More paths than this are not spelled out in the call that repeats a batch.
_PRINTED_PATHS = 20


@partial(entry_point, passed_on=inspect.signature(analyse).parameters)
@shown_as("Analysing")
def batch(
    files: PathLike | Iterable[Data] | Mapping[str, Data],
    *,
    output: PathLike | None = None,
    overwrite: bool = False,
    mask: RegionSource | Mapping[str, RegionSource | None] | None = None,
    regions: RegionSource | Mapping[str, RegionSource | None] | None = None,
    **options: Unpack[AnalyseKeywords],
) -> Study:
    """Analyse many fields of view with one set of spectra, so that their maps can be compared.

    The detector and the spectra are found on pixels from all files, and each file then gets its own
    maps. The files may differ in size, but must have the same channels. One that cannot be analysed
    is reported in the table and by a warning, and does not stop the others.

    Parameters
    ----------
    files : path, list or mapping
        A folder, a pattern such as `"plate/*.czi"`, or a list of these, of files or of arrays. A
        mapping gives them names; otherwise a file is named after itself. Each well, scene or stage
        position of a file is a field of its own.
    output : str or path-like, optional
        A folder for the results. If it holds a batch, that is resumed: its spectra are kept, and
        only the files that it lacks are analysed and added.
    overwrite : bool, default False
        Replace the results in `output` instead.
    mask, regions : array, path or mapping, optional
        As for `analyse`: one for all files, or a mapping from their names. In a path, "{name}"
        stands for each file's name, as in "masks/{name}_cp_masks.png".
    **options
        Any other keywords of `analyse`, such as `references` and `rank`.

    Returns
    -------
    Study
        The shared spectra, a table of the files, and each file's `Analysis`.

    Examples
    --------
    >>> import hsparafac
    >>> cube = hsparafac.simulate((8, 32, 64, 64), photons=400).cube
    >>> study = hsparafac.batch({"left": cube[:, :, :40], "right": cube[:, :, 40:]})
    >>> study.spectra.sizes
    Frozen({'wavelength': 64, 'component': 4})
    >>> study.table["pixels"].to_dict()
    {'left': 1280, 'right': 768}
    """
    checks.option_names(batch, options, analyse, open_cube)
    files = list(files) if isinstance(files, Iterator) else files
    request = Request.of({**options, "mask": mask, "regions": regions})
    calls = _calls(files, request)
    request = _for_workers(request)
    members, folder = list_members(files, {}), None
    if output is not None:
        from .folder import BatchFolder  # which imports matplotlib

        folder = BatchFolder(output, members, request, overwrite)
    if folder is not None and folder.stored is not None:
        members = list_members(files, folder.earlier_names())
        unmixer = Unmixer(folder.stored, calls, {})
    else:
        unmixer, contents = search(members, request, calls)
    if folder is not None:
        contents = folder.write(members, request, unmixer)[0]
    for notice in contents.notices:
        warn(notice)
    for warning in contents.warnings:
        warning.issue()
    return Study(members, request, unmixer, contents)


def _calls(files: object, request: Request) -> tuple[str, str]:
    listed = list(files) if isinstance(files, list | tuple) else [files]
    is_printed = len(listed) <= _PRINTED_PATHS and all(
        isinstance(item, str | os.PathLike) for item in listed
    )
    paths = list(map(str, listed)) if is_printed else []
    call = AnalyseCall(paths, {**request.opening, **request.given}, "batch")
    return call.command(), call.code()


def _for_workers(request: Request) -> Request:
    """Make the paths absolute, since workers may have another working folder."""
    paths = {
        name: with_absolute_paths(getattr(request, name))
        for name in ("references", "mask", "regions", "irf")
    }
    opening = dict(request.opening)
    if isinstance(dark := request.dark, str | os.PathLike) and os.path.exists(dark):
        paths["dark"] = with_absolute_paths(dark)
    if isinstance(axis := opening.get("wavelengths"), str | os.PathLike) and os.path.exists(axis):
        opening["wavelengths"] = with_absolute_paths(axis)
    return replace(request, **paths, opening=opening)
