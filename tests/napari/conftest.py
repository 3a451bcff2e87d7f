import importlib.util
import shutil
from ctypes.util import find_library

import pytest

from benchmarks.screen import shown_viewer


@pytest.fixture(scope="session", autouse=True)
def _napari():
    if importlib.util.find_spec("napari") is None:
        pytest.skip('napari is not installed; pip install ".[napari]" and a Qt binding')


@pytest.fixture(scope="module")
def window():
    if not (shutil.which("Xvfb") and find_library("xcb-cursor")):
        pytest.skip("Xvfb or Qt's libraries for it are not installed; .ci/run lists them")
    if not any(map(importlib.util.find_spec, ("PySide6", "PyQt6", "PyQt5"))):
        pytest.skip("no Qt binding is installed")
    with shown_viewer() as viewer:
        yield viewer


@pytest.fixture
def viewer(window):
    yield window
    window.layers.clear()
