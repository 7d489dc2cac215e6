"""The dock widget: it starts a job, shows how far that is, and adds its layers to the viewer."""
# pyright: reportMissingImports=false

import logging
from contextlib import suppress
from typing import Any

from napari.layers import Image
from qtpy import QtCore, QtWidgets

from jaxbid.files.errors import RestorationFailed
from jaxbid.io.errors import reason
from jaxbid.napari.form import Form, in_own_words
from jaxbid.napari.job import Job
from jaxbid.napari.results import Outcome
from jaxbid.napari.source import Source, guessed_axes
from jaxbid.report.page.wording import STANDINGS
from jaxbid.report.text import printable

_POLL_MILLISECONDS = 100
# Legible under the light theme and the dark one.
_WARNING = "color: black; background: #ffd36b; padding: 4px"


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

    def _source(self) -> Source:
        if self._layer is None:
            raise ValueError("Open an image first.")
        return Source.of(self._layer, self.form.axes.text())

    def _start(self) -> None:
        try:
            self._job = Job(self._source(), self.form.options())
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

    def _show(self, outcome: Outcome) -> None:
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
        self.status.setText(printable(in_own_words(status)))
        # Restyling is slow, and this is called at every poll.
        if warns != bool(self.status.styleSheet()):
            self.status.setStyleSheet(_WARNING if warns else "")
        self.notes.setText("\n\n".join(printable(in_own_words(note)) for note in notes or ()))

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
