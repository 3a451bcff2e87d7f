from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import hsparafac
from benchmarks.scenes import scene
from benchmarks.trials import Trial
from hsparafac import FitWarning, diagnostics, plot

from ..helpers import codes_of, doubtful, outer, run, trilinear, warns_with

SMALL = Trial(shape=(8, 24, 26, 32), photons=20000)


def banded(array, width=0.2):
    """A band of the last mode is missing, at another place for each level of the middle one."""
    centres = np.linspace(0.1, 0.9, array.shape[1])[:, None]
    return np.where(np.abs(np.linspace(0, 1, array.shape[2]) - centres) < width / 2, np.nan, array)


@doubtful
def test_masked_amino_acids_are_three(amino):
    eem = amino[0].where(amino[0].emission > amino[0].excitation + 30.0)
    scan = hsparafac.rank_scan(eem, 5)
    assert scan.suggested == 3
    errors = eem.values - outer([np.nan_to_num(factor) for factor in scan.models[3].factors])
    expected = 1 - np.nansum(errors**2) / float((eem**2).sum())
    assert scan.table["explained"][3] == pytest.approx(expected)


@pytest.mark.slow
@doubtful
def test_masked_dorrit_data_has_four_analytes_and_a_tame_filling(shared):
    eem = hsparafac.open_cube(shared / "data/nway/dorrit.mat", variable="EEM").compute()
    eem = eem.sel(emission=eem.emission_included, excitation=eem.excitation_included)[:, ::3]
    eem = eem.where((eem.emission > eem.excitation + 15) & (eem.emission < 2 * eem.excitation - 15))
    scan = hsparafac.rank_scan(eem := eem.drop_isel(sample=[1, 2, 4]), constraints="nonnegative")
    assert scan.suggested == 4 and diagnostics.split_half(scan.models[4], eem).min() > 0.95
    assert np.square(scan.compression.core).sum() < 2 * float((eem**2).sum())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("trial", "more"),
    [
        (replace(SMALL, gaps="band", dyes=4), {}),
        (replace(SMALL, seed=1, gaps="random", nonnegative=False, loss="plain"), {}),
        (replace(SMALL, seed=2, dyes=5, spacing=1.0, photons=1e5), {}),
        (replace(SMALL, seed=3, camera=(5, 6), loss="sigma", dyes=2), {}),
        (replace(SMALL, seed=4, spikes=1e-3, loss="plain", dyes=2), {"robust": 4}),
    ],
)
def test_the_scan_finds_the_dyes(trial, more):
    scan = hsparafac.rank_scan(trial.cube(), trial.rank + 2, **trial.options() | more)
    assert scan.suggested == trial.rank and trial.rank in scan.plausible
    assert trial.match(scan.models[trial.rank]) > 0.97


@doubtful
@pytest.mark.parametrize("gaps", ["", "random"])
def test_a_spike_that_displaces_a_dye_in_one_half_does_not_veto_it(gaps):
    trial = replace(SMALL, gaps=gaps, missing=0.05, dyes=2, spacing=2.5, loss="plain")
    cube = trial.cube().astype(float)
    gain = np.diff([hsparafac.parafac(cube, rank).loss for rank in (2, 1)])[0]
    cube[3, 5, 7, 20] = np.sqrt(0.8 * gain)
    assert hsparafac.rank_scan(cube, 4, **trial.options()).table["split_half"][2] > 0.95


@pytest.mark.parametrize("weighted", [False, True])
def test_a_large_cube_is_scanned_on_all_its_observed_values(weighted, monkeypatch):
    monkeypatch.setattr("hsparafac.engine.fit.sample_fitter._SCAN_SIZE", (2**15, (128, 2**13)))
    array, sigma = banded(trilinear((1500, 8, 24), 3, 0.1)[0]), np.linspace(1, 1.3, 24) ** weighted
    scan = hsparafac.rank_scan(array, 4, sigma=sigma if weighted else None)
    assert scan.suggested == 3 and scan.table["gain"][4] < 2
    for model in scan.models.values():
        direct = np.nansum(((array - outer(model.factors)) / sigma) ** 2)
        assert model.loss == pytest.approx(direct, rel=1e-6)


@doubtful
@pytest.mark.parametrize("rank", [2, 3])
def test_core_consistency_with_gaps_is_that_of_the_observed_values(rank):
    array = banded(trilinear((30, 7, 12), 2, 0.2)[0], 0.3)
    scan, observed = hsparafac.rank_scan(array, 3), ~np.isnan(array)
    design = np.einsum("ip,jq,kr->ijkpqr", *scan.models[rank].factors)[observed].reshape(
        observed.sum(), -1
    )
    core = np.linalg.lstsq(design, array[observed])[0].reshape([rank] * 3)
    core[np.diag_indices(rank, 3)] -= 1
    expected = pytest.approx(100 * (1 - np.square(core).sum() / rank), rel=1e-4)
    assert diagnostics.core_consistency(scan.models[rank], array) == expected
    assert scan.table["core_consistency"][rank] == expected


