"""What a model keeps for the package's own use, and how that is stored."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import xarray as xr

from .io.stores.curves import pack_curves, unpack_curves
from .io.stores.results import Packer, Unpacker
from .kernels.algebra import Array, Factors
from .kernels.constraints.parametric import ParametricFactor
from .kernels.constraints.per_mode import UNCONSTRAINED, ModeConstraint
from .kernels.parametric import bleaching  # noqa: F401, so that a stored model finds this shape
from .kernels.parametric.fitted import FittedCurves
from .labelled.colours import as_hex
from .labelled.names import checked_names
from .schema import ModeSchema

_APPEARANCE = ("names", "colours", "reference_count")


class LocalSolution(NamedTuple):
    """Another local solution, and how many starts reached it."""

    factors: Factors
    loss: float
    starts: int


@dataclass(frozen=True, eq=False)
class ModelState:
    """What a model keeps for the package's own use. Lists are in the model's mode order.

    Attributes
    ----------
    scales
        Each level's Poisson multiplier.
    margins
        A shifted model's profiles before and after the window.
    names, colours
        Empty unless they were chosen.
    reference_count
        How many of the first components have the spectra of references.
    crosstalk
        As `Analysis.crosstalk`. It is not stored.
    parametric
        The exact curves and the parameters of a parametric Poisson fit.
    """

    schema: ModeSchema
    constraints: list[ModeConstraint] = field(default_factory=list)
    scales: list[Array] | None = None
    errors: Factors | None = None
    shifts: Array | None = None
    margins: Array | None = None
    rivals: list[LocalSolution] = field(default_factory=list)
    warning_codes: tuple[str, ...] = ()
    names: tuple[str, ...] = ()
    colours: tuple[str, ...] = ()
    reference_count: int = 0
    crosstalk: Array | None = None
    parametric: FittedCurves | None = None

    @property
    def final_constraints(self) -> list[ModeConstraint]:
        return [constraint.released() for constraint in self.constraints] or [UNCONSTRAINED] * len(
            self.schema.modes
        )


def pack_state(packer: Packer, state: ModelState) -> dict[str, Any]:
    """Add the arrays to the `packer`, except for any shifts. Returns the rest."""
    constraints = state.constraints
    packer.per_mode("standard_error", state.errors)
    packer.per_mode("fixed", [each.fixed for each in constraints])
    for index, rival in enumerate(state.rivals, start=1):
        packer.per_mode(f"solution{index}", rival.factors)
    meta: dict[str, Any] = {
        "rules": [[each.nonnegative, each.shape, each.iterations] for each in constraints],
        "solutions": [[rival.loss, rival.starts] for rival in state.rivals],
    }
    if any(families := [each.family and each.family.to_record() for each in constraints]):
        meta["families"] = families
    if state.parametric is not None:
        meta["parametric"] = pack_curves(packer, state.parametric)
    return meta | {name: getattr(state, name) for name in _APPEARANCE if getattr(state, name)}


def unpack_state(unpacker: Unpacker, dataset: xr.Dataset) -> ModelState:
    fixed, meta = unpacker.per_mode_or_none("fixed"), unpacker.meta
    constraints = [
        ModeConstraint(nonnegative, shape, fixed[index], None, iterations)
        for index, (nonnegative, shape, iterations) in enumerate(meta["rules"])
    ]
    for index, record in enumerate(meta.get("families", ())):
        family = record and ParametricFactor.from_record(record)
        constraints[index] = replace(constraints[index], family=family)
    rivals = [
        LocalSolution(unpacker.per_mode(f"solution{number}"), *pair)
        for number, pair in enumerate(meta["solutions"], 1)
    ]
    is_shifted = "margins" in dataset
    return ModelState(
        unpacker.schema,
        constraints,
        unpacker.scales,
        errors=unpacker.per_mode("standard_error") if unpacker.has("standard_error") else None,
        shifts=unpacker.rows("shifts", -1) if is_shifted else None,
        margins=dataset["margins"].values if is_shifted else None,
        rivals=rivals,
        warning_codes=tuple(meta.get("warning_codes", ())),
        names=tuple(checked_names(meta.get("names", ()))),
        colours=tuple(map(as_hex, meta.get("colours", ()))),
        reference_count=meta.get("reference_count", 0),
        parametric=unpack_curves(dataset, meta["parametric"]) if "parametric" in meta else None,
    )
