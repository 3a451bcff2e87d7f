"""Masks, selected channels, binning, positions, and the counts of regions."""

import os

import numpy as np
import pandas as pd
import pytest
import tifffile
import xarray as xr
from PIL import Image
from roifile import ROI_TYPE, ImagejRoi, roiwrite
from skimage.draw import polygon2mask

import hsparafac
from benchmarks.stains import DYES, Stains
from hsparafac import HsparafacError

from ...helpers import codes_of, cosine, counting, doubtful, run, small_budget

STAINS, NAMES = Stains(), list(DYES)
TRUTH, MAPS = STAINS.spectra(), STAINS.maps((48, 60), 0)
FIELD, RATES = STAINS.image(MAPS, 0), [0.05, 0.4, 0.15, 0.25]
LABELS = np.zeros((48, 60), np.uint16)
LABELS[2:20, 5:50], LABELS[30:, :10], LABELS[25:40, 30:] = 1, 2, 700
MASK = np.tri(48, 60, 5, dtype=bool)
pytestmark = pytest.mark.usefixtures("here")


def unmixed(cube=FIELD, **options):
    return hsparafac.analyse(cube, references=TRUTH, rank=4, **options)


def true_counts(labels=LABELS, maps=MAPS):
    return np.array([maps[:, labels == label].sum(axis=1) for label in np.unique(labels)[1:]])


@pytest.fixture(scope="module")
def result():
    return unmixed()


@pytest.mark.parametrize("chunks", [None, (32, 7, 60), (5, 16, 16)])
@pytest.mark.parametrize("dims", [("wavelength", "y", "x"), ("x", "wavelength", "y")])
def test_what_lies_outside_a_mask_changes_nothing(result, dims, chunks):
    spoilt = FIELD.astype("f4").where(MASK, np.inf)
    spoilt = (
        spoilt if chunks is None else spoilt.chunk(dict(zip(FIELD.dims, chunks, strict=True)))
    ).transpose(*dims)
    masked = unmixed(spoilt, mask=MASK)
    maps = masked.model.maps
    assert np.array_equal(maps.notnull().all("component"), MASK) and masked.cube.isnull().any()
    np.testing.assert_allclose(maps.values[:, MASK], result.model.maps.values[:, MASK], atol=8)


def test_chunks_outside_a_mask_are_never_read():
    lazy, reads = counting(FIELD.values, (32, 12, 12))
    mask = np.zeros((48, 60), bool)
    mask[14:30, 3:20] = True
    unmixed(FIELD.copy(data=lazy), mask=mask)
    assert set(reads) == {(0, y, x) for y in (1, 2) for x in (0, 1)}


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", ["gaussian", "poisson"])
def test_a_masked_series_is_found_blind_and_saved(likelihood):
    dark = xr.DataArray(np.arange(48 * 60.0).reshape(48, 60) % 7, dims=("y", "x"))
    series = STAINS.image(10 * MAPS, 0, RATES, 6) + dark
    result = hsparafac.analyse(series, mask=MASK, dark=dark, offset=0, likelihood=likelihood)
    result.save("out")
    model = hsparafac.load("out/model.zarr")
    assert model.rank == 4 and model.pretreatment.dark.shape == (48, 60)
    for truth in MAPS:
        assert max(cosine(counts, truth * MASK) for counts in model.maps) > 0.995
    assert np.isnan(tifffile.imread("out/maps.ome.tif")[:, ~MASK]).all()


@pytest.mark.slow
def test_masked_maps_that_pass_the_budget_stay_lazy():
    maps, mask = STAINS.maps((256, 256), 0), np.tri(256, dtype=bool)
    hsparafac.convert(STAINS.image(maps, 0), "large.zarr")
    expected = unmixed("large.zarr", mask=mask).model.maps
    with small_budget("4MB"):
        lazy = unmixed("large.zarr", mask=mask).model.maps
        assert lazy.chunks
        xr.testing.assert_allclose(lazy.compute(), expected, atol=1)


@pytest.mark.slow
@pytest.mark.parametrize("binning", [1, 2])
def test_masks_and_labels_follow_the_first_step_when_the_sample_drifts(binning):
    maps = 20 * STAINS.maps((48, 60), 0)
    series = STAINS.image(maps, 0, RATES, 6)
    drifting = xr.concat(
        [step.roll(x=-index, y=index) for index, step in enumerate(series)], "time"
    )
    result = unmixed(drifting, mask=MASK, binning=binning)
    seen = np.zeros((48, 60), bool)
    seen[:-5, 5:] = True
    assert result.findings["drift"].value == pytest.approx(7.1, abs=0.2)
    table, used = result.measure(LABELS), LABELS * (MASK & seen)
    np.testing.assert_allclose(
        table["pixels"], [(used == label).sum() for label in table.index], atol=25
    )
    per_pixel = true_counts(used, maps) / np.unique(used, return_counts=True)[1][1:, None]
    np.testing.assert_allclose(table[NAMES].div(table["pixels"], axis=0), per_pixel, 0.1, 20)
    assert table["note"].str.startswith("partial").all()
    whole = result.measure(result.model.maps[0].notnull())
    assert whole[NAMES].values.sum() == pytest.approx(float(result.model.maps.sum()), 0.01)


