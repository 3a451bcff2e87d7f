"""napari on a virtual screen."""

from __future__ import annotations

import functools
import os
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from unittest import mock


@functools.cache
def _application() -> Any:
    """Qt's application. It cannot outlive its screen, so Xvfb ends with this process."""
    command = ["Xvfb", "-displayfd", "1", "-terminate", "-screen", "0", "1600x1000x24"]
    server = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True)
    settings = tempfile.TemporaryDirectory()  # the user's own are neither read nor changed
    variables = dict.fromkeys(("XDG_CONFIG_HOME", "XDG_CACHE_HOME"), settings.name)
    variables |= {"DISPLAY": f":{server.stdout.readline().strip()}", "QT_QPA_PLATFORM": "xcb"}
    with mock.patch.dict(os.environ, variables):
        from napari.qt import get_qapp

        return get_qapp(), server, settings


@contextmanager
def shown_viewer() -> Iterator[Any]:
    _application()
    import napari

    viewer = napari.Viewer()
    try:
        yield viewer
    finally:
        viewer.close()
        _application()[0].processEvents()


def run_until(condition: Callable[[], object], seconds: float = 120) -> None:
    """Run Qt's event loop until a condition holds."""
    end = time.monotonic() + seconds
    while _application()[0].processEvents() or not condition():
        if time.monotonic() > end:
            raise TimeoutError
        time.sleep(0.01)
