"""Running `analyse` from the widget of a real viewer."""

import threading

import dask.array as da
import numpy as np
import pytest
import xarray as xr

import hsparafac
from benchmarks import measured
from benchmarks.screen import run_until
from benchmarks.stains import Stains

from ..helpers import HOSTILE, doubtful, wait_for

pytestmark = [pytest.mark.slow, doubtful]


@pytest.fixture
def widget(viewer):
    dock, widget = viewer.window.add_plugin_dock_widget("hsparafac")
    yield widget
    if widget.parent() is not None:
        viewer.window.remove_dock_widget(dock)


def analysed(widget):
    widget.run.click()
    run_until(widget.run.isEnabled)
    return widget.message.toPlainText()


def repeated(widget):
    """The result of the code that the widget shows."""
    exec(widget.code.toPlainText(), scope := {"viewer": widget.viewer})
    return scope["result"]


def test_a_file_with_references_and_painted_regions(viewer, widget, tmp_path, monkeypatch):
    from qtpy.QtWidgets import QFileDialog

    stains = Stains()
    hsparafac.convert(stains.field(), path := tmp_path / "Tom's field.zarr")
    stains.library().rename(columns=lambda name: f"<b>${name}").to_csv(tmp_path / "dyes.csv")
    (image,) = viewer.open(path, plugin="hsparafac")
    viewer._new_labels()
    labels = viewer.layers[-1]
    labels.name, labels.data[3, :10], labels.data[7, 20:25] = HOSTILE, 1, 2
    widget.labels.setCurrentText(HOSTILE)
    monkeypatch.setattr(
        QFileDialog, "getOpenFileNames", lambda _: ([str(tmp_path / "dyes.csv")], "")
    )
    widget.references._files()
    assert "passed" in analysed(widget)
    result, names = widget.result, [f"<b>${name}" for name in stains.dyes]
    assert [layer.name for layer in viewer.layers[2:]] == result.model.names == names
    np.testing.assert_array_equal([layer.data for layer in viewer.layers[2:]], result.model.maps)
    assert not image.visible and widget.image.count() == 1
    curves = widget.spectra.figure.axes[0].lines
    assert [curve.get_color() for curve in curves] == result.model.colours
    widget.spectra.figure.canvas.draw()
    table = widget.regions.model()
    assert list(result.regions["pixels"]) == [10 * 72, 5 * 72] and table.rowCount() == 2
    assert table.data(table.index(1, 1)) == f"{result.regions.iloc[1, 0]:,.0f}"
    assert repr(str(path)) in widget.code.toPlainText()
    assert repeated(widget).regions.equals(result.regions)
    monkeypatch.setattr(QFileDialog, "getExistingDirectory", lambda *_: str(tmp_path / "out"))
    for words in ("Saved in", "already exists"):
        widget.save.click()
        run_until(widget.run.isEnabled)
        assert words in widget.message.toPlainText() and (tmp_path / "out/regions.csv").exists()


@pytest.mark.parametrize("is_file", [False, True])
def test_maps_that_were_cropped_for_drift_lie_on_their_image(is_file, viewer, widget, tmp_path):
    cube = hsparafac.simulate((8, 48, 56, 32), photons=400, drift=3).cube.compute()
    if is_file:
        hsparafac.convert(cube, tmp_path / "cube.zarr")
        (image,) = viewer.open(tmp_path / "cube.zarr", plugin="hsparafac")
    else:
        image = viewer.add_image(
            cube.transpose("time", "wavelength", ...).values,
            scale=(1, 1, 2, 3),
            translate=(0, 0, 10, 20),
        )
        assert widget.axes.text() == "time,wavelength,y,x"
    analysed(widget)
    maps = hsparafac.analyse(cube).model.maps
    corner = [list(cube[dim].values).index(maps[dim][0]) for dim in "yx"]
    assert any(corner) and viewer.layers[-1].data.shape == maps.shape[1:]
    np.testing.assert_allclose(
        viewer.layers[-1].data_to_world((0, 0)), image.data_to_world((0, 0, *corner))[2:]
    )
    np.testing.assert_array_equal(repeated(widget).model.maps, widget.result.model.maps)


def test_a_stack_keeps_its_planes_and_a_second_run_hides_the_first(viewer, widget):
    stack = xr.concat([Stains().field((20, 24), z) for z in range(3)], "z")
    viewer.add_image([stack.values, stack.values[..., ::2, ::2]], multiscale=True)
    widget.axes.setText("z, wavelength, y, x")
    for rank in (2, 3):
        widget.rank.setValue(rank)
        analysed(widget)
    assert [layer.visible for layer in viewer.layers] == [False] * 3 + [True] * 3
    assert viewer.layers[-1].data.shape == stack.shape
    np.testing.assert_array_equal(viewer.layers[-1].data[:, 5], repeated(widget).model.maps[-1])


def test_bad_input_shows_our_error_and_leaves_the_viewer_usable(viewer, widget, tmp_path):
    assert "no image layer" in analysed(widget)
    viewer.add_image(np.ones((30, 30)))
    assert "at least one more" in analysed(widget)
    viewer.layers.clear()
    viewer.add_image(Stains().field().values, name=HOSTILE)
    widget.axes.setText("y,x")
    assert HOSTILE[:8] in (text := analysed(widget)) and "each of its 3 axes" in text
    widget.axes.setText("wavelength,y,x")
    widget.references.text.setText(str(tmp_path / "absent.csv"))
    assert "absent.csv" in (text := analysed(widget)) and "unexpected" not in text
    widget.references.text.clear()
    viewer.add_labels(np.ones((5, 5), int))
    widget.labels.setCurrentIndex(1)
    assert "shape (5, 5)" in analysed(widget)
    assert len(viewer.layers) == 2 and widget.result is None and not widget.save.isEnabled()
    viewer.layers.pop()
    analysed(widget)
    assert len(viewer.layers) == 1 + widget.result.model.rank


@pytest.mark.parametrize("ending", ["cancel", "close"])
def test_the_work_runs_in_the_background_until_it_is_cancelled(ending, viewer, widget):
    gate, field = threading.Event(), Stains().field().values

    def slowly(block):
        gate.wait(60)
        return block

    gate.set()
    viewer.add_image(da.from_array(field, (-1, 8, -1)).map_blocks(slowly, meta=field), cache=False)
    gate.clear()
    widget.run.click()
    call = widget._call
    run_until(lambda: widget.progress.maximum() > 0 and call.monitor.progress.total)
    assert widget.progress.isVisible() and widget.cancel.isEnabled() and not widget.run.isEnabled()
    if ending == "close":
        viewer.window.remove_dock_widget(widget.parent())
    else:
        widget.cancel.click()
    run_until(lambda: call.monitor.cancelled, 10)
    gate.set()
    wait_for(lambda: call.is_finished)
    assert isinstance(call.error, hsparafac.Cancelled)
    if ending == "cancel":
        run_until(widget.run.isEnabled)
        assert widget.message.toPlainText() == "Cancelled." and len(viewer.layers) == 1


def test_the_measured_five_dye_field(shared, viewer, widget):
    viewer.open(measured.FIELD_38, plugin="hsparafac")
    widget.references.text.setText(str(controls := measured.FIVE_DYES / "controls"))
    analysed(widget)
    expected = hsparafac.analyse(measured.FIELD_38, references=controls).model
    np.testing.assert_array_equal(viewer.layers["Golgi"].data, expected.maps.sel(component="Golgi"))
    assert viewer.layers["Golgi"].scale == pytest.approx([0.1318] * 2, rel=1e-3)
