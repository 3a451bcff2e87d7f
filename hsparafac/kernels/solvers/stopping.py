"""The stopping rule and the record of a run, shared by all solvers."""

from __future__ import annotations

from dataclasses import dataclass, field

from ...interrupts import poll
from ..algebra import Array, Factors

TOLERANCE = "the loss fell by less than tol"
EXACT = "the fit is exact to rounding"
GRADIENT = "the gradient vanished"
NO_DESCENT = "no step lowers the loss"
DIRECT = "a direct method does not iterate"
UNCHANGED = "a sweep no longer changed the loadings"
ALL_KNOWN = "all spectra were given"
PUREST = "the spectra are those of the purest pixels"
MAX_ITER = "max_iter was reached"
SWEEPS = "the number of sweeps was reached"

# Losses are formed by subtraction from the total sum of squares, so they end in rounding here.
ROUNDING = 2e-15


@dataclass(frozen=True)
class StoppingRule:
    """Stop when the loss falls by less than `tol` of itself. With `tol=0`, run to `max_iter`."""

    tol: float
    max_iter: int

    def reason(self, before: float, after: float, total: float) -> str | None:
        """Why a step from loss `before` to `after` ends the run, if it does."""
        poll()
        if self.tol == 0:
            return None
        if after <= ROUNDING * total:
            return EXACT
        if abs(before - after) <= self.tol * after + 0.1 * ROUNDING * total:
            return TOLERANCE
        return None

    def loosened(self, tol: float) -> StoppingRule:
        """A rule for a preliminary run."""
        return StoppingRule(max(self.tol, tol) if self.tol else 0.0, self.max_iter)


@dataclass(eq=False)
class SolverRun:
    """One run of a solver. `history` has the loss after each iteration."""

    factors: Factors
    loss: float
    reason: str
    history: list[float] = field(default_factory=list)
    shifts: Array | None = None
    mixed: bool = False

    @property
    def converged(self) -> bool:
        return self.reason not in (MAX_ITER, SWEEPS)
