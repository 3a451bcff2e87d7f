"""One read that solves each row's loadings for a model that is held, and sums nothing."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ...kernels.compiled.fused import Lines
from ...kernels.detector.noise import EVEN
from ..blocks import Block
from ..pieces import Treater
from ..records import joined
from .sweep import Rows, Sweep


def solve_held(sweep: Sweep, blocks: Iterable[Block], _: None) -> tuple[None, Rows]:
    """The rows that `sweep` would keep. Under even noise they come straight from the raw values."""
    treatment = sweep.treatment
    if sweep.noise != EVEN or treatment.makes_gaps:
        return None, sweep(blocks, None)[1]
    scale = treatment.column_scale().reshape(treatment.row_shape)
    lines = Lines(sweep.columns.T.reshape(-1, *scale.shape) * scale, scale, treatment.dtype)
    treater, gram, found = Treater(treatment), sweep.columns.T @ sweep.columns, []
    for block in blocks:
        for part in map(block.part, treatment.runs(len(block.rows))):
            if (raw := treater.raw_sums(part, lines)) is None:
                found.append(sweep([part], None)[1])
                continue
            rhs = raw[1].products.T * raw[2][:, None]
            loadings = sweep.rule.solve(gram, rhs, np.zeros(rhs.shape))
            found.append(Rows(loadings, raw[2], np.zeros(len(rhs), bool)))
    return None, joined(found)
