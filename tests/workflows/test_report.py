import os
import shutil
import subprocess

import numpy as np
import pytest

import hsparafac

from ..helpers import HOSTILE, doubtful, tags


@doubtful
def test_the_report_is_self_contained_and_has_the_warnings(hostile, tmp_path):
    model = hsparafac.parafac(hostile[1], 3, max_iter=2)
    hsparafac.report(model, path := tmp_path / "report.html", data=hostile[1], title=HOSTILE)
    html = path.read_text("utf-8")
    assert "did not converge" in html and np.__version__ in html and "core consistency" in html
    sources = [attributes.get("src", attributes.get("href")) for _, attributes in tags(html)]
    assert [source[:22] for source in sources if source] == ["data:image/png;base64,"] * 3
    assert "script" not in {tag for tag, _ in tags(html)}
    with pytest.raises(FileExistsError):
        hsparafac.report(model, path)


def test_the_report_loads_in_chromium(hostile, tmp_path):
    if not (browser := shutil.which("chromium")):
        pytest.skip("chromium is not installed")
    hsparafac.report(hostile[0], path := tmp_path / "report.html", title=HOSTILE)
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync" + " --no-sandbox" * (os.geteuid() == 0)
    command = [
        browser,
        *flags.split(),
        f"--user-data-dir={tmp_path / 'profile'}",
        "--dump-dom",
        path.as_uri(),
    ]
    page = subprocess.run(command, capture_output=True, text=True, check=True, timeout=90).stdout
    assert "<title>&lt;script&gt;" in page and [tag for tag, _ in tags(page)].count("img") == 2
