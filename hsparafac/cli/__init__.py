"""The command line: parse, call, print. Heavy imports wait until a command runs."""

from __future__ import annotations

import copy

import click

from .. import __version__
from . import analyse, batch, demo, files, fits, results
from .shell import Commands


@click.group(
    cls=Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100}
)
@click.version_option(__version__, prog_name="hsparafac")
def main() -> None:
    """Resolve spectral microscope images into each dye's spectrum, decay and map.

    Start with: hsparafac analyse FILE

    It needs no options. Each command explains its own with --help.
    """


_FILES = (demo.demo, files.simulate, files.convert, files.info)
_FITS = (fits.compress, fits.rank, fits.fit, fits.refine, fits.pmf, fits.shifted)
for _command in (analyse.analyse, batch.batch, *_FILES, *_FITS, results.report, results.export):
    main.add_command(_command)
_alias = copy.copy(analyse.analyse)
_alias.hidden = True
main.add_command(_alias, "analyze")
