"""The report of a batch: its components, its warnings, a gallery and a table of its files."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from html import escape
from pathlib import Path
from typing import TypeAlias

import numpy as np
import xarray as xr

from ... import __version__
from ...diagnostics.decays import has_lifetimes
from ...display.layers import Layers
from ...display.lifetimes import lifetime_colours, lifetime_light, lifetime_range
from ...display.thinning import as_plane, binned, drawn_dims, is_image, summed_over_planes
from ...kernels.algebra import Array
from ...labelled.time_axis import LIFETIME
from ...model import Model, signal_maps
from ...phrases import counted, listing, rounded, with_error
from ..analyse.result import crosstalk_table
from ..report import wording
from ..report.figures import curve_chart, picture_url
from ..report.lifetimes import decay_methods
from ..report.markup import (
    crosstalk_section,
    findings_section,
    key,
    number_table,
    page_end,
    page_start,
    paragraph,
)
from ..report.methods import fixed_spectra
from ..report.trust import Trust
from ..report.verdict import VERDICT_START, ComponentLine, mark_of, shares_of, verdict
from .contents import BatchContents

Previews: TypeAlias = Callable[[], Iterator[Array]]
Colouring: TypeAlias = Callable[[Array], Array]

_PREVIEW_SIDE = 192
_GALLERY = (
    "All pictures have the same scale, so the brightness of a colour can be compared between "
    "files. Any stack is projected, so its planes overlap."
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
    values = as_plane(maps).values if is_image(maps) else maps.values.reshape(1, -1, model.rank)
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
        file.write(_verdict(contents))
        file.write(_spectra(contents))
        file.writelines(_gallery(contents, preview))
        file.writelines(_table(contents))
        file.write(crosstalk_section(crosstalk_table(shared.crosstalk, shared.naming.names)))
        file.write(findings_section(contents.findings, "These repeat the batch:", calls))
        file.write(
            f'<section id="methods"><h2>Methods</h2>{paragraph(_methods(contents))}</section>'
        )
        file.write(page_end())


def _verdict(contents: BatchContents) -> str:
    naming, trust = contents.shared.naming, Trust()
    trust.add_rank(contents.findings)
    trust.add_warnings(contents.warnings)
    if contents.shared.is_pure:
        trust.add_purest_pixels(len(naming.names), naming.reference_count)
    trust.add_findings(contents.findings)
    same = "component" if len(naming.names) == 1 else wording.components(len(naming.names))
    files = f"{len(contents.solved)} of {counted(len(contents.visits), 'file')}"
    lead = f"Unmixed with the same {same}: {files}."
    return f"{VERDICT_START}{verdict(lead, _lines(contents), trust)}</section>"


def _lines(contents: BatchContents) -> Iterator[ComponentLine]:
    naming, spectra, shared = contents.shared.naming, contents.spectra, contents.shared.lifetimes
    shares = shares_of(contents.table[list(naming.names)].sum().to_numpy())
    for index, (name, colour) in enumerate(zip(naming.names, naming.colours, strict=True)):
        facts = [] if spectra.dims[0] == LIFETIME else [wording.peak(spectra[:, index])]
        if shared is not None and shared.means.photons[index]:
            lifetime = shared.means.lifetimes[index]
            value = with_error(lifetime, lifetime * shared.errors[index])
            facts.append(f"Lifetime {value} {shared.timing.unit}")
        mark = mark_of(name, index < naming.reference_count)
        yield ComponentLine(name, colour, facts, shares[index], mark)


def _spectra(contents: BatchContents) -> str:
    naming, spectra = contents.shared.naming, contents.spectra
    curves = [
        (name, spectra.isel(component=index, drop=True), naming.colours[index])
        for index, name in enumerate(naming.names)
    ]
    kind = "Decays" if spectra.dims[0] == LIFETIME else "Spectra"
    return f"<h2>{kind}</h2>{replace(curve_chart(kind, 'fraction', curves), has_key=True).html()}"


def _dye_pictures(contents: BatchContents, previews: Previews) -> tuple[str, Colouring]:
    """The gallery's key, and the function that colours a preview."""
    colours = contents.shared.naming.colours
    limits = np.max([Layers.of(xr.DataArray(each), colours).limits for each in previews()], axis=0)
    everything = list(range(len(colours)))
    keys = "".join(map(key, contents.shared.naming.names, colours))
    return f'<p class="keys">{keys}</p>', lambda maps: Layers(maps, limits, colours).to_rgb(
        everything
    )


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
    source = picture_url(lifetime_colours()[None])
    scale = (
        f'<div class="gradient" style="background-image:url({source})">'
        f"<span>{limits[0]:.3g}</span><span>mean lifetime ({escape(shared.timing.unit)})</span>"
        f"<span>{limits[1]:.3g}</span></div>"
    )
    return scale, lambda maps: lifetime_light(means(maps), maps.sum(axis=-1), limits, top)


def _gallery(contents: BatchContents, preview: Callable[[str], Array]) -> Iterator[str]:
    names = [visit.member.name for visit in contents.solved]
    kind = _dye_pictures if contents.shared.lifetimes is None else _lifetime_pictures
    legend, to_rgb = kind(contents, lambda: map(preview, names))
    yield f'<h2>Gallery</h2>{paragraph(_GALLERY)}{legend}<div class="gallery">'
    for name in names:
        source = picture_url(to_rgb(preview(name).clip(0)), is_exact=False)
        is_worse = contents.table.at[name, "fits worse"]
        yield (
            f'<figure class="{"worse" if is_worse else ""}"><img alt="{escape(name)}" '
            f'src="{source}"><figcaption>{escape(name)}'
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
        sentences.append(fixed_spectra(given))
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
