"""The microscopes' formats, against what was written and what their usual libraries read."""

import json
import pickle
import re
import shutil
import struct
import sys
import warnings
from pathlib import Path

import imagecodecs
import liffile
import numpy as np
import oiffile
import ptufile
import pytest
import sdtfile
import xarray as xr
from distributed import Client
from pylibCZIrw import czi as libczi
from renishawWiRE import WDFReader

import hsparafac
from hsparafac import DataNotice, HsparafacError, convert, open_cube
from hsparafac.io.formats import tiff
from hsparafac.io.formats.base import Options
from hsparafac.streaming.sources import source_of

from ...helpers import doubtful
from . import microscope_writers as w
from .test_ordinary_files import TCYX, VALUES, check

pytestmark = [
    pytest.mark.usefixtures("here"),
    pytest.mark.filterwarnings("error::UserWarning:czifile"),
]

SPECTRAL = ("time", "wavelength", "y", "x")
COUNTS = np.random.default_rng(1).poisson(0.7, (3, 6, 5, 2, 9)).astype(np.uint16)
ZSTD = "zstd1:ExplicitLevel=1;PreProcess=HiLoByteUnpack"


def ptu(path="a.ptu", counts=COUNTS, **options):
    ptufile.imwrite(path, counts, 12.5e-9, 1e-10, 2e-6, pixel_resolution=0.25, **options)
    return path


def planes(values=VALUES):
    return [({"time": t, "channel": "abcdef"[c]}, values[t, c]) for t, c in np.ndindex(4, 6)]


WRITERS = {
    "czi": lambda _: (w.czi_series("a.czi", VALUES), VALUES),
    "czi zstd": lambda _: (w.czi_series("a.czi", VALUES, compression=ZSTD), VALUES),
    "nd2": lambda patch: (w.nd2("a.nd2", patch, VALUES, {"T": 4}, padding=2), VALUES),
    "lif": lambda _: (w.lif_sweep("a.lif", VALUES), VALUES),
    "oif": lambda _: (w.oif("a [1].oif", VALUES), VALUES),
    "sdt": lambda _: (w.sdt("a.sdt", VALUES), VALUES),
    "sdt zip": lambda _: (w.sdt("a.sdt", VALUES, packed=True), VALUES),
    "ptu": lambda _: (ptu(), COUNTS),
    "wdf": lambda _: (w.wdf_map("a.wdf", VALUES[0]), VALUES[0]),
    "streak": lambda _: (
        w.streak("a.img", VALUES[0, 0], range(507, 500, -1)),
        VALUES[0, 0, :, ::-1],
    ),
    "ndtiff": lambda _: (w.ndtiff("set", planes()), VALUES),
}


@pytest.fixture(params=WRITERS)
def written(request, monkeypatch):
    return WRITERS[request.param](monkeypatch)


def test_any_box_is_read_by_a_copy_of_the_reader_and_converted(written):
    path, values = written
    reader = pickle.loads(pickle.dumps(source_of((cube := open_cube(path)).data)))
    rng = np.random.default_rng(0)
    for _ in range(25):
        box = tuple(slice(*np.sort(rng.choice(n + 1, 2, replace=False))) for n in values.shape)
        np.testing.assert_array_equal(reader.read(box), values[box])
    stored = convert(path, "a.zarr")
    check(stored, values, cube.dims)
    xr.testing.assert_identical(stored.coords.to_dataset(), cube.coords.to_dataset())


