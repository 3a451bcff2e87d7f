import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

import hsparafac
from hsparafac import HsparafacError, plot
from hsparafac.labelled.colours import emission_colours

from ..helpers import doubtful


def test_the_overview_draws_the_loadings_with_units_in_given_axes(model):
    figure = Figure()
    axes = figure.subplots(4, 3)
    assert plot.overview(model, axes=axes) is figure
    np.testing.assert_array_equal(axes[1, 0].images[0].get_array(), model.loadings["pixel"][..., 1])
    np.testing.assert_array_equal(axes[2, 1].lines[0].get_ydata(), model.factors[2][:, 2])
    assert (
        axes[3, 1].get_xlabel() == "wavelength (nm)"
        and axes[0, 0].images[0].colorbar.ax.get_ylabel() == "amount (a.u.)"
    )
    with pytest.raises(HsparafacError, match="4 × 3 axes"):
        plot.overview(model, axes=axes[0])


@pytest.mark.slow
def test_every_picture_renders(model, cube, poisson, hostile):
    scan = hsparafac.rank_scan(cube, 5, pretreatment=poisson)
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


def test_a_component_has_one_colour_in_every_picture(model, cube):
    overview, key = plot.overview(model), plot.composite(model).axes[0].get_legend()
    lines = plot.explore(model, cube).axes[1].lines[2:]
    for index, (patch, line) in enumerate(zip(key.get_patches(), lines, strict=True)):
        image, spectrum, _ = overview.axes[3 * index : 3 * index + 3]
        colours = image.images[0].cmap(1.0), spectrum.lines[0].get_color(), line.get_color()
        assert {to_hex(colour_value) for colour_value in colours} == {to_hex(patch.get_facecolor())}
    assert len(set(emission_colours(np.linspace(400, 700, 40)))) == 40


def test_the_composites_scale_bar_has_the_length_that_it_says(model):
    ax = plot.composite(model).axes[0]
    width = np.ptp(ax.get_xlim()) * np.ptp(ax.lines[0].get_xdata())
    assert ax.texts[0].get_text() == "2 µm" and width == pytest.approx(2)


def _volume(cube):
    return xr.concat([cube / 2, cube], "z").transpose("time", "z", ...)


_KINDS = {
    "timedelta": lambda c: c.assign_coords(time=pd.to_timedelta(np.arange(8), "min")),
    "datetime": lambda c: c.assign_coords(time=pd.date_range("2026-01-01", periods=8, freq="min")),
    "stacked": lambda c: c.stack(pixel=("y", "x")),
    "steps": lambda c: c.drop_vars("time").assign_coords(
        xr.Coordinates.from_pandas_multiindex(
            pd.MultiIndex.from_product([["a", "c"], range(4)], names=["run", "scan"]), "time"
        )
    ),
    "volume": _volume,
}


@pytest.mark.slow
@doubtful
@pytest.mark.parametrize("kind", _KINDS)
def test_pictures_take_any_axes(cube, kind):
    data = _KINDS[kind](cube[..., ::4] - 100.0)
    model = hsparafac.parafac(data, 2, starts=1)
    figures = [plot.overview(model), plot.composite(model), plot.explore(model, data)]
    maps = model.loadings["pixel"].values.reshape(-1, 21, 26, 2).max(axis=0)
    np.testing.assert_allclose(figures[0].axes[0].images[0].get_array(), maps[..., 0])
    for figure in (*figures, plot.residuals(model, data)):
        figure.draw_without_rendering()
    decay = figures[0].axes[5]
    if kind == "timedelta":
        assert decay.get_xlabel() == "time (s)" and decay.lines[0].get_xdata()[-1] == 420
    if kind == "steps":
        assert decay.get_xticklabels()[-1].get_text() == "c, 3"


@doubtful
def test_a_model_that_is_zero_can_be_drawn(cube, tmp_path):
    model = hsparafac.parafac(-1.0 * cube, 1, constraints="nonnegative")
    model.factors[0][:] = 0
    assert hsparafac.diagnostics.decay_rates(model)["exponentials"] == 0
    hsparafac.report(model, tmp_path / "report.html")
    assert (
        not model.factors[1].any() and 'class="warning"' in (tmp_path / "report.html").read_text()
    )
