"""Resolve huge hyperspectral arrays into spectra, decays and maps.

Names are imported when first used, so that the command line starts at once.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from . import accessor as _accessor
from .errors import Cancelled, DataNotice, FitWarning, HsparafacError
from .monitor import Monitor

if TYPE_CHECKING:
    from . import diagnostics, plot
    from .api.compress import compress
    from .api.load import load
    from .api.parafac import parafac
    from .api.plan import Plan, plan
    from .api.pmf import pmf
    from .api.refine import refine
    from .api.register import register
    from .api.residuals import residuals
    from .api.shifted import shifted
    from .api.simulate import Simulation, simulate
    from .api.transform import transform
    from .compression import Compression
    from .constraints import Decreasing, Exponential, Fixed, NonNegative, Unimodal
    from .diagnostics.scan import RankScan, rank_scan
    from .io.convert import convert
    from .io.open import open_cube
    from .io.tables.read import read_table
    from .model import Model
    from .pretreatment import EMCCDNoise, Pretreatment
    from .workflows.analyse.analysis import Analysis
    from .workflows.analyse.main import analyse, analyze
    from .workflows.batch.main import batch
    from .workflows.batch.study import Study
    from .workflows.export.main import export
    from .workflows.report.main import report

__version__ = "0.1.0"

_API = ("compress", "load", "parafac", "pmf", "refine", "residuals", "shifted", "transform")
_HOMES = {f"api.{name}": [name] for name in _API} | {
    "api.plan": ["Plan", "plan"],
    "api.register": ["register"],
    "api.simulate": ["Simulation", "simulate"],
    "compression": ["Compression"],
    "constraints": ["Decreasing", "Exponential", "Fixed", "NonNegative", "Unimodal"],
    "diagnostics.scan": ["RankScan", "rank_scan"],
    "io.convert": ["convert"],
    "io.open": ["open_cube"],
    "io.tables.read": ["read_table"],
    "model": ["Model"],
    "pretreatment": ["EMCCDNoise", "Pretreatment"],
    "workflows.analyse.main": ["analyse", "analyze"],
    "workflows.analyse.analysis": ["Analysis"],
    "workflows.batch.main": ["batch"],
    "workflows.batch.study": ["Study"],
    "workflows.export.main": ["export"],
    "workflows.report.main": ["report"],
}

__all__ = [
    "Analysis", "Cancelled", "Compression", "DataNotice", "Decreasing", "EMCCDNoise", "Exponential",
    "FitWarning", "Fixed", "HsparafacError", "Model", "Monitor", "NonNegative", "Plan",
    "Pretreatment", "RankScan", "Simulation", "Study", "Unimodal", "analyse", "analyze", "batch",
    "compress", "convert", "diagnostics", "export", "load", "open_cube", "parafac", "plan", "plot",
    "pmf", "rank_scan", "read_table", "refine", "register", "report", "residuals", "shifted",
    "simulate", "transform",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    if name in ("diagnostics", "plot"):
        return importlib.import_module(f".{name}", __name__)
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f".{module}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


_accessor.register()
