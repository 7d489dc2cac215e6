"""The plugin's fields, and the options of `restore_file` that they stand for."""
# pyright: reportMissingImports=false

from pathlib import Path
from typing import Any

from qtpy import QtWidgets

from jaxbid.napari.source import Source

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


def in_own_words(message: str) -> str:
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

    def show_voxel(self, source: Source | None) -> None:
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
