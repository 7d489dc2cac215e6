"""Restore an image that is held whole, part by part."""

import numpy as np

from jaxbid.files.caller import Progress
from jaxbid.files.light import ToneCurve
from jaxbid.files.preparing.image import PreparedImage
from jaxbid.files.restoring import parts
from jaxbid.files.restoring.assembling import RestoredImage, assemble

# Samples that are converted at once, to keep the copies small.
_SLAB = 2**20


def restore(image: PreparedImage, curve: ToneCurve, progress: Progress | None) -> RestoredImage:
    layout, indices = image.layout, parts.indices(image)
    pixels = np.zeros(layout.shape, np.promote_types(image.pixels.dtype, np.float32))
    std = np.full(layout.shape, np.nan, np.float32) if image.options.std else None
    estimates = {}
    for number, index in enumerate(indices):
        part = parts.restore_part(image, index, curve, _share(progress, number, len(indices)))
        estimates[index], used, target = part.estimate, part.estimate.curve, layout.arranged(pixels)[index]
        for start in range(0, len(target), step := max(1, _SLAB * len(target) // target.size)):
            target[start : start + step] = used.from_linear(part.light[start : start + step])
        if std is not None and part.std is not None:
            layout.arranged(std)[index] = used.std_from_linear(part.light, part.std)
    return assemble(image, pixels, std, estimates)


def _share(progress: Progress | None, number: int, count: int) -> Progress | None:
    if progress is None or count == 1:
        return progress
    return lambda fraction, what: progress((number + fraction) / count, f"{number + 1} of {count}: {what}")
