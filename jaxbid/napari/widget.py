"""The dock widget: its fields, the options that they stand for, and the run that it starts and shows."""
# pyright: reportMissingImports=false

import logging
from contextlib import suppress
from pathlib import Path
from typing import Any

from napari.layers import Image
from qtpy import QtCore, QtWidgets

from jaxbid.io.errors import reason
from jaxbid.napari.conversion import LayerSnapshot, NewLayers, guessed_axes
from jaxbid.napari.job import BackgroundRun
from jaxbid.report import printable
from jaxbid.report.summary import STANDINGS
from jaxbid.restore import RestorationFailed

ESTIMATED, FROM_FILE, FROM_OPTICS = "Estimate it (blind)", "From a file", "From the optics"
# By the library's keywords, which its messages name.
_LABELS = {
    "axes": "Axes",
    "spacing": "Voxel size",
    "psf": "PSF",
    "psf_size": "Largest size",
    "raw_psf": "Use it as it is",
    "model": "Model",
    "gamma": "Tone curve",
    "strength": "Strength",
}
# By the keys of `optics`: the label, and an example.
_OPTICS = {
    "na": ("Aperture (NA)", "1.4"),
    "wavelength": ("Emission (nm)", "520, or 461/520"),
    "index": ("Immersion index", "1.515"),
}

_POLL_MILLISECONDS = 100
# Legible under the light theme and the dark one.
_WARNING = "color: black; background: #ffd36b; padding: 4px"


def _in_form_terms(message: str) -> str:
    """A sentence of the library's, about the fields and a layer instead of keywords and a file."""
    for keyword, label in _LABELS.items():
        message = message.replace(f"pass `{keyword}`", f"set “{label}”").replace(f"`{keyword}`", f"“{label}”")
    return message.replace("The file does not", "The layer does not")


