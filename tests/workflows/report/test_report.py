import re
import shutil

import numpy as np
import pytest
import xarray as xr
from matplotlib.colors import to_rgb

import hsparafac
from benchmarks.browser import opened

from ...helpers import HOSTILE, doubtful, tags

in_chromium = pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not installed")


def image_model(maps, step=0.5):
    """Of (y, x, component), with markup in its labels. The second spectrum is twice the rest."""
    coords = {
        dim: (dim, step * np.arange(n), {"units": "µm"})
        for dim, n in zip("yx", maps.shape, strict=False)
    }
    coords["y"][2]["long_name"] = HOSTILE
    coords["wavelength"] = ("wavelength", [500.0, 510, 520], {"units": HOSTILE})
    blank = np.broadcast_to(0.0, (*maps.shape[:2], 3))
    like = xr.DataArray(blank, coords, ("y", "x", "wavelength"), attrs={"units": HOSTILE})
    spectra = np.array([[1.0], [3], [2]]) * (1 + (np.arange(maps.shape[2]) == 1))
    return hsparafac.Model.from_tensorly((None, [maps.reshape(-1, maps.shape[2]), spectra]), like)


@doubtful
def test_the_report_is_self_contained_and_has_the_warnings(hostile, tmp_path):
    model = hsparafac.parafac(hostile[1], 3, max_iter=2)
    hsparafac.report(model, path := tmp_path / "report.html", data=hostile[1], title=HOSTILE)
    html = path.read_text("utf-8")
    assert np.__version__ in html and "core consistency" in html
    assert html.index("three components") < html.index("did not converge") < html.index("<img")
    sources = [attributes.get("src", attributes.get("href")) for _, attributes in tags(html)]
    assert {source[:5] for source in sources if source} == {"data:"}
    assert "script" not in {tag for tag, _ in tags(html)}
    with pytest.raises(FileExistsError):
        hsparafac.report(model, path)


def test_an_analysis_reads_from_the_verdict_to_the_methods(analysis, tmp_path):
    hsparafac.report(analysis, path := tmp_path / "report.html")
    html = path.read_text("utf-8")
    assert re.findall("<h2>(.*?)</h2>", html) == [
        "Verdict", "Composite", "Components", "Residuals", "Rank evidence", "Drift", "Findings",
        "Methods",
    ]  # fmt: skip
    spectra = analysis.model.loadings["wavelength"]
    peaks = [f"{value:.4g}" for value in spectra.idxmax("wavelength").values]
    assert re.findall(r"Peak at (\S+) nm", html) == peaks and html.count("Bleaching rate") == 2
    text, references = html.partition("<h2>Methods")[2].split("<ul")
    cited = set(re.findall(r"\(([A-Z][a-z]+)[^()]* (\d{4})\)", text))
    assert len(cited) == 4 and cited == set(re.findall(r"<li>(\w+)[^()]*\((\d{4})\)", references))
    assert all(word in text for word in ("simulated", "offset", "spikes", "registration"))


@pytest.mark.slow
@in_chromium
def test_the_reader_can_switch_set_the_contrast_and_point(tmp_path):
    maps = np.zeros((20, 40, 5))
    for index in range(5):
        maps[:10, 8 * index : 8 * index + 8, index] = 4
    maps[10:, :8, :2] = 1
    hsparafac.report(model := image_model(maps), path := tmp_path / "report.html", title=HOSTILE)
    with opened(path) as page:

        def shown(y, x):
            read = f"c => [...c.getContext('2d').getImageData({x}, {y}, 1, 1).data]"
            return np.array(page.locator("canvas").evaluate(read)[:3]) / 255

        assert page.title() == HOSTILE and page.locator("script").count() == 2
        for index in range(5):
            np.testing.assert_allclose(
                shown(5, 8 * index + 4), to_rgb(model.colours[index]), atol=0.01
            )
            assert model.colours[index] in page.locator(".component").nth(index).get_attribute(
                "style"
            )
        page.get_by_role("checkbox").nth(1).uncheck()
        assert not shown(5, 12).any()
        np.testing.assert_allclose(shown(15, 4), np.divide(to_rgb(model.colours[0]), 4), atol=0.01)
        page.get_by_role("slider").first.fill("1")
        np.testing.assert_allclose(shown(15, 4), np.divide(to_rgb(model.colours[0]), 2), atol=0.01)
        box = page.locator("canvas").bounding_box()
        position = {"x": box["width"] * 4.5 / 40, "y": box["height"] * 15.5 / 20}
        page.locator("canvas").hover(position=position)
        assert page.locator("output").all_inner_texts() == ["33 %", "67 %", "0 %", "0 %", "0 %"]
        assert "y 7.5 µm, x 2 µm: a signal of 18 " in page.locator("#pixel").inner_text()
        bar = page.locator(".bar")
        assert bar.inner_text() == "5 µm"
        assert bar.bounding_box()["width"] == pytest.approx(box["width"] / 4, rel=0.01)


@pytest.mark.slow
def test_a_large_image_makes_a_small_page(tmp_path):
    model = image_model(np.random.default_rng(0).random((2048, 2048, 3)))
    hsparafac.report(model, path := tmp_path / "report.html")
    assert path.stat().st_size < 10e6 and "binned to 1024 × 1024" in path.read_text("utf-8")
