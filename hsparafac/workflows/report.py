"""`report`: one self-contained HTML page about a model."""

from __future__ import annotations

import base64
import io
import platform
from html import escape
from importlib.metadata import version
from typing import Any

from .. import __version__, diagnostics, plot
from ..compression import Compression
from ..errors import HsparafacError
from ..io.guard import HTML
from ..io.output import new_file
from ..labels.data import inputs_of
from ..labels.registered import recorded_shifts
from ..model import Model, workings
from ..paths import PathLike
from ..plot.style import is_image
from ..pretreatment import settings_of
from ..summary import facts_of, html_table

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 68em; margin: 2em auto; padding: 0 1em }
h2 { margin-top: 1.6em; border-bottom: 1px solid #ddd }
img { max-width: 100% }
th { padding-right: 1.5em; font-weight: 600; vertical-align: top }
td { overflow-wrap: anywhere }
.warning { border-left: 4px solid #E69F00; background: #fff7e6; padding: .5em .8em }
.columns { display: flex; flex-wrap: wrap; gap: 0 4em }
"""


def report(
    model: Model,
    path: PathLike,
    *,
    data: Any = None,
    title: str | None = None,
    overwrite: bool = False,
) -> None:
    """Write pictures, warnings, settings and versions to one HTML file that needs no network.

    data: the cube, for residual pictures and core consistency; or its compression, for
        eigenvalues and core consistency.
    """
    if not isinstance(model, Model):
        raise HsparafacError(f"A report needs a model, not a {type(model).__name__}. Fit it first.")
    inputs = [*workings(model).space.origins, *inputs_of(data)]
    with new_file(path, HTML, overwrite, inputs) as partial:
        partial.write_text(_page(model, data, title), encoding="utf-8", errors="replace")


def _page(model: Model, data: Any, title: str | None) -> str:
    heading, facts = facts_of(model)
    pictures = {"Components": plot.overview(model)}
    if is_image(model.loadings[workings(model).space.carrier]):
        pictures["Composite"] = plot.composite(model)
    if recorded_shifts(workings(model).space.coords):
        pictures["Drift"] = plot.drift(model)
    if model.shifts is not None:
        pictures["Shifts"] = plot.shifts(model)
    elif data is not None and len(model.modes) > 2:
        facts["core consistency"] = f"{diagnostics.core_consistency(model, data):.2f} %"
    if isinstance(data, Compression):
        pictures["Eigenvalues"] = plot.eigenvalues(data)
    elif data is not None:
        pictures["Residuals"] = plot.residuals(model, data)
    if len(model.history):
        pictures["Convergence"] = plot.convergence(model)
    libraries = ("numpy", "scipy", "dask", "xarray", "zarr", "matplotlib")
    versions = {"hsparafac": __version__, "Python": platform.python_version()}
    versions |= {name: version(name) for name in libraries}
    pretreatment = {**settings_of(model.pretreatment), "dark": model.pretreatment.dark is not None}
    tables = {"Settings": model.settings, "Pretreatment": pretreatment}
    tables |= {"Run": model.stats, "Versions": versions}
    parts = [
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width">',
        f"<title>{escape(title or heading)}</title><style>{_STYLE}</style></head><body>",
        f"<h1>{escape(title or heading)}</h1>",
        html_table({name: value for name, value in facts.items() if value}),
        "<h2>Warnings</h2>",
        "".join(f'<p class="warning">{escape(text)}</p>' for text in model.warnings)
        or "<p>None.</p>",
        *(
            f'<h2>{name}</h2><img alt="{name}" src="{_embedded(figure)}">'
            for name, figure in pictures.items()
        ),
        '<div class="columns">',
        *(
            f"<div><h2>{name}</h2>{html_table({k: _words(v) for k, v in table.items()})}</div>"
            for name, table in tables.items()
        ),
        "</div></body></html>",
    ]
    return "\n".join(parts)


def _words(value: Any) -> str:
    if isinstance(value, dict):
        return "; ".join(f"{key}: {_words(item)}" for key, item in value.items()) or "none"
    if isinstance(value, list):
        return ", ".join(map(_words, value))
    return f"{value:.8g}" if isinstance(value, float) else "none" if value is None else str(value)


def _embedded(figure: Any) -> str:
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=100, metadata={"Software": None})
    if figure.canvas.manager is not None:
        from matplotlib.pyplot import close

        close(figure)
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
