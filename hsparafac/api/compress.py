"""`compress`: a cube becomes a small core and a basis for each mode."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from .. import checks
from ..compression import Compression
from ..engine.compression import Compressor
from ..engine.loaded import choose_filling
from ..labels.border import cube_in
from ..labels.compressions import to_compression
from ..labels.data import need_modes, read_data
from ..labels.options import core_sizes
from ..labels.space import Modes
from ..pretreatment import Pretreatment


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
    given = read_data(data, modes)
    need_modes(given.space, 3, "compress")
    checks.choice("method", method, ("auto", "tucker1", "tucker3", "sketch"))
    border, cube = cube_in(given, pretreatment)
    sizes = border.inward(core_sizes(size, given.space, None, "size"))
    fill = partial(choose_filling, max(sizes))
    with cube.blocks() as blocks:
        found, pilot = Compressor(cube, blocks, sizes, fill).run(method)
    stats = {"reads": blocks.reads}
    if found.seen.summary.counts.gaps and pilot and pilot.factors:
        stats["filling_rank"] = pilot.factors[0].shape[1]
    return to_compression(border, found, stats)
