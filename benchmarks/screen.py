"""napari on a virtual screen."""

from __future__ import annotations

import functools
import gc
import os
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from unittest import mock


@functools.cache
def _screen() -> tuple[dict[str, str], Any]:
    """The variables that lead Qt to Xvfb and napari to settings of its own, and what they name.

    Qt cannot outlive its screen, so Xvfb runs until this process leaves it.
    """
    command = ["Xvfb", "-displayfd", "1", "-terminate", "-screen", "0", "1600x1000x24"]
    server = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True)
    settings = tempfile.TemporaryDirectory()
    variables = dict.fromkeys(("XDG_CONFIG_HOME", "XDG_CACHE_HOME"), settings.name)
    variables |= {"DISPLAY": f":{server.stdout.readline().strip()}", "QT_QPA_PLATFORM": "xcb"}
    return variables, (server, settings)


def _process_events() -> None:
    from qtpy.QtWidgets import QApplication

    QApplication.processEvents()


@contextmanager
def shown_viewer() -> Iterator[Any]:
    with mock.patch.dict(os.environ, _screen()[0]):
        import napari

        viewer = napari.Viewer()
        try:
            yield viewer
        finally:
            viewer.close()
            _process_events()
            gc.collect()  # later it could happen in another thread, which Qt does not survive


def run_until(condition: Callable[[], object], seconds: float = 120) -> None:
    """Run Qt's event loop until a condition holds."""
    end = time.monotonic() + seconds
    while not condition():
        _process_events()
        if time.monotonic() > end:
            raise TimeoutError
        time.sleep(0.01)
