"""`plan`: the route of a fit, and what it will cost."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import psutil
from dask.utils import format_bytes

from ..engine.choose import choose
from ..kernels.compiled.library import in_words
from ..labels.options import Options
from ..labels.parafac_job import parafac_job
from ..streaming.resources import loops_in_use, memory_budget, threads_within, worker_threads
from ..streaming.workers import active_client
from ..summary import text_summary


@dataclass(frozen=True, repr=False)
class Plan:
    """What a fit would do.

    route: its steps, in words.
    reads: how often the cube is read, not counting sweeps whose number is open.
    sweeps: the number of sweeps, or None if they go on to convergence.
    peak_bytes: the expected peak resident memory of one process.
    loops: "avx512", "avx2" or "plain" for the compiled loops, or "numpy" where they are lacking.
    """

    route: list[str]
    reads: int
    sweeps: int | None
    blocks: int
    threads: int
    peak_bytes: int
    loops: str = field(default_factory=loops_in_use)

    def __repr__(self) -> str:
        more = ", and one for each sweep until convergence" if self.sweeps is None else ""
        facts = {
            "route": " → ".join(self.route),
            "reads": f"{self.reads}{more}",
            "blocks": f"{self.blocks} on {self.threads} threads",
            "peak memory": f"{self.peak_bytes / 1e6:.0f} MB expected",
            "budget": format_bytes(memory_budget()),
            "loops": in_words(self.loops),
        }
        return text_summary("Plan", facts, [])


def plan(data: Any, rank: int, **options: Any) -> Plan:
    """What `parafac(data, rank, **options)` would do, without reading the data.

    NaN in floating-point data is only found by reading; it adds a survey and sweeps. Where the
    survey's fit and the core's disagree, sweeps try both, which is one more read. A projection is
    repeated if its check finds that the pilot missed something.
    """
    cost = choose(parafac_job(data, rank, Options(**options))[1])[1]
    peak = psutil.Process().memory_info().rss + cost.peak
    threads = worker_threads() if active_client() else threads_within(cost.task_bytes or 1)
    return Plan(list(cost.steps), cost.reads, cost.sweeps, cost.blocks, threads, peak)
