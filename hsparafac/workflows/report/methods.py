"""A paragraph that says how a model was made, from what the model records, and what it cites."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from ... import __version__
from ...diagnostics.decays import decay_fit, has_lifetimes
from ...diagnostics.scan import rank_choice
from ...display.rates import shown_rates
from ...frontend.given_model import camera_of
from ...labelled.registered import describe_deformation, describe_drift, recorded_shifts
from ...labelled.smoothing import describe_smoothing
from ...model import Model, likelihood_of_model, model_state
from ...phrases import counted, listing
from ..analysis_result import AnalysisResult
from ..findings import ESTIMATED, GIVEN, METADATA, Findings
from ..totals import step_dim
from .lifetimes import decay_methods
from .wording import components, is_simulated, sizes

_CHEMOMETRICS, _CHEMOLAB = (
    "Journal of Chemometrics",
    "Chemometrics and Intelligent Laboratory Systems",
)
_REFERENCES = {
    "Bro & Kiers 2003": "Bro R, Kiers HAL (2003). A new efficient method for determining the "
    f"number of components in PARAFAC models. {_CHEMOMETRICS} 17, 274–286.",
    "Chi & Kolda 2012": "Chi EC, Kolda TG (2012). On tensors, sparsity, and nonnegative "
    "factorizations. SIAM Journal on Matrix Analysis and Applications 33, 1272–1299.",
    "Golub & Pereyra 1973": "Golub GH, Pereyra V (1973). The differentiation of pseudo-inverses "
    "and nonlinear least squares problems whose variables separate. SIAM Journal on Numerical "
    "Analysis 10, 413–432.",
    "Harshman 1970": "Harshman RA (1970). Foundations of the PARAFAC procedure: models and "
    "conditions for an “explanatory” multimodal factor analysis. UCLA Working Papers in Phonetics "
    "16, 1–84.",
    "Hong & Harshman 2003": "Hong S, Harshman RA (2003). Shifted factor analysis, Part II: "
    f"Algorithms. {_CHEMOMETRICS} 17, 379–388.",
    "Janesick 2007": "Janesick JR (2007). Photon Transfer. SPIE Press.",
    "Lucas & Kanade 1981": "Lucas BD, Kanade T (1981). An iterative image registration technique "
    "with an application to stereo vision. Proceedings of IJCAI 7, 674–679.",
    "Magland & Barnett 2015": "Magland JF, Barnett AH (2015). Unimodal clustering using isotonic "
    "regression: ISO-SPLIT. arXiv:1508.04841.",
    "Paatero 1997": "Paatero P (1997). Least squares formulation of robust non-negative factor "
    f"analysis. {_CHEMOLAB} 37, 23–35.",
    "Perona-Malik": "Perona P, Malik J (1990). Scale-space and edge detection using anisotropic "
    "diffusion. IEEE Transactions on Pattern Analysis and Machine Intelligence 12, 629–639.",
    "twicing": "Tukey JW (1977). Exploratory Data Analysis. Addison-Wesley.",
    "Wedderburn 1974": "Wedderburn RWM (1974). Quasi-likelihood functions, generalized linear "
    "models, and the Gauss-Newton method. Biometrika 61, 439–447.",
    "Van Benthem & Keenan 2008": "Van Benthem MH, Keenan MR (2008). Tucker1 model algorithms for "
    f"fast solutions to large PARAFAC problems. {_CHEMOMETRICS} 22, 345–354.",
}
_MODELS = {
    "parafac": "PARAFAC (Harshman 1970)",
    "pmf": "positive matrix factorisation (Paatero 1997)",
    "shifted": "shifted factor analysis (Hong & Harshman 2003)",
}
_SOLVERS = {"als": "alternating least squares", "dgn": "damped Gauss-Newton steps"}
_SOLVERS["irls"] = "iteratively reweighted least squares (Wedderburn 1974)"


def methods(model: Model, analysis: AnalysisResult | None) -> tuple[str, list[str]]:
    """The paragraph, and its references."""
    text = " ".join([*_treatment(model, analysis), *_fit(model), *_rank(model, analysis)])
    return text, [reference for citation, reference in _REFERENCES.items() if citation in text]


def _treatment(model: Model, analysis: AnalysisResult | None) -> Iterator[str]:
    schema, pretreatment = model_state(model).schema, model.pretreatment
    kind = "simulated data" if is_simulated(model) else "data"
    version = model.settings.get("version", __version__)
    yield f"The {kind} ({sizes(model)}) were analysed with hsparafac {version}."
    if pretreatment.offset:
        finding = analysis.findings.get("offset") if analysis else None
        detail = (
            ", estimated from the darkest pixels,"
            if finding and finding.source == ESTIMATED
            else ""
        )
        yield f"An offset of {pretreatment.offset:g} counts{detail} was subtracted."
    findings = analysis.findings if analysis else Findings()
    if factor := findings.value("binning"):
        yield f"The pixels were binned {factor} × {factor}."
    if pixels := findings.value("mask"):
        yield f"Only the {counted(pixels, 'pixel')} inside a mask were used."
    if findings.value("frames") == "summed":
        yield "Repeated frames were summed" + (
            ", after rigid registration." if findings.value("drift") else "."
        )
    if pretreatment.dark is not None:
        yield "A dark signal was subtracted."
    gaps = {
        f"values of {pretreatment.saturation or 0:g} and above": pretreatment.saturation
        is not None,
        f"values equal to {pretreatment.missing or 0:g}": pretreatment.missing is not None,
        "cosmic spikes": pretreatment.despike,
        counted(len(pretreatment.bad_channels), "defective channel"): pretreatment.bad_channels,
    }
    if excluded := listing([name for name, used in gaps.items() if used]):
        yield f"The fit treated {excluded} as missing."
    if (shifts := recorded_shifts(schema.coords)) and describe_drift(shifts) != "none":
        detail = (
            "linear interpolation"
            if any((shift % 1).any() for shift in shifts.values())
            else "whole pixels"
        )
        yield (
            f"A drift of {describe_drift(shifts)} was corrected by rigid registration, with "
            f"{detail}."
        )
    if deformation := schema.deformation:
        detail = "the nearest pixel" if deformation.rounded else "linear interpolation"
        yield (
            f"A deformation of {describe_deformation(deformation)} was measured by optical flow "
            f"(Lucas & Kanade 1981) and undone, with {detail}."
        )
    if step_dim(model):
        yield "Each time step was given its own maps, and all steps shared the spectra."
    if noise := camera_of(model):
        finding = analysis.findings.get("gain") if analysis else None
        is_estimated = finding and finding.source not in (GIVEN, METADATA)
        detail = ", from variance against mean (Janesick 2007)" if is_estimated else ""
        yield (
            f"The variance of a value was taken as {noise.excess * noise.gain:.3g} times its "
            f"signal plus {noise.read_noise**2:.2g}"
            f"{detail}."
        )
    elif model.settings.get("sigma"):
        yield "Each value was weighted by its given uncertainty."
    elif pretreatment.scaling:
        yield (
            "To equalise the shot noise, each mode was scaled by the square root of its mean "
            "(Van Benthem & Keenan 2008)."
        )


def fixed_spectra(names: Sequence[str]) -> str:
    if len(names) == 1:
        return f"The spectrum of {names[0]} was fixed to a reference."
    return f"The spectra of {listing(names)} were fixed to references."


def _fit(model: Model) -> Iterator[str]:
    settings, method = model.settings, model.settings.get("method", "auto")
    loss = _SOLVERS.get(method, "least squares" if method == "auto" else method.upper())
    loss = f"weighted {loss}" if settings.get("sigma") and method == "auto" else loss
    if description := likelihood_of_model(model).description:
        loss = description
    elif settings.get("robust"):
        loss += f" with Huber's loss (α = {settings['robust']:g})"
    name = _MODELS.get(settings.get("model", ""), _MODELS["parafac"])
    yield f"The data were resolved into {components(model.rank)} by {name}, fitted by {loss}."
    constraints, references = settings.get("constraints", {}), model_state(model).reference_count
    if references:
        yield fixed_spectra(model.names[:references])
        constraints = {
            mode: [name for name in names if name != "fixed"] for mode, names in constraints.items()
        }
    if (
        has_lifetimes(model)
        or len(constraints) == len(model.modes)
        and all(names == ["nonnegative"] for names in constraints.values())
    ):
        yield "All loadings were constrained to be non-negative."
    elif constraints:
        descriptions = [f"{mode} {' and '.join(names)}" for mode, names in constraints.items()]
        listed = listing(descriptions).replace("nonneg", "non-neg")
        yield f"The loadings were constrained: {listed}."
    has_rotation = model.rank > max(references, 1)
    if has_rotation and (count := model.stats.get("clusters")):
        which = "The spectra are" if count == model.rank else f"Of the spectra, {count} are"
        rest = "" if count == model.rank else ", and the others those of the purest pixels"
        yield f"{which} the centres of clusters of pixels (after Magland & Barnett 2015){rest}."
    elif has_rotation and settings.get("rotate") == "pure":
        spectra = "other spectra from" if references else "spectra of"
        yield f"The rotation was fixed by taking the {spectra} the purest pixels."
    elif settings.get("core"):
        yield "The fit began on a Tucker1 compression (Van Benthem & Keenan 2008)."
    if len(model.start_losses) > 1:
        yield f"The best of {len(model.start_losses)} starts was kept."
    if count := settings.get("per_pixel"):
        yield f"Each pixel was then fitted with at most {counted(count, 'dye')}."
    yield from describe_smoothing(settings, model.stats, model.names)
    if has_lifetimes(model):
        curves, timing = decay_fit(model)
        yield decay_methods(timing, curves.misfit.error_factor)
    if shown_rates(model):
        yield "Rates are from a plateau and one or two exponentials, fitted to each decay."


def _rank(model: Model, analysis: AnalysisResult | None) -> Iterator[str]:
    if analysis and analysis.scan and (choice := rank_choice(analysis.scan)):
        yield choice.rule
        if len(ranks := choice.plausible) > 1:
            yield f"The data did not rule out any rank from {ranks[0]} to {ranks[-1]}."
    elif analysis and (finding := analysis.findings.get("rank")):
        yield (
            "The rank was given." if finding.source == GIVEN else "The rank was that of the batch."
        )
    if analysis and analysis.regions is not None:
        yield "The counts of each region are from a fit of its summed data."
