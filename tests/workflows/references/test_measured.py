"""The five-dye fields with their controls, and with the library spectra beside them."""

import numpy as np
import pandas as pd
import pytest
import tifffile

import hsparafac
from hsparafac import DataNotice

from ...helpers import cosine, spectrum_of, warns_with

pytestmark = pytest.mark.slow
RESOLVED = ["Hoechst", "Golgi", "MitoTracker", "CellMask"]


@pytest.fixture
def controls(shared):
    return {path.stem: path for path in sorted(shared.glob("data/five-dye/controls/*.lsm"))}


@pytest.fixture
def fields(shared):
    return sorted(shared.glob("data/five-dye/**/*mixture.lsm"))


def brightest_tenth(path):
    pixels = tifffile.imread(path).reshape(28, -1).astype(float)
    return pixels[:, pixels.sum(axis=0) >= np.quantile(pixels.sum(axis=0), 0.9)].mean(axis=1)


def test_the_maps_hold_the_recorded_counts(fields, controls):
    study = hsparafac.batch(fields, references=controls["Golgi"].parent)
    assert list(study.spectra.component) == list(controls)
    for path, result in zip(fields, study.results.values(), strict=True):
        assert result.model.maps.sum() == pytest.approx(tifffile.imread(path).sum(), 0.03)


@pytest.mark.parametrize("dye", RESOLVED)
def test_a_dye_is_recovered_without_its_control(fields, controls, dye):
    truth = brightest_tenth(controls.pop(dye))
    for path in fields:
        model = hsparafac.analyse(path, references=controls).model
        assert model.rank == 5 and cosine(spectrum_of(model, model.names[4]), truth) > 0.97


def test_a_blind_batch_finds_four_dyes(fields, controls):
    spectra = hsparafac.batch(fields).spectra.values.T
    for dye in RESOLVED:
        assert max(cosine(spectrum, brightest_tenth(controls[dye])) for spectrum in spectra) > 0.98


def test_every_control_is_measured_as_itself(controls):
    regions = hsparafac.batch(controls, references=controls, regions=np.ones((256, 256))).regions
    counts = regions[list(controls)].to_numpy()
    assert (np.diag(counts) > 0.9 * counts.sum(axis=1)).all()


def test_library_spectra_meet_the_notch_filters(shared, fields, controls):
    """The table has no wavelengths. From 450 nm on, its peaks are those of the controls."""
    names = ["Hoechst", "LysoTracker", "Golgi", "MitoTracker", "CellMask"]
    table = pd.read_csv(next(shared.glob("data/five-dye/*.csv")), names=names)
    table.index = pd.Index(450 + table.index, name="nm")
    with (
        pytest.warns(DataNotice, match="Hoechst"),
        warns_with("reference_shifted", "missing_component"),
    ):
        result = hsparafac.analyse(fields[0], references=table, rank=5)
    assert {14, 21} <= set(result.findings["blocked_channels"].value)
    expected = hsparafac.analyse(fields[0], references=controls).model.maps.sel(
        component="MitoTracker"
    )
    assert cosine(result.model.maps.sel(component="MitoTracker"), expected) > 0.97


def test_the_two_fields_are_not_taken_for_a_series(fields):
    with pytest.warns(hsparafac.FitWarning):
        assert "batch" in hsparafac.analyse(fields).advice[0]
