"""A page in headless Chromium or Firefox."""

from __future__ import annotations

import gc
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from .common import free_port

FIREFOX = shutil.which("firefox-esr") or shutil.which("firefox")


@contextmanager
def chromium() -> Iterator[Any]:
    from playwright.sync_api import sync_playwright

    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
        yield browser
        browser.close()


@contextmanager
def opened(browser: Any, path: Path, width: int = 1200, **options: Any) -> Iterator[Any]:
    """Playwright's page. It must ask for nothing but its own file, and no script may fail."""
    page = browser.new_page(viewport={"width": width, "height": 1200}, **options)
    asked, errors = set(), []
    page.on("request", lambda request: asked.add(request.url))
    page.on("pageerror", lambda error: errors.append(error))
    page.goto(path.as_uri())
    yield page
    page.close()
    assert not errors, errors
    assert {url for url in asked if not url.startswith(("data:", "blob:"))} == {path.as_uri()}


@contextmanager
def firefox(preferences: dict[str, Any]) -> Iterator[Any]:
    """Mozilla's own driver, since Playwright needs a patched Firefox."""
    from marionette_driver.marionette import Marionette

    with tempfile.TemporaryDirectory() as folder:
        options = {"headless": True, "gecko_log": os.devnull, "workspace": folder}
        driver = Marionette(
            port=free_port(), bin=os.path.realpath(FIREFOX), prefs=preferences, **options
        )
        try:
            driver.start_session()
            yield driver
        finally:
            driver.cleanup()
            driver.instance = None  # its profile cannot be removed once Python is exiting
            gc.collect()
