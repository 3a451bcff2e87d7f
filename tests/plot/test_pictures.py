import io

import numpy as np
import pytest
from matplotlib.figure import Figure

import hsparafac
from hsparafac import HsparafacError, plot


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
