"""How every command ends: one line for an error or a warning, and a clean exit on a signal."""

from __future__ import annotations

import os
import signal
import sys
import threading
import warnings
from typing import Any

import click

from .. import interrupts
from ..errors import HsparafacError, using_interface
from ..interface import CommandLine

# Flags that are repeated, where Python has one option in the plural.
_REPEATED = ("constraint", "reference", "colour")


class Command(click.Command):
    """A command whose errors and warnings name its own flags."""

    def invoke(self, ctx: click.Context) -> Any:
        flags = {
            flag.removeprefix("--").replace("-", "_"): flag
            for parameter in self.params
            for flag in parameter.opts
            if flag.startswith("--")
        }
        flags |= {f"{name}s": flags[name] for name in _REPEATED if name in flags}
        with using_interface(CommandLine(flags)):
            return super().invoke(ctx)


class Commands(click.Group):
    """Turns failures into a message and a non-zero exit. HSPARAFAC_DEBUG=1 shows tracebacks."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def invoke(self, ctx: click.Context) -> Any:
        if threading.current_thread() is threading.main_thread():
            # Treat SIGTERM like Ctrl-C, so that unfinished outputs are removed.
            previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
            ctx.call_on_close(lambda: signal.signal(signal.SIGTERM, previous))
        for stream in (sys.stdout, sys.stderr):
            if hasattr(stream, "reconfigure"):
                stream.reconfigure(errors="replace")
        with warnings.catch_warnings():
            warnings.showwarning = _show
            warnings.filterwarnings("default", category=UserWarning)
            warnings.filterwarnings("ignore", category=DeprecationWarning)  # some are both
            try:
                return super().invoke(ctx)
            except KeyboardInterrupt:
                # A task may be in one long call, which the interpreter would wait for.
                if interrupts.has_running_tasks():
                    click.echo("\nAborted!", err=True)
                    os._exit(1)
                raise
            except BrokenPipeError:
                raise
            except Exception as error:
                if os.environ.get("HSPARAFAC_DEBUG") or (message := _explain(error)) is None:
                    raise
                raise click.ClickException(message) from None


def _explain(error: Exception) -> str | None:
    if isinstance(error, HsparafacError | OSError | ImportError):
        return str(error)
    if isinstance(error, MemoryError):
        return "Out of memory. Set a lower budget with --memory, or close other programs."
    if type(error).__module__.partition(".")[0] in ("distributed", "botocore"):
        return f"{type(error).__name__}: {error}"
    return None


def _show(message: Warning | str, *_: Any, **__: Any) -> None:
    click.echo(f"Warning: {message}", err=True)
