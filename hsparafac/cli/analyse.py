"""`hsparafac analyse`: from a file to a folder of results."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click
from click import option

import hsparafac

from . import options
from .rescue import rescuing

_GIVEN = (
    "rank", "offset", "dark", "gain", "read_noise", "excess", "saturation", "missing", "likelihood",
    "seed", "sheet", "decimal", "encoding",
)  # fmt: skip


@click.command()
@options.sources
@option("--output", "-o", metavar="DIR", help="The results' folder.  [default: SOURCE-results]")
@options.overwrite
@option("--rank", "-r", type=int, help="The number of components.")
@options.background
@options.camera
@options.marks
@option("--despike/--no-despike", default=None, help="Whether cosmic spikes are missing.")
@option("--register/--no-register", default=None, help="Whether to undo the drift along time.")
@options.likelihood
@option("--seed", type=int, help="[default: 0]")
@options.table
@options.modes
@options.running
@options.opening()
def analyse(**values: Any) -> None:
    """Find the detector's figures, the drift and the rank; fit; and write a report.

    No option is needed. One that is given wins over the file's metadata and over an estimate.
    """
    from ..workflows.folder import check_folder

    folder, paths = values["output"] or _default_folder(values["sources"][0]), values["sources"]
    check_folder(folder, values["overwrite"], options.inputs(values))
    arguments = options.given(values, *_GIVEN) | options.opening_options(values)
    arguments |= {name: values[name] for name in ("despike", "register")}
    if values["bad_channels"]:
        arguments["bad_channels"] = options.channels_of(values)
    with options.session(values | {"output": None}):
        result = hsparafac.analyse(list(paths), modes=options.modes_of(values), **arguments)
        deliver(result, folder, values["overwrite"])


def deliver(result: Any, folder: str | Path, overwrite: bool) -> None:
    """Print, then save. The warnings have been printed already."""
    from ..workflows.analyse.analysis import in_words

    try:
        click.echo(in_words(result, doubts=False))
    finally:  # also if what reads the output has ended, as `head` does
        with rescuing(result.model, folder):
            names = result.save(folder, overwrite=overwrite)
    click.echo(f"\nWrote {folder}: {', '.join(name for name in names if name[0] != '.')}")


def _default_folder(source: str) -> str:
    """In the current folder."""
    name = source.replace("\\", "/").rstrip("/").rpartition("/")[2].partition(".")[0]
    return f"{name.translate(str.maketrans('', '', '*?[]:')) or 'hsparafac'}-results"
