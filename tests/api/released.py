"""Seeded calls of every method and route, on simulated data, and what is kept of their results.

`tests/stored/results-1.json` was written by running this file with release 1 first on the path.
"""

import json
import sys
import warnings
from functools import cache, partial

import dask
import numpy as np
import xarray as xr

import hsparafac as hp
from hsparafac import diagnostics

NOISE = hp.EMCCDNoise(5.0, 6.0)
OFFSET = hp.Pretreatment(offset=100)
POISSON = hp.Pretreatment(offset=100, scaling="poisson")
CLIPPED = hp.Pretreatment(offset=100, saturation=2200)
SIGMA = np.linspace(20.0, 60.0, 24)
KNOWN = np.exp(-0.5 * ((np.arange(24) - 5) / 2.5) ** 2)


def _bands(length, centres, width):
    return np.exp(-0.5 * ((np.linspace(0, 23, length)[:, None] - centres) / width) ** 2)


@cache
def cube(kind="counts"):
    """Three dyes in 6 steps of 10 × 12 pixels, as a camera's counts or a variation of them."""
    rng = np.random.default_rng(7)
    decays = np.exp(-np.arange(6)[:, None] * [0.05, 0.3, 0.7])
    maps = 1500 * rng.random((10, 12, 3)) ** 2 * [1.5, 1.0, 0.7]
    spectra = _bands(820 if kind == "wide" else 24, np.array([5, 11, 17]), 2.5) + 0.01
    signal = np.einsum("tr,yxr,wr->tyxw", decays, maps, spectra)
    noisy = 100 + signal + np.sqrt(10 * signal + 36) * rng.standard_normal(signal.shape)
    array = xr.DataArray(np.rint(noisy).astype("u2"), dims=("time", "y", "x", "wavelength"))
    if kind == "gaps":
        array = array.where(rng.random(array.shape) > 0.1).astype("f4")
        array[:, 3, 4], array[..., 20] = np.nan, np.nan
    elif kind == "spikes":
        array.values.ravel()[rng.choice(array.size, 25, replace=False)] += 9000
        array[..., 2] = 0
    elif kind == "turned":
        array = array.astype(float).transpose("wavelength", "x", "time", "y")
    return array.chunk(y=3) if kind == "chunked" else array


def image(kind="counts"):
    return cube(kind).isel(time=0, drop=True)


def moving(levels, steps=1):
    """Two peaks that move by up to two channels from one level to the next."""
    rng = np.random.default_rng(3)
    centres = np.array([7.0, 16.0]) + rng.uniform(-2, 2, (levels, 1, 2))
    peaks = _bands(24, centres, 1.5) * rng.uniform(0.5, 1.5, (levels, 1, 2))
    array = np.einsum("lwr,tr->wlt", peaks, np.exp(-np.arange(steps)[:, None] * [0.1, 0.6]))
    return (array + 0.01 * rng.standard_normal(array.shape)).squeeze()


def streamed(call):
    def run():
        with dask.config.set({"hsparafac.memory": "40kB"}):
            return call()

    return run


def fit(kind="counts", rank=3, function=hp.parafac, **options):
    return lambda: function(cube(kind), rank, **{"pretreatment": OFFSET, **options})


def two_way(kind="counts", **options):
    """One start: several end in rotations of equal loss, among which rounding would choose."""
    known = {"constraints": {"pixel": "nonnegative", "wavelength": hp.Fixed(KNOWN)}}
    given = {"pretreatment": OFFSET, "starts": 1, "max_iter": 60, **known, **options}
    return lambda: hp.pmf(image(kind), 3, **given)


@cache
def model(kind="counts"):
    options = {"pretreatment": POISSON, "constraints": "nonnegative", "core": 4, "sweeps": 0}
    return hp.parafac(cube(kind), 3, **options)


def of_model(function, kind="counts", **options):
    return lambda: function(model(kind), cube(kind), **options)


