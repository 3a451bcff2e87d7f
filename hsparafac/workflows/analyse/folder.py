"""The folder that an analysis is saved as: its files, and which earlier ones they may replace."""

from __future__ import annotations

import itertools
import os
import re
from collections.abc import Callable, Collection, Iterable
from functools import partial
from pathlib import Path

import xarray as xr

from ...diagnostics.decays import has_lifetimes, lifetimes
from ...diagnostics.rates import DECAYING_MODES
from ...display.rates import image_rates
from ...errors import HsparafacError, OutputExistsError, warn
from ...io.signatures import head
from ...io.stores.folder import MANIFEST, checksum, new_files, read_manifest
from ...io.stores.guard import STORE, check_output, refuse_inputs
from ...kernels.parametric.means import MEAN_NAMES
from ...labelled.normalisation import count_multipliers
from ...model import Model, lazy_factors, model_state, signal_maps
from ...paths import PathLike, is_url, local_path
from ...streaming.runtime.allocator import release_free_memory
from ..analysis_result import (
    LABELS_IMAGE,
    MAPS_IMAGE,
    MEANS_IMAGE,
    MODEL_FILE,
    SPECTRA_FILE,
    AnalysisResult,
)
from ..export.ome_tiff import write_tiff
from ..export.tables import write_csv, write_rates, write_table
from ..report.page import write_page

Writers = dict[str, Callable[[Path], None]]
REPORT_FILE, CROSSTALK_FILE, REGIONS_FILE = "report.html", "crosstalk.csv", "regions.csv"
_DECAYS, _RATES = "decays.csv", "rates.csv"
_LABELS_TABLE, _TOTALS = "labels.csv", "totals.csv"
LIFETIMES_FILE, _DECAY_FIT = "lifetimes.csv", "decay-fit.csv"
_MEANS_TABLE = "mean-lifetime.csv"
# Release 2 wrote no manifest. These are the names of its files, and how each of them begins.
_RELEASE_2_FILES = {
    r"report\.html": rb'<!DOCTYPE html>.*<section id="verdict">',
    r"maps\.ome\.tif": rb"II[*+]\0.*tifffile\.py",
    r"rates\.csv": rb"component,mode,rate_unit,",
    r"(spectra|decays|loadings-[0-9]+(-\w+)?)\.csv": rb"[^\n]*,component 0[,\r]",
}


def check_folder(
    folder: PathLike,
    overwrite: bool,
    inputs: Iterable[PathLike],
    names: Collection[str] = (MODEL_FILE, REPORT_FILE, SPECTRA_FILE),
) -> dict[str, bool]:
    """Refuse a folder that cannot take files of these names. It need not exist yet.

    Returns the files of an earlier analysis, and whether each is still as it was written.
    """
    if is_url(folder):
        raise HsparafacError(f"{folder} must be a local folder. Only zarr stores go to URLs.")
    target, inputs = local_path(folder), list(inputs)
    existing = next(path for path in (target, *target.parents) if os.path.lexists(path))
    if not existing.is_dir():
        raise HsparafacError(f"{folder} is a file, or lies in one. Name a folder for the results.")
    if not os.access(existing, os.W_OK):
        raise HsparafacError(f"Cannot write in {existing}. Choose another folder for the results.")
    earlier = _earlier_files(target) if target.is_dir() else {}
    for name in {*names, *earlier}:
        refuse_inputs(target / name, inputs)
    if earlier and not overwrite:
        raise OutputExistsError(
            f"{target / min(earlier)} already exists. Choose another folder, or replace that "
            "analysis with `overwrite=True`."
        )
    for name in names:
        if name not in earlier and os.path.lexists(target / name):
            raise OutputExistsError(
                f"{target / name} already exists and no analysis wrote it. So it is not "
                "overwritten, even on request. Move it, or choose another folder."
            )
    if earlier.get(MODEL_FILE):
        check_output(target / MODEL_FILE, STORE, overwrite)
    return earlier


def _earlier_files(folder: Path) -> dict[str, bool]:
    if (manifest := read_manifest(folder)) is not None:
        return {name: checksum(folder / name) == listed for name, listed in manifest.items()}
    names = [
        path.name
        for name, start in _RELEASE_2_FILES.items()
        for path in folder.iterdir()
        if re.fullmatch(name, path.name) and path.is_file()
        if re.match(start, head(path, 2**14), re.S)
    ]
    is_analysis = REPORT_FILE in names and (folder / MODEL_FILE).is_dir()
    return dict.fromkeys([MODEL_FILE, *names], True) if is_analysis else {}


