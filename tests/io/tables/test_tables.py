import csv

import numpy as np
import pandas as pd
import pytest

import hsparafac
from hsparafac import DataNotice, HsparafacError, read_table

from ...helpers import doubtful, run

CLEAN = """Date,Fe,Zn µg,SO4
6/22/2001 0:00,0.5,1250.25,3
6/22/2001 1:00,-0.125,,4e-2
6/23/2001 0:00,1.5,7,5
"""
DATES = (
    pd.to_datetime(["2001-06-22 00:00", "2001-06-22 01:00", "2001-06-23 00:00"])
    .as_unit("us")
    .rename("Date")
)
EXPECTED = pd.DataFrame(
    [[0.5, 1250.25, 3], [-0.125, np.nan, 0.04], [1.5, 7, 5]], DATES, ["Fe", "Zn µg", "SO4"]
)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def read(tmp_path, content, **options):
    (path := tmp_path / "table.csv").write_bytes(
        content if isinstance(content, bytes) else content.encode()
    )
    return read_table(path, **options)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", " , "),
        EUROPEAN,
        "sep=;\n" + EUROPEAN.replace("1250,25", "1.250,25"),
        EUROPEAN.replace("1250", "1\u202f250").replace("-0", "\u22120"),
        CLEAN.replace("1250.25", '"1,250.25"').replace(",,", ",NA,"),
        "Site 4, summer\n\n" + CLEAN.replace("\n6/23", "\n,,,\n\n6/23"),
        "Results;;;\n;;;\n" + EUROPEAN,
        CLEAN.replace("\n", ",,\n"),
        CLEAN.replace("6/22/2001", "22 Jun 2001").replace("6/23/2001", "23 Jun 2001"),
        CLEAN.replace("6/22/2001", "22.06.2001").replace("6/23/2001", "23.06.2001"),
    ],
)
def test_tables_as_people_save_them(content, tmp_path):
    pd.testing.assert_frame_equal(read(tmp_path, content), EXPECTED)


def test_a_legacy_code_page_is_read_with_a_notice(tmp_path):
    with pytest.warns(DataNotice, match="1252"):
        pd.testing.assert_frame_equal(read(tmp_path, CLEAN.encode("cp1252")), EXPECTED)
    pd.testing.assert_frame_equal(
        read(tmp_path, CLEAN.encode("mac-roman"), encoding="mac-roman"), EXPECTED
    )


@pytest.mark.parametrize("units", [",-,-,-", "Units,µg/m3,µg/m3,ppm"])
def test_a_line_of_units_is_left_out_with_a_notice(units, tmp_path):
    with pytest.warns(DataNotice, match="line 2, is taken for units"):
        table = read(tmp_path, CLEAN.replace("SO4\n", f"SO4\n{units}\n"))
    pd.testing.assert_frame_equal(table, EXPECTED)


@pytest.mark.parametrize("remarks", [("ok", "ok", "ok"), ("", "filter 2 torn", "")])
def test_a_column_of_remarks_is_left_out_with_a_notice(remarks, tmp_path):
    lines = zip(CLEAN.splitlines(), ("Remarks", *remarks), strict=True)
    with pytest.warns(DataNotice, match="'Remarks' holds text"):
        table = read(tmp_path, "\n".join(map(",".join, lines)))
    pd.testing.assert_frame_equal(table, EXPECTED)


@pytest.mark.parametrize(
    ("corner", "axes"),
    [
        ("F1", ["320", "322", "324"]),
        ("Em/Ex", ["324", "322", "320"]),
        ("\t", ["0.5\t70.5", "0.5\t80.5", "1.5\t70.5"]),
        ("X (µm)\tY (µm)", ["3\t1", "1\t2", "2\t0"]),
        ("row\tcol", ["0\t0", "0\t1", "1\t0"]),
    ],
)
def test_the_corner_of_a_matrix_holds_axes(corner, axes, tmp_path):
    rows = [f"{axis}\t{2 * index + 1}\t{2 * index + 2}" for index, axis in enumerate(axes)]
    table = read(tmp_path, "\n".join([f"{corner}\t240\t245", *rows]))
    assert table.values.tolist() == [[1, 2], [3, 4], [5, 6]]
    assert list(table.index) == [axis.replace("\t", " ") for axis in axes]


