"""The folder of each field of a batch, with the summary by which it is known to be finished."""

from __future__ import annotations

import hashlib
import json
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from ...errors import CodedWarning, HsparafacError
from ...io.stores.folder import MANIFEST, clear_leftovers
from ...io.stores.output import remove
from ...io.stores.results import json_compatible
from ...io.text import natural_key
from ...model import Model, model_state
from ...streaming.checkpoint import fingerprint
from ...streaming.sources import source_of
from ..analyse import folder as results
from ..analyse.field import Field
from ..analysis_result import FIELDS_FOLDER, AnalysisResult
from .members import Member
from .page import preview_of
from .shared import SharedModel
from .unmixing import FieldSummary, Unmixer
from .visiting import Visit

_SUMMARY, PREVIEW_FILE = ".summary.json", ".preview.npy"


def token(value: Any) -> str:
    """Identify an option's value, the same in every process."""
    if isinstance(value, Model | AnalysisResult):
        model = value if isinstance(value, Model) else value.model
        value = model.loadings[model_state(model).schema.spectral_mode]
    if isinstance(value, Mapping | list | tuple):
        items = value.items() if isinstance(value, Mapping) else enumerate(value)
        value = [(str(key), token(item)) for key, item in items]
    elif isinstance(value, pd.DataFrame | pd.Series):
        value = value.to_csv()
    elif isinstance(value, xr.DataArray | np.ndarray | da.Array):
        return fingerprint(source_of(value.data if isinstance(value, xr.DataArray) else value))
    return hashlib.sha256(json.dumps(json_compatible(value)).encode()).hexdigest()


def json_writer(record: Any) -> Callable[[Path], Any]:
    return lambda path: path.write_text(json.dumps(json_compatible(record), indent=1), "utf-8")


def shared_identifier(shared: SharedModel) -> str:
    """Identify what a field's results depend on. It is stored, so it must not change."""
    options, naming = shared.detector.settings.options, shared.naming
    noise = options.get("sigma")
    figures = noise and [noise.gain, noise.read_noise, noise.excess]
    return token(
        [
            shared.spectra.tolist(),
            naming.names,
            naming.colours,
            options["pretreatment"].offset,
            figures,
            *([shared.lifetimes.means.lifetimes.tolist()] if shared.lifetimes else []),
        ]
    )


def field_folder(folder: Path, name: str) -> Path:
    """A folder name that every system accepts. A hash keeps a changed name unique."""
    safe = re.sub(r"[^\w+,()=. -]+|^[. ]|[. ]$", "_", name)[:100]
    mark = (
        ""
        if safe == name and name
        else f"-{hashlib.sha256(name.encode(errors='replace')).hexdigest()[:6]}"
    )
    return folder / FIELDS_FOLDER / f"{safe}{mark}"


def _record(folder: Path, identifier: str) -> dict[str, Any] | None:
    """A field's summary, if it belongs to this shared model."""
    try:
        record = dict(json.loads((folder / _SUMMARY).read_text("utf-8")))
    except (OSError, ValueError, TypeError):
        return None
    return record if record.get("batch") == identifier else None


def _field_folders(folder: Path) -> list[Path]:
    summaries = (folder / FIELDS_FOLDER).glob(f"*/{_SUMMARY}")
    return sorted(
        (path.parent for path in summaries if path.parent.name[0] != "."), key=natural_key
    )


def field_records(folder: Path, shared: SharedModel) -> Iterator[dict[str, Any]]:
    identifier = shared_identifier(shared)
    return filter(None, (_record(path, identifier) for path in _field_folders(folder)))


def remove_fields(folder: Path) -> None:
    """Remove an earlier batch's results, except for files that were edited or added."""
    for path in _field_folders(folder):
        earlier = results.check_folder(path, True, (), ())
        for name in sorted((name for name in earlier if earlier[name]), key=_SUMMARY.__ne__):
            remove(path / name)
        if all(earlier.values()):
            remove(path / MANIFEST)
        if not any(path.iterdir()):
            path.rmdir()


def stored_visit(record: dict[str, Any]) -> Visit:
    counts, pixels, misfit, warnings, regions, *means = record["summary"]
    if regions is not None:
        regions = pd.DataFrame(regions["data"], columns=regions["columns"]).set_index(
            regions["levels"]
        )
    summary = FieldSummary(
        counts, pixels, misfit, [CodedWarning(*pair) for pair in warnings], regions, *means
    )
    return Visit(Member(*record["member"]), summary)


@dataclass(frozen=True, eq=False)
class FieldWriter:
    """Writes a field's folder, unless it is there. `names` has the files' names by their paths."""

    folder: Path
    unmixer: Unmixer
    names: dict[str, str]

    def __call__(self, member: Member, field: Field, _: int) -> FieldSummary:
        folder = field_folder(self.folder, member.name)
        identifier = shared_identifier(self.unmixer.shared)
        inside, regions = field.selection and field.selection.inside, field.regions
        stamps = {
            "data": fingerprint(source_of(field.data.array.data)),
            "mask": token(inside),
            "regions": token(
                regions and [regions.members.indptr, regions.members.indices, list(regions.index)]
            ),
        }
        earlier = _record(folder, identifier)
        if earlier and all((folder / name).exists() for name in earlier["files"]):
            changed = [name for name in stamps if stamps[name] != earlier["stamps"][name]]
            if changed == [] or (changed == ["regions"] and regions is None):
                clear_leftovers(folder)
                return stored_visit(earlier).result  # type: ignore[no-any-return]
        result, summary = self.unmixer.analyse(member, field)
        if earlier and not np.allclose(
            summary.counts, earlier["summary"][0], 1e-4, 1e-4 * sum(summary.counts)
        ):
            raise HsparafacError(
                f"It or its mask has changed since its results were written. To analyse it again, "
                f"remove {folder}."
            )
        writers, table = results.result_writers(result), summary.regions
        plain = (
            None
            if table is None
            else table.reset_index().to_dict("split", index=False) | {"levels": table.index.names}
        )
        record = {
            "batch": identifier,
            "file": self.names[member.path] if member.path else member.name,
            "member": member._replace(source=member.path),
            "stamps": stamps,
            "files": [*writers, PREVIEW_FILE],
            "summary": summary._replace(regions=plain),
        }
        writers[PREVIEW_FILE] = lambda path: np.save(path, preview_of(result.model))
        writers[_SUMMARY] = json_writer(record)
        results.write_files(writers, folder, True, model_state(result.model).schema.origins)
        return summary
