"""The widget's parts: a choice of layers, a field for files, the spectra and a table."""

from __future__ import annotations

from typing import Any

import pandas as pd
from qtpy import QtCore, QtWidgets

from ..display.thinning import binned, is_image
from ..model import Model, model_state
from ..phrases import rounded
from ..plot import style
from .layers import METADATA_KEY, RESULT

_Role = QtCore.Qt.ItemDataRole
_SEPARATOR = "; "


class LayerChoice(QtWidgets.QComboBox):
    """The viewer's layers of a `kind`, except our maps. With an `empty` text, it may have none."""

    def __init__(self, viewer: Any, kind: Any, empty: str | None = None) -> None:
        super().__init__()
        self._viewer, self._kind, self._empty = viewer, kind, empty
        self._layers: list[Any] = []
        self.setSizeAdjustPolicy(self.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        for event in (viewer.layers.events.inserted, viewer.layers.events.removed):
            event.connect(self.refresh)
        self.refresh()

    @property
    def layer(self) -> Any:
        return self._layers[self.currentIndex()] if self._layers else None

    def refresh(self, _: Any = None) -> None:
        """List the layers again, and keep the choice."""
        chosen, layers = (
            self.layer,
            [
                each
                for each in self._viewer.layers
                if isinstance(each, self._kind) and each.metadata.get(METADATA_KEY) != RESULT
            ],
        )
        self.blockSignals(True)
        self.clear()
        self._layers = [None] * bool(self._empty) + layers
        self.addItems([str(self._empty) if layer is None else layer.name for layer in self._layers])
        self.setCurrentIndex(
            next((n for n, layer in enumerate(self._layers) if layer is chosen), 0)
        )
        self.blockSignals(False)
        for layer in layers:
            layer.events.name.connect(self.refresh)
        if self.layer is not chosen:
            self.currentIndexChanged.emit(self.currentIndex())


class PathField(QtWidgets.QWidget):
    """Paths that are typed, or chosen as files or as a folder."""

    def __init__(self, hint: str, has_folders: bool) -> None:
        super().__init__()
        self.text, row = QtWidgets.QLineEdit(), QtWidgets.QHBoxLayout(self)
        self.text.setPlaceholderText(hint)
        row.setContentsMargins(0, 0, 0, 0)
        row.addWidget(self.text)
        for name, choose in [("Files…", self._files), ("Folder…", self._folder)][: 1 + has_folders]:
            row.addWidget(button := QtWidgets.QPushButton(name))
            button.clicked.connect(choose)

    @property
    def paths(self) -> list[str]:
        return [path.strip() for path in self.text.text().split(_SEPARATOR) if path.strip()]

    def _files(self) -> None:
        if paths := QtWidgets.QFileDialog.getOpenFileNames(self)[0]:
            self.text.setText(_SEPARATOR.join(paths))

    def _folder(self) -> None:
        if path := QtWidgets.QFileDialog.getExistingDirectory(self):
            self.text.setText(path)


class Spectra(QtWidgets.QWidget):
    """The components' spectra, or their decays if they have none."""

    def __init__(self) -> None:
        from matplotlib.backends.backend_qtagg import FigureCanvasQTAgg  # after qtpy has chosen Qt
        from matplotlib.figure import Figure

        super().__init__()
        self.figure = Figure((3.4, 2.2), layout="constrained")
        layout = QtWidgets.QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(FigureCanvasQTAgg(self.figure))
        self.setMinimumHeight(200)

    def draw(self, model: Model) -> None:
        self.figure.clear()
        spectra = model.loadings[model_state(model).schema.spectral_mode]
        if not is_image(spectra):
            ax, spectra = self.figure.subplots(), binned(spectra)
            spectra = spectra / abs(spectra).max(spectra.dims[:-1]).clip(1e-300)
            for index, colour in enumerate(model.colours):
                style.draw_curve(ax, spectra.isel(component=index, drop=True), colour, as_line=True)
            ax.set(ylabel="relative to the peak", ylim=(min(float(spectra.min()), 0), 1.05))
            names = map(style.escape_math, model.names)
            self.figure.legend(
                ax.lines, names, loc="outside upper center", ncols=3, frameon=False, fontsize=8
            )
        self.figure.canvas.draw_idle()


class TableModel(QtCore.QAbstractTableModel):
    """A data frame for a table view, with its index as the first columns."""

    def __init__(self, table: pd.DataFrame) -> None:
        super().__init__()
        self._table = table.reset_index()

    def rowCount(self, _: Any = None) -> int:
        return len(self._table)

    def columnCount(self, _: Any = None) -> int:
        return self._table.shape[1]

    def data(self, index: Any, role: Any = _Role.DisplayRole) -> str | None:
        if role != _Role.DisplayRole:
            return None
        value = self._table.iat[index.row(), index.column()]
        if not isinstance(value, float):
            return str(value)
        return "" if value != value else f"{value:,.0f}" if abs(value) >= 100 else rounded(value)

    def headerData(
        self, section: int, orientation: Any, role: Any = _Role.DisplayRole
    ) -> str | None:
        is_heading = role == _Role.DisplayRole and orientation == QtCore.Qt.Orientation.Horizontal
        return str(self._table.columns[section]) if is_heading else None
