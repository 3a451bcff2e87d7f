"""What a page says, and the numbers behind its charts."""

import re
import warnings
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import hsparafac
from benchmarks import measured
from benchmarks.decays import Instrument, photon_maps
from benchmarks.stains import Stains
from hsparafac.display.checks import scan_panels
from hsparafac.engine.assess.ranks import RankEvidence
from hsparafac.engine.assess.verdict import choose_rank
from hsparafac.model import changed_model
from hsparafac.workflows.findings import Finding
from hsparafac.workflows.report import ranks
from hsparafac.workflows.report.trust import Trust

from ...helpers import HOSTILE, doubtful, tags
from .pages import html_of, image_model, tables_of, text_of_page


@doubtful
def test_the_report_is_self_contained_and_has_the_warnings(hostile, tmp_path):
    model = hsparafac.parafac(hostile[1], 3, max_iter=2)
    html = html_of(model, tmp_path, data=hostile[1], title=HOSTILE)
    assert np.__version__ in html and "core consistency" in html
    assert html.index("three components") < html.index("did not converge") < html.index("<figure")
    sources = [attributes.get("src", attributes.get("href")) for _, attributes in tags(html)]
    assert {source[:5] for source in sources if source} == {"data:"}
    assert [tag for tag, _ in tags(html)].count("script") == 1 and HOSTILE not in html
    with pytest.raises(FileExistsError):
        hsparafac.report(model, tmp_path / "report.html")


def test_an_analysis_reads_from_the_verdict_to_the_methods(analysis, tmp_path):
    html = html_of(analysis, tmp_path)
    assert re.findall("<h2[^>]*>(.*?)</h2>", html) == [
        "The model has two components.", "Composite", "Components", "Residuals", "Rank evidence",
        "Drift", "Findings", "Methods",
    ]  # fmt: skip
    model, first_screen = analysis.model, html.partition("<h2>Composite")[0]
    peaks = model.loadings["wavelength"].idxmax("wavelength").values
    shares = 100 * model.maps.sum(["y", "x"]).values / float(model.maps.sum())
    for line, name, colour, peak, share in zip(
        re.findall("<li>(.*?)</li>", first_screen),
        model.names,
        model.colours,
        peaks,
        shares,
        strict=True,
    ):
        assert colour in line
        assert text_of_page(line) == f"{name} Peak at {peak:.4g} nm {share:.0f} % of the signal"
    assert html.count("Bleaching rate") == 2
    text, references = html.partition("<h2>Methods")[2].split("<ul")
    cited = set(re.findall(r"\(([A-Z][a-z]+)[^()]* (\d{4})\)", text))
    assert len(cited) == 4 and cited == set(re.findall(r"<li>(\w+)[^()]*\((\d{4})\)", references))
    assert all(word in text for word in ("simulated", "offset", "spikes", "registration"))
    assert "2 was the highest to be accepted. With 3 components" in text


def test_each_chart_has_its_numbers(analysis, tmp_path):
    tables, model = tables_of(html_of(analysis, tmp_path)), analysis.model
    for mode in ("wavelength", "time"):
        loadings = model.loadings[mode][:, 1]
        table = tables[f"{model.names[1]}, {mode}.csv"]
        np.testing.assert_allclose(table.index, loadings[mode])
        np.testing.assert_allclose(table.iloc[:, 0], loadings / loadings.sum(), 1e-6)
        np.testing.assert_allclose(
            tables[f"Residuals, {mode}.csv"].iloc[:, 0], analysis.residual_sums[mode], 1e-6
        )
    assert table["exponential fit"].sum() == pytest.approx(1, abs=0.02)
    np.testing.assert_allclose(
        tables["Rank evidence, gain.csv"]["gain"], analysis.scan.table["gain"], 1e-6
    )
    np.testing.assert_allclose(tables["Drift.csv"]["x"], analysis.cube["shift_x"], 1e-6)


def test_a_name_is_no_formula_in_a_table(tmp_path):
    model = image_model(np.ones((4, 4, 1))).rename(['=1+1,"a"'])
    assert list(tables_of(html_of(model, tmp_path))['=1+1,"a", wavelength.csv']) == ['\'=1+1,"a"']


def test_backgrounds_and_references_are_marked(cube, tmp_path):
    def marks(result):
        lines = re.findall(
            "<li>(.*?)</li>", html_of(result, tmp_path).partition("<h2>Composite")[0]
        )
        return ["".join(re.findall('"tag">(.*?)<', line)) for line in lines]

    blind = hsparafac.analyse(cube, rank=4)
    flat = blind.model.names.index("background")
    assert marks(blind) == ["background" * (index == flat) for index in range(4)]
    assert marks(blind.rename({flat: "haze"}))[flat] == "flat, like a background"
    known = hsparafac.analyse((stains := Stains()).field(), references=stains.controls())
    assert set(marks(known)) == {"reference"}


def test_serious_warnings_decide_the_statement_and_stand_above_notes(analysis, tmp_path):
    def warned(*codes):
        texts = [f"About {code}." for code in codes]
        return replace(
            analysis, model=changed_model(analysis.model, None, texts, warning_codes=codes)
        )

    def level(result):
        return Trust.of(result.model, result).level

    assert level(warned()) == level(warned("empty_levels")) == "good"
    assert level(warned("fitted_response")) == "limited" and level(warned("unknown")) == "doubtful"
    text = text_of_page(html_of(warned("empty_levels", "drift"), tmp_path))
    assert "may be wrong. Read the warning below before you use it. Warning. About drift." in text
    assert "About drift. Note. About empty_levels." in text
    assert "passed" not in text
    assert "not tested" in Trust.of(warned().model, None).statement
    assert "not been checked" in Trust.of(image_model(np.ones((4, 4, 1))), None).statement


