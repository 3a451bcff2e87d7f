"""The commands that fit."""

from __future__ import annotations

from typing import Any

import click
from click import option

import hsparafac

from . import options
from .options import count_or_name
from .rescue import rescuing

_SEARCHES = ["auto", "exhaustive", "two-stage", "one-at-a-time"]


def _deliver(result: Any, values: options.Values) -> None:
    """Save, then print. The warnings have been printed already."""
    from ..kernels.compiled.library import NUMPY, in_words
    from ..summary import facts_of, text_summary

    if values["output"]:
        with rescuing(result, values["output"]):
            result.save(values["output"], overwrite=values["overwrite"])
    title, facts = facts_of(result)
    counts = ("missing", "saturated", "spikes", "outliers", "reads")
    facts |= {name: result.stats.get(name) for name in counts}
    if result.stats.get("loops") == NUMPY:
        facts["loops"] = in_words(NUMPY)
    if result.settings.get("sigma") and "q" in result.stats:
        names = {"q": "Q", "q_robust": "robust Q", "q_expected": "expected Q"}
        facts |= {names[key]: f"{result.stats[key]:.8g}" for key in names if key in result.stats}
    if result.settings.get("model") == "pmf":
        facts["starts' Q" if "q" in result.stats else "starts' deviance"] = " ".join(
            f"{loss:.6g}" for loss in sorted(result.start_losses)
        )
    facts["saved"] = values["output"] or "no; give -o PATH to keep it"
    click.echo(text_summary(title, facts, []))


@click.command()
@options.fitting
@options.pretreatment
@options.nonnegative
@options.constraint
@options.weights
@options.likelihood
@option("--method", default="auto", help="auto, als, irls, dgn, pmf3, swatld, asd or dtld.")
@option("--core", default="auto", help="The compression's size: auto, none, 8 or 6,10,10.")
@option("--sweeps", default="auto", help="Passes over the full data: auto or a count.")
@option("--init", help="random, best-of-ten, swatld, asd, dtld, or a saved model.")
@options.search
@options.modes
@options.running
@options.checkpoint
@options.registration
@option("--dry-run", is_flag=True, help="Print the route, the reads and the expected peak memory.")
@options.opening()
def fit(**values: Any) -> None:
    """Fit a PARAFAC model to a cube or a saved compression."""
    from ..io.stored import kind_of

    with options.session(values):
        data = options.open_data(values, saved=True)
        if values["dry_run"] and values["register"]:
            click.echo("Registering takes one more read, and crops the cube. After that:")
        else:
            data = options.registered(values, data)
        arguments = options.common(values, data)
        arguments |= {name: count_or_name(values[name]) for name in ("method", "core", "sweeps")}
        if init := values["init"]:
            arguments["init"] = options.load_model(init) if kind_of(init) else init
        if values["dry_run"]:
            click.echo(hsparafac.plan(data, values["rank"], **arguments))
        else:
            _deliver(hsparafac.parafac(data, values["rank"], **arguments), values)


@click.command()
@options.sources
@option("--size", default="8", show_default=True, help="Vectors for each mode: 8 or 6,10,10.")
@option("--method", type=click.Choice(["auto", "tucker1", "tucker3", "sketch"]), default="auto")
@options.output
@options.pretreatment
@options.modes
@options.running
@options.opening()
def compress(**values: Any) -> None:
    """Compress a cube, to fit many ranks without reading it again."""
    with options.session(values):
        data = options.open_data(values)
        size, arguments = count_or_name(values["size"]), options.common(values, data)
        _deliver(hsparafac.compress(data, size, method=values["method"], **arguments), values)


@click.command()
@click.argument("model")
@options.sources
@options.output
@option("--sweeps", default="auto", help="auto or a count.")
@options.weights
@options.likelihood
@option("--tol", type=float, help="Stop when the loss falls by less than this fraction.")
@options.running
@options.checkpoint
@options.opening()
def refine(**values: Any) -> None:
    """Improve a saved model on the full data."""
    with options.session(values):
        model, data = options.load_model(values["model"]), options.open_data(values)
        sweeps, arguments = count_or_name(values["sweeps"]), options.common(values, data)
        _deliver(hsparafac.refine(model, data, sweeps=sweeps, **arguments), values)


