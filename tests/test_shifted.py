import itertools

import numpy as np
import pytest
import scipy.optimize
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st

import hsparafac
from benchmarks.designs import hong_harshman, shift_recovery, shifted_image
from hsparafac import DataNotice, HsparafacError
from hsparafac.kernels.constraints.per_mode import Rule
from hsparafac.kernels.shifted.profile_update import level_sums, update
from hsparafac.kernels.shifted.shift_search import Levels, Tables

from .helpers import doubtful, run

pytestmark = doubtful
OPTIONS = {"along": 0, "across": 1, "max_shift": 5, "constraints": "nonnegative"}


def moved(profile, shift, reach):
    length = len(profile) - 2 * reach
    return np.interp(np.arange(length) - shift, np.arange(-reach, length + reach), profile)


@given(st.integers(0, 10**6), st.booleans())
def test_the_tables_find_what_a_regression_for_every_combination_finds(seed, nonnegative):
    rng = np.random.default_rng(seed)
    profiles, spectra = rng.random((14, 2)), rng.standard_normal((3, 10)) + 0.3
    tables = Tables(
        profiles, np.repeat(spectra[:, None], 2, axis=1), np.ones((2, 2)), nonnegative, None, 0.0
    )
    levels = tables.at(np.zeros((3, 2)))
    tables.search(levels, "exhaustive")
    for spectrum, explained in zip(spectra, levels.explained, strict=True):
        designs = [
            np.column_stack([moved(p, s, 2) for p, s in zip(profiles.T, pair, strict=True)])
            for pair in itertools.product(range(-2, 3), repeat=2)
        ]
        best = min(
            2
            * scipy.optimize.lsq_linear(
                d, spectrum, (0 if nonnegative else -np.inf, np.inf), method="bvls"
            ).cost
            for d in designs
        )
        assert spectrum @ spectrum - explained == pytest.approx(best)


@given(st.integers(0, 10**6), st.booleans())
def test_the_profile_step_is_true_least_squares(seed, nonnegative):
    rng = np.random.default_rng(seed)
    levels, spectra = (
        Levels(rng.uniform(-2, 2, (25, 2)), rng.random((25, 2)), None),
        rng.standard_normal((25, 8)) + 1,
    )
    design = np.array(
        [
            [w[r] * moved(unit, s[r], 2) for unit in np.eye(12) for r in range(2)]
            for s, w in zip(levels.shifts, levels.weights, strict=True)
        ]
    )
    design = design.transpose(0, 2, 1).reshape(200, 24)
    best = (
        2
        * scipy.optimize.lsq_linear(
            design, spectra.ravel(), (0 if nonnegative else -np.inf, np.inf), method="bvls"
        ).cost
    )
    profiles, _, explained = update(
        np.ones((12, 2)), [], *level_sums(levels, spectra, 2), [Rule(nonnegative)], True, 0.0
    )
    assert ((design @ profiles.ravel() - spectra.ravel()) ** 2).sum() == pytest.approx(
        best, rel=1e-5
    )
    assert (spectra**2).sum() - explained == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("search", ["exhaustive", "two-stage"])
def test_table_1_without_noise(search):
    data, *truth = hong_harshman(0, 75, False)
    model = hsparafac.shifted(data, 3, search=search, starts=5, **OPTIONS)
    found = shift_recovery(model, *truth)
    assert min(found["A"], found["B"], found["S*B"]) >= 0.999
    assert np.diff(model.history).max() <= 1e-9


def test_table_1_with_noise():
    found = []
    for seed in range(5):
        data, *truth = hong_harshman(seed, 75, True)
        model = hsparafac.shifted(data, 3, starts=4, **OPTIONS)
        found.append(shift_recovery(model, *truth))
        assert model.loss == pytest.approx(float((hsparafac.residuals(model, data) ** 2).sum()))
        assert np.diff(model.history).max() <= 1e-9
    assert np.median([f["A"] for f in found]) >= 0.94 and np.median([f["B"] for f in found]) >= 0.91


def test_the_pure_shift_case():
    data, *truth = hong_harshman(0, 75, False, pure=True)
    model = hsparafac.shifted(data, 3, unit_weights=True, starts=5, **OPTIONS)
    found = shift_recovery(model, *truth)
    assert (model.factors[1] == 1).all() and min(found["A"], found["S"]) >= 0.999


