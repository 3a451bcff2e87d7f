"""The page as its readers use it, in Chromium."""

import io
import shutil
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_rgb
from PIL import Image

import hsparafac
from benchmarks import browser as browsers
from benchmarks.browser import opened
from benchmarks.decays import Instrument, photon_maps
from benchmarks.stains import Stains

from ...helpers import HOSTILE
from .pages import SPECTRUM, image_model, stripes

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not installed"),
]
MODEL = stripes()


@pytest.fixture(scope="module")
def browser():
    with browsers.chromium() as running:
        yield running


@pytest.fixture
def show(browser, tmp_path):
    def show(result=MODEL, **options):
        hsparafac.report(result, path := tmp_path / "report.html", title=HOSTILE, overwrite=True)
        return opened(browser, path, **options)

    return show


def at(page, across, down):
    """The point at these shares of the picture."""
    (frame := page.locator(".frame:visible")).scroll_into_view_if_needed()
    box = frame.bounding_box()
    return box["x"] + across * box["width"], box["y"] + down * box["height"]


def colour_at(page, across, down):
    """What is on the screen there."""
    box = dict(zip(("x", "y", "width", "height"), (*at(page, across, down), 1, 1), strict=True))
    return np.array(Image.open(io.BytesIO(page.screenshot(clip=box))).convert("RGB"))[0, 0] / 255


def component_at(page, across, down):
    distances = np.abs(colour_at(page, across, down) - list(map(to_rgb, MODEL.colours))).max(axis=1)
    return int(distances.argmin()) if distances.min() < 0.02 else None


def pinned(page):
    return page.locator(".pixel:visible").inner_text()


def saved(page, button):
    with page.expect_download() as download:
        button.click()
    return download.value.suggested_filename, download.value.path().read_bytes()


def test_switching_and_the_contrast_with_its_value_and_reset(show):
    with show() as page:
        assert page.title() == HOSTILE and page.locator("script").count() == 2
        assert page.locator(".channel label").first.inner_text().strip() == HOSTILE
        assert [component_at(page, (index + 0.5) / 5, 0.25) for index in range(5)] == [*range(5)]
        page.get_by_role("checkbox").nth(1).uncheck()
        assert not colour_at(page, 0.3, 0.25).any()
        for action, share, text in (
            (lambda: page.get_by_role("slider").first.fill("1"), 1 / 2, "0 to 200"),
            (page.get_by_role("button", name="Reset").first.click, 1 / 4, "0 to 400"),
        ):
            action()
            expected = np.multiply(to_rgb(MODEL.colours[0]), share)
            np.testing.assert_allclose(colour_at(page, 0.1, 0.75), expected, atol=0.01)
            assert page.locator("output").first.inner_text() == text


def test_a_click_pins_a_pixel_with_its_counts_and_its_spectrum(show):
    with show() as page:
        page.mouse.move(*at(page, 0.31, 0.25))
        assert pinned(page).endswith("400 counts in all.") and page.locator(".pin").is_hidden()
        page.mouse.click(*(point := at(page, 4.5 / 40, 15.5 / 20)))
        page.mouse.move(*at(page, 0.9, 0.2))
        assert pinned(page) == "Pinned at y 7.5 µm, x 2 µm: 300 counts in all."
        assert page.locator(".amount").all_inner_texts()[:3] == [
            "100 (33 %)",
            "200 (67 %)",
            "0 (0 %)",
        ]
        marker = page.locator(".pin").bounding_box()
        np.testing.assert_allclose([marker["x"] + 9, marker["y"] + 9], point, atol=1)
        table = pd.read_csv(
            io.BytesIO(saved(page, page.locator(".pixel-charts a"))[1]), index_col=0
        )
        fit = (100 * SPECTRUM + 200 * np.roll(SPECTRUM, 1)) / SPECTRUM.sum()
        np.testing.assert_allclose(table["fit"], fit, 1e-3)
        assert list(table.index) == [500, 510, 520] and table.columns[0] == HOSTILE
        path = page.locator(".pixel-charts path").last.get_attribute("d")
        heights = [1e4 - int(point.split()[1]) for point in path[1:].split("L")]
        np.testing.assert_allclose(np.divide(heights, max(heights)), fit / fit.max(), 1e-3)
        page.mouse.click(*at(page, 0.7, 0.75))
        assert pinned(page).endswith(": no data.") and page.locator(".pixel-charts").is_hidden()
        assert set(page.locator(".amount").all_inner_texts()) == {"no data"}
        assert colour_at(page, 0.65, 0.55).any() and not colour_at(page, 0.4, 0.55).any()


