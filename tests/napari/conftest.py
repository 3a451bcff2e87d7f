import importlib.util
import shutil

import pytest

from benchmarks.screen import shown_viewer


@pytest.fixture(scope="session", autouse=True)
def _napari():
    if importlib.util.find_spec("napari") is None:
        pytest.skip('napari is not installed; pip install ".[napari]" and a Qt binding')


@pytest.fixture(scope="module")
def window():
    if not shutil.which("Xvfb"):
        pytest.skip("Xvfb is not installed, so napari has no screen")
    with shown_viewer() as viewer:
        yield viewer


@pytest.fixture
def viewer(window):
    yield window
    window.layers.clear()
