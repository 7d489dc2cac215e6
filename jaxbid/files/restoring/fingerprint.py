"""A digest of all that decides a tile's values, so that tiles of different jobs are never mixed."""

import hashlib
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from jaxbid import io
from jaxbid.files import light
from jaxbid.files.light import CurveChoice
from jaxbid.files.options import Options
from jaxbid.files.preparing.image import PreparedImage
from jaxbid.files.preparing.kernels.making import Blur
from jaxbid.io.annotations import Float

# What version 0.1.0 hashed, to the letter. Any change, even to the version or the names, would keep the
# folders of earlier runs from resuming. A new option goes into `_additions`, and only when it is given.
_TEXT = (
    "(('0.1.0', {series!r}, {noise_std!r}, "
    "Layout(axes={axes!r}, shape={shape!r}, looped={looped!r}, spatial={spatial!r}, colour={colour!r}, "
    "psf_axis={psf_axis!r}), "
    "Transfer(encoded={encoded!r}, white={white!r}), "
    "{{'psf_size': {psf_size!r}, 'model': {model!r}, 'boundary': {boundary!r}, "
    "'channel_axis': {channel_axis!r}, 'uncertainty': {uncertainty!r}, 'spacing': {spacing!r}, "
    "'clip_level': {clip_level!r}}}), "
    "[{psfs}])"
)


def fingerprints(
    sources: Sequence[Path], image: PreparedImage, gammas: Sequence[CurveChoice]
) -> dict[str, CurveChoice]:
    """Each of `gammas`, by the fingerprint that the job has under it."""
    options = image.options
    files = [path for path in (*sources, options.mask, options.noise_std) if isinstance(path, Path)]
    contents = [_values(psf).tobytes() for psf in image.psfs] + [bytes(path.resolve()) for path in files]
    rest, stamps = b"".join([*contents, *_additions(image)]), _stamps([io.file_of(path) for path in files])
    return {
        f"{hashlib.sha256(_text(image, gamma).encode() + rest).hexdigest()}-{stamps:x}": gamma
        for gamma in gammas
    }


def _text(image: PreparedImage, gamma: CurveChoice) -> str:
    options, layout, is_named = image.options, image.layout, isinstance(image.options.model, str)
    return _TEXT.format(
        series=options.series,
        noise_std=options.noise_std if isinstance(options.noise_std, float) else None,
        axes=layout.axes,
        shape=layout.shape,
        looped=layout.looped,
        spatial=layout.spatial,
        colour=layout.colour,
        psf_axis=layout.psf_axis,
        encoded=_encoded(gamma),
        white=image.picture.white or 1,
        psf_size=options.psf_size,
        model=options.model if is_named else None,
        boundary=options.boundary or ("unknown" if is_named else None),
        channel_axis=-1 if layout.colour else None,
        uncertainty=options.std is not None,
        spacing=image.spacing,
        clip_level=_clip_level(image, gamma),
        psfs=", ".join(f"({psf.shape!r}, dtype({psf.dtype.name!r}))" for psf in map(_values, image.psfs)),
    )


def _values(blur: Blur) -> Float[np.ndarray, "..."]:
    """Those of a grid are rounded, since another processor would compute other last digits."""
    if not isinstance(blur, io.PSFGrid):
        return blur
    return np.concatenate([blur.psfs.shape, *blur.centres, blur.psfs.ravel()]).round(6) + 0.0


def _encoded(gamma: CurveChoice) -> bool | str | float:
    """Version 0.1.0 knew only sRGB. Odds may be tuned, and the curve that they led to is saved anyway."""
    if isinstance(gamma, dict):
        return "inferred"
    return gamma == "srgb" if isinstance(gamma, str) else gamma


def _clip_level(image: PreparedImage, gamma: CurveChoice) -> float | int | None:
    """Version 0.1.0 hashed a given level in linear light. Its arithmetic is pinned too, to the last bit."""
    given, white = image.options.clip_level, image.picture.white or 1
    if given is None or gamma != "srgb":
        return light.clip_level(image.picture, given)
    level = np.array([given]) / white
    return float(np.where(level <= 0.04045, level / 12.92, ((level + 0.055) / 1.055) ** 2.4)[0] * white)


def _additions(image: PreparedImage) -> Iterator[bytes]:
    """What version 0.1.0 could not be given."""
    from dask.base import tokenize

    options = image.options
    for name, array in (("mask", options.mask), ("noise_std", options.noise_std)):
        if isinstance(array, np.ndarray):
            yield f"{name} {array.shape} {array.dtype.str}".encode()
            yield hashlib.sha256(np.ascontiguousarray(array).data).digest()
    if isinstance(options.mask, str):
        yield b"no flags"
    if not isinstance(options.model, str):
        # Unlike its `repr`, this sees the values of a model's arrays and the code of its functions.
        yield f"model {tokenize(options.model)}".encode()
    for name in ("strength", "region", "candidate"):
        if (value := getattr(options, name)) != getattr(Options, name):
            yield f"{name} {value}".encode()


def _stamps(files: Sequence[Path]) -> int:
    """A sum, since a store's chunks are listed in no fixed order and are too many to sort."""
    members = (file for path in files for file in (path.rglob("*") if path.is_dir() else [path]))
    return sum(status.st_size + status.st_mtime_ns for status in map(Path.stat, members))