def test_halves_and_eigenvalues_with_gaps():
    array = banded(trilinear((300, 14, 30), 3, 0.1)[0], 0.3)
    for spectrum in diagnostics.eigenvalues(array, 6).values():
        assert spectrum["above_noise"] == 3
    with warns_with("rank_too_high"):
        model = hsparafac.parafac(array, 4, starts=2)
    agreement = np.sort(diagnostics.split_half(model, array).values)
    assert agreement[1] > 0.99 and agreement[0] < 0.9


def test_a_compression_says_that_it_was_filled():
    array = banded(trilinear((60, 10, 20), 2, 0.05)[0])
    compression, model = hsparafac.compress(array, 6), hsparafac.parafac(array, 2)
    for measure in (diagnostics.core_consistency, diagnostics.split_half):
        with warns_with("filled_gaps"):
            measure(model, compression)
    with warns_with("filled_gaps"):
        assert hsparafac.rank_scan(compression, 4).suggested == 2


@pytest.mark.parametrize(("seed", "constraints"), [(0, None), (1, "nonnegative")])
def test_a_single_image(seed, constraints):
    image, spectra = scene(seed, kind="peaks", side=30)
    scan = hsparafac.rank_scan(image, 6, constraints=constraints)
    assert scan.suggested == spectra.shape[1] and scan.compression is None
    assert scan.models[2].settings["model"] == "pmf" and "consistency" not in repr(scan)
    assert len(plot.scan(scan).axes) == 4


def test_a_table_with_uncertainties_gaps_and_outliers(here):
    rng = np.random.default_rng(0)
    true = rng.random((150, 3)) ** 3 @ (rng.random((3, 14)) ** 2 * 10.0 ** rng.integers(0, 4, 14))
    sigma = pd.DataFrame(0.03 * true + 0.01 * true.mean(axis=0), columns=list("abcdefghijklmn"))
    table = (true + sigma * rng.standard_normal(true.shape)).mask(rng.random(true.shape) < 0.05)
    assert hsparafac.rank_scan(table, 5, sigma=sigma).suggested == 3
    (table + 30 * sigma * (rng.random(true.shape) < 0.01)).to_csv("con.csv")
    sigma.to_csv("unc.csv")
    assert "rank 3 is" in run(
        "rank", "con.csv", "--sigma", "unc.csv", "--robust", 4, "--max-rank", 5
    )
    assert list(hsparafac.rank_scan(table.iloc[:, :3], 6).table.index) == [1, 2]


def test_the_suggested_model_is_inspected():
    trial = replace(SMALL, drift=4, dyes=2)
    with pytest.warns(FitWarning) as caught:
        scan = hsparafac.rank_scan(trial.cube(), 3, **trial.options())
    assert "drift" in codes_of(caught) and "drifts" in repr(scan)


@doubtful
def test_with_gaps_and_scaling_each_model_is_the_one_that_parafac_fits():
    trial = replace(SMALL, gaps="random")
    scan = hsparafac.rank_scan(trial.cube(), 4, **trial.options())
    fitted = hsparafac.parafac(trial.cube(), 3, **trial.options())
    assert scan.models[3].loss == pytest.approx(fitted.loss, rel=1e-4)
    assert scan.table["held_out_gain"][3] > 1 > scan.table["held_out_gain"][4]


@doubtful
def test_a_table_whose_modes_both_have_a_shape_is_scanned():
    levels = np.linspace(0, 1, 40)[:, None]
    rows, columns = (np.exp(-(((levels - peaks) / 0.1) ** 2)) for peaks in ([0.3, 0.6], [0.7, 0.4]))
    table = rows @ columns.T + np.random.default_rng(0).normal(0, 0.01, (40, 40))
    scan = hsparafac.rank_scan(table, 4, constraints="unimodal")
    assert scan.suggested == 2
    assert diagnostics.match([rows, columns], scan.models[2])["cosine"].min() > 0.999


@doubtful
def test_the_scan_and_analyse_choose_one_rank_under_the_same_noise():
    cube = replace(SMALL, camera=(4, 3)).cube()
    result = hsparafac.analyse(cube)
    options = {"pretreatment": result.model.pretreatment, "constraints": "nonnegative"}
    noise = hsparafac.EMCCDNoise(**result.model.settings["sigma"])
    scan = hsparafac.rank_scan(cube, len(result.scan.table), sigma=noise, **options)
    assert (scan.suggested, scan.plausible) == (result.scan.suggested, result.scan.plausible)
    np.testing.assert_allclose(scan.table["gain"][:3], result.scan.table["gain"][:3], rtol=0.02)
