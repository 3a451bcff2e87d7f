"""The main uses of the page, repeated in Firefox."""

import base64
import io

import numpy as np
import pytest
from matplotlib.colors import to_rgb
from PIL import Image

import hsparafac
from benchmarks.browser import FIREFOX, firefox

from ...helpers import HOSTILE, wait_for
from .pages import stripes

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not FIREFOX, reason="Firefox is not installed")]
MODEL = stripes()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    hsparafac.report(
        MODEL, (folder := tmp_path_factory.mktemp("firefox")) / "report.html", title=HOSTILE
    )
    return folder


@pytest.fixture(scope="module")
def driver(folder):
    preferences = {"browser.download.folderList": 2, "browser.download.dir": str(folder)}
    preferences |= {"ui.systemUsesDarkTheme": 1, "browser.download.alwaysOpenPanel": False}
    with firefox(preferences) as running:
        running.set_window_rect(width=1300, height=1200)
        yield running


@pytest.fixture
def page(driver, folder):
    driver.navigate("about:blank")
    driver.navigate((folder / "report.html").as_uri())
    return driver


def find(page, selector):
    return page.find_element("css selector", selector)


def components_across(page, places):
    """The component that is on the screen at each share of the width, in the upper part."""
    content = page.screenshot(find(page, ".frame"), format="binary")
    picture = np.array(Image.open(io.BytesIO(content)).convert("RGB")) / 255
    colours = picture[len(picture) // 5, (np.array(places) * picture.shape[1]).astype(int)]
    distances = np.abs(colours[:, None] - list(map(to_rgb, MODEL.colours))).max(axis=2)
    return [int(row.argmin()) if row.min() < 0.02 else None for row in distances]


def test_zooming_dragging_and_pinning(page):
    frame = find(page, ".frame")
    assert page.title == HOSTILE and components_across(page, [0.1, 0.5, 0.9]) == [0, 2, 4]
    wheel = page.actions.sequence("wheel", "wheel")
    wheel.scroll(0, 0, 0, -240, origin=frame).perform()
    wait_for(lambda: find(page, ".bar").text == "2 µm", 10)
    frame.send_keys("+")
    assert components_across(page, [0.05, 0.5, 0.95]) == [1, 2, 3]
    mouse = page.actions.sequence("pointer", "mouse", {"pointerType": "mouse"})
    mouse.pointer_move(200, 0, origin=frame).pointer_down().pointer_move(-200, 100, origin=frame)
    mouse.pointer_up().pointer_move(0, -50, origin=frame).click().perform()
    assert components_across(page, [0.3]) == [3]
    assert (
        find(page, ".pixel").text.startswith("Pinned") and "400 counts" in find(page, ".pixel").text
    )


def test_back(page):
    find(page, ".channel [type=checkbox]").click()
    page.navigate("about:blank")
    page.go_back()
    assert not find(page, ".channel [type=checkbox]").is_selected()
    assert components_across(page, [0.1, 0.3]) == [None, 1]


def test_saving(page, folder):
    for selector, pattern, start in (
        (".save", "composite.png", b"\x89PNG"),
        (".map .save-svg", "*.svg", b"<svg"),
    ):
        find(page, selector).click()
        wait_for(
            lambda pattern=pattern, start=start: any(
                file.read_bytes().startswith(start) for file in folder.glob(pattern)
            ),
            20,
        )


def test_the_dark_scheme_and_printing(page):
    from pypdf import PdfReader

    assert find(page, "body").value_of_css_property("background-color") == "rgb(20, 24, 28)"
    content = page._send_message("WebDriver:Print", {}, key="value")
    texts = [each.extract_text() for each in PdfReader(io.BytesIO(base64.b64decode(content))).pages]
    assert "Software" in "".join(texts) and any(
        "Composite" in text and "0 to 400" in text for text in texts
    )


def test_a_narrow_screen(page, folder):
    """A window cannot be as narrow as a phone, but a frame can."""
    (folder / "phone.html").write_text(
        '<iframe src="report.html" width="390" height="800"></iframe>'
    )
    page.navigate((folder / "phone.html").as_uri())
    page.switch_to_frame(0)
    assert page.execute_script("return document.documentElement.scrollWidth") <= 390
    assert find(page, ".map text").rect["height"] >= 11
    page.switch_to_frame()
