"""The axes of the charts, and the maps as a page holds them."""

import base64

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from hsparafac.workflows.report import planes
from hsparafac.workflows.report.figures import map_chart
from hsparafac.workflows.report.scales import Axis


@given(st.floats(-1e12, 1e12), st.floats(1e-6, 10), st.sampled_from([1e-12, 1e-3, 1.0, 1e9]))
def test_a_linear_axis_has_a_few_ticks_that_say_where_they_are(start, relative, unit):
    start *= unit
    axis = Axis.linear("", start, start + relative * max(abs(start), unit))
    assert 2 <= len(set(axis.ticks.values())) == len(axis.ticks) <= 7
    read = [float(text.replace("−", "-")) for text in axis.ticks.values()]
    np.testing.assert_allclose(axis.position(read), axis.position(list(axis.ticks)), atol=0.01)
    assert (np.abs(axis.position(read) - 0.5) < 0.501).all()


@pytest.mark.parametrize("scale", ["linear", "log", "symlog"])
@pytest.mark.parametrize("values", [[], [np.nan], [0.0], [3.0, 3.0], [-40.0, 0.3, 2e5, np.inf]])
def test_an_axis_holds_any_values(values, scale):
    axis = Axis.around("", values, scale)
    shown = [value for value in values if np.isfinite(value) and (scale != "log" or value > 0)]
    assert axis.ticks and (np.abs(axis.position([*shown, *axis.ticks]) - 0.5) < 0.501).all()


@pytest.mark.parametrize(
    ("step", "label"), [("200D", "2021"), ("9D", "2020-02"), ("1h", "13:05"), ("1s", "13:05:00")]
)
def test_dates_get_round_labels(step, label):
    axis = Axis.along("", pd.date_range("2020-01-02 13:05", periods=9, freq=step).values)
    assert next(iter(axis.ticks.values())) == label and 2 <= len(axis.ticks) <= 5


@pytest.mark.parametrize(("room", "tolerance"), [(10**6, 1e-4), (1000, 0.02), (400, 0.02)])
def test_encoded_maps_keep_signs_zeros_and_gaps(room, tolerance, monkeypatch):
    monkeypatch.setattr(planes, "_BYTES", room)
    monkeypatch.setattr(planes, "_SMALL_PLANE", 30)
    values = np.random.default_rng(0).normal([0, 30], 10, (3, 10, 12, 2))
    values[0, :2, :2], values[1, :2, :2], values[2, 0, 0] = np.nan, 0, np.nan
    maps = xr.DataArray(values, dims=("z", "y", "x", "component"))
    stack = planes.Planes.of(maps.transpose("y", "z", ...).chunk(4), np.array([1, 2]), 2)
    encoded, factor = stack.encoded(), 2 if room == 400 else 1
    codes = (
        np.frombuffer(base64.b64decode(encoded["codes"]), f"<u{encoded['bytes']}").reshape(2, -1).T
    )
    roots = np.where(codes, (codes - np.array(encoded["zeros"])) * encoded["steps"], np.nan)
    expected = (maps.coarsen(y=factor, x=factor).mean() * [1, 2]).values.reshape(-1, 2)
    np.testing.assert_allclose(roots * abs(roots), expected, atol=tolerance * np.nanmax(expected))
    assert not roots[expected == 0].any()


def test_a_map_keeps_its_shape_when_it_is_binned_unevenly():
    image = xr.DataArray(np.ones((120, 240)), dims=("y", "x"))
    assert map_chart("", image, "", points=5000).ratio == pytest.approx(2)
