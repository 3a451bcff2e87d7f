"""`report`: one self-contained HTML page about a model."""

from __future__ import annotations

from typing import Any

from ..errors import HsparafacError
from ..io.guard import HTML
from ..io.output import new_file
from ..labels.data import inputs_of
from ..model import Model, workings
from ..paths import PathLike
from .analyse.analysis import Analysis
from .page import write_page


def report(
    model: Model | Analysis,
    path: PathLike,
    *,
    data: Any = None,
    title: str | None = None,
    overwrite: bool = False,
) -> None:
    """Write the verdict, the components, the checks and the methods to one HTML file.

    It needs no network. The result of `analyse` adds its findings and the evidence for its rank.

    data: the cube, for residual pictures and core consistency; or its compression, for
        eigenvalues and core consistency.
    """
    analysis = model if isinstance(model, Analysis) else None
    if analysis:
        model, data = analysis.model, analysis.cube if data is None else data
    if not isinstance(model, Model):
        raise HsparafacError(f"A report needs a model, not a {type(model).__name__}. Fit it first.")
    inputs = [*workings(model).space.origins, *inputs_of(data)]
    with new_file(path, HTML, overwrite, inputs) as partial:
        write_page(model, data, analysis, title, partial)
