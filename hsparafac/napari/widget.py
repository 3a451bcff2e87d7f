"""The plugin's widget, which runs `analyse` on a layer and shows the result."""

from __future__ import annotations

import traceback
from collections.abc import Callable
from functools import partial
from typing import Any

import napari
from napari.layers import Image, Labels, Layer
from qtpy import QtCore, QtGui, QtWidgets

from ..errors import Cancelled, HsparafacError
from ..workflows.analyse.analysis import Analysis
from ..workflows.analyse.main import analyse
from ..workflows.report.trust import Trust
from .background import BackgroundCall
from .layers import LayerData, model_layers
from .source import Argument, ImageSource, python_call, suggested_dims
from .views import LayerChoice, PathField, Spectra, TableModel

_POLL_MILLISECONDS = 100


class AnalyseWidget(QtWidgets.QWidget):
    """A form for the main options of `analyse`. Its `result` is the latest `Analysis`."""

    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__()
        self.viewer = napari_viewer
        self.result: Analysis | None = None
        self._call: BackgroundCall | None = None
        self._on_result: Callable[[Any], str] = str
        self._result_layers: list[Layer] = []
        self._table: TableModel | None = None  # which its view does not keep alive
        self._timer = QtCore.QTimer(self)
        self._timer.timeout.connect(self._poll)
        layout = QtWidgets.QVBoxLayout(self)
        layout.addLayout(self._form())
        layout.addLayout(self._buttons())
        self.progress, self.message = QtWidgets.QProgressBar(), QtWidgets.QPlainTextEdit()
        self.message.setReadOnly(True)
        layout.addWidget(self.progress)
        layout.addWidget(self.message, 1)
        layout.addWidget(self._tabs(), 2)
        self._suggest_axes()
        self._set_running(False)

    def _form(self) -> QtWidgets.QFormLayout:
        self.image, self.axes = LayerChoice(self.viewer, Image), QtWidgets.QLineEdit()
        self.references = PathField("controls or spectra (optional)", has_folders=True)
        self.irf = PathField("for lifetimes (optional)", has_folders=False)
        self.labels, self.rank = LayerChoice(self.viewer, Labels, "none"), QtWidgets.QSpinBox()
        self.rank.setSpecialValueText("automatic")
        self.image.currentIndexChanged.connect(self._suggest_axes)
        form = QtWidgets.QFormLayout()
        form.addRow("Image", self.image)
        form.addRow("Its axes", self.axes)
        form.addRow("References", self.references)
        form.addRow("Instrument response", self.irf)
        form.addRow("Regions", self.labels)
        form.addRow("Components", self.rank)
        return form

    def _buttons(self) -> QtWidgets.QHBoxLayout:
        row = QtWidgets.QHBoxLayout()
        self.run, self.cancel, self.save = map(
            QtWidgets.QPushButton, ("Analyse", "Cancel", "Save results…")
        )
        for button, action in (
            (self.run, self._analyse),
            (self.cancel, self._cancel),
            (self.save, self._save),
        ):
            button.clicked.connect(action)
            row.addWidget(button)
        return row

    def _tabs(self) -> QtWidgets.QTabWidget:
        self.spectra, self.regions = Spectra(), QtWidgets.QTableView()
        self.findings, self.code = QtWidgets.QPlainTextEdit(), QtWidgets.QPlainTextEdit()
        self.regions.verticalHeader().hide()
        self.code.setFont(QtGui.QFontDatabase.systemFont(QtGui.QFontDatabase.SystemFont.FixedFont))
        for text in (self.findings, self.code):
            text.setReadOnly(True)
        self.tabs = QtWidgets.QTabWidget()
        pages = {
            "Spectra": self.spectra,
            "Regions": self.regions,
            "Findings": self.findings,
            "Python": self.code,
        }
        for name, page in pages.items():
            self.tabs.addTab(page, name)
        return self.tabs

    def _suggest_axes(self, *_: Any) -> None:
        layer = self.image.layer
        self.axes.setText("" if layer is None else ",".join(suggested_dims(layer)))

    def _arguments(self) -> tuple[ImageSource, dict[str, Argument]]:
        if self.image.layer is None:
            raise HsparafacError("There is no image layer. Open a spectral image first.")
        source = ImageSource(self.image.layer, [dim.strip() for dim in self.axes.text().split(",")])
        arguments = dict(source.arguments)
        for name, paths in (("references", self.references.paths), ("irf", self.irf.paths)):
            if paths:
                arguments[name] = Argument.of(paths if len(paths) > 1 else paths[0])
        if self.labels.layer is not None:
            arguments["regions"] = source.regions(self.labels.layer)
        if self.rank.value():
            arguments["rank"] = Argument.of(self.rank.value())
        return source, arguments

    def _analyse(self, *_: Any) -> None:
        try:
            source, arguments = self._arguments()
        except HsparafacError as error:
            return self.message.setPlainText(str(error))

        def work() -> tuple[Analysis, list[LayerData]]:
            result = analyse(**{name: argument.value for name, argument in arguments.items()})
            return result, list(map(source.placed, model_layers(result.model)))

        self._start(work, partial(self._show, source.layer, python_call(arguments)))

    def _show(self, image: Layer, code: str, outcome: tuple[Analysis, list[LayerData]]) -> str:
        self.result = result = outcome[0]
        for layer in (image, *self._result_layers):
            layer.visible = False
        self._result_layers = [self.viewer.add_layer(Layer.create(*layer)) for layer in outcome[1]]
        self.spectra.draw(result.model)
        self._table = None if result.regions is None else TableModel(result.regions)
        self.regions.setModel(self._table)
        findings = result.findings.as_text().items()
        self.findings.setPlainText("\n\n".join(f"{name}: {text}" for name, text in findings))
        self.code.setPlainText(code)
        trust = Trust.of(result.model, result)
        warnings = (f"Warning: {text}" for text in trust.warnings)
        return "\n\n".join([trust.statement, *warnings, *(f"Note: {text}" for text in trust.notes)])

    def _save(self, *_: Any) -> None:
        folder = QtWidgets.QFileDialog.getExistingDirectory(self, "A folder for the results")
        if folder and self.result is not None:
            verdict = self.message.toPlainText()
            self._start(
                partial(self.result.save, folder), lambda _: f"Saved in {folder}.\n\n{verdict}"
            )

    def _start(self, work: Callable[[], Any], on_result: Callable[[Any], str]) -> None:
        """Run `work` in the background. `on_result` takes what it returns, and gives a message."""
        self._call, self._on_result = BackgroundCall(work), on_result
        self.destroyed.connect(partial(_cancel_call, self._call.monitor))
        self._set_running(True)
        self._poll()

    def _cancel(self, *_: Any) -> None:
        if self._call is not None:
            self._call.monitor.cancel()

    def changeEvent(self, event: QtCore.QEvent) -> None:
        """Stop the work when napari closes the widget, which it does by taking it from its dock."""
        if event.type() == QtCore.QEvent.Type.ParentChange and self.parent() is None:
            self._cancel()
        super().changeEvent(event)

    def _poll(self) -> None:
        if (call := self._call) is None:
            return
        if not call.is_finished:
            stage, done, total = call.monitor.progress or ("Starting", 0, 0)
            self.progress.setRange(0, total)
            self.progress.setValue(done)
            return self.message.setPlainText(
                "Cancelling…" if call.monitor.cancelled else f"{stage}…"
            )
        self._call = None
        try:
            text = self._on_result(call.result) if call.error is None else _error_text(call.error)
            self.message.setPlainText(
                "\n\n".join([text, *(f"Note: {each}" for each in call.notices)])
            )
        finally:
            self._set_running(False)

    def _set_running(self, is_running: bool) -> None:
        self.run.setEnabled(not is_running)
        self.cancel.setEnabled(is_running)
        self.save.setEnabled(not is_running and self.result is not None)
        self.progress.setVisible(is_running)
        if is_running:
            self._timer.start(_POLL_MILLISECONDS)
        else:
            self._timer.stop()


def _cancel_call(monitor: Any, *_: Any) -> None:
    """Stop the work of a widget that is destroyed with its viewer."""
    monitor.cancel()


def _error_text(error: Exception) -> str:
    if isinstance(error, Cancelled):
        return "Cancelled."
    if isinstance(error, HsparafacError):
        return str(error)
    return f"An unexpected error ended the work.\n\n{''.join(traceback.format_exception(error))}"
