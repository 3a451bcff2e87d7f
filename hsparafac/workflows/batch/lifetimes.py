"""The lifetimes and the instrument response that the files of a batch share."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ...diagnostics.decays import decay_fit
from ...io.stores.curves import timing_from, timing_record
from ...kernels.algebra import Array
from ...kernels.parametric.fitted import FittedCurves, Timing
from ...kernels.parametric.means import MeanLifetimes
from ...kernels.parametric.reconvolution import Reconvolution
from ...labelled.time_axis import LIFETIME, ArrivalTimes
from ...model import Model, lazy_factors
from ...schema import ModeSchema


@dataclass(frozen=True, eq=False)
class SharedLifetimes:
    """The `means` have the lifetimes, and `errors` their relative standard errors."""

    means: MeanLifetimes
    errors: Array
    timing: Timing

    @classmethod
    def of(cls, model: Model) -> SharedLifetimes:
        curves, timing = decay_fit(model)
        return cls(MeanLifetimes.of(curves, lazy_factors(model)), curves.errors[:, 0], timing)

    def family(self, schema: ModeSchema) -> Reconvolution:
        """A field's decays, of which only the response's shift and the background are unknown."""
        timing = self.timing
        axis = ArrivalTimes.of(schema.coords.get(LIFETIME), schema.sizes[LIFETIME])
        return Reconvolution(
            axis.edges if axis.unit == timing.unit else timing.times,
            timing.period,
            timing.response,
            unit=timing.unit,
            detector_mode=schema.spectral_mode if len(timing.response.light) > 1 else None,
            known=np.log(self.means.lifetimes)[:, None],
        )

    def completed(self, curves: FittedCurves) -> FittedCurves:
        """A field's curves with what only the whole batch tells."""
        assert curves.timing is not None
        shifts = curves.timing.shifts + self.timing.shifts
        timing = replace(self.timing, times=curves.timing.times, response=curves.timing.response)
        return replace(curves, errors=self.errors[:, None], timing=replace(timing, shifts=shifts))

    def table(self, names: list[str]) -> pd.DataFrame:
        lifetimes = self.means.lifetimes
        columns = {"lifetime": lifetimes, "lifetime_error": lifetimes * self.errors}
        return pd.DataFrame(columns, pd.Index(names, name="name")).assign(unit=self.timing.unit)

    def to_json(self) -> dict[str, Any]:
        return {**self.means._asdict(), "errors": self.errors, "timing": timing_record(self.timing)}

    @classmethod
    def from_json(cls, record: dict[str, Any]) -> SharedLifetimes:
        means = MeanLifetimes(*(np.array(record[name], float) for name in MeanLifetimes._fields))
        return cls(means, np.array(record["errors"], float), timing_from(record["timing"]))