class Form(QtWidgets.QWidget):
    def __init__(self) -> None:
        super().__init__()
        self._rows = QtWidgets.QFormLayout(self)
        self._rows.setContentsMargins(0, 0, 0, 0)
        self.layer = self._choice("Layer")
        self.layer.setSizeAdjustPolicy(self.layer.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        self.axes = self._line(_LABELS["axes"], "")
        self.axes.setToolTip("A letter for each axis: T for time, C for channels, and Z, Y and X for space.")
        self.voxel = self._line(_LABELS["spacing"], "")
        self.voxel.setToolTip("Along Z, Y and X, in micrometres. Leave it empty to use the layer's scale.")
        self.psf = self._choice(_LABELS["psf"], ESTIMATED, FROM_FILE, FROM_OPTICS)

        self.psf_size = self._line(_LABELS["psf_size"], "automatic")
        self.psf_size.setToolTip("The side of the square in which the PSF is looked for, in pixels.")
        self.file = self._line("File", "")
        browse = self._row("", QtWidgets.QPushButton("Browse…"))
        browse.clicked.connect(self._browse)
        self.raw_psf = self._row("", QtWidgets.QCheckBox(_LABELS["raw_psf"]))
        self.raw_psf.setToolTip("Do not remove its background, centre it or resample it.")
        self.optics = {key: self._line(label, f"such as {usual}") for key, (label, usual) in _OPTICS.items()}
        self.mode = self._choice("Microscope", "widefield", "confocal")
        self.more_optics = self._line("More", "such as sample_index=1.33")
        self._of_psf = {
            ESTIMATED: [self.psf_size],
            FROM_FILE: [self.file, browse, self.raw_psf],
            FROM_OPTICS: [*self.optics.values(), self.mode, self.more_optics],
        }

        self.model = self._choice(_LABELS["model"], "auto", "best", "fast", "fluorescence")
        self.gamma = self._choice(_LABELS["gamma"], "auto", "linear", "srgb")
        self.strength = self._row(_LABELS["strength"], QtWidgets.QDoubleSpinBox())
        self.strength.setRange(0.25, 4)
        self.strength.setSingleStep(0.25)
        self.strength.setValue(1)
        self.strength.setToolTip("Below 1 is gentler and smoother; above it, crisper and grainier.")
        self.error_bars = self._row("", QtWidgets.QCheckBox("Add a layer of error bars"))
        self.psf.currentTextChanged.connect(self._show_fields)
        self._show_fields(ESTIMATED)

    def show_voxel(self, source: LayerSnapshot | None) -> None:
        sizes, unit = source.voxel() if source else ({}, "")
        listed = ", ".join(f"{sizes[letter]:.4g}" for letter in "ZYX" if letter in sizes)
        self.voxel.setPlaceholderText(f"{listed} {unit}" if sizes else "not set")

    def options(self) -> dict[str, Any]:
        kind = self.psf.currentText()
        options: dict[str, Any] = {
            "spacing": self.voxel.text().strip() or None,
            "model": self.model.currentText(),
            "gamma": self.gamma.currentText(),
            "strength": self.strength.value(),
            # Any name asks for them; nothing is written.
            "std": "layer" if self.error_bars.isChecked() else None,
        }
        if kind == ESTIMATED:
            return options | {"psf_size": self.psf_size.text().strip() or None}
        if kind == FROM_OPTICS:
            return options | {"psf": self._optics()}
        if not (name := self.file.text().strip()):
            raise ValueError("Choose the file that holds the PSF.")
        return options | {"psf": Path(name).expanduser(), "raw_psf": self.raw_psf.isChecked()}

    def _optics(self) -> str:
        given = {key: field.text().strip() for key, field in self.optics.items()}
        if missing := [f"“{_OPTICS[key][0]}”" for key, text in given.items() if not text]:
            raise ValueError(f"A PSF from the optics needs {' and '.join(missing)}.")
        keys = [f"{key}={text.replace(',', '.')}" for key, text in given.items()]
        return f"optics:{','.join([*keys, self.mode.currentText(), self.more_optics.text()])}"

    def _show_fields(self, chosen: str) -> None:
        for kind, fields in self._of_psf.items():
            for field in fields:
                for part in filter(None, (field, self._rows.labelForField(field))):
                    part.setVisible(kind == chosen)

    def _browse(self) -> None:
        name, _ = QtWidgets.QFileDialog.getOpenFileName(self, "Choose a PSF", self.file.text())
        if name:
            self.file.setText(name)

    def _row(self, label: str, field: Any) -> Any:
        self._rows.addRow(label, field)
        return field

    def _line(self, label: str, placeholder: str) -> Any:
        field = self._row(label, QtWidgets.QLineEdit())
        field.setPlaceholderText(placeholder)
        return field

    def _choice(self, label: str, *words: str) -> Any:
        field = self._row(label, QtWidgets.QComboBox())
        field.addItems(words)
        return field


class Deconvolver(QtWidgets.QWidget):
    def __init__(self, napari_viewer: Any) -> None:
        super().__init__()
        self._viewer, self._layers, self._job = napari_viewer, [], None
        self.form = Form()
        self.start, self.cancel = QtWidgets.QPushButton("Deconvolve"), QtWidgets.QPushButton("Cancel")
        self.bar, self.status, self.notes = QtWidgets.QProgressBar(), _label(), _label()
        column = QtWidgets.QVBoxLayout(self)
        for part in (self.form, self.start, self.cancel, self.bar, self.status, self.notes):
            column.addWidget(part)
        column.addStretch()

        self._timer = QtCore.QTimer(self)
        self._timer.setInterval(_POLL_MILLISECONDS)
        self._timer.timeout.connect(self._poll)
        self.start.clicked.connect(self._start)
        self.cancel.clicked.connect(self._cancel)
        self.form.layer.currentIndexChanged.connect(self._describe_layer)
        self.form.axes.textChanged.connect(self._show_voxel)
        events = napari_viewer.layers.events
        for event in (events.inserted, events.removed, events.reordered):
            event.connect(self._list_layers)
        # Python would otherwise wait for the job before it exits.
        if application := QtWidgets.QApplication.instance():
            application.aboutToQuit.connect(self._cancel)
        self._list_layers()
        self._show_running(False)

    def event(self, event: Any) -> bool:
        # napari takes a closed widget out of its dock, and may keep it.
        if event.type() == QtCore.QEvent.Type.ParentChange and self.parent() is None:
            self._cancel()
        return super().event(event)

    @property
    def _layer(self) -> Any:
        return self._layers[self.form.layer.currentIndex()] if self._layers else None

    def _list_layers(self, _: Any = None) -> None:
        before = self._layer
        self._layers = [layer for layer in reversed(self._viewer.layers) if isinstance(layer, Image)]
        chosen = [each for each in (before, self._viewer.layers.selection.active) if each in self._layers]
        with QtCore.QSignalBlocker(self.form.layer):
            self.form.layer.clear()
            self.form.layer.addItems([layer.name for layer in self._layers])
            self.form.layer.setCurrentIndex(self._layers.index(chosen[0]) if chosen else 0)
        for layer in self._layers:
            layer.events.name.connect(self._list_layers)
            for event in (layer.events.scale, layer.events.units):
                event.connect(self._show_voxel)
        if before is None or self._layer != before:
            self._describe_layer()

    def _describe_layer(self, _: Any = None) -> None:
        layer = self._layer
        self.form.axes.setText("" if layer is None else guessed_axes(layer))
        self.form.voxel.clear()
        self._show_voxel()

    def _show_voxel(self, _: Any = None) -> None:
        source = None
        with suppress(ValueError):  # The axes are still being typed.
            source = self._source()
        self.form.show_voxel(source)

    def _source(self) -> LayerSnapshot:
        if self._layer is None:
            raise ValueError("Open an image first.")
        return LayerSnapshot.of(self._layer, self.form.axes.text())

    def _start(self) -> None:
        try:
            self._job = BackgroundRun(self._source(), self.form.options())
        except ValueError as error:
            self._fail(error)
            return
        self._show_running(True)
        self._poll()

    def _cancel(self) -> None:
        if self._job:
            self._job.cancel()

    def _poll(self) -> None:
        if (job := self._job) is None:
            return
        if not job.future.done():
            share, what = job.progress
            self.bar.setValue(round(100 * share))
            self._say("Cancelling…" if job.is_cancelled else f"{what[:1].upper()}{what[1:]}…")
            return
        self._job = None
        self._show_running(False)
        if job.is_cancelled:
            self._say("Cancelled. No layer was added.")
        elif error := job.future.exception():
            self._fail(error)
        else:
            self._show(job.future.result())

    def _show(self, outcome: NewLayers) -> None:
        for data, keywords, (least, greatest) in outcome.layers:
            layer = self._viewer.add_image(data, **keywords)
            low, high = layer.contrast_limits
            layer.contrast_limits_range = min(low, least), max(high, greatest)
        standing = STANDINGS[outcome.status]
        self._say(f"{standing.label}. {standing.sentence}", outcome.notes, warns=standing.kind == "doubtful")

    def _fail(self, error: BaseException) -> None:
        if isinstance(error, MemoryError):
            message = "There is not enough memory for this layer."
        elif isinstance(error, ValueError | RestorationFailed):
            message = str(error).replace("nothing was written", "no layer was added")
        else:
            logging.getLogger("jaxbid").error("The restoration failed.", exc_info=error)
            message = f"The restoration failed ({reason(error)})."
        self._say(message, warns=True)

    def _say(self, status: str, notes: list[str] | None = None, *, warns: bool = False) -> None:
        self.status.setText(printable(_in_form_terms(status)))
        # Restyling is slow, and this is called at every poll.
        if warns != bool(self.status.styleSheet()):
            self.status.setStyleSheet(_WARNING if warns else "")
        self.notes.setText("\n\n".join(printable(_in_form_terms(note)) for note in notes or ()))

    def _show_running(self, is_running: bool) -> None:
        self.form.setEnabled(not is_running)
        self.start.setVisible(not is_running)
        self.cancel.setVisible(is_running)
        self.bar.setVisible(is_running)
        if is_running:
            self._timer.start()
        else:
            self._timer.stop()


def _label() -> Any:
    """Names of files and layers in it stay text."""
    label = QtWidgets.QLabel()
    label.setTextFormat(QtCore.Qt.TextFormat.PlainText)
    label.setTextInteractionFlags(QtCore.Qt.TextInteractionFlag.TextSelectableByMouse)
    label.setWordWrap(True)
    return label
