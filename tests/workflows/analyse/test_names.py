"""Names and colours, from the model to every output."""

import csv
import itertools
import json
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import tifffile
from matplotlib.colors import to_rgb
from skimage.color import deltaE_ciede2000, rgb2lab

import hsparafac
from benchmarks.stains import AUTOFLUORESCENCE, DYES, Stains
from hsparafac import HsparafacError
from hsparafac.labelled.colours import emission_colours

from ...helpers import HOSTILE, tags

STAINS = Stains()
pytestmark = pytest.mark.usefixtures("here")
# Protanopia and deuteranopia in linear RGB (Machado, Oliveira & Fernandes 2009).
VISIONS = [
    np.eye(3),
    [
        [0.152286, 1.052583, -0.204868],
        [0.114503, 0.786281, 0.099216],
        [-0.003882, -0.048116, 1.051998],
    ],
    [
        [0.367322, 0.860646, -0.227968],
        [0.280085, 0.672501, 0.047413],
        [-0.011820, 0.042940, 0.968881],
    ],
]


@pytest.fixture(scope="module")
def result():
    return hsparafac.analyse(STAINS.field())


@pytest.mark.parametrize("vision", VISIONS)
def test_eight_colours_differ_with_red_green_colour_blindness(vision):
    """Okabe and Ito's seven colours, which were designed for that, differ by 11.6."""
    linear = np.array(list(map(to_rgb, emission_colours(np.full(8, 520.0))))) ** 2.2
    lab = rgb2lab((linear @ np.transpose(vision)).clip(0, 1) ** (1 / 2.2))
    assert min(deltaE_ciede2000(*pair) for pair in itertools.combinations(lab, 2)) > 11


def test_names_and_colours_follow_the_emission_in_every_field(result):
    other = hsparafac.analyse(
        STAINS.image(STAINS.maps((64, 64), 1) * np.arange(4, 0, -1)[:, None, None], 1)
    ).model
    assert other.names != result.model.names
    peaks, colours = zip(*sorted(zip(other.names, other.colours, strict=True)), strict=True)
    np.testing.assert_allclose(
        [int(name[:-3]) for name in peaks], [peak for peak, *_ in DYES.values()], atol=15
    )
    assert (
        tuple(
            colour
            for _, colour in sorted(zip(result.model.names, result.model.colours, strict=True))
        )
        == colours
    )
    assert [np.argmax(to_rgb(colour)) for colour in colours] == [2, 1, 0, 0]


def test_a_flat_component_is_the_background():
    stains = Stains(DYES | {"flat": AUTOFLUORESCENCE}, 3000)
    maps = stains.maps((48, 48), 0)
    maps[4] = 4000
    model = hsparafac.analyse(stains.image(maps, 0), references=STAINS.spectra(), offset=0).model
    assert model.names == [*DYES, "background"] and len(set(to_rgb(model.colours[4]))) == 1


@pytest.mark.slow
def test_names_stay_text_in_every_output(result):
    names = [HOSTILE, "=SUM(A1)", 'a,"b"', "α-tubulin `rank`"]
    renamed = result.rename(names)
    assert result.model.names != names
    renamed.save("out")
    model = hsparafac.load("out/model.zarr")
    assert (
        model.names == names == list(model.maps.component) and model.colours == result.model.colours
    )
    with open("out/spectra.csv", encoding="utf-8") as file:
        assert next(csv.reader(file))[1:] == [HOSTILE, "'=SUM(A1)", *names[2:]]
    with tifffile.TiffFile("out/maps.ome.tif") as file:
        channels = ElementTree.fromstring(file.ome_metadata).findall(".//{*}Channel")
    assert [channel.get("Name") for channel in channels] == names
    assert [
        f"#{int(channel.get('Color')) % 2**32:08X}"[:7] for channel in channels
    ] == model.colours
    page = Path("out/report.html").read_text("utf-8")
    assert [tag for tag, _ in tags(page)].count("script") == 2 and page.count(names[3]) > 2
    hsparafac.export(model, "maps.ome.zarr")
    shown = json.loads(Path("maps.ome.zarr/zarr.json").read_text("utf-8"))["attributes"]["ome"][
        "omero"
    ]
    assert [channel["label"] for channel in shown["channels"]] == names
    hsparafac.export(model, "model.nc")
    assert hsparafac.load("model.nc").names == names
    hsparafac.plot.composite(model).savefig("composite.png")
    for earlier in ("out", "out/spectra.csv"):
        assert (
            hsparafac.analyse(STAINS.field(seed=1), references=earlier, rank=4).model.names == names
        )


def test_refining_keeps_each_components_name(cube, poisson):
    model = hsparafac.parafac(cube, 4, pretreatment=poisson, constraints="nonnegative").rename(
        list("abcd")
    )
    assert hsparafac.refine(model, cube, sweeps=1).names == list("abcd")


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ({"absent": "a"}, "no component"),
        (["a"], "an entry for each"),
        (list("aabc"), "its own name"),
        ({0: 5}, "text"),
    ],
)
def test_unusable_names_are_refused(result, names, message):
    with pytest.raises(HsparafacError, match=message):
        result.model.rename(names)
