"""A call that runs beside the viewer, and can be cancelled."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import Any

from ..errors import collected_notices
from ..monitor import Monitor


class BackgroundCall:
    """Starts at once. When it `is_finished`, it has a `result` or an `error`, and its `notices`."""

    def __init__(self, function: Callable[[], Any]) -> None:
        self.monitor = Monitor(lambda _: None)  # with a callback, there are no bars in the terminal
        self.result: Any = None
        self.error: Exception | None = None
        self.notices: list[str] = []
        self._thread = threading.Thread(target=self._run, args=(function,), daemon=True)
        self._thread.start()

    @property
    def is_finished(self) -> bool:
        return not self._thread.is_alive()

    def _run(self, function: Callable[[], Any]) -> None:
        try:
            with self.monitor, collected_notices() as self.notices:
                self.result = function()
        except Exception as error:  # the widget shows it
            self.error = error
