"""A restored picture, as the data and the keywords of new layers."""

import itertools
import tempfile
from typing import Any, NamedTuple

import numpy as np

from jaxbid import io
from jaxbid.files.preparing.image import PreparedImage
from jaxbid.files.restoring.assembling import RestoredImage
from jaxbid.io.piecewise.arrays import Shape
from jaxbid.napari.source import Source
from jaxbid.runtime.progress import Report

# The room between the image and its PSF, in pixels.
_GAP = 8
# This percentile of about this many samples is shown as white at most.
_BRIGHT, _SAMPLES = 99.9, 1_000_000


class NewLayer(NamedTuple):
    """`reach` has the least and the greatest value that the contrast slider must allow."""

    data: Any
    keywords: dict[str, Any]
    reach: tuple[float, float]


class Outcome(NamedTuple):
    layers: list[NewLayer]
    status: str
    notes: list[str]


def outcome_of(source: Source, image: PreparedImage, restored: RestoredImage, report: Report) -> Outcome:
    """All is computed here, so that showing the layers never waits for it. The topmost comes last."""
    found = {name: getattr(restored, name) for name in ("status", "notes", "noise_std", "predicted_gain")}
    keywords = source.place | {"metadata": source.metadata | {"jaxbid": found}}
    layers = [_psf(source, image, restored.psf, keywords)]
    is_held = isinstance(restored.pixels, np.ndarray)

    def stored(pixels: Any, name: str, more: dict[str, Any]) -> NewLayer:
        levels = []
        for level in source.levels:
            pixels = _shrunk(pixels, level.shape[: len(source.axes)])
            levels.append(_computed(pixels, report, is_held=is_held))
            pixels = _lazy(levels[-1])
        reach = float(np.nanmin(levels[0])), float(np.nanmax(levels[0]))
        named = {"name": f"{source.name} {name}", "multiscale": len(levels) > 1}
        return NewLayer(levels if len(levels) > 1 else levels[0], keywords | named | more, reach)

    if restored.std is not None:
        std = _lazy(restored.std).mean(-1) if source.is_rgb else _lazy(restored.std)
        bars = stored(std, "std", {"rgb": False, "colormap": "magma", "visible": False})
        layers.append(_shown_between(bars, 0, bars.reach[1] or 1))
    pixels = _as_rgb(_lazy(restored.pixels), image.picture) if source.is_rgb else _lazy(restored.pixels)
    name = "restored (doubtful)" if restored.status == "unreliable" else "restored"
    result = stored(pixels, name, source.look | {"rgb": source.is_rgb})
    low, high = source.look["contrast_limits"]
    if not source.is_rgb:
        # Light that is gathered from the haze would burn out under the input's limits.
        finest = result.data[0] if len(source.levels) > 1 else result.data
        high = max(high, float(np.percentile(finest.flat[:: finest.size // _SAMPLES + 1], _BRIGHT)))
    return Outcome([*layers, _shown_between(result, low, high)], restored.status, restored.notes)


def _shown_between(layer: NewLayer, low: float, high: float) -> NewLayer:
    return layer._replace(keywords=layer.keywords | {"contrast_limits": (low, high)})


def _psf(source: Source, image: PreparedImage, psf: io.Picture, keywords: dict[str, Any]) -> NewLayer:
    """With the layer's axes, to the right of the image and half way through its depth."""
    from napari.utils.transforms import Affine  # pyright: ignore[reportMissingImports]

    layout, count = image.layout, len(source.axes)
    own = image.psf_axes + layout.spatial
    lacking = tuple(axis for axis in range(count) if axis not in own)
    values = psf.pixels.reshape(psf.pixels.shape + (1,) * len(lacking)).transpose(np.argsort(own + lacking))
    shape = [layout.shape[axis] if axis in lacking else n for axis, n in enumerate(values.shape)]
    corner = np.zeros(count)
    for axis in layout.spatial:
        middle = (layout.shape[axis] - 1) // 2 - shape[axis] // 2
        corner[axis] = {"X": layout.shape[axis] + _GAP, "Y": 0, "Z": middle}[layout.axes[axis]]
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
    return NewLayer(np.broadcast_to(values, shape), keywords | own_keywords, (0, peak))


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
