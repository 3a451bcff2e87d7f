"""The command `python -m benchmarks NAME`."""

from __future__ import annotations

import importlib
import tempfile
from pathlib import Path

import click

from .common import Run

NAMES = ["speed", "scale", "files", "microscopes", "solvers", "two_way", "evidence", "live"]
NAMES += ["trust", "unaided", "measured", "analyse_speed", "experiments", "lifetimes"]
NAMES += ["smoothing", "many_dyes", "motion", "report"]


@click.command()
@click.argument("name", type=click.Choice(NAMES))
@click.option(
    "--quick", is_flag=True, help="Tiny sizes, to see that it works. The docs are not written."
)
@click.option(
    "--work", type=click.Path(path_type=Path), help="Keep the simulated cubes here (up to 25 GB)."
)
@click.option(
    "--only",
    multiple=True,
    help="Measure only this table, named by its marker in docs/benchmarks.md.",
)
def main(name: str, quick: bool, work: Path | None, only: tuple[str, ...]) -> None:
    """Run one benchmark, check its targets, and write its figures into docs/benchmarks.md."""
    with tempfile.TemporaryDirectory(prefix="hsparafac-benchmarks-") as folder:
        (work := work or Path(folder)).mkdir(parents=True, exist_ok=True)
        importlib.import_module(f"benchmarks.{name}").main(Run(work.resolve(), quick, only))


if __name__ == "__main__":
    main()
