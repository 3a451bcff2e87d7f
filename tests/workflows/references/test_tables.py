"""Library spectra: their tables, the instrument's filters, and shifts."""

import re
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hsparafac
from benchmarks.stains import AUTOFLUORESCENCE, DYES, Stains
from hsparafac import DataNotice, HsparafacError

from ...helpers import cosine, spectrum_of, warns_with

STAINS = Stains(photons=300)
LIBRARY, FIELD = STAINS.library(), STAINS.field((40, 40))
EMISSION = LIBRARY.filter(like=" EM").rename(columns=lambda name: name[:-3])
pytestmark = pytest.mark.usefixtures("here")

FORMS = {
    "byte-order mark": lambda: LIBRARY.to_csv("dyes.csv", encoding="utf-8-sig"),
    "fractions": lambda: (LIBRARY / 100).to_csv("dyes.csv"),
    "per cent signs": lambda: LIBRARY.to_csv("dyes.csv", float_format="%.3f%%"),
    "decimal commas": lambda: LIBRARY.to_csv("dyes.csv", sep=";", decimal=","),
    "falling rows": lambda: LIBRARY[::-1].to_csv("dyes.csv"),
    "words": lambda: LIBRARY.rename(
        columns=lambda name: name.replace(" EX", "_Excitation").replace(" EM", " (Emission)")
    ).to_csv("dyes.csv"),
    "unnamed axis": lambda: EMISSION.rename_axis(None).to_csv("dyes.csv"),
    "other language": lambda: EMISSION.rename_axis("Longueur d'onde").to_csv("dyes.csv"),
    "dyes in rows": lambda: EMISSION.T.rename_axis("name").to_csv("dyes.csv"),
    "5 nm rows": lambda: EMISSION[::5].to_csv("dyes.csv"),
}


def assert_true_spectra(model, stains, tolerance):
    for name, truth in stains.spectra().items():
        spectrum = spectrum_of(model, name)
        np.testing.assert_allclose(spectrum / spectrum.sum(), truth, atol=tolerance)


@pytest.mark.parametrize("write", FORMS.values(), ids=list(FORMS))
def test_tables_are_read_as_they_are_downloaded(write):
    write()
    result = hsparafac.analyse(FIELD, references="dyes.csv")
    assert result.model.names == list(DYES) and "blocked_channels" not in result.findings
    assert_true_spectra(result.model, STAINS, 0.003)


def test_a_file_for_each_dye_is_named_after_itself():
    Path("dyes").mkdir()
    for name in DYES:
        table = LIBRARY.filter(like=name).set_axis(["ex", "em"], axis=1).rename_axis("wl")
        table.dropna(how="all").to_csv(f"dyes/{name}.txt", sep="\t")
    assert hsparafac.analyse(FIELD, references="dyes").model.names == list(DYES)


def test_wide_bands_get_the_mean_and_not_the_value_at_their_centre():
    stains = replace(STAINS, channels=8)
    assert_true_spectra(hsparafac.analyse(stains.field(), references=LIBRARY).model, stains, 0.001)
    model = hsparafac.analyse(
        stains.field(), references=LIBRARY, channels=[1, 2, 4, 6], rank=4
    ).model
    assert (
        cosine(spectrum_of(model, "green"), stains.spectra()["green"].iloc[[1, 2, 4, 6]]) > 0.9999
    )


@pytest.mark.parametrize(
    "transmission",
    [
        {16: 0.0, 17: 0.01},
        {7: 0.4, 15: 0.01, 22: 0.0},
        dict.fromkeys(range(4), 0.0),
        dict.fromkeys(range(17, 22), 0.0),
    ],
)
def test_blocked_channels_do_not_erase_a_dye(transmission):
    stains = replace(STAINS, transmission=transmission)
    maps = stains.maps((64, 64), 0)
    with warnings.catch_warnings(record=True, action="always"):
        result = hsparafac.analyse(stains.image(maps, 0), references=LIBRARY)
    assert set(result.model.warning_codes) <= {"empty_levels"} and result.model.rank == 4
    np.testing.assert_allclose(result.model.maps.sum(("y", "x")), maps.sum(axis=(1, 2)), 0.03)
    assert_true_spectra(result.model, stains, 0.01)


@pytest.mark.parametrize("with_autofluorescence", [False, True])
@pytest.mark.parametrize(
    ("dye", "shift"), [("green", 6), ("orange", -8), ("red", 15), ("blue", -12)]
)
def test_a_shifted_spectrum_is_named_with_its_shift(dye, shift, with_autofluorescence):
    peak, *widths = DYES[dye]
    dyes = (
        DYES
        | {dye: (peak + shift, *widths)}
        | ({"broad": AUTOFLUORESCENCE} if with_autofluorescence else {})
    )
    with warns_with("reference_shifted"):
        model = hsparafac.analyse(Stains(dyes, 300).field(), references=LIBRARY).model
    (text,) = model.warnings
    assert model.rank == len(dyes) and repr(dye) in text
    assert float(re.search(r"shifted by (\S+) nm", text)[1]) == pytest.approx(shift, abs=2)


@pytest.mark.parametrize("missing", ["green", "orange"])
def test_a_dye_that_the_table_lacks_is_no_shift(missing):
    model = hsparafac.analyse(FIELD, references=EMISSION.drop(columns=missing)).model
    assert cosine(spectrum_of(model, model.names[3]), STAINS.spectra()[missing]) > 0.99


def test_what_a_table_cuts_off_is_estimated():
    with pytest.warns(DataNotice, match="'blue'"):
        model = hsparafac.analyse(FIELD, references=EMISSION.loc[460:]).model
    assert_true_spectra(model, STAINS, 0.006)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (EMISSION.set_axis(EMISSION.index / 1000), "Check the table's unit"),
        (EMISSION.reset_index(drop=True), "column of wavelengths"),
        (EMISSION.rename({500: np.nan}), "wavelength of row 201"),
        (LIBRARY.filter(like="EX"), "no emission"),
        (EMISSION.assign(red=np.nan), "above zero"),
        (pd.DataFrame({"a": ["x"] * 32}), "only numbers"),
    ],
)
def test_unusable_tables_are_refused(table, message):
    with pytest.raises(HsparafacError, match=message):
        hsparafac.analyse(FIELD, references=table)
    with pytest.raises(HsparafacError, match="`wavelengths`"):
        hsparafac.analyse(FIELD.drop_vars("wavelength"), references=EMISSION)
