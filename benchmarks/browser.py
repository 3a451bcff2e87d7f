"""A page in headless Chromium."""

from __future__ import annotations

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any


@contextmanager
def opened(path: Path, width: int = 1200) -> Iterator[Any]:
    """Playwright's page. It must ask for nothing but its own file, and no script may fail."""
    from playwright.sync_api import sync_playwright

    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
        page, asked, errors = browser.new_page(viewport={"width": width, "height": 1200}), [], []
        page.on("request", lambda request: asked.append(request.url))
        page.on("pageerror", lambda error: errors.append(error))
        page.goto(path.as_uri())
        yield page
        browser.close()
    assert not errors and [url for url in asked if not url.startswith("data:")] == [path.as_uri()]
