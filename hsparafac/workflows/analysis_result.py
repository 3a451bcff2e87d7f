"""The contents of an analysis. `analyse` fills them in, and the report presents them."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import pandas as pd
import xarray as xr

from ..diagnostics.scan import RankScan
from ..model import Model
from ..schema import ByMode
from .findings import Findings
from .totals import totals_over_time

# In a folder of results: the model, the spectra, and what the files of a batch share.
MODEL_FILE, SPECTRA_FILE, BATCH_FILE = "model.zarr", "spectra.csv", "batch.json"
MAPS_IMAGE, MEANS_IMAGE, LABELS_IMAGE = "maps.ome.tif", "mean-lifetime.ome.tif", "labels.ome.tif"
# In a batch's folder, that of its fields' folders.
FIELDS_FOLDER = "files"


@dataclass(frozen=True, eq=False, repr=False)
class AnalysisResult:
    """The fields of `Analysis`, which documents them and adds the methods."""

    model: Model
    scan: RankScan | None
    findings: Findings
    advice: list[str]
    command: str
    code: str
    cube: xr.DataArray = field(repr=False)
    residual_sums: ByMode[xr.DataArray] | None = field(default=None, repr=False)
    crosstalk: pd.DataFrame | None = field(default=None, repr=False)
    regions: pd.DataFrame | None = field(default=None, repr=False)

    @cached_property
    def totals(self) -> pd.DataFrame | None:
        """Each component's counts at each time step, if each step has its own maps; else None."""
        return totals_over_time(self.model)