def test_a_truncated_or_empty_file_gets_one_error(written):
    path = Path(written[0])
    for target in sorted(path.glob("*")) if path.is_dir() else [path]:
        content = target.read_bytes()
        for size in (0, 3, 40, len(content) // 3, len(content) // 2, len(content) * 9 // 10):
            target.write_bytes(content[:size])
            if path.suffix == ".oif" and size > 40:  # what its last lines say is not needed
                continue
            with pytest.raises(HsparafacError, match="truncated|empty|unknown"):
                open_cube(path)
        target.write_bytes(content)


@pytest.mark.slow
def test_a_worker_in_another_process_reads_each_format(monkeypatch):
    with Client(n_workers=1, threads_per_worker=2, dashboard_address=None):
        for name, write in WRITERS.items():
            path, values = write(monkeypatch)
            check(convert(path, f"{name}.zarr"), values)


@pytest.mark.parametrize(
    ("name", "package", "extra"),
    [
        ("czi", "czifile", "zeiss"),
        ("nd2", "nd2", "nikon"),
        ("lif", "liffile", "leica"),
        ("oif", "oiffile", "olympus"),
        ("sdt", "sdtfile.sdtfile", "becker-hickl"),
        ("ptu", "ptufile", "picoquant"),
    ],
)
def test_a_missing_library_names_its_extra(name, package, extra, monkeypatch):
    path = WRITERS[name](monkeypatch)[0]
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ImportError, match=rf"{package.split('.')[0]}.*hsparafac\[{extra}\]"):
        open_cube(path)


def test_every_sample_is_as_its_usual_reader_has_it(shared):
    folder = shared / "formats/vendors"
    for case in json.loads((folder / "expected.json").read_text("utf-8")):
        for array in (array for array in case["arrays"] if "sum" in array):
            cube = open_cube(folder / case["path"], variable=array.get("name"))
            assert cube.shape == tuple(n for n in array["dims"].values() if n > 1)
            assert cube.values.sum(dtype=float) == pytest.approx(array["sum"], rel=1e-12)
            if "first_wavelength" in array:
                (axis,) = (cube[d] for d in cube.dims if d[:4] in ("wave", "exci"))
                ends = array["first_wavelength"], array["last_wavelength"]
                assert axis.units == array["wavelength_unit"]
                assert tuple(axis.values[[0, -1]]) == pytest.approx(ends)
            for key, dim in (("time_s", "time"), ("lifetime_ns", "lifetime")):
                assert key not in array or list(cube[dim].values[[0, -1]]) == pytest.approx(
                    array[key]
                )
            assert "pixel_um" not in array or cube.x[1] == pytest.approx(array["pixel_um"])
            if nm := array.get("channel_emission_nm"):
                assert np.ravel(cube.emission_wavelength).tolist() == nm
    sparse = open_cube(next(folder.glob("ndtiff/sparse_tiles/*.tif")))
    assert sparse.isnull().all(["y", "x"]).values.tolist() == [[False, True], [True, False]]
    with pytest.raises(HsparafacError, match="point measurement"):
        open_cube(folder / "ptu/v30_t2.ptu")


def test_samples_are_known_under_any_name_and_are_not_read_when_cut(shared):
    for path in (
        sample for sample in shared.glob("formats/vendors/*/*.*") if sample.suffix != ".ptu"
    ):
        options, content = {"variable": 0} if path.suffix == ".lif" else {}, path.read_bytes()
        shutil.copyfile(path, "scan.dat")
        xr.testing.assert_identical(open_cube("scan.dat", **options), open_cube(path, **options))
        with pytest.raises(HsparafacError, match="`dtype` does not apply"):
            open_cube("scan.dat", dims="y=-1,x=2", dtype="u1")
        for share in (0.01, 0.5, 0.97, 0.999):
            Path("scan.dat").write_bytes(content[: int(share * len(content))])
            with pytest.raises(HsparafacError, match="truncated"):
                open_cube("scan.dat", **options)


def test_a_file_without_a_whole_frame_is_not_offered_in_part(shared):
    content = (shared / "data/five-dye/controls/Golgi.lsm").read_bytes()
    Path("cut.lsm").write_bytes(content[:3000])
    with pytest.raises(HsparafacError, match=r"no whole frames\. Copy the file again\.$"):
        open_cube("cut.lsm")


