"""`hsparafac batch`: from many files to one folder of results."""

from __future__ import annotations

from typing import Any

import click
from click import option

import hsparafac

from ..phrases import counted
from . import invocation, options
from .analyse import analysis_arguments, analysis_options
from .shell import Command


@click.command(cls=Command)
@options.sources
@option(
    "--output",
    "-o",
    default="batch-results",
    show_default=True,
    metavar="DIR",
    help="The folder for the results. A batch that is there is resumed, or added to.",
)
@options.overwrite
@analysis_options
def batch(**values: Any) -> None:
    """Analyse many files, wells or positions with one set of spectra, and compare them.

    SOURCE is a folder, a pattern or several files. Each gets its own maps, and there is one table
    and one report. In --mask and --regions, {name} stands for each file's name. If a file cannot be
    analysed, the others still are, and the exit status is 1.

    Example: hsparafac batch "plate/*.czi" --reference controls/ -o results
    """
    from ..workflows.batch.study import describe_study

    folder, arguments = values["output"], analysis_arguments(values)
    with invocation.session(values | {"output": None}):
        study = hsparafac.batch(
            list(values["sources"]), output=folder, overwrite=values["overwrite"], **arguments
        )
    click.echo(
        f"{describe_study(study, with_warnings=False)}\n\nWrote {folder}. Open its report.html"
    )
    if len(errors := study.table["error"][study.table["error"] != ""]):
        lines = "".join(f"\n  {name}: {error}" for name, error in errors.items())
        raise click.ClickException(f"{counted(len(errors), 'file')} could not be analysed.{lines}")
