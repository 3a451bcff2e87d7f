"""Groups of options that several commands share, and their conversion to arguments."""

from __future__ import annotations

import glob
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

import click
from click import option

import hsparafac

from ..errors import HsparafacError
from ..paths import is_url, local_path

F = TypeVar("F", bound=Callable[..., Any])
Values = dict[str, Any]

_OPENING = (
    "dims", "dtype", "variable", "region", "along", "bidirectional", "wavelengths", "header_bytes",
    "frame_padding", "partial", "gaps", "drop_channels",
)  # fmt: skip
_TREATMENT = ("offset", "dark", "scaling", "saturation", "despike", "missing", "bad_channels")
# The options beside the sources that can name something to read.
_READ = ("model", "init", "dark", "sigma", "wavelengths")


def group(*options: Callable[[F], F]) -> Callable[[F], F]:
    """Several options as one decorator, in this order."""

    def apply(function: F) -> F:
        for decorate in reversed(options):
            function = decorate(function)
        return function

    return apply


def opening(join: str = "--along") -> Callable[[F], F]:
    """What a file does not say itself."""
    return group(
        option("--dims", help="Dimensions, slowest first: time=18,y=199,x=204,wavelength=512."),
        option("--dtype", help="A raw file's type: uint16, float32, '>u2' (big-endian), ..."),
        option("--header-bytes", type=int, help="Bytes before a raw file's data."),
        option("--frame-padding", type=int, help="Bytes after each frame of a raw file."),
        option("--variable", help="Which array of a file that holds several."),
        option("--region", type=int, help="Which region of an SPE file, from 0."),
        option(join, "along", help="The dimension along which several files join."),
        option("--bidirectional", is_flag=True, help="Every second line was scanned backwards."),
        option("--wavelengths", metavar="FILE|A,B,...", help="The wavelength axis."),
        option("--partial", is_flag=True, help="Keep the whole frames of a truncated file."),
        option("--gaps", is_flag=True, help="Accept a series whose file numbers skip."),
        option(
            "--drop-channels",
            metavar="I,J",
            callback=lambda _, __, text: text and _positions(text),
            help="Channels to leave out, from 0, such as one of transmitted light.",
        ),
    )


sources = click.argument("sources", nargs=-1, required=True, metavar="SOURCE...")
overwrite = option("--overwrite", is_flag=True, help="Replace the output if it exists.")
rank = option("--rank", "-r", type=int, required=True, help="The number of components.")
modes = option("--modes", help="Dimensions of each mode, joined by +: y+x,wavelength,time.")
output: Any = group(
    option("--output", "-o", metavar="PATH", help="Save the result as a zarr store."), overwrite
)
fitting: Any = group(sources, rank, output)
checkpoint = option(
    "--checkpoint", metavar="DIR", help="Remember finished passes here, and resume from them."
)
background: Any = group(
    option("--offset", type=float, help="Counts that the camera adds to every value."),
    option("--dark", metavar="FILE", help="A dark spectrum or frame to subtract."),
)
marks: Any = group(
    option("--saturation", type=float, help="Raw values from here up are missing."),
    option("--missing", type=float, help="A raw value that means no data."),
    option("--bad-channels", metavar="I,J", help="Dead or hot channels, from 0, to leave out."),
)
pretreatment: Any = group(
    background,
    option("--scaling", type=click.Choice(["poisson"]), help="Even out the noise."),
    marks,
    option("--despike", is_flag=True, help="Cosmic spikes are missing."),
)
camera: Any = group(
    option("--gain", type=float, help="The camera's counts per photoelectron."),
    option("--read-noise", type=float, help="Its read noise in counts."),
    option("--excess", type=float, help="Its excess noise: 2 for an EMCCD, as usual, else 1."),
)
table: Any = group(
    option("--sheet", help="The data's sheet in a workbook."),
    option(
        "--decimal", type=click.Choice([".", ","]), help="A table's decimal mark, if it is unclear."
    ),
    option("--encoding", help="A table's encoding, such as cp1250."),
)
weights: Any = group(
    option("--sigma", metavar="FILE|NUMBER", help="The values' standard deviations."),
    camera,
    option("--robust", type=float, metavar="ALPHA", help="Huber's α; 4 is usual."),
)
registration: Any = group(
    option("--register", is_flag=True, help="Undo the drift along time."),
    option(
        "--whole-pixels/--no-whole-pixels",
        default=None,
        help="Register by whole pixels, which keeps counts. The Poisson likelihood's default.",
    ),
)
likelihood = option(
    "--likelihood",
    type=click.Choice(["gaussian", "poisson"]),
    help="poisson fits photon counts by maximum likelihood.",
)
nonnegative = option("--nonnegative", is_flag=True, help="No loading is below zero.")
constraint = option(
    "--constraint",
    "constraint_texts",
    multiple=True,
    metavar="MODE=NAME",
    help="nonnegative, unimodal, decreasing or none.",
)
search: Any = group(
    option("--starts", type=int, help="How many starts."),
    option("--tol", type=float, help="Stop when the loss falls by less than this fraction."),
    option("--max-iter", type=int, help="Most iterations of a stage."),
    option("--seed", type=int, help="One seed gives one result.  [default: 0]"),
)
running: Any = group(
    option(
        "--scheduler",
        metavar="ADDRESS",
        help="A dask scheduler: tcp://host:8786, or its JSON file.",
    ),
    option("--memory", metavar="SIZE", help="The budget for one process, such as 4GB."),
)


