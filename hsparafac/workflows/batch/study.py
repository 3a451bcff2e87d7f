"""The result of `batch`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import pandas as pd
import xarray as xr

from ...errors import collected_notices, entry_point
from ...paths import PathLike
from ...phrases import counted
from ...summary import html_summary
from ..analyse.analysis import Analysis
from ..analyse.request import Request
from ..analyse.result import crosstalk_table
from ..findings import Findings, labelled_line
from .contents import BatchContents
from .members import Member
from .unmixing import Unmixer


class _Results(Mapping[str, Analysis]):
    """Each field's analysis, which is solved when it is asked for. Only the last one is kept."""

    def __init__(self, members: Sequence[Member], request: Request, unmixer: Unmixer) -> None:
        self._members = {member.name: member for member in members}
        self._request, self._unmixer = request, unmixer
        self._last: dict[str, Analysis] = {}

    def __getitem__(self, name: str) -> Analysis:
        if name not in self._last:
            member, self._last = self._members[name], {}
            with collected_notices():  # the batch has issued them
                self._last = {name: self._unmixer.analyse(member, member.field(self._request))[0]}
        return self._last[name]

    def __contains__(self, name: object) -> bool:
        return name in self._members

    def __iter__(self) -> Iterator[str]:
        return iter(self._members)

    def __len__(self) -> int:
        return len(self._members)

    def __repr__(self) -> str:
        return f"The analyses of {list(self._members)}"


class Study:
    """The result of `batch`. Print it to see the findings and the table.

    Attributes
    ----------
    results : mapping from str to Analysis
        Each file's analysis by its name, without those that failed. A file's maps are solved from
        the file when they are asked for, so that a study needs no memory for them.
    spectra : xarray.DataArray
        The shared spectra as (wavelength, component), each of which sums to one. A lifetime image
        without spectra has its decays here.
    table : pandas.DataFrame
        A row for each file. Under each component's name are its counts, from a fit of the file's
        summed data. ``misfit`` is the mean squared residual in units of the noise, and ``fits
        worse`` marks where that is 1.3 times the usual. ``warnings`` has the codes of the file's
        own warnings, and ``error`` says why a file failed. With lifetimes, it has the file's mean
        lifetimes as `Analysis.measure` gives them.
    regions : pandas.DataFrame or None
        The tables of `Analysis.measure` for all files, if `regions` were given.
    crosstalk : pandas.DataFrame
        As `Analysis.crosstalk`.
    findings : dict
        As `Analysis.findings`, for the detector and the components that all files share.
    warnings : list of str
        The reasons to doubt this result.

    Examples
    --------
    >>> import hsparafac
    >>> cube = hsparafac.simulate((8, 32, 64, 64), photons=400).cube
    >>> study = hsparafac.batch({"left": cube[:, :, :40], "right": cube[:, :, 40:]})
    >>> study.results["right"].model.maps.shape
    (4, 32, 24)
    """

    def __init__(
        self, files: Sequence[Member], request: Request, unmixer: Unmixer, contents: BatchContents
    ) -> None:
        self._files, self._request, self._unmixer = files, request, unmixer
        members = [visit.member for visit in contents.solved if len(visit.member.source)]
        self.results: Mapping[str, Analysis] = _Results(members, request, unmixer)
        self.spectra: xr.DataArray = contents.spectra
        self.table: pd.DataFrame = contents.table
        self.regions: pd.DataFrame | None = contents.regions
        self.crosstalk: pd.DataFrame = crosstalk_table(
            contents.shared.crosstalk, contents.shared.naming.names
        )
        self.findings: Findings = contents.findings
        self.warnings: list[str] = [text for _, text in contents.warnings]

    @entry_point
    def save(self, folder: PathLike, *, overwrite: bool = False) -> list[str]:
        """Write each file's maps and model, the tables and the report into a folder.

        It is the folder that the option `output` of `batch` gives. Saving again after an
        interruption writes only what is missing.

        Parameters
        ----------
        folder : str or path-like
            A local folder. It is created if necessary.
        overwrite : bool, default False
            Replace the results of another batch or analysis. No other file is ever replaced.

        Returns
        -------
        list of str
            The names of the files and folders that were written.

        Examples
        --------
        >>> import hsparafac
        >>> cube = hsparafac.simulate((8, 32, 64, 64), photons=400).cube
        >>> study = hsparafac.batch({"left": cube[:, :, :40], "right": cube[:, :, 40:]})
        >>> "files.csv" in study.save("results")
        True
        """
        from .folder import BatchFolder  # which imports matplotlib

        output = BatchFolder(folder, self._files, self._request, overwrite)
        contents, names = output.write(self._files, self._request, self._unmixer)
        for warning in contents.warnings:
            if warning.code == "failed_files" and warning.text not in self.warnings:
                warning.issue()
        return names

    def __repr__(self) -> str:
        return describe_study(self, with_warnings=True)

    def _repr_html_(self) -> str:
        table = _shown_table(self).to_html(border=0, max_rows=30, na_rep="")
        return html_summary(_title(self), self.findings.as_text(), self.warnings, table)


def _title(study: Study) -> str:
    components = counted(study.spectra.shape[1], "component")
    return f"Batch of {counted(len(study.table), 'file')} with {components}"


def _shown_table(study: Study) -> pd.DataFrame:
    table = study.table
    states = (
        table["warnings"]
        .mask(table["fits worse"], "fits worse")
        .mask(table["error"] != "", "failed")
    )
    counts = table[list(study.crosstalk.columns)].map("{:.4g}".format, na_action="ignore")
    means = table.filter(["mean_lifetime"]).round(3)
    return pd.concat([counts, means, table["misfit"].round(2), states.rename("")], axis=1)


def describe_study(study: Study, with_warnings: bool) -> str:
    """Describe a study for a terminal."""
    lines = [_title(study), repr(study.findings)]
    lines += [labelled_line("warning", text) for text in study.warnings if with_warnings]
    table = _shown_table(study).to_string(max_rows=40, index_names=False, na_rep="")
    return "\n".join([*lines, "", table])