@doubtful
def test_noise_alone_and_a_contradicted_rank_are_not_trusted():
    noise = np.random.default_rng(0).standard_normal((20, 30, 25))
    for result in (hsparafac.analyse(noise), hsparafac.analyse(Stains().field(), rank=1)):
        assert Trust.of(result.model, result).level == "doubtful"


def test_a_value_does_not_run_into_its_evidence(analysis, tmp_path):
    finding = Finding(0.0, "estimated", "47 % of the values are 0.", doubtful=True)
    assert str(finding) == "0 (47 % of the values are 0)."
    findings = type(analysis.findings)(analysis.findings | {"offset": finding})
    text = text_of_page(html_of(replace(analysis, findings=findings), tmp_path))
    assert "but the offset is not certain" in text and "Offset (0 counts): 47 %" in text
    assert not re.search(r"\d\. \d", text.partition("Methods")[0])


@doubtful
def test_a_page_of_one_component_speaks_of_one(tmp_path):
    field = (stains := Stains()).field(only=list(stains.dyes)[:1])
    text = text_of_page(html_of(hsparafac.analyse(field, rank=1), tmp_path))
    assert "has one component" in text
    assert not re.search(
        "weakest|These spectra|rotation|not determine|of the signal Peak|sliders|100 %", text
    )


@pytest.mark.parametrize(
    ("gain", "held_out", "words"),
    [
        (0.84, 0.2, "improves the fit no more than noise"),
        (1.5, np.nan, "improves the fit little more than noise"),
        (6.0, -1.0, "does not help to predict"),
    ],
)
def test_the_reason_names_the_test_that_the_next_rank_failed(gain, held_out, words):
    first = RankEvidence(rank=1, gain=1e4, held_out_gain=abs(held_out) * 1e4)
    choice = choose_rank([first, RankEvidence(rank=2, gain=gain, held_out_gain=held_out)])
    assert choice.suggested == 1 and words in choice.reason and words in choice.rule


def test_the_gains_of_lifetimes_are_drawn_as_they_are_quoted(tmp_path):
    instrument = Instrument()
    image = instrument.image([0.6, 2.8], photon_maps(24, 2, 1000))
    result = hsparafac.analyse(image, irf=instrument.response())
    gains, _, threshold, *_ = scan_panels(result.scan)[0]
    quoted = re.search(r"fit ([\d,.]+) times", result.scan.reason)[1].replace(",", "")
    assert gains[2] == pytest.approx(float(quoted), rel=0.01) and gains[3] < threshold == 1
    html = html_of(result, tmp_path)
    assert (
        "likelihood-ratio test" in html
        and html.partition("Composite</h2>")[0].count("Lifetime ") == 2
    )
    np.testing.assert_allclose(
        tables_of(html)["Summed decay.csv"]["measured"], image.sum(["y", "x"]), 1e-6
    )


def test_the_five_dye_field_agrees_with_its_evidence(shared, tmp_path):
    result = hsparafac.analyse(measured.FIELD_38)
    text, tables = text_of_page(html := html_of(result, tmp_path)), tables_of(html)
    following = result.model.rank + 1
    assert tables["Rank evidence, held out gain.csv"].at[following, "held_out_gain"] < 0
    objection = f"With {following} components, the last one does not help to predict"
    assert (
        objection in text.partition("Rank evidence")[2]
        and objection in text.partition("Methods")[2]
    )
    assert "number of components is not certain" in text and "Components 4 (suggested) 5" in text


def test_other_ranks_keep_the_names_and_colours_of_their_dyes(undecided):
    renamed = undecided.rename({0: "mine"})
    (other,) = ranks.OtherRanks.of(renamed).models
    assert other.rank == 3 and len(set(other.colours)) == 3
    assert other.colours[other.names.index("mine")] == renamed.model.colours[0]
    spectra = (
        other.loadings["wavelength"][:, other.names.index("mine")],
        renamed.model.loadings["wavelength"][:, 0],
    )
    assert float(xr.dot(*(each.drop_vars("component") for each in spectra))) > 0.99


@pytest.mark.parametrize("cause", ["would take as long", "failed (gone)"])
def test_a_rank_that_cannot_be_fitted_now_is_named_and_loses_nothing(
    cause, undecided, tmp_path, monkeypatch
):
    def fit(rank):
        raise OSError("gone")

    models = type(undecided.scan.models)(range(1, 4), fit, undecided.model)
    monkeypatch.setattr(ranks, "_MOST_VALUES", 10 if "long" in cause else 2**30)
    with warnings.catch_warnings(action="error"):
        html = html_of(replace(undecided, scan=replace(undecided.scan, models=models)), tmp_path)
    assert f"lacks the fit of rank 3, which {cause}" in html and 'id="ranks"' not in html


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "dims", "words"),
    [
        ((2048, 2048, 3), "yx", "binned to 1024 × 1024"),
        ((2048, 2048, 16), "yx", "binned to 512 × 512"),
        ((400, 256, 256, 2), "zyx", "one in 4 planes along z"),
        ((2, 300_000, 3), "yx", "1 × 74 pixels"),
    ],
)
def test_a_large_image_makes_a_small_page(shape, dims, words, tmp_path):
    html = html_of(image_model(np.random.default_rng(0).random(shape), dims), tmp_path)
    assert len(html.encode()) < 10e6 and words in html