def test_the_mouse_zooms_about_its_place_and_drags(show):
    def micrometres_shown():
        bar = page.locator(".bar")
        share = bar.bounding_box()["width"] / page.locator(".frame").bounding_box()["width"]
        return float(bar.inner_text().removesuffix(" µm")) / share

    with show() as page:
        assert micrometres_shown() == pytest.approx(20, rel=0.01)
        page.mouse.move(*at(page, 0.9, 0.1))
        for _ in range(2):
            page.mouse.wheel(0, -240)
        page.wait_for_function("document.querySelector('.bar').textContent === '1 µm'")
        assert micrometres_shown() == pytest.approx(5, rel=0.01)
        assert [component_at(page, across, 0.3) for across in (0.4, 0.6)] == [3, 4]
        page.mouse.move(*at(page, 0.1, 0.5))
        page.mouse.down()
        page.mouse.move(*at(page, 0.9, 0.5), steps=4)
        page.mouse.up()
        assert [component_at(page, across, 0.3) for across in (0.4, 0.6)] == [2, 3]
        assert page.locator(".pin").is_hidden()
        page.get_by_role("button", name="Whole image").click()
        assert component_at(page, 0.1, 0.25) == 0
        page.mouse.move(*at(page, 0.5, 0.5))
        page.mouse.wheel(0, 300)
        page.wait_for_function("scrollY > 0")


def test_the_keyboard_zooms_moves_and_pins(show):
    with show() as page:
        page.keyboard.press("Tab")
        for key in ("+", "+", "ArrowRight", "ArrowRight", "ArrowUp", "Enter"):
            page.keyboard.press(key)
        assert pinned(page).startswith("Pinned at y 4.5 µm, x 11 µm: 400")
        for _ in range(10):
            page.keyboard.press("Shift+ArrowRight")
        assert pinned(page).startswith("Pinned at y 4.5 µm, x 16 µm")
        assert component_at(page, 0.97, 0.1) == 4  # the view has followed
        page.keyboard.press("Escape")
        page.keyboard.press("0")
        assert page.locator(".pin").is_hidden() and component_at(page, 0.1, 0.25) == 0


def test_fingers_pinch_drag_and_pin(show):
    def gesture(start, end):
        """Move fingers from some places to others."""
        start, end = (np.array([at(page, *place) for place in each]) for each in (start, end))
        for step, places in enumerate(np.linspace(start, end, 6)):
            points = [{"x": x, "y": y, "id": n} for n, (x, y) in enumerate(places.tolist())]
            kind = "touchMove" if step else "touchStart"
            device.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
        device.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})

    with show(width=390, has_touch=True, is_mobile=True) as page:
        device = page.context.new_cdp_session(page)
        gesture([(0.4, 0.2), (0.6, 0.2)], [(0.1, 0.2), (0.9, 0.2)])
        assert (
            page.locator(".bar").inner_text() == "1 µm"
            and page.evaluate("visualViewport.scale") == 1
        )
        assert [component_at(page, across, 0.3) for across in (0.05, 0.5, 0.95)] == [1, 2, 3]
        gesture([(0.9, 0.5)], [(0.1, 0.5)])
        assert component_at(page, 0.5, 0.3) == 3 and page.locator(".pin").is_hidden()
        page.touchscreen.tap(*at(page, 0.55, 0.3))
        assert "x 14 µm" in pinned(page)


