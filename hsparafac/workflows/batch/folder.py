"""The folder of a batch, which a killed run resumes and new files can be added to.

The shared model is written first. Each field then gets a folder of its own, whole or not at all.
The tables and the report come last, so a folder that has them is finished.
"""

from __future__ import annotations

import json
import os
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ...errors import HsparafacError, OutputExistsError
from ...io.stores.guard import refuse_inputs
from ...paths import PathLike, local_path
from ..analyse import folder as results
from ..analyse.request import DETECTOR_OPTIONS, Request
from ..analyse.result import crosstalk_table
from ..analysis_result import BATCH_FILE, FIELDS_FOLDER, SPECTRA_FILE
from ..export.tables import write_csv, write_table
from .contents import BatchContents
from .field_files import (
    PREVIEW_FILE,
    FieldWriter,
    field_folder,
    field_records,
    json_writer,
    remove_fields,
    shared_identifier,
    stored_visit,
    token,
)
from .members import Member
from .page import write_page
from .shared import SharedModel
from .unmixing import Unmixer
from .visiting import visit_all

_FORMAT = 1
_TABLE = "files.csv"
# What follows from these options is in the shared model, so they may be left out when resuming.
_SETTLED = (
    "references",
    "rank",
    "irf",
    "period",
    "colours",
    "despike",
    "likelihood",
    "bad_channels",
    *DETECTOR_OPTIONS,
)
_RESTART = "Choose another folder, or start again with `overwrite=True`."


def _option_tokens(request: Request) -> dict[str, str]:
    options = {**request.opening, **request.given}
    return {
        name: token(value) for name, value in options.items() if name not in ("mask", "regions")
    }


def _paths_in(given: Any) -> list[str]:
    if isinstance(given, dict | list | tuple):
        items = given.values() if isinstance(given, dict) else given
        return [path for item in items for path in _paths_in(item)]
    return [given] if isinstance(given, str) and os.path.exists(given) else []


class BatchFolder:
    """The folder at `path`, for a batch of these `files`. Creating it refuses a folder in use."""

    def __init__(
        self, path: PathLike, files: Sequence[Member], request: Request, overwrite: bool
    ) -> None:
        self.path, self._options = local_path(path), _option_tokens(request)
        self.stored = None if overwrite else self._stored_model()
        self._inputs = [file.path for file in files if file.path]
        # A folder of references is an input only through its files, so the output may lie in it.
        extras = _paths_in(
            [request.references, request.mask, request.regions, request.dark, request.irf]
        )
        self._inputs += [extra for extra in extras if local_path(extra) not in self.path.parents]
        names = (BATCH_FILE, _TABLE, SPECTRA_FILE, results.REPORT_FILE, results.CROSSTALK_FILE)
        results.check_folder(path, overwrite or self.stored is not None, self._inputs, names)
        refuse_inputs(self.path / FIELDS_FOLDER, self._inputs)

    def _stored_model(self) -> SharedModel | None:
        if not (file := self.path / BATCH_FILE).is_file():
            return None
        try:
            state = json.loads(file.read_text("utf-8"))
            if state["format"] <= _FORMAT:
                shared, stored = SharedModel.from_json(state["shared"]), state["options"]
        except (ValueError, KeyError, TypeError) as error:
            raise HsparafacError(f"{file} is damaged ({error!r}). {_RESTART}") from error
        if state["format"] > _FORMAT:
            raise HsparafacError(f"{file} is from a later release. Upgrade hsparafac.")
        for name in sorted({*self._options, *(set(stored) - set(_SETTLED))}):
            if self._options.get(name) != stored.get(name):
                raise OutputExistsError(
                    f"{self.path} holds a batch that was run with another `{name}`. To resume it "
                    "or add files, give the same options. Otherwise choose another folder, or "
                    "start again with `overwrite=True`."
                )
        self._options = stored
        return shared

    def earlier_names(self) -> dict[str, str]:
        """The names that the stored batch gave its files, by their paths."""
        records = field_records(self.path, self.stored) if self.stored else ()
        return {record["member"][1]: record["file"] for record in records if record["member"][1]}

    def write(
        self, files: Sequence[Member], request: Request, unmixer: Unmixer
    ) -> tuple[BatchContents, list[str]]:
        """Write the fields that are not there yet, then the tables. Returns their names too."""
        shared = unmixer.shared
        state = json_writer(
            {"format": _FORMAT, "options": self._options, "shared": shared.to_json()}
        )
        if self.stored is None:
            results.write_files({BATCH_FILE: state}, self.path, True, self._inputs)
            remove_fields(self.path)
        elif shared_identifier(self.stored) != shared_identifier(shared):
            raise OutputExistsError(f"{self.path} holds a batch with other spectra. {_RESTART}")
        writer = FieldWriter(self.path, unmixer, {file.path: file.name for file in files})
        visits = list(visit_all("Writing the maps", files, request, writer))
        listed = {visit.member.name for visit in visits}
        earlier = [
            stored_visit(record)
            for record in field_records(self.path, shared)
            if record["member"][0] not in listed
        ]
        contents = BatchContents(shared, [*earlier, *visits])
        names = shared.naming.names

        def preview(name: str) -> Any:
            return np.load(field_folder(self.path, name) / PREVIEW_FILE)

        writers: results.Writers = {
            BATCH_FILE: state,
            _TABLE: partial(write_table, contents.table),
            SPECTRA_FILE: partial(write_csv, contents.spectra, names),
            results.CROSSTALK_FILE: partial(write_table, crosstalk_table(shared.crosstalk, names)),
            results.REPORT_FILE: partial(write_page, contents, preview, unmixer.calls),
        }
        if shared.lifetimes is not None:
            table = shared.lifetimes.table(list(names))
            writers[results.LIFETIMES_FILE] = partial(write_table, table)
        if contents.regions is not None:
            writers[results.REGIONS_FILE] = partial(write_table, contents.regions)
        return contents, [
            *results.write_files(writers, self.path, True, self._inputs),
            FIELDS_FOLDER,
        ]
