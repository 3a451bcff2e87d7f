"""The report of a batch: its components, its warnings, a gallery and a table of its files."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable, Iterator
from html import escape
from pathlib import Path
from typing import TypeAlias

import numpy as np
import xarray as xr
from matplotlib.image import imsave

from ... import __version__
from ...diagnostics.decays import has_lifetimes
from ...kernels.algebra import Array
from ...labelled.time_axis import LIFETIME
from ...model import Model, signal_maps
from ...phrases import counted, listing, rounded, with_error
from ...plot import style
from ...plot.colours import Layers
from ...plot.decays import lifetime_light, lifetime_range, lifetime_scale
from ...plot.thinning import binned, drawn_dims, summed_over_planes
from ...summary import html_table
from ..analyse.result import crosstalk_table
from ..report import wording
from ..report.lifetimes import decay_methods
from ..report.markup import crosstalk_section, number_table, page_start, paragraph, picture
from .contents import BatchContents

Previews: TypeAlias = Callable[[], Iterator[Array]]
Colouring: TypeAlias = Callable[[Array], Array]

_PREVIEW_SIDE = 192
_GALLERY = (
    "All pictures have the same scale, so the brightness of a colour can be compared between "
    "files. An orange frame marks a file that fits worse than the rest."
)
_TABLE = (
    "The counts are from a fit of each file's summed data. The misfit is the mean squared residual "
    "in units of the noise, which is near 1 for a perfect fit."
)
_MEANS = (
    " The error of a mean lifetime is for comparing the files. It leaves out the error of the "
    "lifetimes, which they share."
)


def preview_of(model: Model) -> Array:
    """A model's maps in counts for one pixel, as a small (y, x, component) image."""
    maps = signal_maps(model)
    if has_lifetimes(model):
        maps = summed_over_planes(maps)
    lengths = [maps.sizes[dim] for dim in drawn_dims(maps)[-2:]]
    step = -(-max(lengths) // _PREVIEW_SIDE)
    shape = [1, *(-(-length // step) for length in lengths)][-2:]
    maps = binned(maps, shape[0] * shape[1])
    values = (
        style.as_plane(maps).values
        if style.is_image(maps)
        else maps.values.reshape(1, -1, model.rank)
    )
    for axis, length in enumerate(shape):  # the bins need not be square
        values = values.take(np.arange(length) * values.shape[axis] // length, axis)
    return np.nan_to_num(values).astype(np.float32)


def write_page(
    contents: BatchContents, preview: Callable[[str], Array], calls: tuple[str, str], path: Path
) -> None:
    """Write the page. `preview` loads the `preview_of` a field by its name."""
    shared, files = contents.shared, counted(len(contents.visits), "file")
    with path.open("w", encoding="utf-8", errors="replace") as file:
        file.write(
            page_start(f"The components of {files}", f"Each has {shared.detector.acquisition}.")
        )
        file.writelines(_verdict(contents))
        file.writelines(_spectra(contents))
        file.writelines(_gallery(contents, preview))
        file.writelines(_table(contents))
        file.write(crosstalk_section(crosstalk_table(shared.crosstalk, shared.naming.names)))
        findings = {name.capitalize(): text for name, text in contents.findings.as_text().items()}
        file.write(f"<h2>Findings</h2>{html_table(findings)}<p>These repeat the batch:</p>")
        file.writelines(f"<pre>{escape(call)}</pre>" for call in calls)
        file.write(
            f'<section id="methods"><h2>Methods</h2>{paragraph(_methods(contents))}</section>'
        )
        file.write("</body></html>")


def _verdict(contents: BatchContents) -> Iterator[str]:
    names, rank = contents.shared.naming.names, contents.findings["rank"]
    yield '<section id="verdict"><h2>Verdict</h2>'
    files, components = len(contents.visits), wording.components(len(names))
    yield paragraph(
        f"Unmixed with the same {components}: {len(contents.solved)} of {counted(files, 'file')}.",
        "lead",
    )
    yield paragraph(rank.evidence, "warning" if rank.doubtful else "")
    warnings = [text for _, text in contents.warnings]
    if contents.shared.is_pure:
        warnings.append(wording.purest_pixels(contents.shared.naming.reference_count))
    yield "<h3>Warnings</h3>" + "".join(paragraph(text, "warning") for text in warnings)
    yield (
        "" if warnings else paragraph("The checks of the fits found nothing wrong.")
    ) + "</section>"


def _spectra(contents: BatchContents) -> Iterator[str]:
    naming, spectra = contents.shared.naming, contents.spectra
    figure, ((ax,),) = style.grid(None, 1, 1, (7.5, 2.8))
    for index, colour in enumerate(naming.colours):
        style.draw_curve(ax, spectra.isel(component=index, drop=True), colour)
    ax.set(ylabel="fraction", ylim=(0, 1.05 * float(spectra.max()) or 1))
    kind = "decays" if spectra.dims[0] == LIFETIME else "spectra"
    yield f"<h2>{kind.capitalize()}</h2>" + _key(contents) + picture(f"The shared {kind}", figure)
    if contents.shared.lifetimes is not None:
        yield paragraph(f"All files share these lifetimes: {contents.findings['lifetimes']}")


def _key(contents: BatchContents) -> str:
    pairs = zip(contents.shared.naming.names, contents.shared.naming.colours, strict=True)
    keys = (
        f'<span class="key" style="--tint:{colour}">{escape(name)}</span>' for name, colour in pairs
    )
    return f"<p>{''.join(keys)}</p>"


def _dye_pictures(contents: BatchContents, previews: Previews) -> tuple[str, Colouring]:
    """The gallery's key, and the function that colours a preview."""
    colours = contents.shared.naming.colours
    limits = np.max([Layers.of(xr.DataArray(each), colours).limits for each in previews()], axis=0)
    everything = list(range(len(colours)))
    return _key(contents), lambda maps: Layers(maps, limits, colours).to_rgb(everything)


def _lifetime_pictures(contents: BatchContents, previews: Previews) -> tuple[str, Colouring]:
    assert (shared := contents.shared.lifetimes) is not None
    means = shared.means.amplitude_weighted
    ranges = np.array(
        [
            [*lifetime_range(means(maps), maps.sum(axis=-1)), np.quantile(maps.sum(axis=-1), 0.995)]
            for maps in previews()
        ]
    )
    limits, top = (ranges[:, 0].min(), ranges[:, 1].max()), ranges[:, 2].max()
    figure, ((ax,),) = style.grid(None, 1, 1, (4.5, 0.4))
    label = f"mean lifetime ({shared.timing.unit})"
    figure.colorbar(lifetime_scale(limits), cax=ax, orientation="horizontal", label=label)
    key = picture("The scale of the lifetimes", figure)
    return key, lambda maps: lifetime_light(means(maps), maps.sum(axis=-1), limits, top)


def _gallery(contents: BatchContents, preview: Callable[[str], Array]) -> Iterator[str]:
    names = [visit.member.name for visit in contents.solved]
    kind = _dye_pictures if contents.shared.lifetimes is None else _lifetime_pictures
    key, to_rgb = kind(contents, lambda: map(preview, names))
    yield f'<h2>Gallery</h2>{paragraph(_GALLERY)}{key}<div class="gallery">'
    for name in names:
        light = to_rgb(preview(name).clip(0))
        imsave(
            buffer := io.BytesIO(),
            light,
            format="jpeg",
            pil_kwargs={"quality": 88, "subsampling": 0},
        )
        source = base64.b64encode(buffer.getvalue()).decode()
        is_worse = contents.table.at[name, "fits worse"]
        yield (
            f'<figure class="{"worse" if is_worse else ""}"><img alt="{escape(name)}" '
            f'src="data:image/jpeg;base64,{source}"><figcaption>{escape(name)}'
            f"{' <mark>fits worse</mark>' if is_worse else ''}</figcaption></figure>"
        )
    yield "</div>"


def _table(contents: BatchContents) -> Iterator[str]:
    names, table = list(contents.shared.naming.names), contents.table
    shared = contents.shared.lifetimes
    means = {"mean_lifetime": f"Mean lifetime ({shared.timing.unit})"} if shared else {}
    rows = (
        [
            (str(name), False),
            *(
                (f"{row[dye]:,.0f}" if row[dye] >= 100 else rounded(row[dye]), False)
                for dye in names
            ),
            *((with_error(row[mean], row[f"{mean} error"]), False) for mean in means),
            (f"{row['misfit']:.3g}", row["fits worse"]),
            (row["warnings"], bool(row["warnings"])),
        ]
        for name, row in table[table["error"] == ""].iterrows()
    )
    yield f"<h2>Files</h2>{paragraph(_TABLE + _MEANS * bool(means))}"
    yield number_table(["File", *names, *means.values(), "Misfit", "Warnings"], rows)
    for name, error in table["error"][table["error"] != ""].items():
        yield paragraph(f"{name} was not analysed. {error}", "warning")


def _methods(contents: BatchContents) -> str:
    naming, noise = contents.shared.naming, contents.shared.detector.settings.options.get("sigma")
    given = naming.names[: naming.reference_count]
    estimated = naming.names[naming.reference_count :]
    sentences = [
        f"A batch of {counted(len(contents.solved), 'field')} was analysed with hsparafac "
        f"{__version__}."
    ]
    if given:
        sentences.append(f"The spectra of {listing(given)} were fixed to references.")
    if (shared := contents.shared.lifetimes) is not None:
        return " ".join(
            [
                *sentences,
                decay_methods(shared.timing),
                "The pixels for that were drawn from all fields. Each field then had its own shift "
                "of the response and its own background, and every pixel's non-negative amounts "
                "were fitted by the Poisson likelihood.",
            ]
        )
    if estimated:
        source = "the purest" if contents.shared.is_pure else "a trilinear model of"
        sentences.append(
            f"The spectra of {listing(estimated)} were taken from {source} pixels that were drawn "
            "from all fields."
        )
    weights = "equal weights"
    if noise:
        slope, floor = noise.excess * noise.gain, noise.read_noise**2
        weights = f"a variance of {slope:.3g} times the signal plus {floor:.2g}"
    elif contents.findings.value("likelihood") == "poisson":
        weights = "the Poisson likelihood"
    sentences.append(
        f"Every pixel was unmixed with these spectra, non-negative amounts and {weights}."
    )
    return " ".join(sentences)