def test_dyes_in_different_planes_are_not_mixed(show):
    maps = np.zeros((3, 8, 8, 2))
    maps[0, :4, :, 0], maps[2, :4, :, 1] = 50, 70
    with show(image_model(maps, "zyx")) as page:
        slider, picture = (
            page.get_by_role("slider", name="z", exact=True),
            page.locator(".map image").first,
        )
        page.mouse.click(*at(page, 0.3, 0.3))
        assert page.locator(".amount").all_inner_texts() == ["0 (0 %)", "70 (100 %)"]
        page.wait_for_timeout(300)
        before = picture.get_attribute("href")
        slider.fill("0")
        assert page.locator(".amount").all_inner_texts() == ["50 (100 %)", "0 (0 %)"]
        assert pinned(page).startswith("Pinned at z 0 µm, y 1 µm")
        page.wait_for_function(
            "old => document.querySelector('.map image').href.baseVal !== old", arg=before
        )
        page.get_by_role("button", name="Reset z").click()
        assert page.locator(".plane output").inner_text() == "1 µm"


@pytest.mark.parametrize("way", ["back", "reload"])
def test_back_returns_to_what_the_controls_say(way, show):
    with show() as page:
        page.get_by_role("checkbox").nth(1).uncheck()
        page.get_by_role("slider").first.fill("1")
        page.mouse.click(*at(page, 0.11, 0.76))
        if way == "back":
            page.goto("about:blank")
            page.go_back()
        else:
            page.reload()
        assert not page.get_by_role("checkbox").nth(1).is_checked()
        assert not colour_at(page, 0.3, 0.25).any() and component_at(page, 0.5, 0.25) == 2
        assert page.locator("output").first.inner_text() == "0 to 200" and "Pinned" in pinned(page)


def test_the_ranks_are_compared_at_the_same_pixel(show, undecided):
    with show(undecided) as page:
        page.mouse.click(*at(page, 0.5, 0.5))
        place = pinned(page).partition(":")[0]
        page.evaluate("scrollBy(0, 200)")
        top = page.locator(".frame:visible").bounding_box()["y"]
        page.get_by_role("radio", name="3").check()
        assert (
            page.locator(".components li:visible").count()
            == page.locator(".component:visible").count()
            == 3
        )
        assert pinned(page).startswith(place) and page.locator("#methods").is_hidden()
        assert page.locator(".frame:visible").bounding_box()["y"] == pytest.approx(top, abs=1)
        row, column = 20, 22
        expected = undecided.scan.models[3].maps.values[:, row, column]
        amounts = [
            text.split()[0].replace(",", "")
            for text in page.locator(".amount:visible").all_inner_texts()
        ]
        np.testing.assert_allclose(np.array(amounts, float), expected, 5e-3, 0.01)


def test_the_saved_composite_is_as_shown_with_its_scale_bar_and_key(show):
    with show() as page:
        page.get_by_role("checkbox").nth(1).uncheck()
        page.get_by_role("button", name="Zoom in").click()
        name, content = saved(page, page.get_by_role("button", name="Save picture"))
    picture = np.array(Image.open(io.BytesIO(content)).convert("RGB")) / 255
    image, key = picture[:600], picture[600:]
    assert name == "composite.png" and image.shape == (600, 1200, 3)
    np.testing.assert_allclose(
        image[100, [100, 600, 1100]], [(0, 0, 0), *map(to_rgb, MODEL.colours[2:4])], atol=0.01
    )
    assert (image == 1).all(axis=2).sum(axis=1).max() == 1200 * 2 / 10  # 2 of 10 µm
    in_key = [
        (np.abs(key - to_rgb(colour)).max(axis=2) < 0.01).sum() > 400 for colour in MODEL.colours
    ]
    assert in_key == [True, False, True, True, True]


def test_a_saved_chart_is_plain_svg_with_the_curve_on_its_axes(show):
    with show(color_scheme="dark") as page:
        figure = page.locator(".component").first.locator("figure").last
        content = saved(page, figure.get_by_role("button", name="SVG"))[1]
        assert b"data:image/png" in saved(page, page.locator(".map .save-svg").first)[1]
    root = ElementTree.fromstring(content)
    assert not any(
        word in content for word in (b"%", b"currentColor", b"vector-effect", b"<script")
    )
    ticks = {
        text.text: np.array(group.get("transform")[10:-1].split(), float)
        for group in root.iterfind(".//{*}g[@transform]")
        for text in group.findall("{*}text")
    }
    assert f"wavelength ({HOSTILE})" in ticks
    points = np.array(
        [point.split() for point in root.find(".//{*}path").get("d")[1:].split("L")], float
    )
    np.testing.assert_allclose(
        points[:, 0], [ticks[label][0] for label in ("500", "510", "520")], atol=0.1
    )
    fractions = 0.5 * (points[:, 1] - ticks["0"][1]) / (ticks["0.5"][1] - ticks["0"][1])
    np.testing.assert_allclose(fractions, SPECTRUM / SPECTRUM.sum(), atol=1e-3)


