"""The stored form of a parametric fit: variables that begin with "parametric_", and metadata."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from ...kernels.parametric.fitted import FittedCurves, Timing
from ...kernels.parametric.misfit import Misfit
from ...kernels.parametric.responses import MeasuredResponse
from .results import Packer

_PREFIX = "parametric_"
_DETECTOR, _LEVEL, _PARAMETER = (_PREFIX + name for name in ("detector", "level", "parameter"))
_DIMS = {
    "is_open": [_LEVEL],
    "curves": [_DETECTOR, _LEVEL, "component"],
    **dict.fromkeys(("background", "observed", "fitted"), (_DETECTOR, _LEVEL)),
    **dict.fromkeys(("parameters", "errors"), ("component", _PARAMETER)),
}


def pack_curves(packer: Packer, curves: FittedCurves) -> dict[str, Any]:
    """Add the arrays to the `packer`, and return the rest."""
    for name, dims in _DIMS.items():
        packer.add(_PREFIX + name, dims, getattr(curves, name).astype(float))
    return {
        "mode": curves.mode,
        "detector_mode": curves.detector_mode,
        "misfit": curves.misfit._asdict(),
        "timing": curves.timing and timing_record(curves.timing),
    }


def unpack_curves(dataset: xr.Dataset, record: dict[str, Any]) -> FittedCurves:
    arrays = {name: dataset[_PREFIX + name].values for name in _DIMS}
    return FittedCurves(
        mode=record["mode"],
        detector_mode=record["detector_mode"],
        misfit=Misfit(**record["misfit"]),
        timing=record["timing"] and timing_from(record["timing"]),
        **arrays | {"is_open": arrays["is_open"] > 0},
    )


def timing_record(timing: Timing) -> dict[str, Any]:
    response = {name: getattr(timing.response, name) for name in ("start", "bin_width", "light")}
    return vars(timing) | {"response": response}


def timing_from(record: dict[str, Any]) -> Timing:
    response, light = record["response"], np.array(record["response"]["light"], float)
    restored: dict[str, Any] = {
        "times": np.array(record["times"], float),
        "shifts": np.array(record["shifts"], float),
        "response": MeasuredResponse(response["start"], response["bin_width"], light, 0 * light),
    }
    return Timing(**record | restored)
