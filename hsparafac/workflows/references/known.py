"""From a list of references to known spectra, once the detector and a sample are at hand."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...engine.fit.sample_problem import channel_means
from ...engine.job import Job
from ...engine.references import KnownSpectra
from ...errors import CodedWarning, HsparafacError, warn
from ...frontend.messages import name_levels
from ...frontend.naming import Naming
from ...kernels.algebra import Array
from ...kernels.algebra.products import unit_columns
from ...kernels.references.library import filter_factors, tail_factors
from ...labelled.colours import emission_colours
from ...labelled.names import emission_peaks, wavelengths_of
from ...phrases import capitalised, listing
from ...pretreatment import Pretreatment
from ...schema import ModeSchema
from ...streaming.sampling import PixelSample
from ..findings import GIVEN, Finding, Findings, estimated
from .controls import spectrum_of_control
from .reference import Reference

# A channel counts as blocked if a library spectrum that has light there loses this share of it.
_BLOCKED_SHARE = 0.3


class KnownComponents(NamedTuple):
    """The references as the engine takes them, with their names and what was found on the way."""

    spectra: KnownSpectra
    naming: Naming
    findings: Findings
    warnings: list[CodedWarning]
    origins: tuple[str, ...] = ()


def known_components(
    references: Sequence[Reference],
    job: Job,
    sample: PixelSample,
    schema: ModeSchema,
    pretreatment: Pretreatment,
) -> KnownComponents:
    """Find the controls' spectra, and adapt those of libraries to the instrument of a `job`.

    The `pretreatment` is that of raw pixels, as the controls have them.
    """
    columns, warnings, bad = [], [], pretreatment.bad_channels
    for reference in references:
        spectrum = reference.spectrum
        if spectrum is None:
            spectrum, doubts = spectrum_of_control(reference, pretreatment, bad)
            warnings += doubts
        columns.append(spectrum)
    spectra, names = np.column_stack(columns), [reference.name for reference in references]
    colours = emission_colours(
        emission_peaks(schema, spectra), [item.colour for item in references]
    )
    sources = listing(dict.fromkeys(reference.source for reference in references))
    evidence = (
        "Their spectra are fixed." if "`" in sources else f"Their spectra are from {sources}."
    )
    findings = Findings(references=Finding(tuple(names), GIVEN, evidence))
    factors, pixels = np.ones(spectra.shape), channel_means(job, sample)
    if any(reference.is_library for reference in references):
        factors = _library_factors(references, spectra, pixels, schema, findings)
    factors[np.isnan(pixels[0])] = 0  # channels without data add no counts
    spectra = spectra * factors
    if not (is_seen := spectra.any(axis=0)).all():
        raise HsparafacError(
            f"The reference {names[is_seen.argmin()]!r} has no light in the channels that are "
            "fitted. Leave it out."
        )
    shifted = {
        column: reference.shifted * factors[:, [column]]
        for column, reference in enumerate(references)
        if reference.shifted is not None
    }
    known = KnownSpectra(unit_columns(spectra), shifted)
    origins = tuple(path for reference in references for path in reference.origins)
    return KnownComponents(known, Naming(names, colours, len(names)), findings, warnings, origins)


def _library_factors(
    references: Sequence[Reference],
    spectra: Array,
    pixels: Array,
    schema: ModeSchema,
    findings: Findings,
) -> Array:
    """The factors for the instrument's filters, and for the values that the tables lack."""
    is_library = np.array([reference.is_library for reference in references])
    is_cut = np.column_stack(
        [
            np.zeros(len(spectra), bool) if item.is_cut is None else item.is_cut
            for item in references
        ]
    )
    is_usable, factors = np.asarray(np.isfinite(pixels).all(axis=0)), np.ones(spectra.shape)
    is_known, mode = is_usable & ~is_cut.any(axis=1), schema.spectral_mode
    if (wavelengths := wavelengths_of(schema)) is not None:
        filtered = filter_factors(wavelengths, pixels.mean(axis=0), spectra, is_known)
        factors[:, is_library] = filtered[:, is_library]
        is_blocked = ((factors < 1 - _BLOCKED_SHARE) & (spectra > 0.02 * spectra.max(axis=0))).any(
            axis=1
        )
        if is_blocked.any():
            evidence = (
                f"The data has far less light in {name_levels(schema, mode, is_blocked)} than the "
                "library spectra predict, as behind a filter. They were lowered there to match."
            )
            findings["blocked_channels"] = estimated(
                tuple(np.flatnonzero(is_blocked).tolist()), evidence
            )
    if is_cut.any():
        dyes = listing(
            repr(item.name) for item, cut in zip(references, is_cut.T, strict=True) if cut.any()
        )
        where = name_levels(schema, mode, is_cut.sum(axis=1) > 0)
        if np.count_nonzero(is_known) < max(len(references), len(spectra) / 2):
            raise HsparafacError(
                f"The table ends before the emission of {dyes} does, and lacks {where}. Extend "
                "it, or fit only the channels that it covers with `wavelength_range`."
            )
        factors *= tail_factors(pixels, spectra * factors, is_cut, is_usable)
        warn(
            f"The table ends before the emission of {dyes} does. {capitalised(where)} were "
            "therefore estimated from the data. To leave them out, give `wavelength_range`."
        )
    return factors