@pytest.mark.parametrize(
    ("names", "columns"),
    [
        ("Wavelength (nm),a,b", ["a", "b"]),
        ("Raman shift,a,b", ["a", "b"]),
        ("Time [s],a,b", ["a", "b"]),
        ("x,y,Fe", ["Fe"]),
        ("Y,Zr,Nb", ["Y", "Zr", "Nb"]),
        ("Fe,Zn,Cu", ["Fe", "Zn", "Cu"]),
    ],
)
def test_an_axis_is_known_by_its_name_and_an_element_is_not_one(names, columns, tmp_path):
    assert list(read(tmp_path, f"{names}\n1,2,3\n4,5,6\n7,8,9\n").columns) == columns


def test_a_measured_column_in_the_corner_is_data_with_a_notice(tmp_path):
    with pytest.warns(DataNotice, match="'conc' is read as data"):
        assert read(tmp_path, "id,conc,900,902\n1,5,1,2\n2,6,3,4\n3,7,5,6\n").shape == (3, 3)
    with pytest.warns(DataNotice, match="'octane' is read as data"):
        assert read(tmp_path, "octane,900,902\n88,1,2\n85,3,4\n87,5,6\n").shape == (3, 3)


@doubtful
def test_a_dat_file_of_text_is_a_table(tmp_path):
    (path := tmp_path / "eem.dat").write_text("F1\t240\t245\n320\t1\t2\n322\t2\t4\n324\t3\t6\n")
    assert "sample (3) × variable (2)" in run("pmf", path, "--rank", 1)


def test_workbooks(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        EXPECTED.to_excel(book, sheet_name="con", startrow=2, startcol=1)
        book.sheets["con"]["A1"] = "Summer campaign"
        (2 * EXPECTED).to_excel(book, sheet_name="unc")
    pd.testing.assert_frame_equal(read_table(path, sheet="con"), EXPECTED)
    with pytest.raises(HsparafacError, match=r"\['con', 'unc'\]"):
        read_table(path)


def test_ambiguous_dates_and_numeric_labels_stay_as_written(tmp_path):
    assert list(read(tmp_path, "Date,a,b\n01/02/2024,1,2\n03/02/2024,3,4\n").index) == [
        "01/02/2024",
        "03/02/2024",
    ]
    table = read(tmp_path, "Sample,500,510\n007,1,2\n008,3,4\n")
    assert (list(table.index), list(table.columns)) == (["007", "008"], ["500", "510"])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("1250.25", "<0.01"), "line 2, column 'Zn µg': '<0.01'"),
        (CLEAN.replace(",7,", ",7,8,"), "line 4, has 5 cells"),
        (CLEAN.replace(",7,", ","), "line 4, has 3 cells"),
        (CLEAN.replace("Fe", "SO4"), "'SO4' more than once"),
        (CLEAN + "Total,1,2,3\n", "line 5.*summary"),
        ("id;a;b\nx;1,234;5\ny;2;6\n", "line 2, column 'a'.*decimal"),
        ("", "empty"),
    ],
)
def test_what_cannot_be_read_names_the_cell_or_the_cause(content, message, tmp_path):
    with pytest.raises(HsparafacError, match=message):
        read(tmp_path, content)


