"""Expanding whatever is given as `references` into a list of them."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd
import xarray as xr

from ...aliases import DataOrTable
from ...api.load import load
from ...errors import HsparafacError
from ...io.as_cube import as_cube
from ...io.listing import data_files, file_stem
from ...io.open import open_cube
from ...io.stores.results import kind_of
from ...io.tables.read import is_table, read_spectra_table
from ...labelled.names import checked_names
from ...model import Model, model_state
from ...paths import absolute, file_name, is_url, local_path
from ..analysis_result import BATCH_FILE, MODEL_FILE, SPECTRA_FILE, AnalysisResult
from .channels import Channels
from .controls import control_reference
from .reference import Reference
from .tables import table_references

OneSource: TypeAlias = DataOrTable | pd.Series | Model | AnalysisResult
Named: TypeAlias = Mapping[str, OneSource]
ReferenceSources: TypeAlias = OneSource | Named | Sequence[OneSource | Named] | None
# The options of `open_cube` that also apply to a control in the data's format.
_SHARED_OPENING = ("dims", "dtype", "wavelengths", "header_bytes", "frame_padding")


class ReferenceReader:
    """Reads references for these `channels`, of data opened from these `paths` with `opening`."""

    def __init__(
        self, channels: Channels, paths: Sequence[str], opening: Mapping[str, Any]
    ) -> None:
        self.channels, self._endings = channels, {Path(path).suffix.lower() for path in paths}
        self._opening = {name: opening[name] for name in _SHARED_OPENING if name in opening}

    def read(self, given: Any) -> list[Reference]:
        """The references in the order given. Those without a name are numbered."""
        references = list(self._expand(given, None))
        if not references:
            raise HsparafacError("`references` is empty. Give some, or leave the option out.")
        names = [item.name or f"reference {number}" for number, item in enumerate(references, 1)]
        pairs = zip(references, checked_names(names), strict=True)
        return [replace(reference, name=name) for reference, name in pairs]

    def _expand(self, given: Any, name: str | None) -> Iterator[Reference]:
        source = "`references`" if name is None else f"`references[{name!r}]`"
        if isinstance(given, Mapping) and not isinstance(given, xr.Dataset):
            for key, item in given.items():
                yield from self._expand(item, checked_names([key])[0])
        elif isinstance(given, list | tuple) and not (given and isinstance(given[0], Real)):
            for item in given:
                yield from self._expand(item, name)
        elif isinstance(given, str | os.PathLike):
            yield from self._from_path(given, name)
        elif isinstance(given, Model | AnalysisResult):
            model = given if isinstance(given, Model) else given.model
            yield from self._from_model(model, name, source)
        elif (table := self._as_table(given)) is not None:
            yield from table_references(table, name or "", source, self.channels, name is not None)
        else:
            yield control_reference(as_cube(given, source), name or "", source, self.channels)

    def _as_table(self, given: Any) -> pd.DataFrame | None:
        """Convert spectra in any container to a table. An image gives None."""
        if isinstance(given, pd.DataFrame | pd.Series):
            return pd.DataFrame(given)
        if isinstance(given, xr.Dataset):
            return given.to_dataframe()[list(given.data_vars)] if len(given.dims) == 1 else None
        array = as_cube(given, "A reference")
        if array.ndim == 1:
            return array.to_series().to_frame(array.name)
        if array.ndim > 2 or set(array.dims) & {"pixel", "y", "x"}:
            return None
        counts = self.channels.original_count, len(self.channels.kept)
        by_length = array.shape[0] in counts or array.shape[1] not in counts
        is_first = (
            array.dims[0] == self.channels.dim if self.channels.dim in array.dims else by_length
        )
        return pd.DataFrame((array if is_first else array.T).to_pandas())

    def _from_path(self, path: Any, name: str | None) -> Iterator[Reference]:
        if not is_url(path) and (stored := local_path(path) / MODEL_FILE).is_dir():
            path = stored
        elif not is_url(path) and (local_path(path) / BATCH_FILE).is_file():
            path = local_path(path) / SPECTRA_FILE
        elif (files := data_files(path, with_tables=True)) != [path]:
            if name is not None and len(files) > 1:
                raise HsparafacError(
                    f"{path} has {len(files)} files, so it cannot be the one reference {name!r}. "
                    "Give it without a name, and each file is named after itself."
                )
            for file in files:
                yield from self._from_path(file, name)
            return
        source, stem = file_name(path), file_stem(path)
        if is_table(path):
            table = read_spectra_table(path)
            references = table_references(
                table, name or stem, source, self.channels, name is not None
            )
        elif kind_of(path) == "model":
            references = self._from_model(load(path), name, str(path))
        else:
            opening = self._opening if Path(source).suffix.lower() in self._endings else {}
            cube = open_cube(path, **opening)
            references = (
                self._expand(cube.rename(stem), name)
                if cube.ndim == 1
                else iter([control_reference(cube, name or stem, source, self.channels)])
            )
        for reference in references:
            yield replace(reference, origins=(*reference.origins, str(absolute(path))))

    def _from_model(self, model: Any, name: str | None, source: str) -> Iterator[Reference]:
        schema = model_state(model).schema
        spectra = model.loadings[schema.spectral_mode]
        dim, count = spectra.dims[0], schema.lengths[schema.spectral_mode]
        labels = spectra[dim].values if dim in spectra.coords and spectra.ndim == 2 else None
        positions = self.channels.required_positions(labels, count, source)
        table = (
            pd.DataFrame(spectra.values.reshape(count, -1)).interpolate().fillna(0).clip(lower=0)
        )
        if name is not None and model.rank > 1 and name not in model.names:
            raise HsparafacError(
                f"{source} has the components {model.names}, so it cannot be named "
                f"{name!r}. Use one of those names, or give it without a name for all of them."
            )
        for index, (component, colour) in enumerate(zip(model.names, model.colours, strict=True)):
            if name in (None, component) or model.rank == 1:
                spectrum = table.to_numpy()[positions, index]
                yield Reference(
                    name=name or component, source=source, spectrum=spectrum, colour=colour
                )