@doubtful
@pytest.mark.parametrize("name", ["lif/*", "wdf/*map2.wdf"])
def test_samples_are_analysed(shared, name):
    (path,) = shared.glob(f"formats/vendors/{name}")
    options = {"variable": "x_y_z_t_lambdaEmi"} if path.suffix == ".lif" else {}
    model = hsparafac.analyse(path, rank=2, **options).model
    assert model.loadings["wavelength"].wavelength.units == "nm" and model.explained > 0.5


# Zeiss


@pytest.mark.parametrize("compression", [None, "zstd0:ExplicitLevel=2", "zstd1:", ZSTD])
def test_a_lambda_stack(compression):
    names = {index: f"{500 + 9 * index}" for index in range(6)}
    cube = open_cube(w.czi_series("a.czi", VALUES, compression=compression, names=names))
    check(cube, VALUES, SPECTRAL, wavelength=500 + 9 * np.arange(6), x=0.2 * np.arange(7))


def test_dyes_filters_are_channels():
    names = dict(enumerate(["405", "488", "561", "640"]))
    cube = open_cube(w.czi_series("a.czi", VALUES[:, :4], names=names))
    assert cube.dims == TCYX and list(cube.channel) == list(names.values())


@pytest.mark.parametrize("compression", [None, ZSTD])
def test_a_mosaic_is_placed_as_libczi_places_it_with_gaps_missing(compression):
    corners = [(-3, 10), (2, 11), (-3, 14), (9, 16)]
    tiles = [
        (VALUES[n, c], {"C": c}, corner, 0) for n, corner in enumerate(corners) for c in (0, 1)
    ]
    cube = open_cube(w.czi("a.czi", tiles, compression))
    with libczi.open_czi("a.czi") as file:
        expected = np.stack([file.read(plane={"C": c})[..., 0] for c in (0, 1)])
    check(cube, np.where(expected == 0, np.nan, expected), TCYX[1:])
    check(cube[1, 3:9, 4:], np.where(expected == 0, np.nan, expected)[1, 3:9, 4:])
    filled = [(VALUES[0, n], {}, (5 * n, 0), 0) for n in range(3)]
    assert open_cube(w.czi("b.czi", filled, compression)).dtype == np.uint16


def test_scenes_are_positions_if_alike_and_else_chosen():
    tiles = [(VALUES[s, c], {"C": c}, (100 * s, -7 * s), s) for s, c in np.ndindex(4, 6)]
    check(open_cube(w.czi("a.czi", tiles)), VALUES, ("position", *TCYX[1:]))
    check(open_cube("a.czi", variable=2), VALUES[2], TCYX[1:])
    w.czi("b.czi", [tiles[0], (VALUES[1, 1, :3], {"C": 0}, (50, 50), 1)])
    with pytest.raises(HsparafacError, match=r"0 \(5, 7\), 1 \(3, 7\).*variable"):
        open_cube("b.czi")
    check(open_cube("b.czi", variable="1"), VALUES[1, 1, :3])


def test_colours_and_floats_and_a_damaged_plane():
    colours = VALUES[0, :3].transpose(1, 2, 0).astype(np.uint8)
    check(open_cube(w.czi("a.czi", [(colours, {}, (0, 0), 0)])), colours, ("y", "x", "sample"))
    check(open_cube(w.czi_series("b.czi", VALUES / np.float32(7))), VALUES / np.float32(7))
    content = Path(w.czi_series("c.czi", VALUES, compression=ZSTD)).read_bytes()
    Path("c.czi").write_bytes(content.replace(b"\x28\xb5\x2f\xfd", b"oops", 1))
    sizes = (struct.pack("<4siifi", b"X", 0, n, 0, n) for n in (7, 6))
    Path("d.czi").write_bytes(content.replace(*sizes))
    for path in ("c.czi", "d.czi"):
        with pytest.raises(HsparafacError, match="plane of .* is damaged"):
            convert(path, "c.zarr")


