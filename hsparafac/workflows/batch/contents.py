"""The outcome of a batch, and the tables that follow from it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from ...errors import CodedWarning, HsparafacError
from ...kernels.parametric.means import MEAN_COLUMNS
from ...phrases import counted, listing
from ..analyse.measuring import refuse_name_clashes
from ..findings import Findings
from .shared import SharedModel
from .visiting import Visit

# A field fits worse than the rest from this multiple of their median misfit on. Fields of one
# experiment differ by about a tenth.
_WORSE = 1.3
_COLUMNS = ("pixels", "misfit", "fits worse", "warnings", "error", "source")
_NAMED_FILES = 3


def check_names(names: Sequence[str]) -> None:
    refuse_name_clashes([*names, *_COLUMNS, *MEAN_COLUMNS, "file"])


@dataclass(frozen=True, eq=False)
class BatchContents:
    """The `shared` model, and a visit of each field whose result is its `FieldSummary`."""

    shared: SharedModel
    visits: Sequence[Visit]

    def __post_init__(self) -> None:
        require_any(self.visits)

    @property
    def solved(self) -> list[Visit]:
        return [visit for visit in self.visits if not visit.error]

    @property
    def findings(self) -> Findings:
        return Findings(self.shared.detector.settings.findings | self.shared.findings)

    @property
    def spectra(self) -> xr.DataArray:
        acquisition, spectra = self.shared.detector.acquisition, self.shared.spectra
        coords = {"component": xr.Variable("component", list(self.shared.naming.names))}
        if acquisition.labels is not None:
            attrs = {"units": acquisition.units} if acquisition.units else {}
            coords[acquisition.dim] = xr.Variable(acquisition.dim, acquisition.labels, attrs)
        sums = spectra.sum(axis=0)
        return xr.DataArray(
            spectra / np.where(sums, sums, 1.0), coords, (acquisition.dim, "component"), "spectra"
        )

    @cached_property
    def table(self) -> pd.DataFrame:
        names, rows = [*self.shared.naming.names, *MEAN_COLUMNS * bool(self.shared.lifetimes)], []
        for member, summary, error, _ in self.visits:
            if error:
                rows.append([*[np.nan] * len(names), 0, np.nan, False, "", error, member.path])
                continue
            codes = ", ".join(dict.fromkeys(code for code, _ in summary.warnings))
            rows.append(
                [
                    *summary.counts,
                    *summary.means,
                    summary.pixels,
                    summary.misfit,
                    False,
                    codes,
                    "",
                    member.path,
                ]
            )
        index = pd.Index([visit.member.name for visit in self.visits], name="file")
        table = pd.DataFrame(rows, index, [*names, *_COLUMNS])
        table["fits worse"] = self._fits_worse(table["misfit"].to_numpy(float))
        return table

    def _fits_worse(self, misfits: np.ndarray) -> np.ndarray:
        """Compare with the lower median, and with the noise where its level is known."""
        known = np.sort(misfits[np.isfinite(misfits)])
        usual = known[(len(known) - 1) // 2] if len(known) else np.inf
        has_level = bool(self.shared.detector.settings.pixel_noise or self.shared.lifetimes)
        return np.asarray(misfits > _WORSE * max(usual, float(has_level)))

    @cached_property
    def regions(self) -> pd.DataFrame | None:
        tables = {
            visit.member.name: visit.result.regions.reset_index()
            for visit in self.solved
            if visit.result.regions is not None
        }
        if not tables:
            return None
        table = pd.concat(tables, names=["file", None]).droplevel(1)
        levels = list(table.columns[: table.columns.get_loc(self.shared.naming.names[0])])
        return table.set_index(levels, append=True)

    @property
    def warnings(self) -> list[CodedWarning]:
        """The shared warnings, those about whole files, and the first of each other kind."""
        warnings, by_code = list(self.shared.warnings), defaultdict[str, list[Visit]](list)
        if failed := [visit for visit in self.visits if visit.error]:
            first = f"{failed[0].member.name}: {failed[0].error}"
            text = f"{self._some(failed)} could not be analysed. {first}"
            warnings.append(CodedWarning("failed_files", text))
        if worse := [
            visit
            for visit, is_worse in zip(self.visits, self.table["fits worse"], strict=True)
            if is_worse
        ]:
            text = (
                f"The shared spectra fit {self._some(worse)} worse than the rest. There may be "
                "another dye, debris or other settings of the microscope. Look at the residuals."
            )
            warnings.append(CodedWarning("fits_worse", text))
        for visit in self.solved:
            for code in dict(visit.result.warnings):
                by_code[code].append(visit)
        for code, visits in by_code.items():
            text = f"In {self._some(visits)}: {dict(visits[0].result.warnings)[code]}"
            warnings.append(CodedWarning(code, text))
        return warnings

    @property
    def notices(self) -> list[str]:
        by_text = defaultdict[str, list[Visit]](list)
        for visit in self.visits:
            for text in dict.fromkeys(visit.notices):
                by_text[text].append(visit)
        return [f"In {self._some(visits)}: {text}" for text, visits in by_text.items()]

    def _some(self, visits: Sequence[Visit]) -> str:
        names = [visit.member.name for visit in visits[:_NAMED_FILES]]
        more = ["others"] if len(visits) > _NAMED_FILES else []
        return f"{len(visits)} of {counted(len(self.visits), 'file')} ({listing(names + more)})"


def require_any(visits: Sequence[Visit]) -> None:
    if all(visit.error for visit in visits):
        raise HsparafacError(
            f"No file could be analysed. {visits[0].member.name}: {visits[0].error}"
        )
