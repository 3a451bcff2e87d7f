"""`hsparafac demo`: from a simulated raw file to a report."""

from __future__ import annotations

import itertools
import time
from pathlib import Path

import click

import hsparafac

from . import options
from .analyse import deliver
from .results import save_picture

_SHAPE = (18, 100, 102, 512)
_FILES = ("scan.raw", "cells.zarr", "components.png")


@click.command()
@click.argument(
    "folder", metavar="[DIR]", required=False, type=click.Path(path_type=Path, file_okay=False)
)
@options.overwrite
def demo(folder: Path | None, overwrite: bool) -> None:
    """Simulate a raw file, and analyse it with nothing but its dimensions and type."""
    from ..io.guard import check_output, kind_by_ending
    from ..model import workings
    from ..workflows.folder import check_folder

    fresh = (Path("hsparafac-demo" + f"-{n}" * (n > 1)) for n in itertools.count(1))
    folder = folder or next(path for path in fresh if overwrite or not path.exists())
    folder.mkdir(parents=True, exist_ok=True)
    raw, store, picture = (folder / name for name in _FILES)
    for path in (raw, store, picture):
        check_output(path, kind_by_ending(path), overwrite)
    check_folder(folder, overwrite, ())

    simulation = hsparafac.simulate(_SHAPE)
    sizes = {str(dim): size for dim, size in simulation.cube.sizes.items()}
    size = simulation.cube.nbytes / 1e6
    click.echo(f"Simulating {raw}: {' × '.join(map(str, _SHAPE))} values, {size:.0f} MB")
    simulation.save(raw, overwrite=overwrite)

    dims = ",".join(f"{dim}={length}" for dim, length in sizes.items())
    click.echo(f"Running: hsparafac analyse {raw} --dims {dims} --dtype uint16 -o {folder}\n")
    began, result = time.perf_counter(), hsparafac.analyse(raw, dims=dims, dtype="uint16")
    seconds, model = time.perf_counter() - began, result.model
    workings(model).space.attrs["simulated"] = simulation.cube.attrs["simulated"]  # for the report
    deliver(result, folder, overwrite)
    click.echo(f"The analysis took {seconds:.1f} s. Open {folder / 'report.html'}")

    click.echo(f"Converting the raw file to {store}, with its coordinates")
    labelled = result.cube.assign_coords(simulation.cube.coords).assign_attrs(simulation.cube.attrs)
    hsparafac.convert(labelled, store, overwrite=overwrite)

    found = hsparafac.diagnostics.match(model, simulation.truth)
    names = [simulation.names[at] for at in found["other"].values]
    click.echo(f"\n{'Cosine with the truth':<22}{'spectrum':>10}{'decay':>10}{'map':>10}")
    table = found["cosine"].sel(mode=["wavelength", "time", "pixel"]).values.T
    for name, cosines in zip(names, table, strict=True):
        click.echo(f"{name:<22}" + "".join(f"{cosine:>10.4f}" for cosine in cosines))
    save_picture(hsparafac.plot.overview(model, names=names), picture, overwrite)
    click.echo(f"\nWrote {picture}")
