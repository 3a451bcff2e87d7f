"""Other libraries on the same problems. Each yields its seconds and loss as it goes."""

from __future__ import annotations

import contextlib
import io
import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from .common import timed

Progress = Iterator[tuple[float, float]]


def scaled_cube(path: Path) -> Any:
    """The cube in memory as (time, pixel, wavelength), less its offset and Poisson-scaled."""
    stored = zarr.open_array(path / "cube", mode="r")
    cube = stored[:].reshape(stored.shape[0], -1, stored.shape[-1]) - 100.0
    for mean in [cube.mean(axis=axes, keepdims=True) for axes in ((1, 2), (0, 2), (0, 1))]:
        cube /= np.sqrt(mean)
    return cube


def loss_of(cube: Any, weights: Any, factors: Any) -> float:
    steps = zip(cube, factors[0] * weights, strict=True)
    return float(
        sum(((image - (factors[1] * step) @ factors[2].T) ** 2).sum() for image, step in steps)
    )


def _in_rounds(cube: Any, advance: Any, goal: float, limit: float) -> Progress:
    """Only the peer's own iterations are timed, not the loading or the measuring of its loss."""
    seconds, state, loss = 0.0, None, np.inf
    yield seconds, loss
    while loss > goal and seconds < limit:
        spent, (state, weights, factors) = timed(lambda state=state: advance(state))
        seconds, loss = seconds + spent, loss_of(cube, weights, factors)
        yield seconds, loss


def tensorly_hals(path: Path, goal: float, limit: float) -> Progress:
    from tensorly.decomposition import non_negative_parafac_hals

    def advance(state: Any) -> Any:
        state = non_negative_parafac_hals(
            cube, 4, 20, init=state or "random", tol=0, random_state=0
        )
        return state, *state

    cube = scaled_cube(path)
    yield from _in_rounds(cube, advance, goal, limit)


def pyttb_als(path: Path, goal: float, limit: float) -> Progress:
    import pyttb

    def advance(state: Any) -> Any:
        with contextlib.redirect_stdout(io.StringIO()):
            state = pyttb.cp_als(
                tensor, 4, 0, 20, init="random" if state is None else state, printitn=0
            )[0]
        return state, state.weights, state.factor_matrices

    np.random.seed(0)
    cube = scaled_cube(path)
    tensor = pyttb.tensor(cube)
    yield from _in_rounds(cube, advance, goal, limit)


def genten_als(path: Path, goal: float, limit: float) -> Progress:
    os.environ.setdefault("OMP_PROC_BIND", "spread")  # as GenTen asks
    os.environ.setdefault("OMP_PLACES", "threads")
    import pygenten

    def advance(state: Any) -> Any:
        start = {"seed": 1} if state is None else {"init": state}
        state = pygenten.cp_als(tensor, **options, **start)[0]
        return state, np.array(state.weights), [np.array(state[mode]) for mode in range(3)]

    options = {"rank": 4, "maxiters": 20, "tol": 0, "printitn": 0}
    options["mttkrp_method"] = pygenten.MttkrpPhan
    cube = scaled_cube(path)
    tensor = pygenten.Tensor(np.asfortranarray(cube))
    yield from _in_rounds(cube, advance, goal, limit)


def tensorly_tucker(path: Path, goal: float, limit: float) -> Progress:
    """`tucker` with its randomised SVD, then `parafac` on the core. It runs to its end."""
    from tensorly.decomposition import parafac, tucker

    cube = scaled_cube(path)
    yield 0.0, np.inf
    began = time.perf_counter()
    core, bases = tucker(cube, [8, 8, 8], svd="randomized_svd", random_state=0)
    weights, factors = parafac(core, 4, n_iter_max=5000, tol=1e-10, linesearch=True, random_state=0)
    seconds = time.perf_counter() - began
    yield seconds, loss_of(cube, weights, [b @ f for b, f in zip(bases, factors, strict=True)])


def tensorly_small(array: Any, rank: int, goal: float, limit: int) -> tuple[float, bool]:
    """Seconds for TensorLy's default ALS to reach `goal` or `limit` iterations; and which."""
    from tensorly import cp_to_tensor
    from tensorly.decomposition import parafac

    observed = ~np.isnan(array)
    filled, mask = np.nan_to_num(array), None if observed.all() else observed
    count, total = 0, (filled**2).sum()

    def reached(model: Any, error: float) -> bool:
        nonlocal count, loss
        count += 1
        loss = (
            error**2 * total if mask is None else ((cp_to_tensor(model) - filled)[mask] ** 2).sum()
        )
        return bool(loss <= goal)

    loss = np.inf
    options = {"mask": mask, "random_state": 0}
    timed(lambda: parafac(filled, rank, limit, tol=1e-300, callback=reached, **options))
    # The run is repeated without the callback, so that measuring its loss costs it nothing.
    return timed(lambda: parafac(filled, rank, max(count - 1, 1), tol=0, **options))[0], bool(
        loss <= goal
    )
