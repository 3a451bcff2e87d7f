"""Models with known maps, and reading a page without a browser."""

import io
import re
from html import unescape
from urllib.parse import unquote

import numpy as np
import pandas as pd
import xarray as xr

import hsparafac

from ...helpers import HOSTILE, tags

SPECTRUM = np.array([1.0, 3, 2])


def image_model(maps, dims="yx", step=0.5):
    """A model of `maps` in counts, with the components last and markup in its labels."""
    coords = {
        dim: (dim, step * np.arange(length), {"units": "µm"})
        for dim, length in zip(dims, maps.shape, strict=False)
    }
    coords["y"][2]["long_name"] = HOSTILE
    coords["wavelength"] = ("wavelength", [500.0, 510, 520], {"units": HOSTILE})
    like = xr.DataArray(np.broadcast_to(0.0, (*maps.shape[:-1], 3)), coords, (*dims, "wavelength"))
    spectra = np.column_stack([np.roll(SPECTRUM, index) for index in range(maps.shape[-1])])
    factors = [maps.reshape(-1, maps.shape[-1]) / SPECTRUM.sum(), spectra]
    return hsparafac.Model.from_tensorly((None, factors), like)


def html_of(result, folder, **options):
    hsparafac.report(result, path := folder / "report.html", overwrite=True, **options)
    return path.read_text("utf-8")


def text_of_page(html):
    html = re.sub(r"<(script|style|svg role).*?</(script|style|svg></div)>", "", html, flags=re.S)
    return " ".join(unescape(re.sub(r"<[^>]*>", " ", html)).split())


def tables_of(html):
    """The CSV files by their names. Of several ranks, the saved one's."""
    links = [attributes for tag, attributes in tags(html) if tag == "a"][::-1]
    return {
        link["download"]: pd.read_csv(
            io.StringIO(unquote(link["href"].partition(",")[2])), index_col=0
        )
        for link in links
    }


def stripes():
    """Five dyes side by side above. Below is a mixture on the left, and a gap on the right."""
    maps = np.zeros((20, 40, 5))
    for index in range(5):
        maps[:10, 8 * index : 8 * index + 8, index] = 400
    maps[10:, :8, :2], maps[10:, 24:32] = (100, 200), np.nan
    return image_model(maps).rename({0: HOSTILE})
