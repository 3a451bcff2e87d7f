"""The result of `analyse`."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from html import escape

import pandas as pd

from ...aliases import PerComponent
from ...errors import HsparafacError
from ...paths import PathLike
from ...summary import html_summary, summary_facts
from ..analysis_result import AnalysisResult
from ..findings import labelled_line
from .measuring import RegionMeter, refuse_name_clashes
from .request import RegionSource


@dataclass(frozen=True, eq=False, repr=False)
class Analysis(AnalysisResult):
    """The result of `analyse`. Print it to see each finding with its evidence.

    Attributes
    ----------
    model : Model
        The components. `Model.maps` has each one's image in counts.
    scan : RankScan or None
        The scan that chose the rank, or None if the rank was given.
    findings : dict
        What was found about the detector, the drift and the rank, by name. Each finding has a
        ``value``; a ``source``, which is "given", "metadata", "estimated" or "unknown"; its
        ``evidence`` in words; and whether it is ``doubtful``. The gain also has an ``error``, the
        half-width of its 95 % interval.
    advice : list of str
        Where another function, or more preparation, would suit the data better.
    command, code : str
        The command and the Python code that give the same model. They are those of `parafac` or
        `pmf` with every finding spelled out, unless only `analyse` can make that model.
    cube : xarray.DataArray
        The data as it was fitted, with any drift corrected and any frames summed. It is lazy unless
        it is small.
    residual_sums : dict of xarray.DataArray or None
        As from `diagnostics.residual_sums` with the fit's noise model, or None if the fit did not
        sum them.
    crosstalk : pandas.DataFrame or None
        With references, clusters or `per_pixel`: the share of the counts that noise gives to each
        component (the columns), in a pixel of typical brightness that holds only one (the rows).
    regions : pandas.DataFrame or None
        The table of `measure`, if `regions` were given.
    totals : pandas.DataFrame or None
        If each time step has its own maps: their sums in counts, with a row for each step.

    Examples
    --------
    >>> import hsparafac
    >>> result = hsparafac.analyse(hsparafac.simulate((8, 32, 32, 64), photons=400).cube)
    >>> offset = result.findings["offset"]
    >>> offset.value, offset.source
    (100.0, 'metadata')
    """

    _meter: RegionMeter | None = field(default=None, repr=False)

    def measure(self, labels: RegionSource) -> pd.DataFrame:
        """Measure each component's counts in each region, such as each cell.

        The data of a region is summed and then fitted. That is more accurate than adding up the
        maps, in which noise gives a little of every absent dye to every pixel.

        Parameters
        ----------
        labels : array or path
            A label image, with 0 for the background and a number for each region; a file of one,
            as Cellpose and napari save them; or a .roi or .zip file of ImageJ's ROIs. It has the
            shape of the input's image or of the maps. A plane applies to all of a stack.

        Returns
        -------
        pandas.DataFrame
            A row for each region, and for each time step or position if the maps have those. It
            has a column of counts under each name, then their standard errors as "NAME error", the
            number of ``pixels`` that were used, and a ``note`` that marks a region as empty or
            partial. With lifetimes it also has ``mean_lifetime`` and ``intensity_mean_lifetime``,
            as `diagnostics.lifetimes` defines them. Their errors are the region's own, for
            comparing regions; they leave out that of the lifetimes, which all regions share.

        Examples
        --------
        >>> import numpy as np
        >>> import hsparafac
        >>> result = hsparafac.analyse(hsparafac.simulate((8, 32, 32, 64), photons=400).cube)
        >>> labels = np.zeros((32, 32), int)
        >>> labels[:8], labels[16:] = 1, 2
        >>> result.measure(labels)["pixels"].to_dict()
        {1: 256, 2: 512}
        """
        if self._meter is None:
            raise HsparafacError(
                f"Regions need an image, but this data has the dimensions {list(self.cube.dims)}. "
                "Name two of them y and x with `dims`."
            )
        return self._meter.table(self.model, self._meter.grid.regions(labels))

    def rename(self, names: PerComponent[str]) -> Analysis:
        """Return a copy whose components have other names, in the model and in the tables.

        Parameters
        ----------
        names : mapping or sequence of str
            As for `Model.rename`.

        Returns
        -------
        Analysis
            The copy, whose `save` and `measure` use the new names.

        Examples
        --------
        >>> import hsparafac
        >>> result = hsparafac.analyse(hsparafac.simulate((8, 32, 32, 64), photons=400).cube)
        >>> result.rename({0: "GFP"}).model.names[0]
        'GFP'
        """
        model, crosstalk, regions = self.model.rename(names), self.crosstalk, self.regions
        new = dict(zip(self.model.names, model.names, strict=True))
        if crosstalk is not None:
            crosstalk = crosstalk.rename(index=new, columns=new)
        if regions is not None:
            errors = {f"{old} error": f"{name} error" for old, name in new.items()}
            regions = regions.rename(columns=new | errors)
            refuse_name_clashes(list(regions.columns))
        return replace(self, model=model, crosstalk=crosstalk, regions=regions)

    def save(self, folder: PathLike, *, overwrite: bool = False) -> list[str]:
        """Write the model, the report, the maps and the tables into a folder.

        The maps are `Model.maps`, in counts, and the spectra and decays each sum to one. The folder
        changes as a whole or not at all. Any other plausible rank is fitted for the report.

        Parameters
        ----------
        folder : str or path-like
            A local folder. It is created if necessary.
        overwrite : bool, default False
            Replace the files of an earlier analysis in the folder. No other file is ever replaced.

        Returns
        -------
        list of str
            The names of the files that were written.

        Examples
        --------
        >>> import hsparafac
        >>> result = hsparafac.analyse(hsparafac.simulate((8, 32, 32, 64), photons=400).cube)
        >>> "report.html" in result.save("results")
        True
        """
        from .folder import write_folder  # which is slow to import

        return write_folder(self, folder, overwrite)

    def __repr__(self) -> str:
        return describe_analysis(self, with_warnings=True)

    def _repr_html_(self) -> str:
        calls = "".join(f"<pre>{escape(call)}</pre>" for call in (self.command, self.code))
        title, warnings = summary_facts(self.model)[0], [*self.advice, *self.model.warnings]
        return html_summary(title, self.findings.as_text(), warnings, calls)


def describe_analysis(result: Analysis, with_warnings: bool) -> str:
    """Describe an analysis for a terminal: each finding, the warnings, and the explicit calls."""
    lines = [
        summary_facts(result.model)[0],
        labelled_line("components", ", ".join(result.model.names)),
        repr(result.findings),
    ]
    if with_warnings:
        lines += [
            labelled_line("warning", text) for text in (*result.advice, *result.model.warnings)
        ]
    code = result.code.replace("\n", "\n  ")
    lines.append(f"\nTo fit the same model again:\n  {result.command}\nor in Python:\n  {code}")
    return "\n".join(lines)
