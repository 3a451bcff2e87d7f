"""`compress`: a cube becomes a small core and a basis for each mode."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from .. import checks
from ..compression import Compression
from ..labels.compressions import compress_cube
from ..labels.space import Modes
from ..pretreatment import Pretreatment
from ..streaming.progress import shown_as


@shown_as("Compressing")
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
    checks.choice("method", method, ("auto", "tucker1", "tucker3", "sketch"))
    return compress_cube(data, size, modes, pretreatment, method)
