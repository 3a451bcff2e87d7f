"""The commands that fit."""

from __future__ import annotations

from typing import Any

import click

import hsparafac

from . import options
from .options import count_or_name


def _deliver(result: Any, values: options.Values) -> None:
    """Save, then print. The warnings have been printed already."""
    from ..summary import facts_of, text_summary

    if values["output"]:
        result.save(values["output"], overwrite=values["overwrite"])
    title, facts = facts_of(result)
    facts |= {
        name: result.stats.get(name)
        for name in ("missing", "saturated", "spikes", "outliers", "reads")
    }
    if result.settings.get("sigma"):
        names = {"q": "Q", "q_robust": "robust Q", "q_expected": "expected Q"}
        facts |= {
            name: f"{result.stats[key]:.8g}" for key, name in names.items() if key in result.stats
        }
    if result.settings.get("model") == "pmf":
        facts["starts' Q"] = " ".join(f"{loss:.6g}" for loss in sorted(result.start_losses))
    click.echo(
        text_summary(
            title, {**facts, "saved": values["output"] or "no; give -o PATH to keep it"}, []
        )
    )


@click.command()
@options.sources
@options.rank
@options.output
@options.pretreatment
@options.nonnegative
@options.constraint
@options.weights
@click.option("--method", default="auto", help="auto, als, dgn, pmf3, swatld, asd or dtld.")
@click.option("--core", default="auto", help="The compression's size: auto, none, 8 or 6,10,10.")
@click.option("--sweeps", default="auto", help="Passes over the full data: auto or a count.")
@click.option("--init", help="random, best-of-ten, swatld, asd, dtld, or a saved model.")
@options.search
@options.modes
@options.running
@options.checkpoint
@click.option(
    "--dry-run", is_flag=True, help="Print the route, the reads and the expected peak memory."
)
@options.opening()
def fit(**values: Any) -> None:
    """Fit a PARAFAC model to a cube or a saved compression."""
    from ..io.stored import kind_of

    with options.session(values):
        data = options.open_data(values, saved=True)
        arguments = options.common(values, data) | {
            name: count_or_name(values[name]) for name in ("method", "core", "sweeps")
        }
        if init := values["init"]:
            arguments["init"] = options.load_model(init) if kind_of(init) else init
        if values["dry_run"]:
            click.echo(hsparafac.plan(data, values["rank"], **arguments))
        else:
            _deliver(hsparafac.parafac(data, values["rank"], **arguments), values)


@click.command()
@options.sources
@click.option("--size", default="8", show_default=True, help="Vectors for each mode: 8 or 6,10,10.")
@click.option(
    "--method", type=click.Choice(["auto", "tucker1", "tucker3", "sketch"]), default="auto"
)
@options.output
@options.pretreatment
@options.modes
@options.running
@options.opening()
def compress(**values: Any) -> None:
    """Compress a cube, to fit many ranks without reading it again."""
    with options.session(values):
        data = options.open_data(values)
        _deliver(
            hsparafac.compress(
                data,
                count_or_name(values["size"]),
                method=values["method"],
                **options.common(values, data),
            ),
            values,
        )


@click.command()
@click.argument("model")
@options.sources
@options.output
@click.option("--sweeps", default="auto", help="auto or a count.")
@options.weights
@click.option("--tol", type=float, help="Stop when the loss falls by less than this fraction.")
@options.running
@options.checkpoint
@options.opening()
def refine(**values: Any) -> None:
    """Improve a saved model on the full data."""
    with options.session(values):
        model, data = options.load_model(values["model"]), options.open_data(values)
        _deliver(
            hsparafac.refine(
                model, data, sweeps=count_or_name(values["sweeps"]), **options.common(values, data)
            ),
            values,
        )