_sigma_sheet = option("--sigma-sheet", help="The uncertainties' sheet in a workbook.")


def _table_or_cube(values: options.Values, saved: bool = False) -> Any:
    from ..io.tables import is_table

    if len(values["sources"]) > 1 or not is_table(values["sources"][0]):
        return options.open_data(values, saved=saved)
    reading = options.given(values, "decimal", "encoding")
    if (sigma := values.get("sigma")) and is_table(sigma):
        values["sigma"] = hsparafac.read_table(sigma, sheet=values["sigma_sheet"], **reading)
    return hsparafac.read_table(values["sources"][0], sheet=values["sheet"], **reading)


@click.command()
@options.sources
@option("--max-rank", type=int, default=6, show_default=True, help="The highest rank to try.")
@option("--output", "-o", metavar="PICTURE", help="Save the plot (.png, .pdf or .svg).")
@options.overwrite
@options.pretreatment
@options.nonnegative
@options.constraint
@options.weights
@options.likelihood
@option("--starts", type=int, help="How many starts for each rank.")
@option("--seed", type=int, help="[default: 0]")
@options.table
@_sigma_sheet
@options.modes
@options.running
@options.opening()
def rank(**values: Any) -> None:
    """Fit ranks 1 to N of a cube, an image or a table, and suggest one."""
    from ..io.guard import kind_by_ending
    from .results import picture_format, save_picture

    if values["output"]:
        picture_format(values["output"])
    with options.session(values, kind_by_ending(values["output"] or "")):
        data = _table_or_cube(values, saved=True)
        scan = hsparafac.rank_scan(data, values["max_rank"], **options.common(values, data))
    click.echo(scan)
    if values["output"]:
        save_picture(hsparafac.plot.scan(scan), values["output"], values["overwrite"])


def _rotation(_context: Any, _option: Any, text: str | None) -> float | str | None:
    try:
        return text and float(text)
    except ValueError:
        return text


@click.command()
@options.fitting
@options.weights
@options.likelihood
@option(
    "--rotate",
    callback=_rotation,
    help="pure takes the purest pixels' spectra; 1 makes the first mode sparser, -1 the second.",
)
@option("--init", metavar="FILE", help="A saved model, or a table of spectra, to start from.")
@options.constraint
@option("--method", type=click.Choice(["auto", "irls", "pmf2"]), default="auto")
@options.search
@options.table
@_sigma_sheet
@options.pretreatment
@options.modes
@options.running
@options.opening()
def pmf(**values: Any) -> None:
    """Positive matrix factorisation of a table or a single image."""
    from ..io.stored import kind_of

    with options.session(values):
        data = _table_or_cube(values)
        arguments = options.common(values, data, "nonnegative")
        if init := values["init"]:
            arguments["init"] = (options.load_model if kind_of(init) else hsparafac.read_table)(
                init
            )
        arguments |= options.given(values, "rotate", "method")
        _deliver(hsparafac.pmf(data, values["rank"], **arguments), values)


@click.command()
@options.fitting
@option("--along", "moving", metavar="MODE", help="The mode that shifts.  [default: wavelength]")
@option(
    "--across",
    metavar="MODE",
    help="The mode whose levels have their own shifts.  [default: pixel]",
)
@option("--max-shift", type=int, default=5, show_default=True, help="In index steps, either way.")
@options.nonnegative
@options.constraint
@option("--unit-weights", is_flag=True, help="Levels differ by shifts alone.")
@option("--search", type=click.Choice(_SEARCHES), default="auto")
@options.search
@options.background
@options.table
@options.modes
@options.running
@options.opening("--join-along")
def shifted(**values: Any) -> None:
    """Shifted factor analysis: profiles that move between samples or pixels."""
    with options.session(values):
        data = _table_or_cube(values)
        along, across = (values[key] and count_or_name(values[key]) for key in ("moving", "across"))
        arguments = options.common(values, data) | {"along": along, "across": across}
        arguments |= options.given(values, "max_shift", "unit_weights", "search")
        _deliver(hsparafac.shifted(data, values["rank"], **arguments), values)