def test_binning_is_the_sum_of_neighbours():
    camera = (4 * FIELD + 100).clip(max=420)
    options = {"gain": 4, "excess": 1}
    binned = unmixed(camera, binning=3, offset=100, read_noise=1, saturation=420, **options)
    summed = camera.where(camera < 420).coarsen(y=3, x=3).reduce(np.sum)
    expected = unmixed(summed, offset=900, read_noise=3, **options).model.maps
    np.testing.assert_allclose(binned.model.maps, expected, 1e-3, 1)
    assert binned.model.maps.x.values[:2].tolist() == [1, 4]
    np.testing.assert_allclose(binned.measure(LABELS)[NAMES], 4 * true_counts(), 0.03, 900)


def test_channels_are_selected_in_the_data_and_in_the_references():
    by_range = hsparafac.analyse(FIELD, references=STAINS.controls(), wavelength_range=(450, 700))
    assert by_range.model.loadings["wavelength"].wavelength.values[[0, -1]].tolist() == [455, 695]
    plain = {name: control.drop_vars("wavelength") for name, control in STAINS.controls().items()}
    by_index = hsparafac.analyse(
        FIELD.drop_vars("wavelength"), references=plain, channels=range(4, 29)
    )
    np.testing.assert_allclose(by_index.model.maps, by_range.model.maps)


@doubtful
def test_a_region_of_one_dim_dye_is_that_dye():
    image = Stains(photons=1).field(only=["blue"])
    result = unmixed(image)
    counts = result.measure(np.ones((64, 72), bool))[NAMES].iloc[0]
    assert counts["blue"] > 0.98 * counts.sum() and result.model.maps[0].sum() < 0.95 * counts.sum()


def test_counts_and_errors_agree_with_the_truth(result):
    labels = 1 + np.arange(48 * 60).reshape(48, 60) // 12
    table, truth = (
        result.measure(labels),
        true_counts(np.pad(labels, 1), np.pad(MAPS, [(0, 0), (1, 1), (1, 1)])),
    )
    z_scores = (table[NAMES] - truth).values / table[[f"{name} error" for name in NAMES]].values
    assert 0.9 < z_scores[truth > 200].std() < 1.05 and abs(z_scores[truth > 200].mean()) < 0.15
    assert (table["pixels"] == 12).all() and (table["note"] == "").all()


def test_saturated_values_still_count():
    table = unmixed(FIELD.clip(max=70), saturation=70).measure(LABELS)
    np.testing.assert_allclose(table[NAMES], true_counts(), 0.03, 250)


def test_many_regions_are_measured_in_groups(result, monkeypatch):
    expected = result.measure(LABELS)
    monkeypatch.setattr("hsparafac.workflows.analyse.measuring._VALUES_AT_ONCE", 64)
    pd.testing.assert_frame_equal(result.measure(LABELS), expected, atol=1e-3)


def test_label_files_as_cellpose_and_napari_save_them(result):
    Image.fromarray(LABELS).save("cell_cp_masks.png")
    tifffile.imwrite("Labels.tif", LABELS.astype(np.int32), compression="zlib")
    tifffile.imwrite("float.tif", LABELS[None].astype(np.float32))
    np.save("cell_seg.npy", {"masks": LABELS, "flows": [np.zeros(3)], "diameter": np.float64(30)})
    np.save("plain.npy", LABELS)
    expected = result.measure(LABELS)
    assert expected.index.tolist() == [1, 2, 700]
    for path in os.listdir():
        pd.testing.assert_frame_equal(result.measure(path), expected)
    Image.fromarray(np.dstack([0 * MASK, 200 * MASK, 0 * MASK, 255 + 0 * MASK]).astype("u1")).save(
        "mask.png"
    )
    assert unmixed(mask="mask.png").findings["mask"].value == MASK.sum()
    with pytest.raises(HsparafacError, match="picture in colour"):
        result.measure("mask.png")


def test_a_pickle_runs_no_code(result):
    class Trap:
        def __reduce__(self):
            return os.mkdir, ("ran",)

    np.save("cell_seg.npy", {"masks": LABELS, "more": Trap()})
    with pytest.raises(HsparafacError, match="not an array"):
        result.measure("cell_seg.npy")
    assert not os.path.exists("ran")


