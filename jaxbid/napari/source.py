"""An image layer, as the picture that a file would give."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxbid import io
from jaxbid.io.annotations import Shaped
from jaxbid.io.piecewise.arrays import Shape, Window
from jaxbid.restore.labelled import names

# What new layers inherit.
_PLACE = ("scale", "translate", "rotate", "shear", "units", "axis_labels")
_LOOK = ("blending", "opacity", "gamma", "interpolation2d", "interpolation3d", "rendering", "projection_mode")
# An unlabelled axis that is no longer than this is more likely channels than depth.
_MOST_CHANNELS = 4


@dataclass(frozen=True, eq=False)
class Source:
    """A layer as it was when a run began, so that the user may go on changing it, or delete it.

    Attributes:
        levels: Its arrays, finest first. They may be lazy.
        axes: A letter for each axis but that of an RGB layer's colours.
        place: The keywords that put a new layer where this one is.
        look: The keywords that show a new layer as this one is shown.
    """

    name: str
    levels: tuple[Any, ...]
    axes: str
    is_rgb: bool
    place: dict[str, Any]
    look: dict[str, Any]
    metadata: dict[str, Any]

    @staticmethod
    def of(layer: Any, letters: str) -> "Source":
        letters = letters.upper().replace(" ", "")
        is_named = len(letters) == layer.ndim and set(letters) <= set("TZCYX") and "X" in letters
        if not is_named or any(letters.count(letter) > 1 for letter in "ZYX"):
            raise ValueError(
                f"“Axes” needs one of the letters T, C, Z, Y and X for each of the layer's {layer.ndim} "
                f"axes, such as {guessed_axes(layer)}."
            )
        look = {name: getattr(layer, name) for name in _LOOK}
        look["colormap"] = layer.colormap.model_dump()
        look["contrast_limits"] = tuple(map(float, layer.contrast_limits))
        return Source(
            name=layer.name,
            levels=tuple(layer.data) if layer.multiscale else (layer.data,),
            axes=letters,
            is_rgb=bool(layer.rgb),
            place={name: getattr(layer, name) for name in _PLACE} | {"affine": layer.affine.affine_matrix},
            look=look,
            metadata=dict(layer.metadata),
        )

    def voxel(self) -> tuple[dict[str, float], str]:
        """Its size by letter, and "µm" if the layer's units are lengths. Both are empty if nothing is set."""
        steps = zip(self.axes, self.place["scale"], self.place["units"], strict=True)
        space = {letter: (abs(float(size)), unit) for letter, size, unit in steps if letter in "ZYX"}
        lengths = {letter: size * unit for letter, (size, unit) in space.items() if _is(unit, "[length]")}
        if lengths:
            return {letter: float(length.m_as("micrometer")) for letter, length in lengths.items()}, "µm"
        sizes = {letter: size for letter, (size, _) in space.items()}
        return sizes if set(sizes.values()) != {1} else {}, ""

    def picture(self, *, is_held: bool) -> io.Picture:
        """At full resolution. Unless it `is_held` in memory, its pixels are read when they are needed."""
        data, (spacing, unit) = self.levels[0], self.voxel()
        pixels = _Pixels(data, self.is_rgb)
        if pixels.dtype.kind not in "iuf":
            raise ValueError(f"The layer must hold real numbers, not {pixels.dtype}.")
        has_alpha = self.is_rgb and data.shape[-1] == 4
        return io.Picture(
            np.asarray(pixels) if is_held else pixels,
            self.axes + "S" * self.is_rgb,
            colour="rgb" if self.is_rgb else "grey",
            alpha=np.asarray(data[..., 3]) if has_alpha else None,
            spacing=spacing,
            unit=unit,
        )


class _Pixels(io.OnDisk):
    """Any array that napari shows, without its alpha."""

    def __init__(self, data: Any, is_rgb: bool) -> None:
        shape: Shape = (*data.shape[:-1], 3) if is_rgb else data.shape
        dtype = np.asarray(data[(slice(0, 0),) * len(shape)]).dtype
        chunks = getattr(data, "chunks", None)
        grain = chunks and [int(np.max(each)) for each in chunks]
        super().__init__(shape, np.dtype(np.float32) if dtype.kind == "b" else dtype, grain)
        self.data = data

    def read(self, window: Window) -> Shaped[np.ndarray, "..."]:
        return np.asarray(self.data[window], self.dtype)


def guessed_axes(layer: Any) -> str:
    """From the labels and the units of its axes, and else in the usual order."""
    letters = []
    for label, unit in zip(layer.axis_labels, layer.units, strict=True):
        letter = "T" if _is(unit, "[time]") else names.letter(label).replace("S", "C")
        letters.append("Q" if letter in "ZYX" and letter in letters else letter)
    shape = layer.level_shapes[0]
    for at in reversed(range(layer.ndim)):
        if letters[at] == "Q":
            is_few = shape[at] <= _MOST_CHANNELS and not _is(layer.units[at], "[length]")
            likely = "XY" if layer.rgb else "XYCZ" if is_few else "XYZ"
            letters[at] = next((each for each in likely if each not in letters), "T")
    return "".join(letters)


def _is(unit: Any, dimension: str) -> bool:
    return dict(unit.dimensionality) == {dimension: 1}