@pytest.mark.parametrize("shape", [(40, 48), (40, 48, 3)])
def test_jpeg_xr_is_as_libczi_decodes_it(shape):
    values = (np.arange(np.prod(shape)) % 5 * 9).reshape(shape).astype(np.uint16)
    content = Path(w.czi("a.czi", [(values, {}, (0, 0), 0)])).read_bytes()
    packed = imagecodecs.jpegxr_encode(values, level=1.0).ljust(values.nbytes, b"\0")
    content = bytearray(content.replace(values.tobytes(), packed))
    for entry in re.finditer(rb"DV[\x01\x04]\0\0\0", bytes(content)):
        content[entry.start() + 18] = 4
    Path("a.czi").write_bytes(content)
    with libczi.open_czi("a.czi") as file:
        check(open_cube("a.czi"), file.read().squeeze())


def test_a_czi_in_several_files_is_refused():
    content = bytearray(Path(w.czi_series("a.czi", VALUES)).read_bytes())
    content[content.index(b"DV", content.index(b"ZISRAWDIRECTORY")) + 14] = 1
    Path("a.czi").write_bytes(content)
    with pytest.raises(HsparafacError, match="several files"):
        open_cube("a.czi")


def test_a_subblock_of_several_planes():
    content = Path(w.czi("a.czi", [(VALUES[0].reshape(30, 7), {"T": 0}, (0, 0), 0)])).read_bytes()
    for axis, old, new in ((b"Y", 30, 5), (b"T", 1, 6)):
        content = content.replace(*(struct.pack("<4siifi", axis, 0, n, 0, n) for n in (old, new)))
    Path("a.czi").write_bytes(content)
    check(open_cube("a.czi"), VALUES[0], ("time", "y", "x"))


# Nikon


@pytest.mark.parametrize("packed", [False, True])
def test_nd2_positions_spectra_and_real_times(packed, monkeypatch):
    values = np.stack([VALUES, VALUES[::-1]], axis=1)
    cube = open_cube(w.nd2("a.nd2", monkeypatch, values, {"T": 4, "P": 2}, packed, padding=4))
    dims, times = ("time", "position", *SPECTRAL[1:]), (2 * np.arange(4)) ** 2 / 1000
    check(cube, values, dims, time=times, wavelength=500 + 6 * np.arange(6), y=0.3 * np.arange(5))
    check(open_cube("a.nd2", variable="well 1"), VALUES[::-1], SPECTRAL)


def test_an_aborted_nd2_keeps_whole_steps_if_asked(monkeypatch):
    w.nd2("a.nd2", monkeypatch, VALUES[:, :, None], {"T": 4, "Z": 6}, recorded=15)
    with pytest.raises(HsparafacError, match="2 whole steps of time of 4"):
        open_cube("a.nd2")
    check(open_cube("a.nd2", partial=True), VALUES[:2], ("time", "z", "y", "x"))


# Leica


def test_a_sweep_with_its_axes():
    cube = open_cube(w.lif_sweep("a.lif", VALUES))
    coords = {"time": [0, 3, 6, 9], "wavelength": np.arange(500, 551, 10), "x": np.arange(7)}
    check(cube, liffile.imread("a.lif"), SPECTRAL, **coords)


