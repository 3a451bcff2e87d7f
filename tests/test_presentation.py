import io
import os
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
import tensorly
import tifffile
import xarray as xr
from matplotlib.figure import Figure

import hsparafac
from hsparafac import HsparafacError, plot

from .helpers import doubtful, outer, trilinear

HOSTILE = "<script>document.title='run'</script> $\\x$ &"


def tags(html):
    found, parser = [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: found.append((tag, dict(attributes)))
    parser.feed(html)
    return found


@pytest.fixture(scope="module")
def hostile():
    coords = {
        HOSTILE: [f"{HOSTILE}{n}" for n in range(5)],
        "b": ("b", np.arange(8.0), {"units": HOSTILE}),
    }
    cube = xr.DataArray(trilinear((5, 8, 7), 2)[0], coords, (HOSTILE, "b", "c"))
    return hsparafac.parafac(cube, 2, constraints="nonnegative"), cube


def test_the_overview_draws_the_loadings_with_units_in_given_axes(model):
    figure = Figure()
    axes = figure.subplots(4, 3)
    assert plot.overview(model, axes=axes) is figure
    np.testing.assert_array_equal(axes[1, 0].images[0].get_array(), model.loadings["pixel"][..., 1])
    np.testing.assert_array_equal(axes[2, 1].lines[0].get_ydata(), model.factors[2][:, 2])
    assert (
        axes[3, 1].get_xlabel() == "wavelength (nm)"
        and axes[0, 0].images[0].colorbar.ax.get_ylabel() == "counts"
    )
    with pytest.raises(HsparafacError, match="4 × 3 axes"):
        plot.overview(model, axes=axes[0])


def test_every_picture_renders(model, cube, poisson, hostile):
    scan = hsparafac.rank_scan(cube, 2, pretreatment=poisson)
    figures = [
        plot.composite(model),
        plot.residuals(model, cube),
        plot.influence(model, cube),
        plot.convergence(model),
        plot.scan(scan),
    ]
    figures += [
        plot.eigenvalues(scan.compression),
        plot.overview(hostile[0], bands=hsparafac.diagnostics.bands(*hostile)),
    ]
    for figure in figures:
        figure.savefig(buffer := io.BytesIO(), format="png")
        assert len(buffer.getvalue()) > 8000 and all(ax.has_data() for ax in figure.axes)


def test_summaries_escape_labels(hostile):
    model, cube = hostile
    for result in (model, hsparafac.compress(cube, 3), hsparafac.rank_scan(cube, 2)):
        found = {tag for tag, _ in tags(result._repr_html_())}
        assert "table" in found and "script" not in found
    assert "&lt;script&gt;" in model._repr_html_()


@doubtful
def test_the_report_is_self_contained_and_has_the_warnings(hostile, tmp_path):
    model = hsparafac.parafac(hostile[1], 3, max_iter=2)
    hsparafac.report(model, path := tmp_path / "report.html", data=hostile[1], title=HOSTILE)
    html = path.read_text("utf-8")
    assert "did not converge" in html and np.__version__ in html and "core consistency" in html
    sources = [attributes.get("src", attributes.get("href")) for _, attributes in tags(html)]
    assert [source[:22] for source in sources if source] == ["data:image/png;base64,"] * 3
    assert "script" not in {tag for tag, _ in tags(html)}
    with pytest.raises(FileExistsError):
        hsparafac.report(model, path)


def test_the_report_loads_in_chromium(hostile, tmp_path):
    if not (browser := shutil.which("chromium")):
        pytest.skip("chromium is not installed")
    hsparafac.report(hostile[0], path := tmp_path / "report.html", title=HOSTILE)
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync" + " --no-sandbox" * (os.geteuid() == 0)
    command = [
        browser,
        *flags.split(),
        f"--user-data-dir={tmp_path / 'profile'}",
        "--dump-dom",
        path.as_uri(),
    ]
    page = subprocess.run(command, capture_output=True, text=True, check=True, timeout=90).stdout
    assert "<title>&lt;script&gt;" in page and [tag for tag, _ in tags(page)].count("img") == 2


def test_exports(model, hostile, tmp_path):
    hsparafac.export(model, tmp_path / "maps.ome.tif")
    with tifffile.TiffFile(tmp_path / "maps.ome.tif") as file:
        assert file.is_ome and file.series[0].axes == "CYX" and not file.is_bigtiff
        np.testing.assert_allclose(
            file.asarray(), model.loadings["pixel"].transpose("component", ...), rtol=1e-6
        )
    assert float(hsparafac.open_cube(tmp_path / "maps.ome.tif")["y"][1]) == pytest.approx(0.48)
    hsparafac.export(model, tmp_path / "spectra.csv", mode="wavelength")
    table = pd.read_csv(tmp_path / "spectra.csv", index_col="wavelength (nm)")
    np.testing.assert_allclose(table, model.factors[2], atol=1e-15)
    hsparafac.export(model, tmp_path / "model.nc")
    xr.testing.assert_equal(
        hsparafac.load(tmp_path / "model.nc").loadings["pixel"], model.loadings["pixel"]
    )
    with pytest.raises(HsparafacError, match="no image"):
        hsparafac.export(hostile[0], tmp_path / "none.tif")
    assert len(list(tmp_path.iterdir())) == 3


def test_odd_labels_survive_saving(hostile, tmp_path):
    hostile[0].save(tmp_path / "m.zarr")
    xr.testing.assert_equal(
        hsparafac.load(tmp_path / "m.zarr").loadings[HOSTILE], hostile[0].loadings[HOSTILE]
    )


def test_to_and_from_tensorly(model, cube):
    tensor = tensorly.cp_normalize(model.to_tensorly())
    np.testing.assert_allclose(tensorly.cp_to_tensor(tensor), outer(model.factors))
    xr.testing.assert_allclose(
        hsparafac.Model.from_tensorly(tensor, like=cube).loadings["pixel"], model.loadings["pixel"]
    )
