"""Comparing components with each other, with another model's, and with known values."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from ..errors import HsparafacError
from ..kernels.algebra import Factors, matching
from ..kernels.algebra.products import balance
from ..kernels.algebra.subspace import gram_root
from ..model import Model, held_factors, workings
from ..streaming.lazy_algebra import factor_products, stand_ins
from ..streaming.lazy_rows import LazyRows


def _factors(model: Any) -> Factors:
    """One of a Model's may be lazy."""
    if isinstance(model, Model):
        return held_factors(model)
    return [np.asarray(factor, float) for factor in getattr(model, "factors", model)]


def _paired(
    first: Any, second: Any, modes: Any = None, whole: bool = False
) -> tuple[Factors, Factors, list[str]]:
    """Both sets of factors, without the levels that either lacks.

    Small matrices with the same products stand in for a lazy mode, unless it is needed `whole`.
    """
    ones, twos = ([np.asarray(f) if whole else f for f in _factors(m)] for m in (first, second))
    names = [str(name) for name in getattr(first, "modes", range(len(ones)))]
    labelled = isinstance(first, Model) and isinstance(second, Model)
    if labelled and set(first.modes) == set(second.modes):
        twos = [twos[second.modes.index(name)] for name in first.modes]
    chosen: list[Any] = list(range(len(ones)))
    if modes is not None:
        chosen = [modes] if isinstance(modes, str | int) else list(modes)
        if isinstance(first, Model):
            chosen = [workings(first).space.index(mode) for mode in chosen]
    if len(ones) != len(twos) or any(len(ones[mode]) != len(twos[mode]) for mode in chosen):
        raise HsparafacError(
            f"The models' modes have lengths {list(map(len, ones))} and {list(map(len, twos))}. "
            "Name the modes that they share with `modes=`."
        )
    pairs = [_shared(ones[mode], twos[mode]) for mode in dict.fromkeys(chosen)]
    ones, twos = ([pair[side] for pair in pairs] for side in (0, 1))
    return ones, twos, [names[mode] for mode in dict.fromkeys(chosen)]


def _shared(one: Any, two: Any) -> Factors:
    if isinstance(one, LazyRows) or isinstance(two, LazyRows):
        return stand_ins(one, two)
    both = ~np.isnan(one.sum(axis=1) + two.sum(axis=1))
    return [one[both], two[both]]


def congruence(model: Any, other: Any = None, *, modes: Any = None) -> xr.DataArray:
    """The product of the loadings' cosines, for each pair of components (Tomasi & Bro 2006).

    1 means the same component. Without `other`, a model is compared with itself. Either may be a
    Model or a list of factors. `modes` limits the comparison, as for models of different samples.
    """
    ones, twos, _ = _paired(model, model if other is None else other, modes)
    between = matching.congruence(ones, twos)
    return xr.DataArray(between, dims=("component", "other"), name="congruence")


def match(model: Any, other: Any, *, modes: Any = None) -> xr.Dataset:
    """Pair the components of two models so that their congruences have the highest sum.

    For each component of `model` that found a partner: `other`, its number; their `congruence`
    (above 0.97 counts as the same); and the absolute `cosine` in each mode.
    """
    ones, twos, names = _paired(model, other, modes)
    cosines = matching.cosines(ones, twos)
    scores = cosines.prod(axis=0) if modes is None else np.abs(cosines).prod(axis=0)
    mine, theirs = matching.assign(scores)
    variables = {
        "other": ("component", theirs),
        "congruence": ("component", scores[mine, theirs]),
        "cosine": (("mode", "component"), np.abs(cosines[:, mine, theirs])),
    }
    return xr.Dataset(variables, {"component": mine, "mode": names})


def degeneracy(model: Any) -> float:
    """The lowest congruence between two components. At -0.8 or below they nearly cancel."""
    if isinstance(model, Model):  # a root of its Gram matrix stands in for each mode
        grams = (factor_products(factor) for factor in held_factors(model))
        return matching.most_opposed(list(map(gram_root, grams)))[0]
    return matching.most_opposed(_paired(model, model)[0])[0]


def mse(model: Any, truth: Any) -> float:
    """The mean squared error of the loadings, averaged over the modes (Tomasi & Bro 2006, Eq. 27).

    The true components have equal norms in all modes. Each estimate is matched to one, and its
    size is shared among the modes so that the error is least (Eq. 28).
    """
    from scipy.optimize import minimize

    estimates, true, _ = _paired(model, truth, whole=True)
    true, estimates = balance(true), balance(estimates)
    wanted, found = matching.assign(matching.congruence(true, estimates))
    if len(wanted) < true[0].shape[1]:
        raise HsparafacError(
            "The model has fewer components than the truth, so some have no estimate."
        )
    pairs = [(t, e[:, found]) for t, e in zip(true, estimates, strict=True)]
    signs = np.array([np.where((t * e).sum(axis=0) < 0, -1.0, 1.0) for t, e in pairs])
    signs[-1] = signs[:-1].prod(axis=0)

    def errors(logs: np.ndarray[Any, Any]) -> list[float]:
        free = logs.reshape(len(pairs) - 1, -1)
        scales = signs * np.exp(np.vstack([free, -free.sum(axis=0)]))
        return [
            float(((t - e * scale) ** 2).sum()) for (t, e), scale in zip(pairs, scales, strict=True)
        ]

    size = sum(float(np.linalg.norm(t)) for t in true)
    best = minimize(lambda logs: np.sqrt(errors(logs)).sum() / size, np.zeros(signs[1:].size)).x
    return float(np.mean([error / t.size for error, t in zip(errors(best), true, strict=True)]))


def rmsec(model: Model, concentrations: Any, *, mode: Any = None) -> xr.Dataset:
    """How well scores predict known concentrations (Tomasi & Bro 2006, Eq. D.4).

    `concentrations` has a column for each analyte and a row for each level of `mode`, by default
    the pixels or the first mode. For each analyte: the `component` that tracks it, their
    `correlation`, and the `rmsec` of a straight line through them.
    """
    space = workings(model).space
    scores = np.asarray(held_factors(model)[space.carrier if mode is None else space.index(mode)])
    known = np.asarray(concentrations, float)
    known = known[:, None] if known.ndim == 1 else known
    if known.ndim != 2 or len(known) != len(scores):
        raise HsparafacError(
            f"There are concentrations of shape {known.shape} for {len(scores)} samples. Give "
            "a row for each."
        )
    rows = ~np.isnan(known.sum(axis=1) + scores.sum(axis=1))
    known, scores = known[rows] - known[rows].mean(axis=0), scores[rows] - scores[rows].mean(axis=0)
    correlations = matching.cosines([known], [scores])[0]
    analytes, components = matching.assign(np.abs(correlations))
    r = correlations[analytes, components]
    error = known.std(axis=0)[analytes] * np.sqrt(np.maximum(1 - r**2, 0.0))
    variables = {"component": components, "correlation": r, "rmsec": error}
    columns = {name: ("analyte", values) for name, values in variables.items()}
    return xr.Dataset(columns, {"analyte": analytes})