def test_a_pixels_mean_lifetime_is_that_of_the_results(show):
    instrument = Instrument()
    result = hsparafac.analyse(
        instrument.image([0.6, 2.8], photon_maps(24, 2, 1000)), irf=instrument.response()
    )
    means = hsparafac.diagnostics.lifetimes(result.model)["mean_lifetime"].values
    with show(result) as page:
        page.get_by_role("combobox").select_option("lifetime")
        row, column = (np.array(np.unravel_index(means.argmax(), means.shape)) + 0.5) / 24
        red, _, blue = colour_at(page, column, row)
        page.mouse.click(*at(page, column, row))
        assert red > 4 * blue and f"mean lifetime of {means.max():.3g} ns" in pinned(page)


def test_printing_keeps_the_composite_whole_and_opens_closed_sections(show, analysis):
    from pypdf import PdfReader

    with show(analysis, color_scheme="dark") as page:
        for height in ("17cm", "21cm", "29.7cm"):
            pages = PdfReader(io.BytesIO(page.pdf(width="21cm", height=height))).pages
            texts = [each.extract_text() for each in pages]
            (with_composite,) = [text for text in texts if "Composite" in text]
            assert "µm" in with_composite and "0 to " in with_composite  # its bottom, and its key
            assert "Software" in "".join(texts) and "Reset" not in "".join(texts)
            assert "wavelength (nm)" in "".join(texts)  # a chart's text, and no picture of it
        assert page.locator("details").get_attribute("open") is None
        page.emulate_media(media="print")
        assert (
            page.evaluate("getComputedStyle(document.body).backgroundColor") == "rgb(255, 255, 255)"
        )


@pytest.fixture(params=["analysis", "ranks", "table", "batch"])
def any_page(request, analysis, undecided, tmp_path):
    if request.param == "batch":
        fields = {f"{'a_long_name' * 6}{seed}": Stains().field(seed=seed) for seed in range(2)}
        hsparafac.batch(fields, references=Stains().controls()).save(tmp_path)
    elif request.param == "table":
        table = pd.DataFrame(np.random.default_rng(0).random((30, 40))).add_prefix("substance ")
        hsparafac.report(hsparafac.pmf(table, 1), tmp_path / "report.html", data=table)
    else:
        result = analysis.rename({0: "x" * 80}) if request.param == "analysis" else undecided
        hsparafac.report(result, tmp_path / "report.html")
    return tmp_path / "report.html"


def test_a_phone_needs_no_sideways_scrolling_and_has_legible_labels(any_page, browser):
    with opened(browser, any_page, 390, is_mobile=True, color_scheme="dark") as page:
        page.evaluate("document.querySelectorAll('details').forEach(each => each.open = true)")
        assert page.evaluate("[innerWidth, document.documentElement.scrollWidth]") == [390, 390]
        boxes = page.locator("svg text:visible").evaluate_all(
            "texts => texts.map(text => ({left: text.getBoundingClientRect().left, height: "
            "text.getBBox().height * Math.hypot(text.getScreenCTM().c, text.getScreenCTM().d)}))"
        )
        assert len(boxes) > 8 and min(box["height"] for box in boxes) >= 11
        assert min(box["left"] for box in boxes) >= 0
        paper, ink = page.evaluate(
            "[getComputedStyle(document.body).backgroundColor, "
            "getComputedStyle(document.querySelector('svg text')).fill]"
        )
        assert max(channels_of(paper)) < 40 and min(channels_of(ink)) > 200


def channels_of(text):
    return [int(part) for part in text[4:-1].split(",")]


def test_without_scripts_the_pictures_and_tables_remain(show):
    with show(java_script_enabled=False) as page:
        assert (
            page.locator(".frame img").is_visible() and not page.locator("button:visible").count()
        )
        assert page.locator(".component svg[role=img]:visible").count() == 10
        assert saved(page, page.locator(".component a").last)[0].endswith("wavelength.csv")