def write_folder(result: AnalysisResult, folder: PathLike, overwrite: bool) -> list[str]:
    """Write an analysis's folder."""
    model, writers = result.model, result_writers(result)
    if result.crosstalk is not None:
        writers[CROSSTALK_FILE] = partial(write_table, result.crosstalk)
    writers[REPORT_FILE] = partial(write_page, model, result.cube, result, None)
    return write_files(writers, folder, overwrite, model_state(model).schema.origins)


def result_writers(result: AnalysisResult) -> Writers:
    """The writers of the model, the maps and the tables."""
    writers: Writers = {MODEL_FILE: result.model.save, **_table_writers(result.model)}
    if has_lifetimes(result.model):
        writers |= _lifetime_writers(result.model)
    if (labels := result.model.labels) is not None:
        writers |= _label_writers(labels.expand_dims("component", -1))
    if result.totals is not None:
        writers[_TOTALS] = partial(write_table, result.totals)
    if result.regions is not None:
        writers[REGIONS_FILE] = partial(write_table, result.regions)
    return writers


def write_files(
    writers: Writers, folder: PathLike, overwrite: bool, inputs: Iterable[PathLike]
) -> list[str]:
    """Write all files or none. Earlier results are removed, unless they were edited since."""
    target, earlier = local_path(folder), check_folder(folder, overwrite, inputs, writers)
    unchanged = [name for name in earlier if earlier[name]]
    renamed = {
        name: _edited_name(target, name)
        for name in earlier
        if not earlier[name] and name in writers
    }
    with new_files(target, unchanged, renamed) as new:
        for name, write in writers.items():
            release_free_memory()
            write(new / name)
    for name, new_name in renamed.items():
        warn(f"{target / name} was changed after the earlier analysis, and is kept as {new_name}.")
    return [*writers, MANIFEST]


def _edited_name(folder: Path, name: str) -> str:
    stem, _, endings = name.partition(".")
    names = (f"{stem}-edited-{number}.{endings}" for number in itertools.count(1))
    return next(free for free in names if not os.path.lexists(folder / free))


def _table_writers(model: Model) -> Writers:
    """The maps are in counts and the other modes sum to one, so their product is the fit."""
    schema, writers = model_state(model).schema, Writers()
    multipliers = count_multipliers(lazy_factors(model), schema.map_mode)

    def write_mode(write: Callable[..., None], mode_index: int, path: Path) -> None:
        if mode_index == schema.map_mode:
            values = signal_maps(model)
        else:
            values = model.loadings[schema.names[mode_index]] * multipliers[mode_index]
        write(values, path=path)

    for index, (mode, dims) in enumerate(schema.modes.items()):
        if index == schema.pixel_mode and len(dims) > 1:
            writers[MAPS_IMAGE] = partial(
                write_mode, partial(write_tiff, names=model.names, colours=model.colours), index
            )
            continue
        name = (
            f"loadings-{index}-{re.sub(r'[^A-Za-z0-9_]', '', str(mode))[:40]}".rstrip("-") + ".csv"
        )
        if mode in DECAYING_MODES and _DECAYS not in writers:
            name = _DECAYS
        elif index == schema.spectral_mode:
            name = SPECTRA_FILE
        writers[name] = partial(write_mode, partial(write_csv, components=model.names), index)
    if rates := image_rates(model):
        writers[_RATES] = partial(write_rates, rates, model.names)
    return writers


def _label_writers(labels: xr.DataArray) -> Writers:
    if labels.ndim > 2:
        return {LABELS_IMAGE: partial(write_tiff, labels, ["labels"], ["#FFFFFF"], dtype="<u2")}
    return {_LABELS_TABLE: partial(write_csv, labels, ["label"])}


def _lifetime_writers(model: Model) -> Writers:
    """The table of the lifetimes, the summed decay with its fit, and the images of the means."""
    result, names = lifetimes(model), [*MEAN_NAMES, "counts"]
    by_component = [name for name, values in result.items() if values.dims == ("component",)]
    table = result[by_component].to_dataframe().set_index("name")
    images, decays = (
        result[chosen].to_dataarray("component").transpose(..., "component")
        for chosen in (names, ["decay", "fit", "response"])
    )
    writers: Writers = {
        LIFETIMES_FILE: partial(write_table, table.assign(unit=result["lifetime"].attrs["units"])),
        _DECAY_FIT: partial(write_csv, decays, list(decays["component"].values)),
    }
    if images.ndim > 2:
        return writers | {MEANS_IMAGE: partial(write_tiff, images, names, ["#FFFFFF"] * len(names))}
    return writers | {_MEANS_TABLE: partial(write_csv, images, names)}