def small(kind="counts", **options):
    return hp.compress(cube(kind), 5, pretreatment=POISSON, **options)


# The shape keeps the longest mode from being the rows, so it is the wide one, and is sketched.
WIDE = {"kind": "wide", "pretreatment": POISSON, "constraints": {"wavelength": "unimodal"}}
VARIANTS = {
    "plain": {},
    "poisson": {"pretreatment": POISSON, "constraints": "nonnegative"},
    "turned": {"kind": "turned", "pretreatment": POISSON, "core": {"time": 4, "pixel": 6}},
    "chunked": {"kind": "chunked", "sweeps": 2},
    "dark": {"pretreatment": hp.Pretreatment(dark=np.linspace(95, 105, 24), scaling="poisson")},
    "shapes": {"constraints": {"time": "decreasing", "wavelength": "unimodal"}},
    "fixed": {"pretreatment": POISSON, "constraints": {"wavelength": hp.Fixed(KNOWN, 1)}},
    "lifted": {"constraints": hp.NonNegative(5)},
    "gaps": {"kind": "gaps", "pretreatment": POISSON},
    "sigma": {"sigma": SIGMA},
    "detector": {"sigma": NOISE},
    "clipped": {"sigma": NOISE, "pretreatment": CLIPPED},
    "clipped, dropped": {"pretreatment": CLIPPED},
    "huber": {"kind": "spikes", "robust": 4},
    "huber, sigma": {"kind": "spikes", "robust": 4, "sigma": SIGMA},
    "huber, clipped": {"robust": 4, "sigma": NOISE, "pretreatment": CLIPPED},
    "despiked": {
        "kind": "spikes",
        "pretreatment": hp.Pretreatment(offset=100, scaling="poisson", despike=True, missing=0),
    },
}
# `checkpoints-1.zip` has the checkpoint that release 1 left for each of these.
RESUMABLE = {
    "filled": {"kind": "gaps", "pretreatment": POISSON, "sweeps": 3},
    "sketched": {**WIDE, "sweeps": 2, "core": 4},
    "weighted": {"kind": "spikes", "robust": 4, "sweeps": 3},
}
TABLES = ("plain", "turned", "gaps", "sigma", "detector", "clipped", "huber")
CASES = {}
for name, options in VARIANTS.items():
    CASES[f"parafac, {name}"] = fit(**options)
    CASES[f"parafac, {name}, streamed"] = streamed(fit(**options))
    CASES[f"plan, {name}"] = fit(function=hp.plan, **options)
    CASES[f"plan, {name}, streamed"] = streamed(fit(function=hp.plan, **options))
for name in TABLES:
    options = {key: value for key, value in VARIANTS[name].items() if key != "core"}
    options |= {"constraints": {"pixel": "nonnegative", "wavelength": hp.Fixed(KNOWN)}}
    CASES[f"pmf, {name}"] = two_way(**options)
    CASES[f"pmf, {name}, streamed"] = streamed(two_way(**options))
for name in ("als", "dgn", "pmf3", "swatld", "asd", "dtld"):
    CASES[name] = fit(method=name)
    CASES[f"{name}, streamed"] = fit(method=name, core=4, sweeps=0)
    CASES[f"{name}, compression"] = lambda name=name: hp.parafac(small(), 3, method=name)
for name in ("random", "best-of-ten", "swatld", "asd", "dtld"):
    CASES[f"from {name}"] = fit(init=name, core=None)
for name in ("tucker1", "tucker3", "sketch"):
    CASES[f"compress, {name}"] = partial(small, method=name)
    CASES[f"compress, {name}, gaps"] = partial(small, "gaps", method=name)
for name, options in {
    "plain": {},
    "gaps": {"kind": "gaps"},
    "turned": {"kind": "turned"},
    "sigma": {"sigma": SIGMA},
    "detector": {"sigma": NOISE},
    "huber": {"robust": 2},
}.items():
    CASES[f"refine, {name}"] = of_model(hp.refine, sweeps=3, **options)
    CASES[f"transform, {name}"] = of_model(hp.transform, **options)