def given(values: Values, *names: str) -> Values:
    """Those of the named options that were given."""
    found = {name: values.get(name) for name in names}
    return {name: own for name, own in found.items() if own is not None and own is not False}


def opening_options(values: Values) -> Values:
    return given(values, *_OPENING)


def source_of(paths: Sequence[str]) -> Any:
    return paths[0] if len(paths) == 1 else list(paths)


def open_data(values: Values, saved: bool = False) -> Any:
    """The cube; or with `saved`, a compression if the source is one."""
    from ..io.stored import kind_of

    source = source_of(values["sources"])
    if saved and isinstance(source, str) and kind_of(source) == "compression":
        return hsparafac.load(source)
    return hsparafac.open_cube(source, **opening_options(values))


def registered(values: Values, data: Any) -> Any:
    """The data, registered if that is asked for. Photons are moved by whole pixels."""
    from ..labels.registered import in_words, recorded_shifts

    if not values["register"]:
        if values["whole_pixels"]:
            raise HsparafacError("--whole-pixels is an option of --register. Add that.")
        return data
    if isinstance(data, hsparafac.Compression):
        raise HsparafacError("--register needs the cube itself, not a compression.")
    if (whole := values["whole_pixels"]) is None:
        from ..labels.likelihood import likelihood_named

        whole = likelihood_named(values.get("likelihood") or "gaussian").needs_whole_numbers
    steady = hsparafac.register(data, whole_pixels=whole, **given(values, "saturation", "missing"))
    click.echo(f"Drift: {in_words(recorded_shifts(steady.coords))}")
    return steady


def load_model(path: str) -> Any:
    model = hsparafac.load(path)
    if not isinstance(model, hsparafac.Model):
        raise HsparafacError(
            f"{path} is a compression, not a model. Fit it first: hsparafac fit {path} --rank N."
        )
    return model


def count_or_name(text: str) -> Any:
    """A whole number, several of them, None for "none", or the text."""
    parts = text.split(",")
    if all(part.strip().lstrip("-").isdecimal() for part in parts):
        return int(text) if len(parts) == 1 else [int(part) for part in parts]
    return None if text.lower() == "none" else text


def modes_of(values: Values) -> list[Any] | None:
    each = [mode.split("+") for mode in values["modes"].split(",")] if values["modes"] else []
    groups = [[count_or_name(dim.strip()) for dim in mode] for mode in each]
    return [dims[0] if len(dims) == 1 else dims for dims in groups] or None


def channels_of(values: Values) -> Any:
    return _positions(values["bad_channels"])


