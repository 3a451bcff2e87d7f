"""Checks of whether a model is sound. None of them loads a large cube."""

from .compare import congruence, degeneracy, match, mse, rmsec
from .confidence import bands
from .decays import lifetimes
from .eigen import eigenvalues
from .fit import core_consistency, influence, leverage, residual_sums
from .halves import split_half
from .rates import decay_rates

__all__ = [
    "bands", "congruence", "core_consistency", "decay_rates", "degeneracy", "eigenvalues",
    "influence", "leverage", "lifetimes", "match", "mse", "residual_sums", "rmsec", "split_half",
]  # fmt: skip