def test_xz_scans_channels_stamps_and_repeated_names():
    t, c, z, x = VALUES.strides
    axes = [(1, 7, x, 0, 6e-6, "m"), (2, 1, z, 0, 0, "m"), (3, 5, z, 0, 8e-6, "m")]
    stamps = " ".join(f"{10**15 + 10**7 * step**2 + n:x}" for step in range(4) for n in range(6))
    inside = f"<TimeStampList>{stamps}</TimeStampList>"
    inside += '<Detector IsActive="1" Name="HyD" AcquisitionModeName="PhotonCounting"/>'
    scan = w.lif_image("a", VALUES, [*axes, (4, 4, t, 0, 3, "s")], range(0, t, c), inside)
    between = w.lif_image("a", VALUES, [*axes, (9, 3, 2 * c, 0, 0, "")], [0, c, t, t + c])
    w.lif("a.lif", scan, between)
    with pytest.raises(HsparafacError, match=r"a \(0\).*a \(1\)"):
        open_cube("a.lif")
    cube = open_cube("a.lif", variable=0)
    check(cube, VALUES, ("time", "channel", "z", "x"), time=[0, 1, 4, 9], z=2 * np.arange(5))
    assert cube.photon_counting == 1 and cube.bit_depth == 16
    mixed = VALUES[:2].reshape(2, 3, 2, 5, 7).swapaxes(1, 2).reshape(4, 3, 5, 7)
    check(open_cube("a.lif", variable="a (1)"), mixed, ("channel", "excitation", "z", "x"))


def test_a_cut_lif_keeps_whole_steps_and_falcon_is_refused():
    Path("a.lif").write_bytes(Path(w.lif_sweep("a.lif", VALUES)).read_bytes()[:-1])
    check(open_cube("a.lif", partial=True), VALUES[:3], time=[0, 3, 6])
    with pytest.raises(HsparafacError, match="FALCON.*PTU"):
        open_cube(w.lif("b.lif", ("a", '<SingleMoleculeDetection IsImage="true"/>', VALUES)))


# Olympus


def test_a_lambda_series_and_its_missing_plane():
    cube = open_cube(w.oif("a.oif", VALUES))
    coords = {"time": [0, 1, 4, 9], "wavelength": 500 + 15 * np.arange(6), "x": np.arange(7)}
    check(cube, oiffile.imread("a.oif").squeeze(), SPECTRAL, **coords)
    Path("a.oif.files/s_C001T003L002.tif").unlink()
    with pytest.raises(HsparafacError, match="2 whole steps of time of 4"):
        open_cube("a.oif")
    check(open_cube("a.oif", partial=True), VALUES[:2])
    shutil.rmtree("a.oif.files")
    with pytest.raises(HsparafacError, match="a.oif.files"):
        open_cube("a.oif")


# Becker & Hickl


@pytest.mark.parametrize("packed", [False, True])
def test_blocks_and_routing_channels(packed):
    file = sdtfile.SdtFile(w.sdt("a.sdt", [VALUES[:, :5], VALUES[:, 1:]], packed))
    cube, dims = open_cube("a.sdt"), ("block", "channel", "y", "x", "lifetime")
    check(cube, np.stack(file.data), dims, lifetime=1e9 * file.times[0], x=10 * np.arange(5))
    w.sdt("b.sdt", [VALUES[0], VALUES[1, :3]], packed)
    with pytest.raises(HsparafacError, match="several arrays"):
        open_cube("b.sdt")
    check(open_cube("b.sdt", variable=1), VALUES[1, :3], dims[2:])


def test_a_block_in_lz4():
    content = bytearray(Path(w.sdt("a.sdt", [VALUES[0]])).read_bytes()[: -VALUES[0].nbytes])
    packed = imagecodecs.lz4f_encode(VALUES[0].tobytes())
    struct.pack_into("<IH", content, len(content) - 16, len(content) + len(packed), 0x5061)
    Path("a.sdt").write_bytes(content + packed)
    check(open_cube("a.sdt"), VALUES[0])


def test_padded_images_and_what_is_no_image():
    padded = np.pad(VALUES[0], [(0, 2), (0, 3), (0, 0)])
    check(open_cube(w.sdt("a.sdt", [padded], image_y=6, image_x=5)), VALUES[0])
    curves = open_cube(w.sdt("b.sdt", [VALUES[0, 0]], kind=0))
    check(curves, VALUES[0, 0], ("curve", "lifetime"))
    with pytest.warns(DataNotice, match="30 decays .* do not fit"):
        cube = open_cube(w.sdt("c.sdt", [VALUES[0]], image_x=3), dims="y=6,x=5,lifetime=7")
    check(cube, VALUES[0])
    with pytest.raises(HsparafacError, match="correlations"):
        open_cube(w.sdt("d.sdt", [VALUES[0]], kind=0x20))


