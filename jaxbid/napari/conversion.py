"""From an image layer to a picture, and from its restoration to new layers."""

import itertools
import tempfile
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Shaped

from jaxbid import io
from jaxbid.annotations import Shape, Window
from jaxbid.cli import demo
from jaxbid.files.adapter import Restored
from jaxbid.restore.axes import guessed, letter_of
from jaxbid.runtime.progress import Report

# What new layers inherit.
_PLACE = ("scale", "translate", "rotate", "shear", "units", "axis_labels")
_LOOK = ("blending", "opacity", "gamma", "interpolation2d", "interpolation3d", "rendering", "projection_mode")
# An unlabelled axis that is no longer than this is more likely channels than depth.
_MOST_CHANNELS = 4

# The room between the image and its PSF, in pixels.
_GAP = 8
# This percentile of about this many samples is shown as white at most.
_BRIGHT, _MOST_SAMPLES = 99.9, 1_000_000


@dataclass(frozen=True, eq=False)
class LayerSnapshot:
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
    def of(layer: Any, letters: str) -> "LayerSnapshot":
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
        return LayerSnapshot(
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
        letter = "T" if _is(unit, "[time]") else letter_of(label).replace("S", "C")
        letters.append("Q" if letter in "ZYX" and letter in letters else letter)

    def likely(at: int) -> str:
        is_few = layer.level_shapes[0][at] <= _MOST_CHANNELS and not _is(layer.units[at], "[length]")
        return "XYT" if layer.rgb else "XYCZT" if is_few else "XYZT"

    return guessed("".join(letters), likely)


def _is(unit: Any, dimension: str) -> bool:
    return dict(unit.dimensionality) == {dimension: 1}


class _NewLayer(NamedTuple):
    """`reach` has the least and the greatest value that the contrast slider must allow."""

    data: Any
    keywords: dict[str, Any]
    reach: tuple[float, float]


class NewLayers(NamedTuple):
    layers: list[_NewLayer]
    status: str
    notes: list[str]


def new_layers(source: LayerSnapshot, restored: Restored, report: Report) -> NewLayers:
    """All is computed here, so that showing the layers never waits for it. The topmost comes last."""
    found = {name: getattr(restored, name) for name in ("status", "notes", "predicted_gain")}
    found["noise_std"] = restored.result.noise_std
    keywords = source.place | {"metadata": source.metadata | {"jaxbid": found}}
    layers = [_psf(source, restored, keywords)]
    is_held = isinstance(restored.result.image, np.ndarray)

    def stored(pixels: Any, name: str, more: dict[str, Any]) -> _NewLayer:
        levels = []
        for level in source.levels:
            pixels = _shrunk(pixels, level.shape[: len(source.axes)])
            levels.append(_computed(pixels, report, is_held=is_held))
            pixels = _lazy(levels[-1])
        reach = float(np.nanmin(levels[0])), float(np.nanmax(levels[0]))
        named = {"name": f"{source.name} {name}", "multiscale": len(levels) > 1}
        return _NewLayer(levels if len(levels) > 1 else levels[0], keywords | named | more, reach)

    if restored.result.std is not None:
        std = _lazy(restored.result.std).mean(-1) if source.is_rgb else _lazy(restored.result.std)
        bars = stored(std, "std", {"rgb": False, "colormap": "magma", "visible": False})
        layers.append(_shown_between(bars, 0, bars.reach[1] or 1))
    pixels = (
        _as_rgb(_lazy(restored.result.image), restored.picture)
        if source.is_rgb
        else _lazy(restored.result.image)
    )
    name = "restored (doubtful)" if restored.status == "unreliable" else "restored"
    result = stored(pixels, name, source.look | {"rgb": source.is_rgb})
    low, high = source.look["contrast_limits"]
    if not source.is_rgb:
        # Light that is gathered from the haze would burn out under the input's limits.
        finest = result.data[0] if len(source.levels) > 1 else result.data
        high = max(high, float(np.percentile(finest.flat[:: finest.size // _MOST_SAMPLES + 1], _BRIGHT)))
    return NewLayers([*layers, _shown_between(result, low, high)], restored.status, restored.notes)


def _shown_between(layer: _NewLayer, low: float, high: float) -> _NewLayer:
    return layer._replace(keywords=layer.keywords | {"contrast_limits": (low, high)})


def _psf(source: LayerSnapshot, restored: Restored, keywords: dict[str, Any]) -> _NewLayer:
    """With the layer's axes, to the right of the image and half way through its depth."""
    from napari.utils.transforms import Affine  # pyright: ignore[reportMissingImports]

    axes, psf, count = restored.image.axes, restored.psf, len(source.axes)
    own = restored.image.psf_axes + axes.spatial
    lacking = tuple(axis for axis in range(count) if axis not in own)
    values = psf.pixels.reshape(psf.pixels.shape + (1,) * len(lacking)).transpose(np.argsort(own + lacking))
    shape = [axes.shape[axis] if axis in lacking else n for axis, n in enumerate(values.shape)]
    corner = np.zeros(count)
    for axis in axes.spatial:
        middle = (axes.shape[axis] - 1) // 2 - shape[axis] // 2
        corner[axis] = {"X": axes.shape[axis] + _GAP, "Y": 0, "Z": middle}[axes.letters[axis]]
    place = Affine(**{name: source.place[name] for name in ("scale", "translate", "rotate", "shear")})
    peak = float(values.max())
    own_keywords = {
        "name": f"{source.name} PSF",
        "translate": place(corner),
        # Colours may each have their own.
        "rgb": values.ndim > count,
        "colormap": "magma",
        "contrast_limits": (0, peak),
    }
    return _NewLayer(np.broadcast_to(values, shape), keywords | own_keywords, (0, peak))


def _as_rgb(pixels: Any, picture: io.Picture) -> Any:
    """In the layer's type, which sets what napari shows as white, and with its alpha."""
    if picture.white:
        pixels = pixels.round().clip(0, picture.white)
    if picture.alpha is not None:
        pixels = np.concatenate([pixels, io.in_chunks(picture.alpha, pixels.chunks[:-1])[..., None]], axis=-1)
    return pixels.astype(picture.pixels.dtype) if picture.white else pixels


def _lazy(array: Any) -> Any:
    return io.in_chunks(array, io.chunks_for(array, range(array.ndim)))


def _shrunk(pixels: Any, shape: Shape) -> Any:
    """Means of blocks, in the shape of a pyramid's next level, whichever way that was rounded."""
    import dask.array

    factors = {axis: max(round(pixels.shape[axis] / n), 1) for axis, n in enumerate(shape)}
    if max(factors.values()) > 1:
        means = dask.array.coarsen(np.mean, pixels, factors, trim_excess=True)
        pixels = (means if pixels.dtype.kind == "f" else means.round()).astype(pixels.dtype)
    for axis, n in enumerate(shape):
        if (length := pixels.shape[axis]) != n:
            places = np.arange(n) if abs(length - n) == 1 else (np.arange(n) + 0.5) * length / n
            pixels = dask.array.take(pixels, np.minimum(places.astype(int), length - 1), axis)
    return pixels


def _computed(pixels: Any, report: Report, *, is_held: bool) -> Any:
    if is_held:
        values = np.empty(pixels.shape, pixels.dtype)
    else:
        # The file has no name, and its space is freed with the layer.
        with tempfile.TemporaryFile() as file:
            values = np.memmap(file, pixels.dtype, "w+", shape=pixels.shape)
    rows = int(np.argmax(pixels.numblocks))
    for start, stop in itertools.pairwise(np.cumsum((0, *pixels.chunks[rows]))):
        report(1.0, "making the layers")
        slab = (*(slice(None),) * rows, slice(start, stop))
        pixels[slab].store(values[slab], lock=False, scheduler="synchronous")
    return values


def shaken_portrait() -> list[tuple[Any, dict[str, Any], str]]:
    """The plugin's sample, which is that of `jaxbid demo`."""
    pixels = np.rint(255 * np.clip(demo.shaken_portrait().blurred, 0, 1)).astype(np.uint8)
    return [(pixels, {"name": "Shaken portrait", "rgb": True}, "image")]
