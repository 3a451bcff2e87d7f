"""What a solver needs to know of a mode whose loadings follow a formula."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import fields, is_dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ..algebra import Array

# The step of a finite difference, in units of a parameter's `scale`.
_DIFFERENCE = 1e-6
_MAX_STEPS, _MAX_HALVINGS = 30, 6


class Parameter(NamedTuple):
    """One unknown of a formula. If its bounds are equal, it is known.

    Attributes
    ----------
    scale
        A change that alters the curves noticeably.
    prior
        The standard deviation with which `start` is known beforehand.
    per_detector
        Each detector may have its own value.
    is_optional
        The data must show that it differs from `start`, or between the detectors.
    """

    name: str
    start: float
    lower: float
    upper: float
    scale: float = 1.0
    prior: float = np.inf
    per_detector: bool = False
    is_optional: bool = False


class ParametricFactor(ABC):
    """A family of non-negative curves along one mode. Each component is one of them.

    A new shape implements `length`, `own`, `candidates` and `curves`. Least squares then fits it
    through `project`, and the Poisson likelihood through `parametric.descent`. If it is a
    dataclass of numbers and arrays, a saved model keeps it.
    """

    name: ClassVar[str]
    # Whether the data also holds a constant that belongs to no component.
    has_background: bool = False
    # The data's mode whose levels each have their own `shared` parameters, if the family needs one.
    detector_mode: int | None = None
    # The components' `own` parameters, if they are not to be fitted.
    known: Array | None = None
    # Whether only the Poisson likelihood can fit it, as any shape with `shared` parameters.
    needs_counts: ClassVar[bool] = False

    @property
    @abstractmethod
    def length(self) -> int:
        """The number of the mode's levels."""

    @property
    @abstractmethod
    def own(self) -> Sequence[Parameter]:
        """The parameters that each component has for itself."""

    @property
    def shared(self) -> Sequence[Parameter]:
        """The parameters that all components have in common."""
        return ()

    @property
    @abstractmethod
    def candidates(self) -> Array:
        """Values of the `own` parameters from which a search may start, one set in each row."""

    @abstractmethod
    def curves(self, own: Array, shared: Array, edges: Array) -> Array:
        """The curves as (..., detector, interval, component), summed between the `edges`.

        `own` is (..., component, parameter) and `shared` is (..., detector, parameter). The edges
        are indices of levels: the family's own `edges`, or all.
        """

    @property
    def edges(self) -> Array:
        """The levels between which data is summed for the fit. Those outside are left out."""
        return np.arange(self.length + 1)

    def adapted(self, totals: Array) -> ParametricFactor:
        """The family with whatever follows from the summed data, as (detector, level)."""
        return self

    def shared_start(self, detectors: int) -> Array:
        """The shared parameters from which a search starts, as (detector, parameter)."""
        return np.tile(np.array([each.start for each in self.shared]), (detectors, 1))

    def timing(self, shared: Array, dropped: frozenset[str]) -> Any:
        """What fitted parameters say of the instrument's `fitted.Timing`, if anything."""
        return None

    def to_record(self) -> dict[str, Any] | None:
        """What `from_record` needs. A shape that only the Poisson fit takes is never refitted."""
        if self.needs_counts or not is_dataclass(self):
            return None
        values = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        return {"class": type(self).__name__, "fields": values}

    @staticmethod
    def from_record(record: dict[str, Any]) -> ParametricFactor | None:
        """None if no such shape has been imported."""
        values = {
            name: np.array(value) if isinstance(value, list) else value
            for name, value in record["fields"].items()
        }
        shapes = {shape.__name__: shape for shape in ParametricFactor.__subclasses__()}
        return shapes[record["class"]](**values) if record["class"] in shapes else None

    def preferred(self, own: Array, shared: Array) -> tuple[Array, Array] | None:
        """Other parameters that should replace these if they fit as well."""
        return None

    def slopes(self, own: Array, shared: Array, edges: Array, varied: Array) -> tuple[Array, Array]:
        """The curves, and their derivatives along a new first axis.

        `varied` has the indices of some parameters, counted through `own` and then `shared`.
        """
        scales = np.array([parameter.scale for parameter in (*self.own, *self.shared)])
        steps = _DIFFERENCE * scales
        changes = np.vstack([np.zeros(len(steps)), np.diag(steps)[varied]])[:, None]
        count = own.shape[-1]
        curves = self.curves(own + changes[..., :count], shared + changes[..., count:], edges)
        return curves[0], (curves[1:] - curves[0]) / steps[varied, None, None, None]

    @cached_property
    def _candidate_curves(self) -> Array:
        return self.curves(self.candidates, np.zeros((1, 0)), self.edges)[0]

    def project(self, target: Array, weights: Array) -> Array:
        """The multiple of a curve that is nearest to the `target`."""
        roots, curves = np.sqrt(weights), self._candidate_curves
        overlaps = (target * weights) @ curves / np.sqrt(weights @ curves**2).clip(1e-300)
        own = self.candidates[np.argmax(overlaps)].astype(float)
        lower, upper = np.array([(each.lower, each.upper) for each in self.own]).T
        varied, aim = np.arange(len(own)), target * roots

        def measured(values: Array) -> tuple[float, float, Array, Array]:
            curve, slopes = self.slopes(values[None], np.zeros((1, 0)), self.edges, varied)
            weighted = curve[0, :, 0] * roots
            size = max(float(aim @ weighted / (weighted @ weighted or 1.0)), 0.0)
            return float(np.sum((aim - size * weighted) ** 2)), size, curve[0, :, 0], slopes

        loss, size, curve, slopes = measured(own)
        for _ in range(_MAX_STEPS if size else 0):
            jacobian = np.vstack([size * slopes[:, 0, :, 0], curve]) * roots
            descent = jacobian @ (aim - size * curve * roots)
            limits = np.r_[lower - own, -np.inf], np.r_[upper - own, np.inf]
            step = bounded_step(jacobian @ jacobian.T, descent, *limits, 1e-10)[:-1]
            trials = (own + step / 2**halvings for halvings in range(_MAX_HALVINGS))
            better = ((each, result) for each in trials if (result := measured(each))[0] < loss)
            if (found := next(better, None)) is None:
                break
            before, (own, (loss, size, curve, slopes)) = loss, found
            if before - loss < 1e-10 * before:
                break
        return size * curve


def bounded_step(
    curvature: Array, descent: Array, lower: Array, upper: Array, damping: float
) -> Array:
    """A damped Newton step between two bounds, which are held one by one as they are met."""
    diagonal = np.diagonal(curvature)
    is_held = ((lower >= 0) & (descent <= 0)) | ((upper <= 0) & (descent >= 0)) | ~(diagonal > 0)
    step, units = np.zeros(len(descent)), np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    scaled = curvature / np.outer(units, units) + damping * np.eye(len(step))
    while len(free := np.flatnonzero(~is_held)):
        remaining = descent / units - scaled @ (step * is_held * units)
        step[free] = np.linalg.solve(scaled[np.ix_(free, free)], remaining[free]) / units[free]
        is_outside = (step < lower) | (step > upper)
        if not is_outside.any():
            break
        step, is_held = step.clip(lower, upper), is_held | is_outside
    return step
