"""The table of likelihoods. The rest of the package asks it, and does not tell them apart."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from ..job import Compressed, Cube
from .base import Likelihood, Passes
from .least_squares import GAUSSIAN
from .poisson import POISSON

LIKELIHOODS = {likelihood.name: likelihood for likelihood in (GAUSSIAN, POISSON)}
__all__ = ["GAUSSIAN", "LIKELIHOODS", "POISSON", "Likelihood", "Passes"]


def likelihood_of(data: Cube | Compressed) -> Likelihood:
    """The one that goes with the data's noise."""
    return LIKELIHOODS[data.noise.likelihood] if isinstance(data, Cube) else GAUSSIAN


@contextmanager
def passes_over(cube: Cube, whole: bool = False, tapped: bool = False) -> Iterator[Passes]:
    """The passes of the cube's likelihood. The options are those of `Cube.blocks`."""
    with cube.blocks(whole, tapped) as blocks:
        yield likelihood_of(cube).passes(cube, blocks)