for name in ("core_consistency", "residual_sums", "influence", "split_half", "bands"):
    CASES[name] = of_model(getattr(diagnostics, name), "turned")
    CASES[f"{name}, gaps, streamed"] = streamed(of_model(getattr(diagnostics, name), "gaps"))
CASES |= {
    "parafac, sketched": fit(**WIDE, sweeps=0),
    "parafac, four modes": lambda: hp.parafac(cube().values - 100.0, 1),
    "parafac, from a model": lambda: fit(init=model(), pretreatment=POISSON, sweeps=0)(),
    "parafac, direct with sweeps": fit(core=None, sweeps=2, pretreatment=POISSON),
    "dgn, gaps": fit("gaps", method="dgn"),
    "pmf3, gaps": fit("gaps", method="pmf3", pretreatment=POISSON, constraints="nonnegative"),
    "pmf3, sigma": fit(method="pmf3", sigma=SIGMA, starts=1),
    "pmf, starts": lambda: np.sort(two_way(starts=4)().start_losses),
    "pmf2": two_way(method="pmf2", constraints="nonnegative", rotate=1, max_iter=400),
    "pmf, steered": two_way(constraints="nonnegative", rotate=1, sigma=SIGMA),
    "pmf, steered, turned": two_way("turned", constraints="nonnegative", rotate=1),
    "pmf, steered, streamed": streamed(two_way(constraints="nonnegative", rotate=-1)),
    "shifted": lambda: hp.shifted(moving(30), 2, max_shift=3, starts=2),
    "shifted, three modes": lambda: hp.shifted(moving(20, 4), 2, max_shift=3, starts=2),
    "shifted, streamed": lambda: hp.shifted(
        moving(600), 2, max_shift=3, starts=1, constraints="nonnegative", max_iter=5
    ),
    "residuals": of_model(hp.residuals, "gaps"),
    "eigenvalues": lambda: diagnostics.eigenvalues(small("turned")),
    "rank_scan": lambda: hp.rank_scan(small("turned"), 3).table,
}


def observe(result):
    """The arrays and the words of a result, by name."""
    if isinstance(result, hp.Model):
        extra = {"errors": result.standard_errors, "shifts": result.shifts}
        facts = {name: result.stats.get(name) for name in ("q", "observed", "scale")}
        return observe({"loadings": result.loadings, "loss": result.loss, **extra, **facts})
    if isinstance(result, hp.Compression):
        leading = {mode: basis[..., :3] for mode, basis in result.bases.items()}
        return observe({**leading, "explained": result.explained, "reads": result.stats["reads"]})
    if isinstance(result, hp.Plan):
        return {"route": f"{result.route} {result.reads} {result.sweeps}"}
    if hasattr(result, "items"):
        parts = ((name, observe(part)) for name, part in result.items() if part is not None)
        return {f"{name} {key}".strip(): v for name, part in parts for key, v in part.items()}
    return {"": np.asarray(result, float)}


def digest(value):
    """Words as they are, and of an array its gaps, its norm and two products with fixed vectors."""
    if isinstance(value, str):
        return value
    flat = np.nan_to_num(value).ravel()
    probes = np.cos(np.outer([0.7, 2.9], np.arange(flat.size))) / np.sqrt(flat.size)
    numbers = [np.linalg.norm(flat), *probes @ flat]
    return [int(np.isnan(value).sum()), *(float(f"{number:.9g}") for number in numbers)]


def run(name):
    with warnings.catch_warnings(action="ignore"), dask.config.set(num_workers=2):
        return {key: digest(value) for key, value in observe(CASES[name]()).items()}


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(run(name), ensure_ascii=False)}" for name in CASES)
    sys.stdout.write("{\n" + ",\n".join(lines) + "\n}\n")
