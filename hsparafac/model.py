"""The result of every fit."""

from __future__ import annotations

import os
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from .errors import HsparafacError, require
from .io import stored
from .kernels.algebra import Array, Factors
from .kernels.constraints.per_mode import FREE, Rule
from .labels.space import ByMode, Mode, Space
from .pretreatment import Pretreatment
from .summary import html_summary, text_summary


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Model:
    """Components and how they were found. Models come from a fit, `load` or `from_tensorly`.

    factors: a 2-D array (level, component) for each mode; their outer products sum to the fit.
        Components are ordered by size. The pixel mode, or else the first, is in the data's
        units; the others have unit norm and a positive sum. Levels without data are NaN.
    loss: the residual sum of squares (of the scaled data with Poisson scaling), Q with `sigma`,
        or Huber's loss with `robust`.
    explained: the fraction of the (weighted) sum of squares that the model holds.
    history: the loss after each iteration of the last stage.
    start_losses: the loss that each start reached, before constraints and refinement.
    stats: counts and measures of the run, such as `iterations`, `reads` and `q`.
    warnings: what is doubtful about this result.
    """

    factors: Factors
    loss: float = float("nan")
    explained: float = float("nan")
    converged: bool = True
    stop_reason: str = "the loadings were given"
    history: Array = field(default_factory=lambda: np.empty(0))
    start_losses: Array = field(default_factory=lambda: np.empty(0))
    settings: dict[str, Any] = field(default_factory=dict)
    stats: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    pretreatment: Pretreatment = field(default_factory=Pretreatment)
    _space: Space
    _rules: list[Rule] = field(default_factory=list)
    _scales: list[Array] | None = None
    _errors: Factors | None = None
    _shifts: Array | None = None
    _margins: Array | None = None
    _rivals: list[tuple[Factors, float, int]] = field(default_factory=list)

    @property
    def rank(self) -> int:
        """The number of components."""
        return int(self.factors[0].shape[1])

    @property
    def modes(self) -> tuple[Mode, ...]:
        """The modes' names, in the order of `factors`."""
        return tuple(self._space.modes)

    @cached_property
    def loadings(self) -> ByMode[xr.DataArray]:
        """Each mode's loadings with the data's coordinates; the pixel mode's are images."""
        labelled = self._label(self.factors)
        if "units" in self._space.attrs:
            labelled[self._space.carrier].attrs["units"] = self._space.attrs["units"]
        return labelled

    @property
    def standard_errors(self) -> ByMode[xr.DataArray] | None:
        """Like `loadings`, from PMF3 on an uncompressed array; otherwise None."""
        return None if self._errors is None else self._label(self._errors)

    @property
    def shifts(self) -> xr.DataArray | None:
        """From `shifted`: (level, component), in steps; positive is to higher indices."""
        if self._shifts is None:
            return None
        return self._space.label(self._space.index(self.settings["across"]), self._shifts).rename(
            "shift"
        )

    @property
    def solutions(self) -> list[Model]:
        """This model, then the other local solutions that starts ended in, by rising loss.

        The lowest loss need not be the physical answer, so look at all that fit about as well.
        `stats["starts_agreeing"]` tells how many starts reached each.
        """
        unexplained = (1 - self.explained) / self.loss if self.loss else 0.0
        return [self] + [
            replace(
                self,
                factors=factors,
                loss=loss,
                explained=1 - loss * unexplained,
                converged=False,
                stop_reason="another start did better, so this one was not finished",
                history=np.array([loss]),
                stats={"starts_agreeing": count},
                warnings=[],
                _errors=None,
                _rivals=[],
            )
            for factors, loss, count in self._rivals
        ]

    def _label(self, factors: Factors) -> ByMode[xr.DataArray]:
        return self._space.by_mode([self._space.label(*pair) for pair in enumerate(factors)])

    def _rule(self, mode: int) -> Rule:
        return self._rules[mode] if self._rules else FREE

    def _scaled(self) -> Factors:
        """The factors in the units that were fitted, zero where a level had no data."""
        scales = self._scales or [np.ones(len(factor)) for factor in self.factors]
        return [
            np.nan_to_num(f) * scale[:, None] for f, scale in zip(self.factors, scales, strict=True)
        ]

    def to_dataset(self) -> xr.Dataset:
        """The whole model as a Dataset, in the layout that `save` writes."""
        space, pack = (
            self._space,
            stored.Packer("model", self._space, self.pretreatment, self._scales),
        )
        pack.per_mode("loadings", self.factors)
        pack.per_mode("standard_error", self._errors)
        pack.per_mode("fixed", [rule.pinned for rule in self._rules] or None)
        for at, (factors, _, _) in enumerate(self._rivals, start=1):
            pack.per_mode(f"solution{at}", factors)
        pack.add("history", ["iteration"], self.history)
        pack.add("start_losses", ["start"], self.start_losses)
        if self.shifts is not None:
            pack.add("shifts", self.shifts.dims, self.shifts.values)
            pack.add("margins", ["margin", "component"], self._margins)
        if "units" in space.attrs:
            pack.variables[pack.name("loadings", space.carrier)].attrs["units"] = space.attrs[
                "units"
            ]
        pack.coords["component"] = xr.Variable("component", np.arange(self.rank))
        return pack.dataset(
            {name: getattr(self, name) for name in _PLAIN}
            | {"rules": [[r.nonnegative, r.shape, r.iterations] for r in self._rules]}
            | {"solutions": [[loss, count] for _, loss, count in self._rivals]}
        )

    @classmethod
    def _from_dataset(cls, dataset: xr.Dataset) -> Model:
        pack = stored.Unpacker(dataset)
        pinned, meta = pack.per_mode_or_none("fixed"), pack.meta
        factors = pack.per_mode("loadings")
        return cls(
            factors=factors,
            history=dataset["history"].values,
            start_losses=dataset["start_losses"].values,
            pretreatment=pack.pretreatment,
            _space=pack.space,
            _scales=pack.scales,
            _rules=[
                Rule(nonnegative, shape, pinned[at], None, iterations)
                for at, (nonnegative, shape, iterations) in enumerate(meta["rules"])
            ],
            _errors=pack.per_mode("standard_error") if pack.has("standard_error") else None,
            _shifts=dataset["shifts"].values.reshape(-1, factors[0].shape[1])
            if "shifts" in dataset
            else None,
            _margins=dataset["margins"].values if "margins" in dataset else None,
            _rivals=[
                (pack.per_mode(f"solution{at}"), loss, count)
                for at, (loss, count) in enumerate(meta["solutions"], start=1)
            ],
            **{name: meta[name] for name in _PLAIN},
        )

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a zarr store that `hsparafac.load` and `xarray.open_zarr` open."""
        stored.write(self.to_dataset(), path, overwrite, self._space.origins)

    def to_tensorly(self) -> Any:
        """A TensorLy `CPTensor` with unit weights."""
        if self._shifts is not None:
            raise HsparafacError("TensorLy has no shifted model. Use `factors` and `shifts`.")
        cp_tensor = require("tensorly.cp_tensor", "tensorly", "to_tensorly")
        return cp_tensor.CPTensor((np.ones(self.rank), [factor.copy() for factor in self.factors]))

    @classmethod
    def from_tensorly(cls, tensor: Any, like: xr.DataArray | None = None) -> Model:
        """A model from a `CPTensor` or a (weights, factors) pair, labelled like the cube `like`."""
        weights, given = tensor
        factors = [np.array(factor, float) for factor in given]
        lengths = [len(factor) for factor in factors]
        blank = xr.DataArray(np.broadcast_to(0.0, lengths)) if like is None else like
        space = Space.of(blank, None, labelled=like is not None)
        if space.lengths != lengths:
            raise HsparafacError(
                f"The factors have lengths {lengths}, but `like` has {space.lengths}."
            )
        if weights is not None:
            factors[space.carrier] *= np.asarray(weights)
        return cls(
            factors=factors,
            _space=space,
            settings={"model": "parafac", "rank": factors[0].shape[1]},
        )

    def _facts(self) -> tuple[str, dict[str, Any]]:
        shape = zip(self.modes, self._space.lengths, strict=True)
        facts = {
            "modes": " × ".join(f"{name} ({length})" for name, length in shape),
            "explained": f"{100 * self.explained:.4f} %",
            "loss": f"{self.loss:.9g}",
            "converged": f"{'yes' if self.converged else 'no'} ({self.stop_reason})",
            "method": self.settings.get("method"),
            "constraints": "; ".join(
                f"{mode} {', '.join(names)}"
                for mode, names in self.settings.get("constraints", {}).items()
            ),
            "data": "simulated" if "simulated" in self._space.attrs else None,
        }
        if self.settings.get("least_squares") is False:
            facts["method"] = f"{facts['method']} (not least squares)"
        title = _TITLES.get(self.settings.get("model", ""), "PARAFAC")
        return f"{title} model of rank {self.rank}", facts

    def __repr__(self) -> str:
        return text_summary(*self._facts(), self.warnings)

    def _repr_html_(self) -> str:
        return html_summary(*self._facts(), self.warnings)


_TITLES = {"pmf": "PMF", "shifted": "Shifted factor"}
_PLAIN = ("loss", "explained", "converged", "stop_reason", "settings", "stats", "warnings")
