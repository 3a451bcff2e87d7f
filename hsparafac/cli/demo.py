"""`hsparafac demo`: the main job from a simulated raw file to a picture."""

from __future__ import annotations

import itertools
import time
from pathlib import Path

import click

import hsparafac

from . import options
from .results import save_picture

_SHAPE = (18, 100, 102, 512)
_FILES = ("scan.raw", "cells.zarr", "model.zarr", "components.png")


@click.command()
@click.argument(
    "folder", metavar="[DIR]", required=False, type=click.Path(path_type=Path, file_okay=False)
)
@options.overwrite
def demo(folder: Path | None, overwrite: bool) -> None:
    """Simulate a raw file, convert it, fit it and draw the result."""
    from ..io.guard import check_output, kind_by_ending

    fresh = (Path("hsparafac-demo" + f"-{n}" * (n > 1)) for n in itertools.count(1))
    folder = folder or next(path for path in fresh if overwrite or not path.exists())
    folder.mkdir(parents=True, exist_ok=True)
    raw, store, saved, picture = (folder / name for name in _FILES)
    for path in (raw, store, saved, picture):
        check_output(path, kind_by_ending(path), overwrite)

    simulation = hsparafac.simulate(_SHAPE)
    sizes = {str(dim): size for dim, size in simulation.cube.sizes.items()}
    size = simulation.cube.nbytes / 1e6
    click.echo(f"Simulating {raw}: {' × '.join(map(str, _SHAPE))} values, {size:.0f} MB")
    simulation.save(raw, overwrite=overwrite)

    click.echo(f"Converting it to {store}")
    opened = hsparafac.open_cube(raw, dims=sizes, dtype="uint16")
    opened = opened.assign_coords(simulation.cube.coords).assign_attrs(simulation.cube.attrs)
    cube = hsparafac.convert(opened, store, overwrite=overwrite)

    fit, pretreatment = hsparafac.parafac, hsparafac.Pretreatment(offset=100, scaling="poisson")
    began = time.perf_counter()
    model = fit(cube, 4, constraints="nonnegative", pretreatment=pretreatment)
    click.echo(f"Fitted four components in {time.perf_counter() - began:.1f} s; saving {saved}")
    model.save(saved, overwrite=overwrite)

    found = hsparafac.diagnostics.match(model, simulation.truth)
    names = [simulation.names[at] for at in found["other"].values]
    click.echo(f"\n{'Cosine with the truth':<22}{'spectrum':>10}{'decay':>10}{'map':>10}")
    table = found["cosine"].sel(mode=["wavelength", "time", "pixel"]).values.T
    for name, cosines in zip(names, table, strict=True):
        click.echo(f"{name:<22}" + "".join(f"{cosine:>10.4f}" for cosine in cosines))
    save_picture(hsparafac.plot.overview(model, names=names), picture, overwrite)
    click.echo(f"\nWrote {picture}")