def _positions(text: str) -> Any:
    """Channels' numbers. The word none says that there are none."""
    found = count_or_name(text)
    return () if found is None else [found] if isinstance(found, int) else found


def common(values: Values, data: Any, default: str | None = None) -> Values:
    """The arguments for modes, pretreatment, weights and constraints, as far as they were given."""
    from ..labels.data import side_array

    found = given(values, "robust", "starts", "tol", "max_iter", "seed", "checkpoint", "likelihood")
    if values.get("modes"):
        found["modes"] = modes_of(values)
    if treatment := given(values, *_TREATMENT):
        if "bad_channels" in treatment:
            treatment["bad_channels"] = channels_of(values)
        if "dark" in treatment:
            treatment["dark"] = side_array(treatment["dark"], data)
        found["pretreatment"] = hsparafac.Pretreatment(**treatment)
    if figures := given(values, "gain", "read_noise", "excess"):
        if not {"gain", "read_noise"} <= set(figures) or values.get("sigma"):
            raise HsparafacError("--gain and --read-noise go together, and instead of --sigma.")
        found["sigma"] = hsparafac.EMCCDNoise(**figures)
    elif (sigma := values.get("sigma")) is not None:
        found["sigma"] = side_array(sigma, data) if isinstance(sigma, str) else sigma
    default = "nonnegative" if values.get("nonnegative") else default
    if (texts := values.get("constraint_texts", ())) or default:
        found["constraints"] = _constraints(texts, default, data, found.get("modes"))
    return found


def _constraints(texts: Sequence[str], default: str | None, data: Any, modes: Any) -> Any:
    from ..labels.data import space_of

    if not texts:
        return default
    space = space_of(data, modes)
    named: dict[Any, list[Any]] = {}
    for text in texts:
        mode, _, name = text.rpartition("=")
        for key in [space.names[space.index(count_or_name(mode))]] if mode else space.names:
            named.setdefault(key, []).append(count_or_name(name))
    return {mode: named.get(mode, default) for mode in space.names}


def check_outputs(values: Values, kind: Any = None) -> None:
    """Refuse a bad output before any work. `kind` is the output's, by default a store."""
    from ..io.guard import STORE, check_output
    from ..io.places import first_clash

    if not (output := values.get("output")):
        return
    check_output(output, kind or STORE, values["overwrite"], inputs(values))
    checkpoint = values.get("checkpoint")
    beside = checkpoint and local_path(checkpoint) not in local_path(output).parents
    if beside and first_clash(output, [str(checkpoint)]):
        raise HsparafacError(f"The output {output} would replace the checkpoint. Rename one.")


def inputs(values: Values) -> list[Any]:
    """Every path that the command reads."""
    from ..io.series import addresses

    texts = [values[key] for key in _READ if isinstance(values.get(key), str)]
    return addresses([*values.get("sources", ()), *filter(_exists, texts)])


def _exists(text: str) -> bool:
    """Whether an option that takes a file, a number or a word was given files."""
    return is_url(text) or glob.has_magic(text) or local_path(text).exists()


@contextmanager
def session(values: Values, kind: Any = None) -> Iterator[None]:
    """Check the output before any work, then set the budget and connect to the scheduler."""
    import dask

    from ..streaming.resources import memory_budget

    check_outputs(values, kind)
    with ExitStack() as stack:
        if values.get("memory"):
            stack.enter_context(dask.config.set({"hsparafac.memory": values["memory"]}))
            memory_budget()
        if values.get("scheduler"):
            stack.enter_context(_connect(values["scheduler"]))
        yield


def _connect(address: str) -> Any:
    from distributed import Client

    from ..streaming.workers import wait_for_worker

    where: Values = {"scheduler_file" if address.endswith(".json") else "address": address}
    try:
        client = Client(**where, timeout=10)
    except (OSError, ValueError) as error:
        raise HsparafacError(
            f"Cannot reach a dask scheduler at {address} ({error}). Check that it runs."
        ) from error
    if not client.nthreads():
        click.echo("Waiting for a worker to join the scheduler ...", err=True)
        wait_for_worker(client)
    return client
