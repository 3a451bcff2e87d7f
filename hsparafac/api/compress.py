"""`compress`: a cube becomes a small core and a basis for each mode."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .. import __version__, checks
from ..compression import Compression
from ..engine import tucker3
from ..engine.doubts.components import about_data
from ..engine.loaded import choose_filling
from ..errors import FitWarning, warn
from ..kernels.algebra import Array
from ..kernels.algebra.tucker import Tucker
from ..labels.data import Job, need_modes, read_data
from ..labels.options import core_sizes
from ..labels.space import Modes
from ..pretreatment import Pretreatment
from ..streaming.blocks import Blocks
from ..streaming.checkpoint import Checkpoint
from ..streaming.passes import sketch
from ..streaming.passes.scores import can_keep_apart, first_read, second_read
from ..streaming.passes.survey import Loaded, sample_rows, survey
from ..streaming.resources import check_memory, local_threads
from ..streaming.treatment import Treatment


def compress(
    data: Any,
    size: int | Sequence[int] | Mapping[Any, int],
    *,
    modes: Modes = None,
    pretreatment: Pretreatment | None = None,
    method: str = "auto",
) -> Compression:
    """Read a cube twice and keep what `parafac` needs to fit it at any rank.

    size: vectors for each mode, as one number, a list or a mapping from mode. Twice the highest
        rank of interest is enough.
    method: "tucker1" (Van Benthem & Keenan 2008); "tucker3", which iterates from it at one read
        an iteration; or "sketch", which saves most of the arithmetic on long spectra and checks
        itself. "auto" is "tucker1" below 800 channels and "sketch" from there on.

    Missing values cost one more read, and are filled from a PARAFAC model of a sample of rows.
    """
    cube, space = read_data(data, modes)
    need_modes(space, 3, "compress")
    checks.choice("method", method, ("auto", "tucker1", "tucker3", "sketch"))
    job = Job.prepare(cube, space, pretreatment)
    sizes = job.layout.to_engine(core_sizes(size, space, None, "size"))
    with job.blocks() as blocks:
        found = compress_blocks(
            blocks, job.treatment, sizes, method, partial(choose_filling, max(sizes))
        )
    compression = labelled(job, found, blocks.reads)
    for doubt in compression.warnings:
        warn(doubt, FitWarning)
    return compression


@dataclass(eq=False)
class Compressed:
    """A compression in the engine's mode order. `pilot` is the survey's result, if any."""

    tucker: Tucker
    scales: list[Array] | None
    empty: list[Array]
    summary: dict[str, Any]
    pilot: dict[str, Any] | None
    method: str
    halves: Array | None = None

    @property
    def gaps(self) -> int:
        return sum(self.summary["counts"][name] for name in ("missing", "saturated", "spikes"))


def compress_blocks(
    blocks: Blocks,
    treatment: Treatment,
    sizes: Sequence[int],
    method: str,
    use_sample: Callable[[Loaded], dict[str, Any]],
    checkpoint: Checkpoint | None = None,
    always_survey: bool = False,
) -> Compressed:
    """Two reads, after a survey if there are gaps: `use_sample` gives the model that fills them."""
    step, width = (checkpoint or Checkpoint()).step, treatment.lengths[-1]
    sketched = method == "sketch" or (method == "auto" and sketch.is_default(width))
    pilot: dict[str, Any] | None = None

    def take_survey(use: Callable[[Loaded], dict[str, Any]] = use_sample) -> None:
        nonlocal pilot, treatment
        pilot = step(
            "survey", lambda: survey(blocks, treatment, sample_rows(treatment.row_size), use)
        )
        treatment = replace(treatment, scales=pilot["scales"], fill=pilot["factors"])

    def exact_first() -> dict[str, Any]:
        needed = (3 + local_threads()) * 8 * width**2
        check_memory(
            needed,
            f"The cross-product of {width} channels",
            'Use method="sketch", or bin the channels.',
        )
        if treatment.poisson and treatment.scales is None and not can_keep_apart(treatment.lengths):
            take_survey()
        return first_read(blocks, treatment, sizes[-1])

    def first() -> dict[str, Any]:
        return sketch.first_read(blocks, treatment, sizes[-1]) if sketched else exact_first()

    if always_survey or treatment.makes_gaps:
        take_survey()
    wide = step("first-read", first)
    if wide["gaps"]:
        take_survey()
        wide = step("first-read-filled", first)
    if sketched:
        found = step("second-read", lambda: sketch.second_read(blocks, treatment, wide, sizes))
        if found["missed"]:
            sketched, treatment = False, replace(treatment, scales=wide["scales"])
            wide = step("first-read-exact", exact_first)
        else:
            wide = {**wide, "total": found["total"]}
    if not sketched:
        found = step("second-read-exact", lambda: second_read(blocks, treatment, wide, sizes))
    if method == "tucker3" and wide["total"] > 0:
        found = tucker3.improve(
            blocks, replace(treatment, scales=wide["scales"]), found, wide["total"]
        )
    return Compressed(
        Tucker(found["core"], found["bases"], found["eigenvalues"], wide["total"]),
        None if wide["scales"] is None else [found["row_scale"], *wide["scales"]],
        [found["empty_rows"], *wide["empty"]],
        {name: wide.get(name, 0) for name in ("counts", "observed", "below_zero", "holes")},
        pilot,
        "sketch" if sketched else "tucker3" if method == "tucker3" else "tucker1",
        found["halves"],
    )


def labelled(job: Job, found: Compressed, reads: int) -> Compression:
    """The public form, in the user's mode order."""
    layout, tucker = job.layout, found.tucker
    stats = {"observed": found.summary["observed"], **found.summary["counts"], "reads": reads}
    if found.gaps and found.pilot:
        stats["filling_rank"] = found.pilot["factors"][0].shape[1]
    core = np.ascontiguousarray(tucker.core.transpose(np.argsort(layout.order)))
    return Compression(
        settings={"method": found.method, "order": list(layout.order), "version": __version__},
        stats=stats,
        warnings=about_data(found.summary, found.empty, layout.to_engine(job.space.names)),
        pretreatment=job.pretreatment,
        _space=job.space,
        _tucker=Tucker(
            core, layout.to_user(tucker.bases), layout.to_user(tucker.eigenvalues), tucker.total
        ),
        _scales=found.scales and layout.to_user(found.scales),
        _empty=layout.to_user(found.empty),
        _halves=np.asarray(found.halves).transpose(0, *(np.argsort(layout.order) + 1)),
    )


def unlabelled(compression: Compression, layout_order: Sequence[int]) -> Compressed:
    """The inverse of `labelled`, for any order of the modes."""

    def ordered(items: Sequence[Array]) -> list[Array]:
        return [items[mode] for mode in layout_order]

    tucker, stats = compression._tucker, compression.stats
    core = np.ascontiguousarray(tucker.core.transpose(layout_order))
    counts = {name: stats[name] for name in ("missing", "saturated", "spikes")}
    return Compressed(
        Tucker(core, ordered(tucker.bases), ordered(tucker.eigenvalues), tucker.total),
        compression._scales and ordered(compression._scales),
        ordered(compression._empty),
        {"counts": counts, "observed": stats["observed"]},
        None,
        compression.settings["method"],
    )