@pytest.mark.parametrize("modes", [3, 4])
def test_more_modes(modes):
    data, *truth = hong_harshman(0, 15, False, third=10)
    if modes == 4:
        rng = np.random.default_rng(1)
        parts = [hong_harshman(0, 15, False)[1][:, r] for r in range(3)]
        data = sum(
            np.einsum(
                "ij,k,l->ijkl",
                np.array([moved(np.pad(part, 5, "edge"), s, 5) for s in truth[2][:, r]]).T
                * truth[1][:, r],
                rng.random(5),
                rng.random(4),
            )
            for r, part in enumerate(parts)
        )
    model = hsparafac.shifted(data, 3, starts=3, **OPTIONS)
    assert model.explained > 1 - 1e-6 and shift_recovery(model, *truth)["B"] > 0.999


def test_chromatogram_shifts_agree_with_cross_correlation(shared):
    traces = np.load(shared / "data/gaschrom/gaschrom.npy")
    for peak in scipy.signal.find_peaks(
        traces.mean(axis=0), height=0.3 * traces.mean(axis=0).max(), distance=150
    )[0]:
        window = traces[:, peak - 60 : peak + 60].astype(float)
        model = hsparafac.shifted(window, 1, along=1, across=0, max_shift=20, starts=2)
        lags = np.array([np.correlate(trace, window[0], "same").argmax() - 60 for trace in window])
        shifts = model.shifts.values[:, 0]
        assert np.abs(shifts - shifts[0] - lags).max() <= 1
        assert model.loss < 0.2 * (np.linalg.svd(window)[1][1:] ** 2).sum()


def test_a_chunked_image_gives_shift_maps(tmp_path):
    image, weights, shifts = shifted_image(30, 40, 128)
    hsparafac.convert(image, tmp_path / "image.zarr")
    run(
        "shifted",
        tmp_path / "image.zarr",
        "-r",
        2,
        "--max-shift",
        4,
        "--nonnegative",
        "--starts",
        3,
        "-o",
        tmp_path / "m.zarr",
    )
    model = hsparafac.load(tmp_path / "m.zarr")
    assert model.shifts.dims == ("y", "x", "component") and model.stats["reads"] > 1
    error = model.shifts.values[..., np.argsort(model.factors[1].argmax(axis=0))] - shifts
    assert error.std(axis=(0, 1)).max() < 0.25
    assert float((hsparafac.residuals(model, image) ** 2).sum()) == pytest.approx(
        model.loss, rel=1e-4
    )
    assert len(hsparafac.plot.shifts(model).axes) == 2
    assert float(hsparafac.diagnostics.residual_sums(model, image)["pixel"].sum()) == pytest.approx(
        model.loss, rel=1e-4
    )


def test_too_many_combinations_are_searched_one_at_a_time_with_a_notice():
    rng = np.random.default_rng(0)
    peaks = np.exp(
        -0.5
        * (
            (np.arange(240)[:, None, None] - 40 * np.arange(1, 6) - rng.integers(-6, 7, (20, 5)))
            / 4
        )
        ** 2
    )
    with pytest.warns(DataNotice, match="one component is searched at a time"):
        model = hsparafac.shifted(
            (peaks * rng.uniform(0.5, 1, (20, 5))).sum(axis=2),
            5,
            **{**OPTIONS, "max_shift": 8},
            starts=3,
            max_iter=50,
        )
    assert model.settings["search"] == "one-at-a-time" and model.explained > 0.999


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"along": 1}, "another mode"),
        ({"max_shift": 0}, "max_shift"),
        ({"max_shift": 59}, "too large"),
        ({"constraints": "unimodal"}, "only be non-negative"),
        ({"along": "colour"}, "Unknown mode"),
        ({"data": np.where(np.eye(60, 15), np.nan, 1)}, "missing values"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(HsparafacError, match=message):
        hsparafac.shifted(**{"data": np.ones((60, 15)), "rank": 2, **OPTIONS, **options})


def test_broad_peaks_with_small_shifts_come_out_unmixed():
    model = hsparafac.shifted(shifted_image(50, 50, 512)[0], 2, constraints="nonnegative", starts=3)
    profiles = model.factors[1] / model.factors[1].max(axis=0)
    assert np.sort(profiles[profiles.argmax(axis=0)].ravel())[1] < 0.05
