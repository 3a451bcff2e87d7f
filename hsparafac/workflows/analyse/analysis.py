"""The result of `analyse`."""

from __future__ import annotations

from dataclasses import dataclass, field
from html import escape

import xarray as xr

from ...diagnostics.scan import RankScan
from ...labels.space import ByMode
from ...model import Model
from ...paths import PathLike
from ...summary import facts_of, html_summary
from .findings import Findings


@dataclass(frozen=True, eq=False, repr=False)
class Analysis:
    """The `model`, and the `scan` that chose its rank, or None if that was given.

    findings: by name, each with its `value`, its `source` and its `evidence`.
    advice: where another call or more preparation would suit the data better.
    command, code: the explicit command and Python code that give the same model.
    cube: the data as it was fitted, so registered. It is lazy unless it is small.
    residual_sums: as from `diagnostics.residual_sums` with the fit's noise model, or None if the
        fit did not sum them on its way.
    """

    model: Model
    scan: RankScan | None
    findings: Findings
    advice: list[str]
    command: str
    code: str
    cube: xr.DataArray = field(repr=False)
    residual_sums: ByMode[xr.DataArray] | None = field(default=None, repr=False)

    def save(self, folder: PathLike, *, overwrite: bool = False) -> list[str]:
        """Write the model, report, maps and tables into a folder, and return their names.

        The maps are `model.maps`, in counts, and the spectra and decays sum to one. The folder
        changes as a whole. `overwrite` replaces the files of an earlier analysis, and no others.
        """
        from ..folder import write_folder

        return write_folder(self, folder, overwrite)

    def __repr__(self) -> str:
        return in_words(self, doubts=True)

    def _repr_html_(self) -> str:
        calls = "".join(f"<pre>{escape(own)}</pre>" for own in (self.command, self.code))
        title, doubts = facts_of(self.model)[0], [*self.advice, *self.model.warnings]
        return html_summary(title, self.findings.in_words(), doubts, calls)


def in_words(result: Analysis, doubts: bool) -> str:
    """A line for each finding, then the calls."""
    lines = [f"{'warning':<14}{text}" for text in (*result.advice, *result.model.warnings)] * doubts
    code = result.code.replace("\n", "\n  ")
    again = f"\nThe same model:\n  {result.command}\nor in Python:\n  {code}"
    return "\n".join([facts_of(result.model)[0], repr(result.findings), *lines, again])
