"""`report`: one self-contained HTML page about a model."""

from __future__ import annotations

from ...aliases import DataOrTable
from ...compression import Compression
from ...errors import HsparafacError
from ...frontend.data import inputs_of
from ...io.stores.guard import HTML
from ...io.stores.output import new_file
from ...model import Model, model_state
from ...paths import PathLike
from ..analysis_result import AnalysisResult
from .page import write_page


def report(
    model: Model | AnalysisResult,
    path: PathLike,
    *,
    data: DataOrTable | Compression | None = None,
    title: str | None = None,
    overwrite: bool = False,
) -> None:
    """Write one self-contained HTML page with the components, the checks and the methods.

    The page needs no network. Its reader can zoom, pin pixels and save figures. If an analysis
    leaves several ranks plausible, the others are fitted now, so that the reader can compare them.

    Parameters
    ----------
    model : Model or Analysis
        What to report. An analysis adds its findings and the evidence for its rank.
    path : str or path-like
        The HTML file.
    data : array, xarray.DataArray, path or Compression, optional
        The cube, for pictures of the residuals and for the core consistency; or its compression,
        for the eigenvalues and the core consistency. By default an analysis's cube.
    title : str, optional
        The heading. By default it names the data's file.
    overwrite : bool, default False
        Replace an existing HTML file.

    Examples
    --------
    >>> import hsparafac
    >>> simulation = hsparafac.simulate((8, 32, 32, 64))
    >>> hsparafac.report(simulation.truth, "report.html", data=simulation.cube)
    """
    analysis = model if isinstance(model, AnalysisResult) else None
    if analysis:
        model, data = analysis.model, analysis.cube if data is None else data
    if not isinstance(model, Model):
        raise HsparafacError(f"A report needs a model, not a {type(model).__name__}. Fit it first.")
    inputs = [*model_state(model).schema.origins, *inputs_of(data)]
    with new_file(path, HTML, overwrite, inputs) as partial:
        write_page(model, data, analysis, title, partial)