def test_imagej_rois_may_overlap_or_be_empty(result):
    corners = np.array([[3, 4], [40, 9], [22, 41]])
    rois = [
        ImagejRoi(roitype=ROI_TYPE.RECT, name="=box", left=5, top=2, right=50, bottom=20),
        ImagejRoi.frompoints(corners, name="triangle"),
        ImagejRoi(roitype=ROI_TYPE.OVAL, name="oval", left=10, top=10, right=20, bottom=20),
        ImagejRoi(roitype=ROI_TYPE.RECT, name="outside", left=70, top=2, right=90, bottom=20),
        ImagejRoi(roitype=ROI_TYPE.LINE, name="line", x1=1, y1=1, x2=9, y2=9),
    ]
    roiwrite("RoiSet.zip", rois)
    table = result.measure("RoiSet.zip")
    triangle = polygon2mask((48, 60), corners[:, ::-1] - 0.5)
    np.testing.assert_allclose(
        table.loc["=box", NAMES].values.astype(float),
        result.measure(LABELS).loc[1, NAMES].values.astype(float),
        1e-6,
    )
    assert table["pixels"].tolist() == [810, pytest.approx(triangle.sum(), abs=3), 80, 0, 0]
    assert (
        table["blue"].isna().tolist()
        == table["note"].str.startswith("empty").tolist()
        == [0, 0, 0, 1, 1]
    )
    rois[0].tofile("box.roi")
    hsparafac.convert(FIELD, "field.zarr")
    TRUTH.to_csv("dyes.csv")
    run(
        "analyse",
        "field.zarr",
        "--reference",
        "dyes.csv",
        "--regions",
        "RoiSet.zip",
        "--mask",
        "box.roi",
        "--wavelength-range",
        "400,800",
    )
    saved = pd.read_csv("field-results/regions.csv", index_col="region")
    assert saved.index[0] == "'=box" and saved["note"]["triangle"].startswith("partial")


def test_maps_with_time_give_a_row_for_each_step():
    series = STAINS.image(10 * MAPS, 0, RATES, 3).assign_coords(time=[0.0, 2.5, 5.0])
    table = unmixed(series, modes={"pixel": ("time", "y", "x")}).measure(LABELS)
    decays = np.exp(-np.outer(range(3), RATES))
    assert table.index.names == ["region", "time"] and table.index[1] == (1, 2.5)
    expected = 10 * true_counts()[:, None] * decays / decays.sum(axis=0)
    np.testing.assert_allclose(table[NAMES], expected.reshape(9, 4), 0.03, 400)


def test_a_plane_of_labels_applies_to_all_of_a_stack():
    table = unmixed(xr.concat([FIELD, FIELD], "z")).measure(LABELS)
    np.testing.assert_allclose(table[NAMES], 2 * true_counts(), 0.03, 500)


@pytest.mark.slow
def test_positions_are_merged_into_the_pixels_and_exported_apart():
    maps = [STAINS.maps((48, 60), seed) for seed in (0, 1)]
    result = hsparafac.analyse(xr.concat([STAINS.image(each, 0) for each in maps], "position"))
    assert result.model.maps.dims == ("component", "position", "y", "x") and result.model.rank == 4
    result.save("out")
    with tifffile.TiffFile("out/maps.ome.tif") as file:
        for series, truth in zip(file.series, maps, strict=True):
            assert cosine(series.asarray().sum(axis=0), truth.sum(axis=0)) > 0.99
    assert result.measure(LABELS).index.names == ["region", "position"]


@pytest.mark.slow
@pytest.mark.parametrize("are_separate", [True, False])
def test_files_of_different_fields_are_not_taken_for_a_series_silently(are_separate, recwarn):
    for number in range(3):
        maps = (
            STAINS.maps((96, 96), number * are_separate)
            * np.exp(-number * np.array(RATES))[:, None, None]
        )
        hsparafac.convert(STAINS.image(np.roll(maps, 2 * number, 2), number), f"cell{number}.zarr")
    advice = hsparafac.analyse("cell*.zarr").advice
    assert (
        ("several_fields" in codes_of(recwarn))
        == any("batch" in text for text in advice)
        == are_separate
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mask": MASK[1:]}, r"shape \(47, 60\)"),
        ({"mask": 0 * MASK}, "zero everywhere"),
        ({"mask": "absent.tif"}, "does not exist"),
        ({"regions": LABELS[:, 1:]}, r"shape \(48, 59\)"),
        ({"regions": 0 * LABELS}, "only zeros"),
        ({"regions": LABELS / 3}, "fractions"),
        ({"binning": 30}, "Lower it"),
        ({"binning": 0}, "at least 1"),
        ({"channels": [3, 40]}, "counted from 0"),
        ({"wavelength_range": (0.5, 0.6)}, "415 to 725"),
        ({"wavelength_range": 500}, "two wavelengths"),
    ],
)
def test_unusable_selections_are_refused(options, message):
    with pytest.raises(HsparafacError, match=message):
        hsparafac.analyse(FIELD, **options)
