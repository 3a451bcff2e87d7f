"""What the benchmarks share: their cubes, the bare read, timing, child processes and tables."""

from __future__ import annotations

import multiprocessing
import os
import platform
import re
import socket
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import zarr
from threadpoolctl import threadpool_limits

import hsparafac

DOCS = Path(__file__).parents[1] / "docs"
PAGE = DOCS / "benchmarks.md"
SHARED = Path(os.environ.get("HSPARAFAC_SHARED", Path(__file__).parents[2] / "shared"))
REFERENCE = (18, 199, 204, 512)
POISSON = hsparafac.Pretreatment(offset=100, scaling="poisson")
MAIN_JOB: dict[str, Any] = {"constraints": "nonnegative", "pretreatment": POISSON}


@dataclass(frozen=True)
class Run:
    """The settings of one run of a benchmark.

    `work` keeps the simulated cubes between runs. A `quick` run only shows that the code works.
    `only` names the tables to measure, if not all.
    """

    work: Path
    quick: bool
    only: tuple[str, ...] = ()

    @property
    def shape(self) -> tuple[int, int, int, int]:
        return (18, 40, 48, 128) if self.quick else REFERENCE

    @property
    def rounds(self) -> int:
        return 1 if self.quick else 5

    def simulated(self, shape: Any = None, ending: str = "zarr", **options: Any) -> Path:
        """The path of a simulated cube, written if it is not there yet."""
        shape = shape or self.shape
        path = self.work / f"{'-'.join(map(str, [*shape, *options.values()]))}.{ending}"
        if not path.exists():
            hsparafac.simulate(shape, **options).save(path)
        return path


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds that a call takes, and its result."""
    with warnings.catch_warnings(action="ignore"):
        began = time.perf_counter()
        result = function()
        return time.perf_counter() - began, result


def side_by_side(rounds: int, **functions: Callable[[], Any]) -> dict[str, float]:
    """Each function's shortest time. They take turns, so that all see the same machine."""
    times = [
        {name: timed(function)[0] for name, function in functions.items()} for _ in range(rounds)
    ]
    return {name: min(time[name] for time in times) for name in functions}


def on_all_cores(function: Callable[[Any], Any], items: Any) -> None:
    with threadpool_limits(1), ThreadPoolExecutor(os.cpu_count()) as pool:
        for _ in pool.map(function, items):
            pass


def bare_read(path: Path) -> Callable[[], None]:
    """Decode every chunk with zarr, on all cores."""
    array = zarr.open_array(path / "cube", mode="r")
    return lambda: on_all_cores(
        lambda index: array.blocks[index].size, np.ndindex(array.cdata_shape)
    )


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def peak_megabytes() -> float:
    """The peak resident memory of this process."""
    if sys.platform == "linux":  # ru_maxrss would include the parent's
        return (
            int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
            * 1024
            / 1e6
        )
    import resource  # which Windows lacks

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def _child(pipe: Any, function: Callable[..., Any], arguments: Any) -> None:
    for message in function(*arguments):
        pipe.send(message)
    pipe.close()


def in_child(
    function: Callable[..., Any], *arguments: Any, limit: float | None = None
) -> list[Any]:
    """What a generator yields in a fresh process. It is stopped `limit` seconds after its first."""
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(False)
    process = context.Process(target=_child, args=(sender, function, arguments))
    process.start()
    sender.close()
    messages = [receiver.recv()]
    deadline = None if limit is None else time.monotonic() + limit
    try:
        while receiver.poll(None if deadline is None else max(deadline - time.monotonic(), 0)):
            messages.append(receiver.recv())
        process.kill()
    except EOFError:
        process.join()
        if process.exitcode:
            raise RuntimeError(f"{function.__name__} failed") from None
    process.join()
    return messages


def measured_call(name: str, arguments: Any, options: Any) -> Any:
    """For `in_child`: the seconds, peak memory and result of a public function."""
    function = getattr(hsparafac, name)
    seconds, result = timed(lambda: function(*arguments, **options))
    yield seconds, peak_megabytes(), result if isinstance(result, hsparafac.Model) else None


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    """A Markdown table."""
    return "\n".join(
        f"| {' | '.join(map(str, row))} |" for row in [header, ["---"] * len(header), *rows]
    )


def check_target(description: str, is_met: Any) -> None:
    """Print whether a target is met. Targets stay out of the documentation."""
    print(f"{'Target met' if is_met else 'TARGET MISSED'}: {description}", flush=True)


def at_most(name: str, value: float, limit: float) -> None:
    check_target(f"{name} is {value:.4g}, and should be at most {limit:g}", value <= limit)


def at_least(name: str, value: float, limit: float) -> None:
    check_target(f"{name} is {value:.4g}, and should be at least {limit:g}", value >= limit)


def machine() -> str:
    info = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", info.read_text()) if info.exists() else []
    memory = psutil.virtual_memory().total / 2**30
    return (
        f"{os.cpu_count()} cores ({(names or [platform.machine()])[0]}), {memory:.0f} GiB, "
        f"Python {platform.python_version()}, numpy {np.__version__}, zarr {zarr.__version__}"
    )


def publish(run: Run, command: str, name: str, text: str) -> None:
    """Print a result, and after a full run put it between its markers in the documentation.

    The page describes its usual machine once, so only another machine is named with the result.
    """
    page = PAGE.read_text("utf-8")
    is_usual_machine = machine() in page.partition("<!-- measured:")[0]
    where = "" if is_usual_machine else f" on {machine()}"
    text = f"{text}\n\nMeasured by `python -m benchmarks {command}`{where}."
    print(f"\n{text}", flush=True)
    start, end = f"<!-- measured: {name} -->\n", "\n<!-- end -->"
    before, marker, rest = page.partition(start)
    if not marker:
        raise SystemExit(f"{PAGE} lacks the marker {start}")
    if not run.quick:
        PAGE.write_text(before + start + text + end + rest.partition(end.strip())[2], "utf-8")


def publish_each(run: Run, command: str, parts: dict[str, Callable[[Run], str]]) -> None:
    """Measure and publish the tables that are asked for."""
    if unknown := set(run.only) - set(parts):
        raise SystemExit(f"{command} has the tables {list(parts)}, not {sorted(unknown)}.")
    for name in run.only or parts:
        publish(run, command, name, parts[name](run))