# PicoQuant


def retagged(path, name, value):
    content = bytearray(Path(path).read_bytes())
    offset = content.index(name.encode() + b"\0") + 40
    content[offset : offset + 8] = np.array(value).tobytes()
    Path(path).write_bytes(content)
    return path


@pytest.mark.parametrize("kind", ["PicoHarpT3", "GenericT3"])
@pytest.mark.parametrize(
    "tag", [("ImgHdr_BiDirect", 0), ("ImgHdr_BiDirect", 1), ("ImgHdr_SinCorrection", 80)]
)
def test_photons_are_counted_as_ptufile_counts_them(kind, tag, monkeypatch):
    monkeypatch.setattr("hsparafac.io.formats.ptu._RECORDS_PER_BATCH", 97)
    counts = np.pad(COUNTS, [(0, 0)] * 3 + [(1, 0), (0, 3)])
    counts[0, 0] = 0  # ptufile begins a line at the time 0 one pulse late
    path = retagged(ptu(counts=counts, record_type=ptufile.PtuRecordType[kind]), *tag)
    cube, expected = open_cube(path), ptufile.imread(path)
    coords = {"lifetime": 0.1 * np.arange(9), "channel": [1, 2], "x": 0.25 * np.arange(5)}
    check(cube, expected, ("time", "y", "x", "channel", "lifetime"), **coords)
    check(cube[1:, 3:5, 1:, 1], expected[1:, 3:5, 1:, 1], time=6e-5 * np.arange(1, 3))


def test_a_single_scan_needs_no_frame_marker():
    check(open_cube(retagged(ptu(counts=COUNTS[:1]), "ImgHdr_Frame", 0)), COUNTS[0])


def test_an_unfinished_frame_is_left_out_or_has_missing_lines():
    with ptufile.PtuFile(ptu()) as file:
        start, marks = file.record_offset, np.flatnonzero(file.decode_records()["marker"])
    content = Path("a.ptu").read_bytes()
    Path("a.ptu").write_bytes(content[: start + 4 * marks[-6]])
    with pytest.raises(HsparafacError, match="truncated.*partial"):
        open_cube("a.ptu")
    with pytest.warns(DataNotice, match="within a frame"):
        check(open_cube("a.ptu", partial=True), COUNTS[:2])
    Path("a.ptu").write_bytes(content[: start + 4 * marks[6]])
    cube = open_cube("a.ptu", partial=True)
    check(cube[:3], COUNTS[0, :3])
    assert cube[3:].isnull().all()


@pytest.mark.parametrize(
    ("tag", "words"),
    [
        (("Measurement_SubMode", 1), "point measurement"),
        (("Measurement_SubMode", 2), "line scan"),
        (("Measurement_Mode", 2), "T2"),
    ],
)
def test_what_is_no_t3_image_is_refused_by_name(tag, words):
    with pytest.raises(HsparafacError, match=words):
        open_cube(retagged(ptu(), *tag))


# Renishaw


def test_a_map_is_as_renishawwire_reads_it():
    other = WDFReader(w.wdf_map("a.wdf", VALUES[0]))
    check(open_cube("a.wdf"), other.spectra, ("y", "x", "wavenumber"), wavenumber=other.xdata)
    other.close()


