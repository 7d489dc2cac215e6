"""A digest of all that decides a tile's values, so that tiles of different jobs are never mixed."""

import hashlib
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from jaxbid.files import light
from jaxbid.files.light import ToneCurve
from jaxbid.files.preparing.image import PreparedImage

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


def fingerprints(source: Path, image: PreparedImage, curves: Sequence[ToneCurve]) -> dict[ToneCurve, str]:
    """The job's fingerprint under each of the curves."""
    options = image.options
    files = [path for path in (source, options.mask, options.noise_std) if isinstance(path, Path)]
    contents = [psf.tobytes() for psf in image.psfs] + [bytes(path.resolve()) for path in files]
    rest, stamps = b"".join([*contents, *_additions(image)]), _stamps(files)
    return {
        curve: f"{hashlib.sha256(_text(image, curve).encode() + rest).hexdigest()}-{stamps:x}"
        for curve in curves
    }


def _text(image: PreparedImage, curve: ToneCurve) -> str:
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
        encoded=curve.is_encoded,
        white=curve.white,
        psf_size=options.psf_size,
        model=options.model if is_named else None,
        boundary=options.boundary or ("unknown" if is_named else None),
        channel_axis=-1 if layout.colour else None,
        uncertainty=options.std is not None,
        spacing=image.spacing,
        clip_level=light.clip_level(image.picture, curve, options.clip_level),
        psfs=", ".join(f"({psf.shape!r}, dtype({psf.dtype.name!r}))" for psf in image.psfs),
    )


def _additions(image: PreparedImage) -> Iterator[bytes]:
    """What version 0.1.0 could not be given."""
    from dask.base import tokenize

    options = image.options
    for name, array in (("mask", options.mask), ("noise_std", options.noise_std)):
        if isinstance(array, np.ndarray):
            yield f"{name} {array.shape} {array.dtype.str}".encode()
            yield hashlib.sha256(np.ascontiguousarray(array).data).digest()
    if not isinstance(options.model, str):
        # Unlike its `repr`, this sees the values of a model's arrays and the code of its functions.
        yield f"model {tokenize(options.model)}".encode()


def _stamps(files: Sequence[Path]) -> int:
    """A sum, since a store's chunks are listed in no fixed order and are too many to sort."""
    members = (file for path in files for file in (path.rglob("*") if path.is_dir() else [path]))
    return sum(status.st_size + status.st_mtime_ns for status in map(Path.stat, members))
