"""Pictures with matplotlib. Each function can draw in given `axes`, and returns the figure."""

from .checks import convergence, drift, eigenvalues, influence, residuals, scan
from .components import composite, overview, shifts
from .decays import lifetimes
from .pixel import explore

__all__ = [
    "composite", "convergence", "drift", "eigenvalues", "explore", "influence", "lifetimes",
    "overview", "residuals", "scan", "shifts",
]  # fmt: skip