@pytest.mark.parametrize("by_column", [False, True])
@pytest.mark.parametrize("winding", [False, True])
def test_the_order_of_a_scan_follows_from_its_places(by_column, winding):
    order = np.arange(30).reshape(6, 5).T.copy() if by_column else np.arange(30).reshape(6, 5)
    order[1::2] = order[1::2, :: -1 if winding else 1].copy()
    (y, x), spectra = np.divmod(order.ravel(), 5), VALUES[0].reshape(30, 7)[order.ravel()]
    cube = open_cube(w.wdf("a.wdf", spectra, {3: 2.0 * x, 4: 9.0 - y}, (5, 6, 1)))
    check(cube, VALUES[0], x=2 * np.arange(5), y=9 - np.arange(6))


def test_lines_depths_volumes_and_interrupted_maps():
    spectra, along = VALUES.reshape(-1, 7), np.arange(120.0)
    line = open_cube(w.wdf("a.wdf", spectra, {3: 3 * along, 4: 4 * along}, (120, 1, 1)))
    check(line, spectra, ("position", "wavenumber"), position=5 * along, stage_x=3 * along)
    check(open_cube(w.wdf("b.wdf", spectra, {5: along})), spectra, ("z", "wavenumber"), z=along)
    positions = dict(zip((5, 4, 3), np.indices((4, 6, 5)).reshape(3, -1), strict=True))
    check(open_cube(w.wdf("c.wdf", spectra, positions, (5, 6, 4))), VALUES)
    w.wdf("d.wdf", spectra[:17], {3: along[:17] % 5, 4: along[:17] // 5}, (5, 6, 1), planned=30)
    with pytest.raises(HsparafacError, match="3 whole steps of y of 6"):
        open_cube("d.wdf")
    check(open_cube("d.wdf", partial=True), VALUES[0, :3])


# Hamamatsu and Micro-Manager


@pytest.mark.parametrize("dtype", ["u1", "<u2", "<u4"])
def test_streak_images_with_and_without_axes(dtype):
    values = VALUES[0, 0].astype(dtype)
    cube = open_cube(w.streak("a.img", values, range(500, 507)))
    check(cube, values, ("lifetime", "wavelength"), lifetime=0.5 * np.arange(5))
    assert cube.lifetime.units == "µs"
    check(open_cube(w.streak("b.img", values)), values, ("y", "x"))


def test_planes_that_were_never_recorded_are_missing():
    w.ndtiff("set", [plane for index, plane in enumerate(planes()) if index not in (7, 23)])
    expected = VALUES.astype(np.float32)
    expected[1, 1] = expected[3, 5] = np.nan
    for path in ("set", "set/NDTiff.index", *Path("set").glob("*.tif")):
        check(open_cube(path), expected, TCYX, time=[0, 1, 4, 9], x=0.5 * np.arange(7))


def test_cameras_of_two_sizes_are_two_arrays():
    w.ndtiff("set", [(axes, plane[: 3 + 2 * (axes["channel"] < "c")]) for axes, plane in planes()])
    with pytest.raises(HsparafacError, match="several arrays"):
        open_cube("set")
    check(open_cube("set", variable=1), VALUES[:, 2:, :3])


def test_a_stack_keeps_the_stamp_that_checkpoints_know_it_by():
    (stack,) = Path(w.ndtiff("set", planes())).glob("*.tif")
    # The writer lists each plane's axes in any order, and older tifffile needs them in one.
    index, swapped = stack.with_name("NDTiff.index"), rb'("channel": "\w"), ("time": \d)'
    index.write_bytes(re.sub(swapped, rb"\2, \1", index.read_bytes()))
    with warnings.catch_warnings(action="ignore"):
        as_tiff = tiff.read(stack.absolute(), Options())
    assert source_of(open_cube(stack).data).stamp() == as_tiff.reader.stamp()


def test_several_files_of_one_set_open_it_once():
    (stack,) = Path(w.ndtiff("set", planes())).glob("*.tif")
    shutil.copyfile(stack, stack.with_stem(f"{stack.stem}_1"))
    check(open_cube("set/*.tif"), VALUES, TCYX)
