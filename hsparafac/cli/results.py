"""The commands that present a saved model."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click
from click import option

import hsparafac

from ..errors import HsparafacError
from . import options


def picture_format(path: str | Path) -> str:
    """The format that a picture's name asks for."""
    if (ending := Path(path).suffix.lower()) not in (".png", ".pdf", ".svg"):
        raise HsparafacError(
            f"Cannot tell the format of the picture {path}. End it with .png, .pdf or .svg."
        )
    return ending[1:]


def save_picture(figure: Any, path: str | Path, overwrite: bool) -> None:
    from ..io.guard import kind_by_ending
    from ..io.output import new_file

    with new_file(path, kind_by_ending(path), overwrite) as partial:
        figure.savefig(partial, format=picture_format(path), dpi=110)


@click.command()
@click.argument("model")
@option("--output", "-o", default="report.html", show_default=True, metavar="PATH")
@option(
    "--data",
    "sources",
    multiple=True,
    metavar="SOURCE",
    help="The cube or compression, for diagnostics.",
)
@option("--title", help="The page's heading.")
@options.overwrite
@options.running
@options.opening()
def report(**values: Any) -> None:
    """Write one self-contained HTML page about a model."""
    from ..io.guard import HTML
    from ..io.tables import is_table

    with options.session(values, HTML):
        model, data = options.load_model(values["model"]), None
        if values["sources"]:
            first = values["sources"][0]
            data = first if is_table(first) else options.open_data(values, saved=True)
        page = options.given(values, "title", "overwrite")
        hsparafac.report(model, values["output"], data=data, **page)
    click.echo(f"Wrote {values['output']}")


@click.command()
@click.argument("model")
@click.argument("output", metavar="TARGET")
@option("--mode", help="Which mode's loadings; or maps, for those in counts; or shifts.")
@options.overwrite
def export(model: str, output: str, mode: str | None, overwrite: bool) -> None:
    """Write maps (.ome.tif, .ome.zarr), a mode's loadings (.csv) or the whole model (.nc)."""
    from ..io.guard import refuse_inputs

    refuse_inputs(output, [model])
    chosen = mode and options.count_or_name(mode)
    hsparafac.export(options.load_model(model), output, mode=chosen, overwrite=overwrite)
    click.echo(f"Wrote {output}")