@click.command()
@options.sources
@click.option("--max-rank", type=int, default=6, show_default=True, help="The highest rank to try.")
@click.option("--output", "-o", metavar="PICTURE", help="Save the plot (.png, .pdf or .svg).")
@options.overwrite
@options.pretreatment
@options.nonnegative
@options.constraint
@click.option("--starts", type=int, help="How many starts for each rank.")
@click.option("--seed", type=int, help="[default: 0]")
@options.modes
@options.running
@options.opening()
def rank(**values: Any) -> None:
    """Fit ranks 1 to N from one compression and suggest one."""
    from ..io.guard import kind_by_ending
    from .results import picture_format, save_picture

    if values["output"]:
        picture_format(values["output"])
    with options.session(values, kind_by_ending(values["output"] or "")):
        data = options.open_data(values, saved=True)
        scan = hsparafac.rank_scan(data, values["max_rank"], **options.common(values, data))
    click.echo(scan)
    if values["output"]:
        save_picture(hsparafac.plot.scan(scan), values["output"], values["overwrite"])


_table: Any = options.group(
    click.option("--sheet", help="The data's sheet in a workbook."),
    click.option(
        "--decimal", type=click.Choice([".", ","]), help="A table's decimal mark, if it is unclear."
    ),
    click.option("--encoding", help="A table's encoding, such as cp1250."),
)


def _table_or_cube(values: options.Values) -> Any:
    from ..io.tables import is_table

    if len(values["sources"]) > 1 or not is_table(values["sources"][0]):
        return options.open_data(values)
    reading = options.given(values, "decimal", "encoding")
    if values.get("sigma") and is_table(values["sigma"]):
        values["sigma"] = hsparafac.read_table(
            values["sigma"], sheet=values["sigma_sheet"], **reading
        )
    return hsparafac.read_table(values["sources"][0], sheet=values["sheet"], **reading)


@click.command()
@options.sources
@options.rank
@options.output
@options.weights
@click.option(
    "--rotate",
    type=float,
    default=0.0,
    help="1 makes the first mode's loadings sparser, -1 the second's.",
)
@options.constraint
@click.option("--method", type=click.Choice(["auto", "pmf2"]), default="auto")
@options.search
@_table
@click.option("--sigma-sheet", help="The uncertainties' sheet in a workbook.")
@options.pretreatment
@options.modes
@options.running
@options.opening()
def pmf(**values: Any) -> None:
    """Positive matrix factorisation of a table or a single image."""
    with options.session(values):
        data = _table_or_cube(values)
        arguments = options.common(values, data, "nonnegative")
        _deliver(
            hsparafac.pmf(
                data, values["rank"], rotate=values["rotate"], method=values["method"], **arguments
            ),
            values,
        )


@click.command()
@options.sources
@options.rank
@options.output
@click.option(
    "--along", "moving", metavar="MODE", help="The mode that shifts.  [default: wavelength]"
)
@click.option(
    "--across",
    metavar="MODE",
    help="The mode whose levels have their own shifts.  [default: pixel]",
)
@click.option(
    "--max-shift", type=int, default=5, show_default=True, help="In index steps, either way."
)
@options.nonnegative
@options.constraint
@click.option("--unit-weights", is_flag=True, help="Levels differ by shifts alone.")
@click.option(
    "--search",
    type=click.Choice(["auto", "exhaustive", "two-stage", "one-at-a-time"]),
    default="auto",
)
@options.search
@click.option("--offset", type=float, help="Counts that the camera adds to every value.")
@click.option("--dark", metavar="FILE", help="A dark spectrum or frame to subtract.")
@_table
@options.modes
@options.running
@options.opening("--join-along")
def shifted(**values: Any) -> None:
    """Shifted factor analysis: profiles that move between samples or pixels."""
    with options.session(values):
        data = _table_or_cube(values)
        roles = {
            role: values[key] and count_or_name(values[key])
            for role, key in (("along", "moving"), ("across", "across"))
        }
        arguments = options.common(values, data) | options.given(
            values, "max_shift", "unit_weights", "search"
        )
        _deliver(hsparafac.shifted(data, values["rank"], **roles, **arguments), values)