@doubtful
def test_uncertainties_are_matched_by_label_and_labels_stay_text(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    values = pd.DataFrame(
        rng.random((9, 4)),
        pd.date_range("2024-01-02", periods=9, name="Date"),
        ["=1+1", "a,b", "Zn", "Cu"],
    )
    sigma = values * 0 + rng.uniform(0.01, 0.1, (9, 4))
    values.to_csv("con.csv")
    sigma.iloc[::-1, ::-1].rename(columns=str.upper).to_csv(
        "unc.csv", sep=";", decimal=",", date_format="%d/%m/%Y"
    )
    assert "expected Q" in run(
        "pmf", "con.csv", "--sigma", "unc.csv", "--rank", 2, "--starts", 3, "-o", "m.zarr"
    )
    model = hsparafac.load("m.zarr")
    assert model.loss == pytest.approx(
        hsparafac.pmf(values.values, 2, sigma=sigma.values, starts=3).loss
    )
    assert model.loadings["sample"].indexes["sample"].equals(values.index)
    run("export", "m.zarr", "profiles.csv", "--mode", "variable")
    with open("profiles.csv", newline="") as file:
        assert [row[0] for row in csv.reader(file)] == ["variable", "'=1+1", "a,b", "Zn", "Cu"]
    with pytest.raises(HsparafacError, match="no column 'Zn'"):
        hsparafac.pmf(values, 2, sigma=sigma.drop(columns="Zn"))
    with pytest.raises(HsparafacError, match="column 'Cu' holds 'n.d.'"):
        hsparafac.pmf(values.assign(Cu="n.d."), 2)


@pytest.mark.filterwarnings("ignore:.*taken for units")
@pytest.mark.parametrize(
    "lines",
    [
        ["Wavelength,Excitation,Emission", "{nm},{a},{b}"],
        ["Excitation,Wavelength (nm),Emission", "{a},{nm},{b}"],
        ["Excitation,Emission,lambda", "{a},{b},{nm}"],
        ["No.,Wavelength,Excitation,Emission", "{row},{nm},{a},{b}"],
        ["Wavelength,Excitation,Wavelength,Emission", "{nm},{a},{nm},{b}"],
        ["Wavelength,Excitation,Emission", "nm,-,-", "{nm},{a},{b}"],
        ["Wavelength,Excitation,Emission", "(nm),,", "{nm},{a},{b}"],
        ["Excitation,Emission,Wavelength", "%,a.u.,nm", "{a},{b},{nm}"],
    ],
)
def test_a_table_of_spectra_has_its_wavelengths_as_numbers(lines, tmp_path):
    axis, rising, peak = np.arange(400.5, 406), np.arange(6) / 8, np.array([0, 1, 3, 2, 0, 0]) / 4
    rows = enumerate(zip(axis, rising, peak, strict=True), start=1)
    body = [lines[-1].format(row=row, nm=nm, a=a, b=b) for row, (nm, a, b) in rows]
    (tmp_path / "dye.csv").write_text("\n".join([*lines[:-1], *body]))
    table = read_table(tmp_path / "dye.csv")
    assert table.to_dict("list") == {"Excitation": rising.tolist(), "Emission": peak.tolist()}
    assert table.index.tolist() == axis.tolist()


def test_an_axis_with_a_cell_that_is_no_number_is_reported(tmp_path):
    (tmp_path / "a.csv").write_text("GFP,Wavelength\n1,400\n2,n/a\n3,420\n4,430\n")
    with pytest.warns(DataNotice, match="line 3, has 'n/a' as its Wavelength"):
        assert list(read_table(tmp_path / "a.csv")) == ["GFP"]


@pytest.mark.parametrize("title", ["", "Emission spectra,,\n"])
def test_first_rows_with_one_number_are_not_taken_for_titles(tmp_path, title):
    (path := tmp_path / "dyes.csv").write_text(title + "0.9,,\n0.8,,\n" + "0.5,0.1,0.2\n" * 3)
    with pytest.warns(DataNotice, match="no header"):
        assert read_table(path)[0].tolist() == [0.9, 0.8, 0.5, 0.5, 0.5]


def test_a_number_above_a_header_is_a_title(tmp_path):
    (path := tmp_path / "dyes.csv").write_text("2024,,\nnm,a,b\n500,0.1,0.2\n510,0.3,0.4\n")
    assert read_table(path)["a"].to_dict() == {500: 0.1, 510: 0.3}
